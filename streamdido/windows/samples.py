"""Samples that arrive one by one, as messages bring them.

A sample is (label, time, value), in our unit. The label says all that windowing needs about the
track, so a stored sample keeps its meaning when the catalogue or a site's mapping changes.
"""

from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import TypeAlias, cast

from streamdido.signals.catalogue import RESPONSE
from streamdido.signals.matching import Cadence, Match

Sample: TypeAlias = tuple[str, float, float]
_CO_LABEL = f"{RESPONSE}|"


def middle_of(message: Sequence[Sample]) -> Sample:
    """Its time is the message's. One stray time, such as an old bolus's, must not decide that."""
    return sorted(message, key=itemgetter(1))[len(message) // 2]


def is_co(text: str) -> bool:
    return text.startswith(_CO_LABEL)


def track_of(text: str) -> str:
    return unlabel(text)[0]


def label(track: str, match: Match) -> str:
    return f"{match.signal}|{match.rank}|{match.line}|{match.cadence}|{track[:80]}"


@lru_cache(maxsize=4096)
def unlabel(text: str) -> tuple[str, Match]:
    signal, rank, line, cadence, track = text.split("|", 4)
    return track, Match(signal, int(rank), line, cast(Cadence, cadence))
