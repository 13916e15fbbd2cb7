"""The service's SQLite store: a journal of events, a checkpoint of the ward, and the predictions.

The ward is the checkpoint plus the journal after it. A checkpoint is written in parts, so that
acknowledgements need not wait for it, and takes effect with its last part.
"""

from __future__ import annotations

import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import msgspec

from streamdido.errors import InputError
from streamdido.files import replacing
from streamdido.live.ward.events import Event, decode_events
from streamdido.live.ward.ward import Output, WardState
from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.settings import Pipeline, parse_pipeline

VERSION = 1
FILE_NAME = "store.sqlite"
_APPLICATION_ID = int.from_bytes(b"DIDO")
# Checking every page of a larger store would hold up a restart; checksums guard its state anyway.
_FULLY_CHECKED_BYTES = 200 << 20
_EXPIRED_AT_ONCE = 5000
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE journal (seq INTEGER PRIMARY KEY, crc INTEGER NOT NULL, events BLOB NOT NULL);
CREATE TABLE checkpoint (
    seq INTEGER, part INTEGER, crc INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (seq, part)
);
CREATE TABLE predictions (
    id INTEGER PRIMARY KEY, bed TEXT NOT NULL, stay TEXT NOT NULL, stored REAL NOT NULL,
    record TEXT NOT NULL, detail TEXT NOT NULL
);
CREATE INDEX predictions_by_bed ON predictions (bed, id);
"""


class Part(NamedTuple):
    seq: int  # the last journal row that the checkpoint includes
    number: int
    data: bytes
    is_last: bool


@dataclass
class Commit:
    """One transaction."""

    now: float
    journal: tuple[int, bytes] | None = None
    outputs: list[Output] = field(default_factory=list)
    part: Part | None = None
    expire_before: float | None = None
    pipeline: Pipeline | None = None
    probe: bool = False


class Contents(NamedTuple):
    pipeline: Pipeline
    state: WardState
    checkpoint_seq: int
    journal: list[tuple[int, list[Event]]]
    last_stored_id: int


class Writer:
    """Used from one thread at a time."""

    def __init__(self, path: Path) -> None:
        self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        for pragma in ("journal_mode=WAL", "synchronous=FULL", "secure_delete=OFF"):
            self._db.execute(f"PRAGMA {pragma}")
        self._db.execute(f"PRAGMA journal_size_limit={64 << 20}")

    def commit(self, commit: Commit) -> None:
        """Return once it is on disk, or raise sqlite3.Error having written nothing."""
        db = self._db
        try:
            db.execute("BEGIN IMMEDIATE")
            _write(db, commit)
            db.execute("COMMIT")
        except sqlite3.Error:
            if db.in_transaction:
                db.execute("ROLLBACK")
            raise

    def close(self) -> None:
        self._db.close()


class Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        uri = f"{path.absolute().as_uri()}?mode=ro"
        self._db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)

    def contents(self) -> Contents:
        """All that a restart needs, as of one moment, and checked."""
        db = self._db
        with refusing_damage(self.path):
            db.execute("BEGIN")
            self._check_format()
            meta = dict(db.execute("SELECT key, value FROM meta"))
            seq = meta["checkpoint"]
            parts = db.execute(
                "SELECT crc, data FROM checkpoint WHERE seq = ? ORDER BY part", [seq]
            )
            state = msgspec.msgpack.decode(
                b"".join(_checked(*part) for part in parts), type=WardState
            )
            rows = db.execute("SELECT * FROM journal WHERE seq > ? ORDER BY seq", [seq])
            journal = [(at, decode_events(_checked(crc, events))) for at, crc, events in rows]
            if journal and journal[-1][0] != seq + len(journal):
                raise ValueError("the journal has a gap")
            (last_id,) = db.execute("SELECT coalesce(max(id), 0) FROM predictions").fetchone()
            db.execute("COMMIT")
            pipeline = parse_pipeline(json.loads(meta["pipeline"]))
        return Contents(pipeline, state, seq, journal, max(last_id, state.last_id))

    def predictions(self, bed: str | None, after: int, limit: int) -> list[tuple[int, str]]:
        where, values = ("", []) if bed is None else ("bed = ? AND", [bed])
        query = f"SELECT id, record FROM predictions WHERE {where} id > ? ORDER BY id LIMIT ?"
        return self._db.execute(query, [*values, after, limit]).fetchall()

    def recent(self, bed: str, limit: int) -> list[tuple[str, str, str]]:
        """A bed's latest predictions as (stay, record, detail), the oldest first."""
        query = (
            "SELECT stay, record, detail FROM predictions WHERE bed = ? ORDER BY id DESC LIMIT ?"
        )
        return self._db.execute(query, [bed, limit]).fetchall()[::-1]

    def copy_to(self, path: Path) -> None:
        self._db.execute("VACUUM INTO ?", [str(path)])

    def close(self) -> None:
        self._db.close()

    def _check_format(self) -> None:
        def pragma(name: str) -> object:
            return self._db.execute(f"PRAGMA {name}").fetchone()[0]

        if pragma("application_id") != _APPLICATION_ID:
            raise ValueError("it is not a streamdido store")
        version = pragma("user_version")
        if isinstance(version, int) and version > VERSION:
            raise InputError(
                f"{self.path}: the store has format version {version}, newer than this streamdido "
                f"reads ({VERSION}); upgrade streamdido. Nothing was changed"
            )
        if self.path.stat().st_size <= _FULLY_CHECKED_BYTES and pragma("quick_check(1)") != "ok":
            raise ValueError("SQLite's check of it failed")


def create(path: Path, predictor: Predictor) -> None:
    part = Part(0, 0, msgspec.msgpack.encode(WardState(predictor.state())), is_last=True)
    with replacing(path) as scratch, closing(sqlite3.connect(scratch)) as db:
        scratch.chmod(0o600)
        db.executescript(_SCHEMA)
        with db:
            _write(db, Commit(0.0, part=part, pipeline=predictor.pipeline))


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except sqlite3.OperationalError as error:
        if error.sqlite_errorname == "SQLITE_ERROR":  # a table is missing
            raise _damaged(path, error) from None
        raise InputError(
            f"{path}: the store cannot be used ({error}); check free space and permissions"
        ) from None
    except (sqlite3.Error, ValueError, KeyError, TypeError, msgspec.DecodeError) as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, cause: Exception) -> InputError:
    return InputError(
        f"{path}: the store is damaged ({cause}); restore a backup, or move the folder aside and "
        "start anew. Nothing was changed"
    )


def _checked(crc: int, data: bytes) -> bytes:
    if zlib.crc32(data) != crc:
        raise ValueError("a checksum is wrong")
    return data


def _write(db: sqlite3.Connection, commit: Commit) -> None:
    set_meta = "INSERT OR REPLACE INTO meta VALUES (?, ?)"
    if commit.journal:
        seq, events = commit.journal
        db.execute(
            "INSERT OR REPLACE INTO journal VALUES (?, ?, ?)", [seq, zlib.crc32(events), events]
        )
    # After a restart the journal yields some predictions again, under the same ids.
    db.executemany(
        "INSERT OR IGNORE INTO predictions VALUES (?, ?, ?, ?, ?, ?)",
        [(o.id, o.bed, o.case, commit.now, o.record, o.detail) for o in commit.outputs],
    )
    if part := commit.part:
        if part.number == 0:  # what an interrupted checkpoint left
            current = "SELECT value FROM meta WHERE key = 'checkpoint'"
            db.execute(f"DELETE FROM checkpoint WHERE seq > ({current})")
        row = [part.seq, part.number, zlib.crc32(part.data), part.data]
        db.execute("INSERT OR REPLACE INTO checkpoint VALUES (?, ?, ?, ?)", row)
        if part.is_last:
            db.execute(set_meta, ["checkpoint", part.seq])
            db.execute("DELETE FROM checkpoint WHERE seq < ?", [part.seq])
            db.execute("DELETE FROM journal WHERE seq <= ?", [part.seq])
    if commit.expire_before is not None:
        oldest = "SELECT id, stored FROM predictions ORDER BY id LIMIT ?"
        db.execute(
            f"DELETE FROM predictions WHERE id IN (SELECT id FROM ({oldest}) WHERE stored < ?)",
            [_EXPIRED_AT_ONCE, commit.expire_before],
        )
    if commit.pipeline:
        db.execute(set_meta, ["pipeline", msgspec.json.encode(commit.pipeline).decode()])
    if commit.probe:  # a write large enough to show that there is room again
        db.execute("INSERT OR REPLACE INTO meta VALUES ('probe', randomblob(262144))")
