"""Times written as numbers: elapsed, since 1970, a spreadsheet's days, or a clock's digits."""

import re

import numpy as np

from streamdido.errors import InputError
from streamdido.ingest.table.cells import parse_numbers
from streamdido.ingest.table.times.dates import parse_dates
from streamdido.ingest.table.times.model import SPREADSHEET_EPOCH_DAYS, TimeColumn, Times
from streamdido.signals.matching import split_unit
from streamdido.signals.units import fold
from streamdido.times import DAY, HOUR, is_dated
from streamdido.wasserstein.distributions import Array

_SECONDS_IN = {
    word: seconds
    for seconds, words in {
        1e-9: "ns",
        1e-6: "us μs microseconds",
        1e-3: "ms msec millis milliseconds",
        1.0: "s sec secs second seconds sek sekunden",
        60.0: "min mins minute minutes minuten",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
    }.items()
    for word in words.split()
}
# What may stand where a unit would, and says nothing of the scale.
_NO_UNIT = re.compile(r"|na|utc|gmt|local|unix|epoch|posix|elapsed|date|time|.*(yy|hhmm).*")


def parse_numeric(column: TimeColumn, given_unit: str, *, is_date: bool) -> Times:
    numbers, _ = parse_numbers(column.cells, _orderliness)
    numbers = np.where(np.abs(numbers) < 1e20, numbers, np.nan)
    known = numbers[~np.isnan(numbers)]
    if not known.size:
        return Times(numbers, "numeric")
    if not is_date:
        unit = given_unit or column.unit or split_unit(column.name)[1]
        if scale := _stated_scale(column.name, unit):
            return Times(np.round(numbers * scale, 6), "numeric")
        if _is_share_of_a_day(known):
            return Times(np.round(numbers * DAY, 2), "time_of_day", local=True)
        if clock := _as_digits_of_a_clock(numbers, column.name, fold(unit)):
            return clock
    size = abs(float(np.partition(known, known.size // 2)[known.size // 2]))
    # 20240131, 202401311200 and 20240131120000. Some data sets shift their dates by centuries.
    for digits, last_year in ((8, 4000), (12, 2300), (14, 4000)):
        if 1970 <= size / 10 ** (digits - 4) < last_year and (digits > 8 or is_date):
            return Times(_compact(numbers * 10 ** (14 - digits)), "dated", local=True)
    if SPREADSHEET_EPOCH_DAYS <= size < 800_000 and (is_date or _steps_like_days(known)):
        return Times(np.round((numbers - SPREADSHEET_EPOCH_DAYS) * DAY, 2), "dated", local=True)
    # Unix time in nano-, micro- or milliseconds is this large.
    per_second = next((ticks for ticks in (1e9, 1e6, 1e3) if size > 1e8 * ticks), 1)
    return Times(numbers / per_second, "numeric", is_unit_assumed=not is_dated(size))


def _orderliness(values: Array) -> int:
    """0 unless the column is in order: only then does it say which mark is the decimal one."""
    with np.errstate(invalid="ignore"):
        return int(not (np.diff(values[~np.isnan(values)]) < 0).any())


def _stated_scale(header: str, unit: str) -> float | None:
    """From the unit, or from a name such as `tms`, `time_min` or `hours since admission`."""
    name = split_unit(header)[0]
    if fold(unit) in _SECONDS_IN:
        return _SECONDS_IN[fold(unit)]
    if not _NO_UNIT.fullmatch(fold(unit)):
        raise InputError(
            f"the unit {unit!r} of {name!r} is not known; give --unit time=ms, s, min, h or d"
        )
    words = [fold(word) for word in re.split(r"[\s_.-]", name)]
    candidates = [re.sub("^(timestamp|time|elapsed|t)", "", fold(name))]
    if words[-1] != "day":  # as in "time of day"
        candidates.append(words[-1])
    if words[1:] and words[1] in ("since", "from", "after", "in"):
        candidates.append(words[0])
    return next(filter(None, map(_SECONDS_IN.get, candidates)), None)


def _as_digits_of_a_clock(numbers: Array, name: str, unit: str) -> Times | None:
    """081530 may be a quarter past eight, and 14.05 five past two."""
    known = numbers[~np.isnan(numbers)]
    has_two_decimals = (known % 1).any() and np.allclose(known, known.round(2), 0, 1e-9)
    if known.max() < 24 and has_two_decimals:
        numbers, known = np.round(numbers * 100), np.round(known * 100)
    if unit not in ("hhmm", "hhmmss"):
        if not _counts_like_a_clock(known):
            return None
        if known.max() < 2400:
            raise InputError(
                f"the numbers in {name!r} look like a clock's digits; give --unit "
                "time=hhmm, time=hhmmss or, if they are seconds, time=s"
            )
    digits = numbers * 100 if unit == "hhmm" else numbers
    seconds = digits // 10_000 * HOUR + digits // 100 % 100 * 60 + digits % 100
    return Times(seconds, "time_of_day", local=True)


def _counts_like_a_clock(known: Array) -> bool:
    """Whether it passes a whole minute or hour, and never has 60 to 99 minutes or seconds."""
    if known.min() < 0 or known.max() >= 240_000 or (known % 100 >= 60).any():
        return False
    values = np.unique(known)
    if values.size < 20 or (values // 100 % 100 >= 60).any():
        return False
    step = np.median(np.diff(values))
    rolls_over = np.ptp(values // (100 if step <= 20 else 10_000)) > 0
    is_on_minutes = step == 100 and values[0] >= 10_000
    return bool(1 <= step <= 2000 and (rolls_over or is_on_minutes))


def _is_share_of_a_day(values: Array) -> bool:
    """As a spreadsheet stores a time of day."""
    if values[0] >= 1 or values.min() < 0 or values.max() >= 1:
        return False
    steps = np.diff(np.unique(values)) * DAY
    return bool(steps.size > 2 and 0.99 < np.median(steps) < 301)


def _steps_like_days(values: Array) -> bool:
    """As elapsed seconds, steps this small would be a waveform."""
    steps = np.diff(np.unique(values))
    return bool(steps.size and np.median(steps) < 0.18)


def _compact(stamps: Array) -> Array:
    days, clock = np.divmod(np.nan_to_num(stamps), 1e6)
    distinct_days, positions = np.unique(days, return_inverse=True)
    midnights = parse_dates([f"{day:.0f}" for day in distinct_days], "", None)[positions]
    hours, minutes, seconds = clock // 1e4, clock // 100 % 100, clock % 100
    valid = (hours < 24) & (minutes < 60) & (seconds < 61)
    return np.where(valid, midnights + hours * HOUR + minutes * 60 + seconds, np.nan)
