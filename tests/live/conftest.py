import pytest

from tests.live.running import Running


@pytest.fixture
def serve(tmp_path):
    """Start `streamdido serve` as a real process on loopback."""
    started = []

    def start(*arguments, state="state", **options):
        started.append(Running(tmp_path / state, *arguments, **options))
        return started[-1]

    yield start
    for service in started:
        service.kill()
        assert '"error":' not in service.log.read_text()  # an exception that nobody handled
