"""An output's place among the stored records. A receiver that is slow or down only falls behind."""

from __future__ import annotations

import asyncio
from bisect import bisect_right
from collections.abc import Awaitable, Callable

from streamdido.live.store.records import Selection
from streamdido.live.store.threaded import ThreadedStore, Unavailable

_RETRY_SECONDS = 5.0


class Outlet:
    def __init__(
        self, name: str, cursor: int, store: ThreadedStore, news: Callable[[int], Awaitable[int]]
    ) -> None:
        self.name = name
        self.cursor = cursor  # the last id that needs no sending; the service stores it
        self.backlog = 0  # records after the cursor; the service adds the new ones
        # For the output to set:
        self.problem: str | None = None
        self.rejected = 0
        self._store, self._news = store, news
        self._offered: list[int] = []

    async def next(self, limit: int) -> list[tuple[int, str]]:
        """The first records after the cursor, as (id, JSON). Waits until there are some."""
        seen = self.cursor
        while True:
            try:
                seen = await self._news(seen)
                rows = await self.after(self.cursor, limit)
            except Unavailable:
                seen = self.cursor
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            self._offered = [number for number, _ in rows]
            if rows:
                return rows
            self.backlog = 0  # those that were counted are damaged

    async def after(self, record_id: int, limit: int) -> list[tuple[int, str]]:
        """The records that follow this one now. The cursor stays where it is."""
        page = await self._store.read(lambda store: store.page(Selection(), record_id, limit))
        return [(record.id, record.json) for record in page]

    async def advance(self, record_id: int) -> None:
        """All up to this record are done with. It is stored with the next commit."""
        done = bisect_right(self._offered, record_id)
        del self._offered[:done]
        self.cursor, self.backlog = record_id, max(0, self.backlog - done)

    def status(self) -> dict[str, str | int | None]:
        return {
            "name": self.name,
            "backlog": self.backlog,
            "problem": self.problem,
            "rejected": self.rejected,
        }
