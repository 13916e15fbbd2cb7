"""A time column, or a date and a time in two, as seconds."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdido.errors import InputError
from streamdido.ingest.arrays import floats
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.table.times.model import SPREADSHEET_EPOCH_DAYS, TimeColumn, Times
from streamdido.ingest.table.times.numbers import parse_numeric
from streamdido.ingest.table.times.stamps import are_stamps, parse_stamps
from streamdido.times import DAY
from streamdido.wasserstein.distributions import Array

_TICKS_A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
# A spreadsheet puts a bare time of day on a date up to this one, in Unix seconds.
_SPREADSHEET_DAY_ONE = (4 - SPREADSHEET_EPOCH_DAYS) * DAY
_SAYS_UTC = re.compile(r"\b(utc|gmt)\W*$", re.I)


def parse_times(time: TimeColumn, date: TimeColumn | None, options: ReadOptions) -> Times:
    times = _parse(time, options)
    if date and times.kind in ("time_of_day", "numeric"):
        times = _with_dates(times, _parse(date, options, is_date=True))
    if times.kind == "dated" and not (times.seconds > _SPREADSHEET_DAY_ONE).any():
        times = Times(times.seconds % DAY, "time_of_day", times.local)
    if _SAYS_UTC.search(f"{time.name} {time.unit}".replace("_", " ")):
        times = times._replace(local=False)
    if times.kind == "date_only":
        raise InputError(
            f"the column {time.name!r} holds dates but no time of day; name the column with the "
            "times with --map time=COLUMN"
        )
    return times


def _parse(column: TimeColumn, options: ReadOptions, *, is_date: bool = False) -> Times:
    cells = column.cells
    if pa.types.is_duration(cells.type):
        return Times(_seconds(cells), "numeric")
    if pa.types.is_timestamp(cells.type):
        cells = pc.local_timestamp(cells) if is_date else cells
        return Times(_seconds(cells), "dated", local=cells.type.tz is None)
    if are_stamps(cells):
        return parse_stamps(column, options)
    return parse_numeric(column, options.unit.get("time", ""), is_date=is_date)


def _seconds(cells: pa.Array) -> Array:
    ticks = floats(pc.cast(pc.cast(cells, pa.int64()), pa.float64(), safe=False))
    return np.round(ticks / _TICKS_A_SECOND[cells.type.unit], 6)


def _with_dates(times: Times, dates: Times) -> Times:
    seconds, known = times.seconds, ~np.isnan(times.seconds + dates.seconds)
    if dates.kind in ("numeric", "time_of_day") or not known.any():
        return times
    if times.kind == "numeric":
        if np.unique(dates.seconds[known] % DAY).size > 2:
            return dates  # they hold the time of day too, and the other column only counts
        largest = seconds[known].max()
        begins_again = (np.diff(seconds[known]) < 0).any() and np.ptp(dates.seconds[known]) > 0
        if largest < 1:  # a share of a day
            seconds = np.round(seconds * DAY, 3)
        elif largest >= DAY or not begins_again:
            return times  # elapsed seconds, and not those since midnight
    is_local = times.kind == "numeric" or times.local
    return Times(np.floor(dates.seconds / DAY) * DAY + seconds, "dated", is_local)
