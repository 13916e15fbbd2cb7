"""A stored prediction or bolus, which ones to read, and which could not be read."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import msgspec

from streamdido.pipeline.rows import Row
from streamdido.stays.patients import Patient

COLUMNS = "id, bed, stay, patient, authority, start, end, stored, record, detail, crc"
# Beside these there is `held_back`, and `streamed` for what turned out to be part of a stream.
LISTED_STATES: tuple[str, ...] = ("active", "withdrawn", "replaced")


class Record(NamedTuple):
    id: int
    bed: str
    case: str
    patient: str  # a keyed hash, as is the authority that assigned the id; empty if unknown
    authority: str
    start: float
    end: float
    stored: float  # wall-clock time
    json: str
    detail: str  # JSON, for the ward page

    @property
    def episode(self) -> str:
        """The first of the stays that share its calibration."""
        is_resumed = '"episode"' in self.detail
        return json.loads(self.detail).get("episode", self.case) if is_resumed else self.case


class StoredMeasurement(NamedTuple):
    """A bolus. If withdrawn, the windows that start from `first` to `last` rested on it."""

    id: str
    bed: str
    episode: str
    stored: float
    json: str
    first: float | None
    last: float | None

    def row(self, window_seconds: float) -> Row:
        """With the fields that version 2 of the store did not have."""
        row: Row = json.loads(self.json)
        if "episode" in row:
            return row
        window = row["time"] // window_seconds * window_seconds
        return row | {
            "episode": self.episode,
            "injections": [row["co"]],
            "reason": None,
            "window": window,
            "used": row["state"] == "active",
            "used_from": self.first or window + window_seconds,
        }


Stored = TypeVar("Stored", Record, StoredMeasurement)


def to_row(stored: tuple[Any, ...]) -> tuple[Any, ...]:
    """With its checksum."""
    return (*stored, zlib.crc32(msgspec.msgpack.encode(stored)))


def from_row(kind: type[Stored], row: Sequence[Any]) -> Stored | None:
    """None if the row is not as it was written."""
    stored = kind(*row[:-1])
    return stored if to_row(stored)[-1] == row[-1] else None


class Withdrawals:
    """Tells the records that rested on a bolus that was withdrawn later."""

    def __init__(self, of_episode: Callable[[str], list[StoredMeasurement]]) -> None:
        self._of_episode = lru_cache(maxsize=10_000)(of_episode)

    def affect(self, record: Record) -> bool:
        return any(
            one.first is not None and one.last is not None and one.first <= record.start <= one.last
            for one in self._of_episode(record.episode)
        )


class Selection(NamedTuple):
    """The windows that end after `since` and start before `until`."""

    bed: str | None = None
    since: float = -math.inf
    until: float = math.inf
    patient: tuple[Patient, ...] = ()  # by any of these hashed ids

    @property
    def is_timed(self) -> bool:
        return math.isfinite(self.since) or math.isfinite(self.until)

    def as_sql(self) -> tuple[str, dict[str, str | float]]:
        conditions = ["TRUE"]
        values: dict[str, str | float] = {}
        if self.bed is not None:
            conditions.append("bed = :bed")
            values["bed"] = self.bed
        if self.patient:
            matches = []
            for n, (number, authority) in enumerate(self.patient):
                matches.append(
                    f"patient = :id{n} AND (:by{n} IN ('', authority) OR authority = '')"
                )
                values |= {f"id{n}": number, f"by{n}": authority}
            conditions.append(f"({' OR '.join(matches)})")
        if self.is_timed:
            conditions.append("+end > :since AND start < :until")  # the + keeps the order of ids
            values |= {"since": self.since, "until": self.until}
        return " AND ".join(conditions), values


class Loss(NamedTuple):
    """The ids within which records could not be read."""

    first: int
    last: int

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}-{self.last}"


def describe(losses: Sequence[Loss]) -> str:
    """
    >>> describe([Loss(9, 9), Loss(4, 6), Loss(7, 7), Loss(4, 5)])
    'the predictions with ids 4-7, 9 are damaged and were left out'
    """
    joined: list[Loss] = []
    for loss in sorted(losses):
        if joined and loss.first <= joined[-1].last + 1:
            joined[-1] = Loss(joined[-1].first, max(joined[-1].last, loss.last))
        else:
            joined.append(loss)
    ids = ", ".join(map(str, joined[:50]))
    more = f" and {len(joined) - 50} more ranges" if len(joined) > 50 else ""
    return f"the predictions with ids {ids}{more} are damaged and were left out"
