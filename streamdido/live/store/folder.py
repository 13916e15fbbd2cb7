"""The state folder: claiming it, and opening or starting the store in it."""

from __future__ import annotations

import logging
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from streamdido.errors import InputError
from streamdido.files import replacing
from streamdido.live.store import database as store
from streamdido.pipeline.model_file import open_predictor
from streamdido.pipeline.settings import Pipeline, differences, load_pipeline

log = logging.getLogger(__name__)

_KEY_BYTES = 32


class Opened(NamedTuple):
    path: Path
    contents: store.Contents
    pipeline: Pipeline
    patient_key: bytes


@contextmanager
def open_folder(folder: Path, pipeline: str | None, model: Path | None) -> Iterator[Opened]:
    """Without `pipeline`, an existing store keeps its own and a new one gets `bedside`."""
    wanted = load_pipeline(pipeline) if pipeline else None
    path = folder / store.FILE_NAME
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with _claimed(folder):
        if path.exists():
            if model:
                log.warning("the store exists, so --model is not used")
        elif Path(f"{path}-wal").exists():
            raise InputError(
                f"{path}: is missing, though its -wal file is there; restore a backup into an "
                "empty folder. Nothing was changed"
            )
        else:
            predictor = open_predictor(wanted, model, default="bedside")
            with store.refusing_damage(path):
                store.create(path, predictor)
        with store.refusing_damage(path), closing(store.Reader(path)) as reader:
            contents = reader.contents()
        if wanted and (changed := differences(contents.pipeline, wanted)):
            raise InputError(
                f"{path}: was made with the pipeline {contents.pipeline.name!r}, and "
                f"{wanted.name!r} differs in {', '.join(changed[:4])}; leave out --pipeline to go "
                "on as before, or use a new --state folder. Nothing was changed"
            )
        yield Opened(path, contents, wanted or contents.pipeline, _patient_key(folder))


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """SQLite's lock works on every platform, and ends with the process however that ends."""
    with store.refusing_damage(folder):
        lock = sqlite3.connect(folder / "lock", timeout=1, isolation_level=None)
    with closing(lock):
        try:
            lock.execute("PRAGMA journal_mode=OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorname != "SQLITE_BUSY":
                raise InputError(
                    f"{folder / 'lock'}: cannot be used ({error}); delete it"
                ) from None
            raise InputError(
                f"{folder}: is in use by another streamdido process; stop that one, or use "
                "another --state folder"
            ) from None
        yield


def _patient_key(folder: Path) -> bytes:
    """Kept outside the store, so that a copy of the store alone cannot be searched for an id."""
    path = folder / "patient.key"
    if not path.exists():
        with replacing(path) as scratch:
            scratch.touch(mode=0o600)
            scratch.write_bytes(secrets.token_bytes(_KEY_BYTES))
    key = path.read_bytes()
    if len(key) != _KEY_BYTES:
        raise InputError(
            f"{path}: is damaged; restore it, or delete it, which starts a new stay in every bed"
        )
    return key
