import pytest

from tests.outputs.conftest import record, serve  # noqa: F401
from tests.peers import java


@pytest.fixture(scope="session", autouse=True)
def _needs_java():
    if not java.JARS:
        pytest.skip("needs Apache Kafka and HAPI, which are Java: run scripts/test-peers")
