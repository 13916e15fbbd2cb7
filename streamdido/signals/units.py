"""Units as monitors and people spell them, and their factors to ours."""

import re
import unicodedata
from functools import lru_cache

from streamdido.errors import InputError

# Our unit -> factor -> spellings, as `fold` leaves them. Numbers are IEEE 11073 (MDC) codes.
_SPELLINGS: dict[str, dict[float, str]] = {
    "mmHg": {1.0: "mmhg torr 266016", 7.50062: "kpa 265987", 0.735559: "cmh2o 266048"},
    "/min": {
        1.0: "min 1min min1 bpm bmin beatmin beatsmin beatsmin1 beatsperminute permin 264864",
    },
    "L/min": {
        1.0: "lmin lmin1 lpm litermin litersmin litremin litresmin 265216",
        0.001: "mlmin mlmin1 265234",
    },
    "dyn·s/cm⁵": {
        1.0: "dynscm5 dnscm5 dscm5 dynseccm5 dynescm5 dyneseccm5 dynesscm5 dynesseccm5 "
        "270656 266272",
        80.0: "wu wood woodunit woodunits woodu mmhgminl mmhglmin",
        10.0: "kpasl",
    },
    "%": {1.0: "% percent pct 262688"},
}
_FACTORS = {
    unit: {spelling: factor for factor, words in groups.items() for spelling in words.split()}
    for unit, groups in _SPELLINGS.items()
}
_NOT_SIGNIFICANT = re.compile(r"[^\w%]|_")


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """A name or unit without its case, spacing and punctuation."""
    return _NOT_SIGNIFICANT.sub("", unicodedata.normalize("NFKC", text).casefold())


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
    if not folded or not unit:
        return 1.0
    if folded not in spellings(unit):
        raise InputError(f"the unit {stated!r} cannot be converted to {unit}")
    return spellings(unit)[folded]
