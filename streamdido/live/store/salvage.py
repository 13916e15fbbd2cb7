"""Reading a table in the order of its ids, past rows and pages that are damaged."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from streamdido.live.store.database import ignoring_damage
from streamdido.live.store.records import Loss

Item = TypeVar("Item")

_LARGEST_ID = 10**15


@dataclass(frozen=True)
class Scan(Generic[Item]):
    db: sqlite3.Connection
    select: str  # it gives the id first, and ends in a WHERE clause
    values: Mapping[str, object]
    decode: Callable[[Sequence[Any]], Item | None]  # None if the row is damaged
    losses: set[Loss]  # to add to
    newest: int | None = None  # the id with which a loss ends, if nothing after it is sound

    def after(self, last: int) -> Generator[Item, None, None]:
        while True:
            with ignoring_damage(), closing(self._rows(last)) as rows:
                for row in rows:
                    if item := self.decode(row):
                        last = row[0]
                        yield item
                    else:
                        self.losses.add(Loss(row[0], row[0]))
                return
            # A cursor reads one row ahead, so the row next to the damage is fetched on its own.
            row = self._first_sound_row(last)
            if row is None or (item := self.decode(row)) is None:
                return
            last = row[0]
            yield item

    def _rows(self, after: int, limit: int = -1) -> sqlite3.Cursor:
        # With a plain `rowid > :after`, SQLite would begin on that row's page, damaged or not.
        query = f"{self.select} AND rowid >= :after + 1 ORDER BY rowid LIMIT {limit}"
        return self.db.execute(query, {**self.values, "after": after})

    def _first_sound_row(self, after: int) -> Any:
        """Ids have wide gaps, so the steps grow. Bisection then finds the first that works."""
        failed, beyond = after - 1, after
        while not self._can_go_on(beyond):
            if beyond > _LARGEST_ID:
                self.losses.add(Loss(after + 1, self.newest or _LARGEST_ID))
                return None
            failed, beyond = beyond, beyond + 1 + (beyond - after) // 100
        while beyond - failed > 1:
            middle = (failed + beyond) // 2
            failed, beyond = (failed, middle) if self._can_go_on(middle) else (middle, beyond)
        if beyond > after:
            self.losses.add(Loss(after + 1, beyond))
        return self._rows(beyond, limit=1).fetchone()

    def _can_go_on(self, after: int) -> bool:
        with ignoring_damage():
            row = self._rows(after, limit=1).fetchone()
            return row is None or (self.decode(row) is not None and row[0] > after)
        return False
