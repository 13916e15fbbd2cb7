import asyncio
from types import SimpleNamespace

import pytest

from streamdido.live import slices


@pytest.mark.parametrize(("milliseconds_a_turn", "turns"), [(0, 6), (4, 3), (50, 1)])
def test_a_pause_serves_the_monitors_and_does_not_starve_the_work(
    monkeypatch, milliseconds_a_turn, turns
):
    clock = SimpleNamespace(now=0.0, turns=0)
    monkeypatch.setattr(slices, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def serve_monitors():
        clock.now += milliseconds_a_turn / 1000
        clock.turns += 1
        asyncio.get_running_loop().call_soon(serve_monitors)

    async def work():
        own = slices.Slices()
        clock.now += 0.01
        assert own.is_pause_due
        asyncio.get_running_loop().call_soon(serve_monitors)
        await own.pause()
        return clock.turns, own.is_pause_due

    assert asyncio.run(work()) == (turns, False)
