"""Offering the stored records to a receiver, in order, until it has them."""

from __future__ import annotations

import asyncio
import json
import logging
import time
from collections.abc import Awaitable, Callable

from streamdido.live.outputs.estimate import as_estimate
from streamdido.live.service.outlets import Outlet
from streamdido.live.service.service import Unavailable
from streamdido.pipeline.rows import Row

log = logging.getLogger(__name__)

BATCH = 500
# From the start of one try to the start of the next.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.5, 20.0


class Undelivered(Exception):
    """The receiver does not have the records. The text says why, for the page and the log."""


async def deliver(outlet: Outlet, send: Callable[[list[Row]], Awaitable[None]]) -> None:
    """`send` advances the outlet past what arrives. The rest is offered to it again."""
    pause, first_id = _SHORTEST_PAUSE, None
    while True:
        started = time.monotonic()
        try:
            rows = await outlet.next(BATCH)
            started = time.monotonic()
            if rows[0][0] != first_id:
                pause, first_id = _SHORTEST_PAUSE, rows[0][0]
            await send([as_estimate(json.loads(record)) for _, record in rows])
        except (Undelivered, Unavailable) as error:
            report(outlet, str(error))
            await asyncio.sleep(started + pause - time.monotonic())
            pause = min(2 * pause, _LONGEST_PAUSE)


def report(outlet: Outlet, problem: str | None) -> None:
    """Say what holds an output up, or with None that nothing does."""
    if problem and problem != outlet.problem:
        log.warning("an output is held up", extra={"output": outlet.name, "cause": problem})
    elif outlet.problem and not problem:
        log.info("an output delivers again", extra={"output": outlet.name})
    outlet.problem = problem


def give_up(outlet: Outlet, estimate: Row, cause: str) -> None:
    outlet.rejected += 1
    details = {"output": outlet.name, "id": estimate["id"], "cause": cause}
    log.warning("a record was rejected for good, and is skipped", extra=details)
