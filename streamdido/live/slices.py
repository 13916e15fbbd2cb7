"""Long work is done in slices, between which the event loop serves the monitors."""

import asyncio
import time

# Much shorter slices starve the store's threads.
_SLICE_SECONDS = 0.002
# A message needs about twelve turns of the loop to be stored and acknowledged. With a slice in
# each turn, it would wait for twelve slices.
_TURNS_IN_A_PAUSE = 6


class Slices:
    def __init__(self) -> None:
        self._began = time.monotonic()

    @property
    def is_pause_due(self) -> bool:
        return time.monotonic() - self._began > _SLICE_SECONDS

    async def pause(self) -> None:
        """For hardly longer than the slice took, so that the work goes on under any load."""
        now = time.monotonic()
        until = now + (now - self._began)
        for _ in range(_TURNS_IN_A_PAUSE):
            await asyncio.sleep(0)
            if time.monotonic() > until:
                break
        self._began = time.monotonic()
