"""Journal rows that are on disk and acknowledged, and wait to be applied."""

from __future__ import annotations

import time
from collections import Counter, deque
from collections.abc import Hashable

from streamdido.live import limits


class Backlog:
    """Each source has a share of it, so that the one that fills it is the one that waits."""

    def __init__(self) -> None:
        self._rows: deque[tuple[bytes, Hashable, float]] = deque()
        self._bytes = 0
        self._bytes_from: Counter[Hashable] = Counter()

    def __bool__(self) -> bool:
        return bool(self._rows)

    @property
    def lag(self) -> float:
        """How long the oldest row has been waiting."""
        return time.monotonic() - self._rows[0][2] if self._rows else 0.0

    @property
    def oldest(self) -> bytes:
        return self._rows[0][0]

    def has_room_for(self, source: Hashable) -> bool:
        is_within_share = self._bytes_from[source] < limits.BACKLOG_BYTES_PER_SOURCE
        return is_within_share and self._bytes < limits.BACKLOG_BYTES

    def add(self, row: bytes, source: Hashable) -> None:
        self._rows.append((row, source, time.monotonic()))
        self._bytes += len(row)
        self._bytes_from[source] += len(row)

    def remove_oldest(self) -> None:
        row, source, _ = self._rows.popleft()
        self._bytes -= len(row)
        self._bytes_from[source] -= len(row)
        if not self._bytes_from[source]:
            del self._bytes_from[source]
