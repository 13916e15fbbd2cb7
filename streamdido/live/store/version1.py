"""What differs in a store of format version 1.

Its predictions have no checksum and no patient. It has no cursors and no list of boluses, and its
ward numbered the records.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Sequence
from typing import Any

import msgspec

from streamdido.live.store.records import Record

COLUMNS = "id, bed, stay, stored, record, detail"


class _Stay(msgspec.Struct):
    case: str


class _Bed(msgspec.Struct):
    stay: _Stay
    patient: str


class Checkpoint(msgspec.Struct):
    """The little of it that concerns the store."""

    last_id: int
    beds: dict[str, _Bed]
    vacated: dict[str, _Bed]

    def patients(self) -> dict[str, str]:
        """By case."""
        beds = [*self.vacated.values(), *self.beds.values()]
        return {bed.stay.case: bed.patient for bed in beds}


class _Fields(msgspec.Struct):
    id: int
    bed: str
    case: str
    start: float
    end: float


def read_checkpoint(data: bytes) -> Checkpoint:
    return msgspec.msgpack.decode(data, type=Checkpoint)


def from_row(row: Sequence[Any]) -> Record | None:
    """With no checksum, all that can be asked is that the row agrees with itself."""
    number, bed, case, stored, record, detail = row
    try:
        fields = msgspec.json.decode(record, type=_Fields)
        msgspec.json.decode(detail)
        stored = float(stored)
    except (ValueError, TypeError):
        return None
    if (fields.id, fields.bed, fields.case) != (number, bed, case):
        return None
    return Record(number, bed, case, "", "", fields.start, fields.end, stored, record, detail)


def was_served(db: sqlite3.Connection) -> bool:
    """Serving turned the write-ahead log on, and `export --backup` wrote a copy without it."""
    return bool(db.execute("PRAGMA journal_mode").fetchone()[0] == "wal")
