"""A table, wide or long, as one recording for each of its cases.

By now the file is decoded and its header found. What is left is to name the columns, parse them,
and convert their cells to times, values and cases.
"""

from itertools import combinations

import numpy as np

from streamdido.errors import InputError
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.profiles.guide import absent_columns
from streamdido.ingest.recording import Recording, Track, from_tracks
from streamdido.ingest.table.cases import cases
from streamdido.ingest.table.cells import distinct, is_missing
from streamdido.ingest.table.clocks import in_sequence
from streamdido.ingest.table.rows import Rows, Table
from streamdido.ingest.table.series import Series, SeriesFinder, values_of
from streamdido.ingest.table.timing import doubts_of_unit, times_of
from streamdido.signals.catalogue import ARTERIAL
from streamdido.signals.matching import UNKNOWN, Matcher
from streamdido.signals.resemblance import is_siteless, resembled
from streamdido.signals.units import fold
from streamdido.windows.model import Indices

# One or two rows may be corrections. More is two recordings laid over each other.
_MAX_CONFLICTS = 2
_NOT_MARKED = ("0", "00", "false", "f", "no", "n")


def read_table(table: Table, stem: str) -> list[Recording]:
    matcher, options, profile = table.guide
    finder = SeriesFinder(matcher)
    rows = Rows(table, finder.pick)
    series = _without_invalid_rows(list(finder.find(rows.layout, rows.cells)), rows)
    rows.warnings += absent_columns(table.guide)
    found = {one.match.signal for one in series if one.rows.size}
    rows.warnings += [why for signal, why in finder.elsewhere.items() if signal not in found]
    others = _unused_names(rows, series, finder)
    if rows.lines.size:
        recordings = _convert(rows, series, others, stem)
    else:
        recordings = [from_tracks(stem, [], matcher, options, others)]
    recordings[0].warnings += dict.fromkeys(rows.warnings)
    missing = matcher.signals.keys() - found - finder.elsewhere.keys()
    for name in others:
        if (signal := resembled(name)) and signal in missing and matcher.why_not(name) == UNKNOWN:
            recordings[0].look_alikes[name] = signal
    for recording in recordings:
        recording.profile = profile
    return recordings


def _unused_names(rows: Rows, series: list[Series], finder: SeriesFinder) -> list[str]:
    if rows.layout.is_long:
        return list(finder.others)
    used = {one.column for one in series} | set(rows.layout.columns) - set(rows.layout.signals)
    return [column.name for column in rows.header if column.name and column not in used]


def _without_invalid_rows(series: list[Series], rows: Rows) -> list[Series]:
    """Some charts keep a wrong entry, and mark it in a column."""
    column = rows.roles.get("invalid")
    if column is None:
        return series
    texts, codes = distinct(rows.cells[column])
    marks = [not is_missing(text) and fold(text) not in _NOT_MARKED for text in texts]
    is_invalid = np.array(marks, bool)[codes]
    if count := np.count_nonzero(is_invalid):
        rows.warnings.append(f"{count} row(s) are marked under {column.name!r}, and were left out")
    return [one._replace(rows=one.rows[~is_invalid[one.rows]]) for one in series]


def _convert(rows: Rows, series: list[Series], others: list[str], stem: str) -> list[Recording]:
    matcher, options, _ = rows.guide
    times = times_of(rows)
    timed = ~np.isnan(times.seconds)
    values, unreadable = zip(*(values_of(one, rows, timed) for one in series), strict=True)
    series_of_row, signal_of_row = np.zeros((2, timed.size), np.intp)
    for number, one in enumerate(series if rows.layout.is_long else []):
        series_of_row[one.rows] = number
        signal_of_row[one.rows] = list(matcher.signals).index(one.match.signal)

    recordings, moments = [], []
    for case, subject, members in cases(rows, timed, times.seconds, signal_of_row, stem):
        seconds = in_sequence(times, members, series_of_row, options.timezone, rows.warnings)
        tracks = []
        for one, column in zip(series, values, strict=True):
            held = np.flatnonzero(~np.isnan(column[members]))
            tracks.append(Track(one.name, one.unit, seconds[held], column[members[held]]))
            _check_conflicts(tracks[-1], members[held], rows)
        _check_candidates(series, tracks, matcher, options)
        recordings.append(from_tracks(case, tracks, matcher, options, others))
        recordings[-1].subject = subject
        moments.append(seconds)
    if all(np.ptp(seconds) == 0 for seconds in moments if seconds.size):
        rows.warnings.append("each case has only one time, and is too short to show a course")
    if times.is_unit_assumed and any(recording.channels for recording in recordings):
        rows.warnings += doubts_of_unit(
            moments, (rows.roles.get("time") or rows.roles["date"]).name
        )
    for one, count in zip(series, unreadable, strict=True):
        for channel in recordings[0].channels:
            if count and channel.track == one.name:
                channel.dropped["unreadable"] += count
    return recordings


def _check_candidates(
    series: list[Series], tracks: list[Track], matcher: Matcher, options: ReadOptions
) -> None:
    """Refuse to choose between two equally good columns for one signal."""
    filled = [(one, t) for one, t in zip(series, tracks, strict=True) if (t.values > 0).any()]
    for signal in matcher.signals:
        own = [(one, track) for one, track in filled if one.match.signal == signal]
        rank = min((one.match.rank for one, _ in own), default=0)
        best = {(s.column, fold(s.name), s.device): t for s, t in own if s.match.rank == rank}
        for first, second in combinations(best.values(), 2):
            if not all(from_tracks("", [t], matcher, options).channels for t in (first, second)):
                continue  # one is a waveform
            if signal in ARTERIAL and is_siteless(first.name) != is_siteless(second.name):
                continue  # one will be taken for a cuff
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
    if (track.times[1:] > track.times[:-1]).all():
        return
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
        rows.warnings.append(
            "some times have several different values, and all were used; if they are of "
            "different patients, name the column that separates them with --map case=COLUMN"
        )
