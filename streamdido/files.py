"""Reading what people edit, and writing so that a reader sees the old or the new, never a part."""

import codecs
import os
import secrets
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from streamdido.errors import InputError


def read_text(path: Path) -> str:
    """A small file as any editor saves it: UTF-8, or UTF-16 with a byte-order mark."""
    raw = path.read_bytes()
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    with suppress(UnicodeError):
        text = raw.decode("utf-16" if is_wide else "utf-8-sig")
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: is not UTF-8 text; save it as UTF-8")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from None


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block ends without an error."""
    check_writable(path)
    path = path.resolve()
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        if private:
            create_private(scratch)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
        _sync_folder(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def create_private(path: Path) -> None:
    """An empty file that only its owner may read. On Windows the folder's permissions decide."""
    path.touch(mode=0o600, exist_ok=False)


@contextmanager
def private_by_default() -> Iterator[None]:
    """Likewise every file that the process creates meanwhile, whichever library does it."""
    before = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(before)


def check_writable(path: Path) -> None:
    """Refuse a bad output path before the work that would fill it."""
    folder = path.resolve().parent
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file; give the name of a file to write")
    if not folder.is_dir():
        raise InputError(f"{path}: the folder {folder} does not exist; create it first")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{path}: the folder {folder} is not writable; choose another")


def _sync_folder(folder: Path) -> None:
    """So that the new name survives a power cut. Windows and some network drives cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
