"""Units as monitors and people spell them, and their factors to ours, from units.toml."""

import re
import unicodedata
from functools import lru_cache
from pathlib import Path
from typing import Any

from streamdido.errors import InputError
from streamdido.files import read_toml

_NOT_SIGNIFICANT = re.compile(r"[^\w%]|_")


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """A name or unit without its case, spacing and punctuation."""
    return _NOT_SIGNIFICANT.sub("", unicodedata.normalize("NFKC", text).casefold())


def _factors(conversions: list[dict[str, Any]]) -> dict[str, dict[str, float]]:
    factors: dict[str, dict[str, float]] = {}
    for conversion in conversions:
        for spelling in conversion["spellings"]:
            factors.setdefault(conversion["to"], {})[fold(spelling)] = conversion["factor"]
    return factors


_UNITS = read_toml(Path(__file__).with_suffix(".toml"))
_FACTORS = _factors(_UNITS["conversions"])
_NONE = {"", *map(fold, _UNITS["none"])}


def spellings(unit: str) -> dict[str, float]:
    """Each folded spelling that converts to `unit`, with its factor."""
    return _FACTORS.get(unit) or {fold(unit): 1.0}


def is_unit(text: str) -> bool:
    """Whether it is some signal's unit. HL7's codes and a bare "min" could be anything."""
    folded = fold(text)
    return not folded.isdigit() and folded != "min" and any(folded in f for f in _FACTORS.values())


def factor(stated: str, unit: str) -> float:
    """What turns a value in the `stated` unit into `unit`. No stated unit is taken as ours."""
    folded = fold(stated)
    if folded in _NONE or not unit:
        return 1.0
    if folded not in spellings(unit):
        raise InputError(f"the unit {stated!r} cannot be converted to {unit}")
    return spellings(unit)[folded]
