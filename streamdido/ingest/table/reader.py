"""A table, wide or long, as one recording for each of its cases."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pyarrow as pa

from streamdido.errors import InputError
from streamdido.ingest.arrays import present, take
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.recording import Recording, Track, from_tracks, unit_remedy
from streamdido.ingest.table.cases import cases
from streamdido.ingest.table.cells import distinct, is_missing, parse_numbers
from streamdido.ingest.table.header import Layout, Table, check_layout, find_layout
from streamdido.ingest.table.headings import NAMES_A_LINE
from streamdido.ingest.table.rows import Rows, any_present
from streamdido.signals.catalogue import ARTERIAL, SIMULATED_DEVICE
from streamdido.signals.matching import (
    Match,
    Matcher,
    is_look_alike_site,
    is_other_pressure,
    split_unit,
)
from streamdido.signals.units import fold, is_unit
from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Indices, Mask

# One or two rows may be corrections. More is two recordings laid over each other.
_MAX_CONFLICTS = 2


@dataclass
class _Series:
    name: str
    unit: str
    match: Match
    position: int
    rows: Indices | None = None  # None for every row
    device: str = ""


def read_table(table: Table, stem: str, matcher: Matcher, options: ReadOptions) -> list[Recording]:
    layout = find_layout(table.names, matcher, options)
    check_layout(layout, table.names, options)
    if layout.is_long:
        long = _LongTable(table, layout, matcher)
        rows = Rows(table, layout, options, long.wanted_rows)
        series, others = long.series(rows), list(long.others)
    else:
        rows = Rows(table, layout, options, lambda c: any_present([c[at] for at in layout.signals]))
        series = [
            _Series(
                table.names[at], rows.unit_of(at, matcher.signals[match.signal].unit), match, at
            )
            for at in layout.signals
            if (match := matcher.match(table.names[at]))
        ]
        others = [name for at, name in enumerate(table.names) if at not in rows.columns and name]
    if not rows.lines.size:
        return [from_tracks(stem, [], matcher, options, others)]

    times = rows.times()
    timed = ~np.isnan(times.seconds) & rows.filled
    values = [_values(one, rows, timed, matcher, options) for one in series]
    track_of_row = np.zeros(timed.size, np.intp)
    for number, one in enumerate(series):
        if one.rows is not None:
            track_of_row[one.rows] = number
    order = list(matcher.signals)
    signals = np.array([order.index(one.match.signal) if layout.is_long else 0 for one in series])
    signal_of_row = (signals - signals.min()).take(track_of_row)
    recordings = []
    for case, subject, members in cases(rows, timed, times.seconds, signal_of_row, stem):
        seconds = rows.resolve(times, members, track_of_row[members])
        tracks = []
        for one, (column, _) in zip(series, values, strict=True):
            own = column if members.size == column.size else column[members]
            held = np.flatnonzero(own == own)
            track = Track(one.name, one.unit, seconds.take(held), own.take(held))
            if not (track.times[1:] > track.times[:-1]).all():
                _check_conflicts(track, members[held], rows)
            tracks.append((one, track))
        _check_candidates(tracks, matcher, options)
        recording = from_tracks(case, [track for _, track in tracks], matcher, options, others)
        recording.subject = subject
        recordings.append(recording)
    unreadable = {one.name: count for one, (_, count) in zip(series, values, strict=True) if count}
    for channel in recordings[0].channels:
        if channel.track in unreadable:
            channel.dropped["unreadable"] += unreadable[channel.track]
    recordings[0].warnings += dict.fromkeys(table.warnings)
    return recordings


class _LongTable:
    """A row a sample: a name, a value, and perhaps a unit and a device."""

    def __init__(self, table: Table, layout: Layout, matcher: Matcher) -> None:
        self.roles, self.matcher = layout.roles, matcher
        self.others: dict[str, None] = {}
        self.elsewhere: dict[str, str] = {}
        # In the vitaldb package's layout the device is part of the track's name.
        self.qualified = "device" in self.roles and table.names[self.roles["device"]] == "dname"
        value = self.roles["value"]
        self.unit = next(
            filter(is_unit, [table.units[value], split_unit(table.names[value])[1]]), ""
        )

    def wanted_rows(self, columns: dict[int, pa.Array]) -> Mask:
        kinds, codes = self._kinds(columns)
        is_signal: Mask = np.array([kind is not None for kind in kinds], bool)[codes]
        return is_signal & present(columns[self.roles["value"]])

    def series(self, rows: Rows) -> list[_Series]:
        kinds, codes = self._kinds(rows.columns)
        first_spelling: dict[str, str] = {}
        for code, kind in enumerate(kinds):
            if kind:
                kind.name = first_spelling.setdefault(fold(kind.name), kind.name)
                kind.rows = np.flatnonzero(codes == code)
        found = {kind.match.signal for kind in kinds if kind}
        rows.table.warnings += [why for name, why in self.elsewhere.items() if name not in found]
        return [kind for kind in kinds if kind]

    def _kinds(self, columns: dict[int, pa.Array]) -> tuple[list[_Series | None], Indices]:
        size = len(columns[self.roles["name"]])
        parts = [
            distinct(columns[self.roles[role]])
            if role in self.roles
            else ([""], np.zeros(size, np.intp))
            for role in ("device", "name", "unit", "site")
        ]
        shape = [max(len(texts), 1) for texts, _ in parts]
        combined = np.ravel_multi_index([codes for _, codes in parts], shape)
        found, codes = np.unique(combined, return_inverse=True)
        combinations_found = zip(*np.unravel_index(found, shape), strict=True)
        return [
            self._kind(*(p[0][i] for p, i in zip(parts, t, strict=True)))
            for t in combinations_found
        ], codes

    def _kind(self, device: str, name: str, unit: str, site: str) -> _Series | None:
        spellings = [f"{device}/{name}"] if device else [name]
        is_other = fold(device) == fold(SIMULATED_DEVICE) or is_look_alike_site(device)
        if device and not self.qualified and not is_other:
            spellings.append(name)
        for spelling in spellings:
            match = self.matcher.match(spelling)
            if match and _is_elsewhere(match.signal, name, site):
                self.elsewhere[match.signal] = f"{spelling!r} is not used, as it is from {site!r}"
                self.others[f"{spelling} ({site})"] = None
                return None
            if match:
                return _Series(
                    spelling, unit or self.unit, match, self.roles["value"], device=device
                )
        self.others[spellings[0]] = None
        return None


def _is_elsewhere(signal: str, name: str, site: str) -> bool:
    """A pulmonary catheter gives the wrong pressures, but the right CO."""
    if signal == "hr":
        return bool(re.search("pleth|spo2|pulse", fold(site))) and "ecg" not in fold(site + name)
    return signal in ARTERIAL and is_other_pressure(site) and not NAMES_A_LINE.search(fold(name))


def _values(
    series: _Series, rows: Rows, timed: Mask, matcher: Matcher, options: ReadOptions
) -> tuple[Array, int]:
    """The series' value in every row of the table, and how many cells were not numbers."""
    signal = matcher.signals[series.match.signal]
    if is_missing(series.unit):
        series.unit = ""
    try:
        unit = options.unit.get(signal.name) or series.unit or series.match.unit
        factor = matcher.factor(signal.name, unit)
    except InputError as error:
        raise InputError(f"{series.name!r}: {unit_remedy(error, signal.name)}") from None

    def in_range(values: Array) -> int:
        return int(
            np.count_nonzero((values >= signal.low / factor) & (values <= signal.high / factor))
        )

    column = rows.columns[series.position]
    own = np.arange(timed.size) if series.rows is None else series.rows
    numbers = parse_numbers(column if series.rows is None else take(column, own), in_range)
    values = numbers.values
    if signal.unit == "%" and 0 < values[values > 0].max(initial=0) < 1:
        values = np.where(values > 0, values * 100, values)  # as a spreadsheet stores 12%
        rows.table.warnings.append(f"{series.name!r} is always under 1, and was read as a fraction")
    if series.rows is not None:
        values, own_values = np.full(timed.size, np.nan), values
        values[own] = own_values
    unreadable = own[numbers.unreadable]
    unreadable = unreadable[timed[unreadable]]
    if unreadable.size:
        first = unreadable[0]
        problem = (
            f"{rows.place(first)}: {rows.cell(series.position, first)} under {series.name!r} "
            "is not a number"
        )
        if unreadable.size > max(2, int(np.count_nonzero(~np.isnan(values)))):
            raise InputError(
                f"{problem}, like most of its cells; keep only numbers in them, or choose another "
                f"column with --map {signal.name}=COLUMN"
            )
        rows.table.warnings.append(f"{problem}; {unreadable.size} such cell(s) were left out")
    return values, unreadable.size


def _check_candidates(
    tracks: list[tuple[_Series, Track]], matcher: Matcher, options: ReadOptions
) -> None:
    """Refuse to choose between two equally good columns for one signal."""
    filled = [(one, track) for one, track in tracks if (track.values > 0).any()]
    for (first, first_track), (second, second_track) in combinations(filled, 2):
        signal, rank = first.match.signal, first.match.rank
        same_series = (first.position, fold(first.name), first.device) == (
            *(second.position, fold(second.name), second.device),
        )
        if (signal, rank) != (second.match.signal, second.match.rank) or same_series:
            continue
        if any(o.match.signal == signal and o.match.rank < rank for o, _ in filled):
            continue
        usable = [
            from_tracks("", [t], matcher, options).channels for t in (first_track, second_track)
        ]
        if not all(usable):
            continue  # one is a waveform
        if first.name == second.name:
            raise InputError(
                f"{first.name!r} appears twice, from two sources; rename or remove one"
            )
        raise InputError(
            f"{first.name!r} and {second.name!r} could both be {signal}; choose one with "
            f"--map {signal}=NAME"
        )


def _check_conflicts(track: Track, members: Indices, rows: Rows) -> None:
    """Different values at one time are two patients, two clock hours, or a coarse clock."""
    order = np.argsort(track.times, kind="stable")
    earlier, later = order[:-1], order[1:]
    clash = (track.times[earlier] == track.times[later]) & (
        track.values[earlier] != track.values[later]
    )
    distant = clash & (later - earlier > 1)
    if distant.sum() > _MAX_CONFLICTS:
        at = distant.argmax()
        raise InputError(
            f"{rows.place(members[earlier[at]])} and {rows.place(members[later[at]])} give "
            f"{track.name!r} different values at one time, like {distant.sum() - 1} more pairs; "
            "name the column that separates patients with --map case=COLUMN or, if the clocks "
            "changed, give --timezone"
        )
    if clash.any():
        rows.table.warnings.append(
            "some times have several different values, and all were used; if they are of "
            "different patients, name the column that separates them with --map case=COLUMN"
        )
