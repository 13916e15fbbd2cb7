"""Erasing the predictions that are older than --keep, the oldest first."""

from __future__ import annotations

from contextlib import closing
from itertools import islice, takewhile

from streamdido.live.store.reader import Reader
from streamdido.live.store.records import Loss
from streamdido.live.store.writer import ERASED_AT_ONCE, Writer


class Eraser:
    def __init__(self, reader: Reader, writer: Writer) -> None:
        self._reader, self._writer = reader, writer
        self._done = 0  # up to this id, all is erased that can be

    def step(self, before: float, last_id: int) -> bool:
        """Erase a few that were stored before that time. False once there are none."""
        with closing(self._reader.records(after=self._done)) as records:
            old = takewhile(lambda record: record.stored < before and record.id <= last_id, records)
            ids = [record.id for record in islice(old, ERASED_AT_ONCE)]
        if ids:
            self._erase(self._done + 1, ids[-1], ids)
            self._done = ids[-1]
        return bool(ids)

    def _erase(self, first: int, last: int, readable: list[int]) -> None:
        """A damaged page fails the whole statement, so the records around it go by halves."""
        if self._writer.erase(first, last):
            return
        if first == last:
            self._reader.losses.add(Loss(first, last))
            return
        middle = len(readable) // 2
        for half in (readable[:middle], readable[middle:]):
            if half:
                self._erase(half[0], half[-1], half)
