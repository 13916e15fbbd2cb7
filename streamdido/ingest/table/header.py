"""Finding a table's header, and what each column is for."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamdido.errors import InputError
from streamdido.ingest.options import COLUMN_ROLES, ReadOptions
from streamdido.signals.matching import Matcher, split_unit
from streamdido.signals.units import fold

HEADER_SEARCH_ROWS = 200
UNIT_ENDINGS = ("unit", "units", "uom")  # of a column that gives one signal's unit

_TIME_UNITS = "s sec secs seconds ms millis milliseconds min mins minutes h hr hours"
# Folded names, the preferred first.
_NAMES = {
    role: names.split()
    for role, names in {
        "time": "datetime dateandtime timeanddate timedate timestamp charttime time dt localtime "
        "timeutc utc unixtime epoch elapsed elapsedtime timeofday clock t zeit uhrzeit heure hora "
        "seconds secs sec ms minutes hours "
        + " ".join(
            stem + unit
            for stem in ("time", "timestamp", "elapsed", "t")
            for unit in _TIME_UNITS.split()
        ),
        "date": "date datum fecha",
        "case": "case caseid caseno casenr casenumber stay stayid icustayid patientunitstayid "
        "hadmid recordid encounter encounterid admissionid visitid",
        "subject": "patient patientid patientno patientnr patientnumber patid subject subjectid "
        "subjectno subjectnr subjectnumber personid participant participantid pid mrn",
        "bed": "bed bedid",
        "id": "id",
        "person": "patientname",
        "name": "tname parameter signal track variable measurement label item param name",
        "value": "nval valuenum value val result",
        "unit": "unit units valueuom uom valueunit valueunits valunit resultunit resultunits "
        "unitname unitofmeasure unitofmeasurement einheit",
        "device": "dname device",
        "site": "site source method module category",
        "half": "ampm meridiem",
    }.items()
}
STARTS_LIKE_DATA = re.compile(
    r"""[\s'"\[]*([-+]?[\d.,]+['"\s]*$|(\w{3,9}\.? )?\d+[-/:., ]\s*\w.*\d)"""
)


class Batch(NamedTuple):
    lines: NDArray[np.int64]
    columns: list[Any]  # Arrow arrays


@dataclass
class Table:
    """A table whose header has been found. `read` gives the columns at some positions."""

    names: list[str]
    units: list[str]
    read: Callable[[list[int]], Iterator[Batch]]
    row_word: str = "line"
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Layout:
    roles: dict[str, int]
    signals: list[int]  # empty in a long table
    unit_columns: dict[int, int]  # by the signal's column: "CO unit" beside "CO"
    other_times: list[int]  # as when two exports are pasted side by side

    @property
    def is_long(self) -> bool:
        return not self.signals and {"name", "value"} <= self.roles.keys()

    @property
    def has_time(self) -> bool:
        return bool({"time", "date"} & self.roles.keys())


def find_layout(names: Sequence[str], matcher: Matcher, options: ReadOptions) -> Layout:
    mapped = {role: fold(options.map[role]) for role in COLUMN_ROLES if role in options.map}
    roles: dict[str, int] = {}
    folded = [(fold(name), fold(split_unit(name)[0])) for name in names]
    signals = [
        at
        for at, name in enumerate(names)
        if matcher.match(name) and not set(folded[at]) & set(mapped.values())
    ]
    columns: dict[str, list[int]] = {}
    for at, spellings in enumerate(folded):
        for spelling in spellings if at not in signals else ():
            columns.setdefault(spelling, []).append(at)
    for role in sorted(_NAMES, key=lambda role: role not in mapped):
        wanted = [mapped[role]] if role in mapped else _NAMES[role]
        found = [at for name in wanted for at in columns.get(name, ()) if at not in roles.values()]
        if found:
            roles[role] = found[0]
    if signals:
        for role in ("name", "value", "unit", "device", "site"):
            roles.pop(role, None)
    if people := [at for at in columns.get("name", ()) if at not in roles.values()]:
        roles.setdefault("person", people[0])
    unit_columns = {
        at: columns[name][0]
        for at in signals
        for name in (folded[at][1] + ending for ending in UNIT_ENDINGS)
        if name in columns
    }
    other_times = []
    if "time" in roles and "time" not in mapped:
        first, time = folded[roles["time"]]
        own = {name for at in signals for name in (time + folded[at][1], folded[at][1] + time)}
        own -= {*_NAMES["time"]}  # time_hr is in hours
        other_times = [
            at
            for at, (whole, bare) in enumerate(folded)
            if at != roles["time"]
            and (bare in own or (whole.rstrip("0123456789") if time != "t" else whole) == first)
        ]
    return Layout(roles, signals, unit_columns, other_times)


def header_score(row: Sequence[str], matcher: Matcher, options: ReadOptions) -> int:
    """2 for a row that names times and values, 1 for one of the two, else 0."""
    if len(row) > 5000 or (row and STARTS_LIKE_DATA.match(row[0])):
        return 0
    layout = find_layout(row, matcher, options)
    return (layout.has_time or bool(options.interval)) + bool(layout.signals or layout.is_long)


def check_layout(layout: Layout, names: Sequence[str], options: ReadOptions) -> None:
    shown = ", ".join(repr(name[:30]) for name in names[:12]) + (", ..." if names[12:] else "")
    for role in COLUMN_ROLES:
        if role in options.map and role not in layout.roles:
            raise InputError(f"--map {role}={options.map[role]}: no such column among {shown}")
    if not (layout.signals or layout.is_long):
        raise InputError(
            f"no usable signal: none of the columns ({shown}) is a known one; name them with "
            "--map SIGNAL=COLUMN, such as --map hr=Pulse"
        )
