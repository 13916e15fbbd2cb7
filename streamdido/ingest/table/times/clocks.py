"""What only the order of the rows can tell: that midnight passed, or the clocks went back."""

from datetime import timedelta, tzinfo

import numpy as np

from streamdido.errors import InputError
from streamdido.ingest.options import zone as zone_named
from streamdido.ingest.recording import LATEST_SHIFTED_TIME
from streamdido.ingest.table.times.model import Times
from streamdido.times import DAY, HOUR, utc
from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Indices, Mask

# Zones change their offset on a quarter of an hour.
_QUARTER = 900.0


def in_sequence(
    times: Times, rows: Indices, series: Indices, timezone: str | None, warnings: list[str]
) -> Array:
    """The final times of one case's rows. Rows of one `series` are in recorded order."""
    seconds = times.seconds[rows]
    if times.kind == "numeric" or not rows.size:
        return seconds
    series = _as_recorded(seconds, series[rows])
    longest = _longest_series(seconds, series)
    _check_not_twelve_hours(longest)
    if times.kind == "time_of_day":
        return _across_midnight_in_series(seconds, series)
    is_local = np.broadcast_to(times.local, times.seconds.shape)[rows]
    if is_local.all() and _date_stands_still(longest):
        warnings.append("the date stays the same past midnight, and was moved on")
        midnight = longest[0] // DAY * DAY
        seconds = midnight + _across_midnight_in_series(seconds - midnight, series)
    for one in np.unique(series[is_local]):
        own = (series == one) & is_local
        if timezone:
            seconds[own] = _to_utc(seconds[own], zone_named(timezone))
        else:
            _check_no_clock_change(seconds[own])
    return seconds


def _longest_series(seconds: Array, series: Indices) -> Array:
    longest: Array = seconds[series == np.bincount(series).argmax()]
    return longest


def _as_recorded(seconds: Array, series: Indices) -> Indices:
    """A long table in the order of time is one series, so that a rare value takes its place."""
    longest = _longest_series(seconds, series)
    # Either way round, as the newest row may come first.
    whole, own = (min(_steps_back(one), _steps_back(one[::-1])) for one in (seconds, longest))
    is_interleaved = np.count_nonzero(np.diff(series)) >= np.unique(series).size
    return np.zeros_like(series) if is_interleaved and whole <= own else series


def _date_stands_still(seconds: Array) -> bool:
    """Whether rows in order pass midnight under one date."""
    wraps = np.flatnonzero(np.diff(seconds) < 2 * HOUR - DAY)
    if wraps.size != 1 or _steps_back(seconds) != 1 or np.ptp(seconds // DAY):
        return False
    return bool(seconds[wraps[0] + 1 :].max() < seconds[0])  # else rows were only appended


def _check_not_twelve_hours(seconds: Array) -> None:
    hours = seconds % DAY / HOUR
    wraps = (hours[:-1] >= 12.5) & (hours[1:] < 1.5)
    is_one_to_twelve = hours.min() >= 1 and hours.max() < 13
    if is_one_to_twelve and wraps.any() and _steps_back(hours * HOUR) == wraps.sum():
        raise InputError(
            "the clock goes from 12:59 to 1:00 without AM or PM; export it with them, or as a "
            "24-hour clock"
        )


def _steps_back(seconds: Array) -> int:
    return int(np.count_nonzero(np.diff(seconds) < -60))


def _across_midnight_in_series(clock: Array, series: Indices) -> Array:
    """A long table may list one signal after the other, each going through the night again."""
    members = sorted((np.flatnonzero(series == one) for one in np.unique(series)), key=len)
    seconds = np.empty_like(clock)
    longest = seconds[members[-1]] = _across_midnight(clock[members[-1]])
    for rows in members[:-1]:
        own = _across_midnight(clock[rows])
        middles = (longest.min() + longest.max() - own.min() - own.max()) / 2
        seconds[rows] = own + DAY * round(middles / DAY)
        if np.ptp(longest) - np.ptp(own) > DAY - HOUR:  # it would fit on more than one day
            return _across_midnight(clock)
    return seconds


def _across_midnight(clock: Array) -> Array:
    """Times of day as seconds from the first day's midnight."""
    if clock.size < 2 or np.ptp(clock) < DAY / 2:
        return clock
    steps = np.diff(clock)
    if np.median(steps) < 0:  # newest first
        return _across_midnight(clock[::-1])[::-1]
    # Past midnight the clock steps back by nearly a day. A jump of hours could be either way.
    jumps_back = (steps < -HOUR) & (steps > 2 * HOUR - DAY)
    jumps_on = (steps > DAY / 2) & (steps <= DAY - HOUR)
    is_shuffled = (steps < 0).mean() > 0.25 + 1 / steps.size
    if jumps_back.any() or jumps_on.any() or is_shuffled:
        raise InputError(
            "the times of day jump or are out of order, so it is unclear on which day each falls; "
            "sort the rows or add a date column"
        )
    into_next_day, back_a_day = steps <= -DAY / 2, steps > DAY - HOUR
    days = np.concatenate([[0], np.cumsum(into_next_day) - np.cumsum(back_a_day)])
    unwrapped: Array = clock + (days - days.min()) * DAY
    return unwrapped


def _to_utc(local: Array, zone: tzinfo) -> Array:
    """One series of wall-clock times, in file order, as Unix seconds."""
    quarters, positions = np.unique(
        np.floor(local.clip(0, LATEST_SHIFTED_TIME) / _QUARTER) * _QUARTER, return_inverse=True
    )
    earlier, later = (
        np.array([_offset(quarter, zone, fold) for quarter in quarters])[positions]
        for fold in (0, 1)
    )
    if (skipped := earlier < later).any():
        raise InputError(
            f"{_wall_clock(local[skipped][0])} does not exist in {zone}, whose clocks went forward "
            "then; check --timezone"
        )
    twice = earlier > later
    for day in np.unique(local[twice] // (30 * DAY)):
        rows = np.flatnonzero(twice & (local // (30 * DAY) == day))
        earlier[rows] = np.where(_second_pass(local, rows, zone), later[rows], earlier[rows])
    return np.asarray(local - earlier)


def _check_no_clock_change(local: Array) -> None:
    """Without a zone, the repeated hour of an autumn night would be laid over the first one."""
    steps = np.diff(local)
    back = np.flatnonzero(steps < 0)
    for at in back if back.size <= 3 else ():
        after = local[at + 1]
        is_by_an_hour = 0.8 * HOUR <= -steps[at] <= HOUR
        is_on_an_early_hour = after % HOUR < 0.2 * HOUR and after % DAY < 4 * HOUR
        repeated = np.count_nonzero(local[at + 1 :] < local[at])
        if is_by_an_hour and is_on_an_early_hour and repeated > 2:
            raise InputError(
                f"the clock goes back an hour after {_wall_clock(local[at])}; give the "
                "recording's --timezone (--timezone UTC if the rows are only out of order)"
            )


def _wall_clock(seconds: float) -> str:
    return f"{utc(round(seconds)):%Y-%m-%d %H:%M:%S}"


def _offset(local: float, zone: tzinfo, fold: int) -> float:
    return (utc(local).replace(tzinfo=zone, fold=fold).utcoffset() or timedelta()).total_seconds()


def _second_pass(local: Array, rows: Indices, zone: tzinfo) -> Mask:
    """Which of the rows in a repeated hour come after the clocks went back."""
    if local[0] > local[-1] and np.median(np.diff(local)) < 0:
        return _second_pass(local[::-1], (local.size - 1 - rows)[::-1], zone)[::-1]
    back = np.flatnonzero(np.diff(local[rows]) < -60)
    if back.size == 1:
        return np.arange(rows.size) > int(back[0])
    before, after = rows[0] > 0, rows[-1] < local.size - 1
    if not back.size and before != after:
        return np.full(rows.size, after)
    raise InputError(
        f"{_wall_clock(local[rows[0]])} happens twice in {zone}, and the order of the rows does "
        "not tell which is meant; export the times in recorded order or with their offset"
    )
