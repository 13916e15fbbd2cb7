"""A table, wide or long, as one recording for each of its cases.

By now the file is decoded and its header found. What is left is to name the columns, parse them,
and convert their cells to times, values and cases.
"""

from itertools import combinations

import numpy as np

from streamdido.errors import InputError
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.recording import Recording, Track, from_tracks
from streamdido.ingest.table.cases import cases
from streamdido.ingest.table.clocks import in_sequence
from streamdido.ingest.table.columns import checked_layout
from streamdido.ingest.table.rows import Rows, Table
from streamdido.ingest.table.series import Series, SeriesFinder, values_of
from streamdido.ingest.table.timing import times_of
from streamdido.signals.matching import Matcher
from streamdido.signals.units import fold
from streamdido.windows.model import Indices

# One or two rows may be corrections. More is two recordings laid over each other.
_MAX_CONFLICTS = 2


def read_table(table: Table, stem: str, matcher: Matcher, options: ReadOptions) -> list[Recording]:
    layout = checked_layout(table.header, matcher, options)
    finder = SeriesFinder(table.header, layout, matcher)
    rows = Rows(table, layout, finder.pick)
    series = list(finder.find(rows.cells))
    if not series:
        return [from_tracks(stem, [], matcher, options, finder.others)]
    found = {one.match.signal for one in series}
    rows.warnings += [why for signal, why in finder.elsewhere.items() if signal not in found]

    times = times_of(rows, options)
    timed = ~np.isnan(times.seconds)
    values, unreadable = zip(
        *(values_of(one, rows, timed, matcher, options) for one in series), strict=True
    )
    series_of_row, signal_of_row = np.zeros((2, timed.size), np.intp)
    for number, one in enumerate(series if rows.layout.is_long else []):
        series_of_row[one.rows] = number
        signal_of_row[one.rows] = list(matcher.signals).index(one.match.signal)

    recordings = []
    for case, subject, members in cases(rows, timed, times.seconds, signal_of_row, stem, options):
        seconds = in_sequence(times, members, series_of_row, options.timezone, rows.warnings)
        tracks = []
        for one, column in zip(series, values, strict=True):
            held = np.flatnonzero(~np.isnan(column[members]))
            tracks.append(Track(one.name, one.unit, seconds[held], column[members[held]]))
            _check_conflicts(tracks[-1], members[held], rows)
        _check_candidates(series, tracks, matcher, options)
        recordings.append(from_tracks(case, tracks, matcher, options, finder.others))
        recordings[-1].subject = subject
    for one, count in zip(series, unreadable, strict=True):
        for channel in recordings[0].channels:
            if count and channel.track == one.name:
                channel.dropped["unreadable"] += count
    recordings[0].warnings += dict.fromkeys(rows.warnings)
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
