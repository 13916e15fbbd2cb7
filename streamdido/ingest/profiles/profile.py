"""A profile as its TOML file holds it."""

import json
import os
import re
from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeAlias

import msgspec

from streamdido.errors import InputError
from streamdido.files import read_toml
from streamdido.signals.units import fold

Role: TypeAlias = Literal["time", "date", "case", "name", "value", "unit", "invalid"]
Names: TypeAlias = str | int | list[str | int]  # the preferred first; a number is an item id


class Profile(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """docs/profiles.md describes each key. `name` is the file's, and empty for no profile."""

    name: str = ""
    description: str = ""
    recognise: list[list[str]] = []
    leave_out: list[str | int] = []
    cuff_or_line: list[str | int] = []
    cuff_columns: list[str] = []
    continuous_co: list[str | int] = []
    block_start: str = ""
    timezone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    interval: float | None = None
    encoding: str | None = None
    columns: dict[Role, Names] = {}
    signals: dict[str, Names] = {}
    units: dict[str, str] = {}

    def to_toml(self) -> str:
        content = msgspec.to_builtins(msgspec.structs.replace(self, name=""))
        tables = {key: content.pop(key, {}) for key in ("columns", "signals", "units")}
        sections = [f"[{key}]\n{_toml_lines(table)}" for key, table in tables.items()]
        return "\n".join([_toml_lines(content), *sections])


def listed(names: Names) -> list[str]:
    return [str(name) for name in names] if isinstance(names, list) else [str(names)]


def is_among(name: str, spellings: Collection[str]) -> bool:
    """A name that ends in * stands for all that begin so."""
    if name.endswith("*"):
        return any(spelling.startswith(fold(name)) for spelling in spellings)
    return fold(name) in spellings


@cache
def shipped() -> dict[str, Profile]:
    paths = sorted(Path(__file__).parent.glob("*.toml"))
    return {path.stem: _read(path, path.stem) for path in paths}


def load_profile(given: str | os.PathLike[str]) -> Profile:
    """A shipped profile by its name, the empty one for `none`, or else a file."""
    if given == "none":
        return Profile()
    if isinstance(given, str) and given in shipped():
        return shipped()[given]
    return _read(Path(given), os.fspath(given))


def recognised(spellings: Collection[str]) -> Profile:
    """The first shipped profile with a group of names that are all in a table's first rows."""
    for profile in shipped().values():
        if any(all(is_among(name, spellings) for name in group) for group in profile.recognise):
            return profile
    return Profile()


def _read(path: Path, name: str) -> Profile:
    try:
        profile = msgspec.convert(read_toml(path), Profile)
    except OSError as error:
        raise InputError(
            f"--profile {name}: {error.strerror}; give a TOML file, or one of "
            f"{', '.join(shipped())}"
        ) from None
    except msgspec.ValidationError as error:
        problem = str(error).replace("`", "").replace("$.", "")
        raise InputError(f"--profile {name}: {problem}; see docs/profiles.md") from None
    return msgspec.structs.replace(profile, name=name)


def _toml_lines(table: dict[str, Any]) -> str:
    """JSON's strings, numbers and lists are also TOML's."""

    def written(value: Any) -> str:
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")

    def key_of(key: str) -> str:
        return key if re.fullmatch(r"\w+", key, re.ASCII) else written(key)

    return "".join(f"{key_of(key)} = {written(value)}\n" for key, value in table.items())
