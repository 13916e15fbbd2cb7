"""Reading a feed's names, times and values as samples."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamdido.errors import InputError
from streamdido.ingest.recording import LARGEST_MARKER, LATEST_TIME
from streamdido.signals.matching import Match, Matcher
from streamdido.windows.samples import Sample, label

SECOND_MODULE = " (2)"  # after the name of a track
_LAST_RESORT = 1000


class Stream(NamedTuple):
    """A track with its unit. `factor` is None if the unit is not known."""

    signal: str
    label: str  # empty if only the second module's is wanted
    second_label: str  # for the same code from a second module
    factor: float | None

    def convert(self, value: float) -> float:
        return value if value <= LARGEST_MARKER else value * (self.factor or 1.0)


class StreamNames:
    def __init__(self, matcher: Matcher) -> None:
        self.matcher = matcher
        self.by_name = lru_cache(maxsize=4096)(lambda name: self.find(name, []))

    def find(
        self, track: str, units: Sequence[str], montype: str = "", device_type: str = ""
    ) -> Stream | None:
        """`units` are spellings of one unit. Vital Recorder's `montype` stands in for a name."""
        match = self.matcher.match(track, device_type, montype)
        return self.stream(track, match, units) if match else None

    def stream(self, track: str, match: Match, units: Sequence[str]) -> Stream:
        factor = None
        for unit in [unit for unit in units if unit] or [match.unit]:
            try:
                factor = factor or self.matcher.factor(match.signal, unit)
            except InputError:
                continue
        second = replace(match, rank=match.rank + _LAST_RESORT, line="second")
        return Stream(
            match.signal, label(track, match), label(track + SECOND_MODULE, second), factor
        )


def read_time(time: Any, zone: tzinfo = UTC) -> float:
    """Seconds, or a datetime or its ISO 8601 text; without an offset it is in `zone`."""
    given = time
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[us]").item()
    if isinstance(time, str) and ":" in time:
        with contextlib.suppress(ValueError):
            time = datetime.fromisoformat(time)
    if isinstance(time, datetime):
        time = (time if time.tzinfo else time.replace(tzinfo=zone)).timestamp()
    if not _is_number(time) or not abs(time) < LATEST_TIME:
        raise InputError(
            f"the time must be in seconds (not milliseconds) or ISO 8601, got {given!r:.40}"
        )
    return float(time)


def read_row(
    time: float, values: Mapping[str, Any], names: StreamNames
) -> tuple[list[Sample], list[str]]:
    """The samples of {name: number}, and the names that are no signal. None and NaN are missing."""
    found, unknown = [], []
    for name, value in values.items():
        stream = names.by_name(str(name))
        if stream is None:
            unknown.append(str(name)[:80])
        elif stream.factor is None:
            raise InputError(f"the unit of {name!r:.80} is not known")
        elif value is not None and not (_is_number(value) and not abs(value) > 1e30):
            raise InputError(f"{name!r:.80} must be a finite number or null, got {value!r:.40}")
        elif value is not None and value == value:
            found.append((stream.label, time, stream.convert(float(value))))
    return found, unknown


def _is_number(value: Any) -> bool:
    return type(value) is float or (isinstance(value, numbers.Real) and not isinstance(value, bool))
