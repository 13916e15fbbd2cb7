"""A time column as seconds, in whichever way it is written."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdido.errors import InputError
from streamdido.ingest.arrays import floats, present
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.table.cells import as_text, distinct, parse_numbers
from streamdido.ingest.table.dates import DAY, parse_dates
from streamdido.pipeline.record import is_dated
from streamdido.signals.matching import split_unit
from streamdido.signals.units import fold
from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Mask

_SECONDS_IN = {
    word: seconds
    for seconds, words in {
        1e-9: "ns",
        1e-6: "us μs microseconds",
        1e-3: "ms msec millis milliseconds",
        1.0: "s sec secs second seconds sek sekunden",
        60.0: "min mins minute minutes minuten",
        3600.0: "h hr hrs hour hours",
        DAY: "d day days",
    }.items()
    for word in words.split()
}
# What may stand where a unit would, and says nothing of the scale.
_NO_UNIT = re.compile(r"|na|utc|gmt|local|unix|epoch|posix|elapsed|date|time|.*(yy|hhmm).*")
# Other notations, as what `_STAMP` reads: ISO 8601's basic form, C's ctime, and SAS's, and
# milliseconds after an underscore or a third colon.
_REWRITES = {
    r"^(\d{8})t(\d\d)(\d\d)(\d\d)": r"\1t\2:\3:\4",
    r"^[a-z]{3} ([a-z]{3}) +(\d+) ([\d:]+) (\d{4})$": r"\2 \1 \4 \3",
    r"^(\d\d)([a-z]{3})(\d{2,4}):": r"\1 \2 \3 ",
    r"(\d:\d\d:\d\d)[_:](\d{3})\b": r"\1.\2",
}
_SPREADSHEET_EPOCH_DAYS = 25569
# A spreadsheet puts a bare time of day on a date up to this one, in Unix seconds.
_SPREADSHEET_DAY_ONE = (4 - _SPREADSHEET_EPOCH_DAYS) * DAY
_DATE = r"\d{8}|(?:\d{1,4}|[a-z]{3,9})[-/., ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+\d{1,4}\.?"
_STAMP = (
    rf"""^[\s'"\[]*(?:(?P<before>{_DATE})(?:[t_, ]+|[\s'"\]]*$))?"""
    r"(?:(?:(?P<days>\d{1,4}) days?,? )?"
    r"(?P<hour>\d{1,4}):(?P<minute>[0-5]\d(?:[.,]\d+)?)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>z|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?|utc|gmt)?"
    rf"""(?:[, ]+(?P<after>{_DATE}))?)?[\s'"\]]*$"""
)


class TimeColumn(NamedTuple):
    cells: pa.Array
    name: str
    unit: str


class Times(NamedTuple):
    """Seconds for each row, NaN where unreadable. `local` marks those still to be put in a zone."""

    seconds: Array
    kind: Literal["numeric", "dated", "time_of_day", "date_only"]
    local: Mask | bool = False
    is_unit_assumed: bool = False  # elapsed numbers, taken for seconds


def parse_times(time: TimeColumn | None, date: TimeColumn | None, options: ReadOptions) -> Times:
    main = time or date
    assert main is not None
    times = _parse(main, options)
    if time and date and times.kind in ("time_of_day", "numeric"):
        times = _with_dates(times, _parse(date, options, is_date=True))
    if times.kind == "dated" and not (times.seconds > _SPREADSHEET_DAY_ONE).any():
        times = Times(times.seconds % DAY, "time_of_day", times.local)
    if re.search(r"\b(utc|gmt)\W*$", f"{main.name} {main.unit}".replace("_", " "), re.I):
        times = times._replace(local=False)
    if times.kind == "date_only":
        raise InputError(
            f"the column {main.name!r} holds dates but no time of day; name the column with the "
            "times with --map time=COLUMN"
        )
    return times


def _with_dates(times: Times, dates: Times) -> Times:
    seconds, known = times.seconds, ~np.isnan(times.seconds + dates.seconds)
    if dates.kind in ("numeric", "time_of_day") or not known.any():
        return times
    if times.kind == "numeric":
        if np.unique(dates.seconds[known] % DAY).size > 2:
            return dates  # they hold the time of day too, and the other column only counts
        largest, steps_back = seconds[known].max(), (np.diff(seconds[known]) < 0).any()
        if largest < 1:
            seconds = np.round(seconds * DAY, 3)
        elif largest >= DAY or not (steps_back and np.ptp(dates.seconds[known])):
            return times  # elapsed seconds, which do not start again at midnight
    is_local = times.kind == "numeric" or times.local
    return Times(np.floor(dates.seconds / DAY) * DAY + seconds, "dated", is_local)


def _parse(column: TimeColumn, options: ReadOptions, *, is_date: bool = False) -> Times:
    cells = column.cells
    if is_date and pa.types.is_timestamp(cells.type):
        cells = pc.local_timestamp(cells)
    if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
        ticks = floats(pc.cast(pc.cast(cells, pa.int64()), pa.float64(), safe=False))
        seconds = np.round(ticks / round(1 / _SECONDS_IN[cells.type.unit]), 6)
        if pa.types.is_duration(cells.type):
            return Times(seconds, "numeric")
        return Times(seconds, "dated", local=cells.type.tz is None)
    sample = as_text(cells[:50]).drop_null().to_pylist()
    stamps = sum(
        bool(re.search(r"\d:\d|\d{8}t\d{4}|\w[-/., ]+\w+[-/.,]+\d|[a-z]{3}.*\d", s, re.I))
        for s in sample
    )
    plain = sum(bool(re.fullmatch(r"\s*-?\d{1,3}([., ]\d{3})*([.,]\d+)?\s*", s)) for s in sample)
    if stamps > max(plain, len(sample) / 2):
        return _parse_stamps(column, options)
    return _parse_numeric(column, options, is_date=is_date)


def _parse_numeric(column: TimeColumn, options: ReadOptions, *, is_date: bool) -> Times:
    numbers, _ = parse_numbers(column.cells, _orderliness)
    numbers = np.where(np.abs(numbers) < 1e20, numbers, np.nan)
    known = numbers[~np.isnan(numbers)]
    if not known.size:
        return Times(numbers, "numeric")
    if not is_date and (scale := _stated_scale(column, options)):
        return Times(np.round(numbers * scale, 6), "numeric")
    if not is_date and _is_share_of_a_day(known):
        return Times(np.round(numbers * DAY, 2), "time_of_day", local=True)
    if not is_date and (clock := _as_digits_of_a_clock(numbers, known, column, options)):
        return clock
    size = abs(float(np.partition(known, known.size // 2)[known.size // 2]))
    # 20240131, 202401311200 and 20240131120000. Some data sets shift their dates by centuries.
    for digits, last_year in ((8, 4000), (12, 2300), (14, 4000)):
        if 1970 <= size / 10 ** (digits - 4) < last_year and (digits > 8 or is_date):
            return Times(_compact(numbers * 10 ** (14 - digits)), "dated", local=True)
    if _SPREADSHEET_EPOCH_DAYS <= size < 800_000 and (is_date or _steps_like_days(known)):
        return Times(np.round((numbers - _SPREADSHEET_EPOCH_DAYS) * DAY, 2), "dated", local=True)
    per_second = 1e9 if size > 1e17 else 1e6 if size > 1e14 else 1e3 if size > 1e11 else 1
    return Times(numbers / per_second, "numeric", is_unit_assumed=not is_dated(size))


def _orderliness(values: Array) -> int:
    """0 unless the column is in order: only then does it say which mark is the decimal one."""
    with np.errstate(invalid="ignore"):
        return int(not (np.diff(values[~np.isnan(values)]) < 0).any())


def _stated_unit(column: TimeColumn, options: ReadOptions) -> str:
    return options.unit.get("time") or column.unit or split_unit(column.name)[1]


def _stated_scale(column: TimeColumn, options: ReadOptions) -> float | None:
    name, stated = split_unit(column.name)[0], _stated_unit(column, options)
    suffix = re.sub("^(timestamp|time|elapsed|t)", "", fold(name))
    if fold(stated) in _SECONDS_IN:
        return _SECONDS_IN[fold(stated)]
    if not _NO_UNIT.fullmatch(fold(stated)):
        raise InputError(
            f"the unit {stated!r} of {name!r} is not known; give --unit time=ms, s, min, h or d"
        )
    words = [fold(word) for word in re.split(r"[\s_.-]", name)]
    if words[-1] != "day" and (scale := _SECONDS_IN.get(suffix) or _SECONDS_IN.get(words[-1])):
        return scale
    is_counted_from = words[1:] and words[1] in ("since", "from", "after", "in")
    return _SECONDS_IN.get(words[0] if is_counted_from else suffix)


def _as_digits_of_a_clock(
    numbers: Array, known: Array, column: TimeColumn, options: ReadOptions
) -> Times | None:
    """081530 is a quarter past eight if the count never has 60 to 99 in its minutes or seconds."""
    stated = fold(_stated_unit(column, options))
    if known.max() < 24 and (known % 1).any() and np.allclose(known, known.round(2), 0, 1e-9):
        numbers, known = (np.round(values * 100) for values in (numbers, known))  # 14.05
    if stated not in ("hhmm", "hhmmss"):
        if known.min() < 0 or known.max() >= 240_000 or (known[:200] % 100 >= 60).any():
            return None
        values = np.unique(known)
        if values.size < 20 or (values % 100 >= 60).any() or (values // 100 % 100 >= 60).any():
            return None
        step = np.median(np.diff(values))
        rolls_over = np.ptp(values // (100 if step <= 20 else 10_000))
        if step < 1 or step > 2000 or not (rolls_over or (step == 100 and values[0] >= 10_000)):
            return None
        if values[-1] < 2400:
            raise InputError(
                f"the numbers in {column.name!r} look like a clock's digits; give --unit "
                "time=hhmm, time=hhmmss or, if they are seconds, time=s"
            )
    digits = numbers * 100 if stated == "hhmm" else numbers
    seconds = digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100
    return Times(seconds, "time_of_day", local=True)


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
    return np.where(valid, midnights + hours * 3600 + minutes * 60 + seconds, np.nan)


def _parse_stamps(column: TimeColumn, options: ReadOptions) -> Times:
    text = pc.utf8_lower(pc.utf8_normalize(as_text(column.cells), "NFKC"))
    for pattern, replacement in _REWRITES.items():
        if any(re.search(pattern, cell) for cell in text[:50].drop_null().to_pylist()):
            text = pc.replace_substring_regex(text, pattern, replacement)
    parts = pc.extract_regex(text, _STAMP)
    fields = {field.name: parts.field(field.name) for field in parts.type}

    def mapped(name: str, convert: type[float] | None = None) -> Array:
        texts, positions = distinct(fields[name])
        read = convert or _zone_offset
        return np.array([read(t.replace(",", ".")) if t else np.nan for t in texts])[positions]

    hours, minutes, seconds = (mapped(name, float) for name in ("hour", "minute", "second"))
    hours += 24 * np.nan_to_num(mapped("days", float))
    halves, half = distinct(fields["half"])
    for at, word in enumerate(halves):
        if word:
            hours[half == at] = hours[half == at] % 12 + (12 if word[0] == "p" else 0)
    offsets = mapped("zone")
    hint = f"{column.name} {column.unit} {options.unit.get('time', '')}".lower()
    before, after = distinct(fields["before"]), distinct(fields["after"])
    midnights = parse_dates(before[0] + after[0], hint, options.date_order)
    midnight = np.fmax(midnights[before[1]], midnights[len(before[0]) + after[1]])
    has_clock, has_dates = ~np.isnan(hours), any(before[0] + after[0])
    clock = np.nan_to_num(hours * 3600 + minutes * 60) + np.nan_to_num(seconds)
    clock[~present(parts)] = np.nan
    if has_dates:
        clock[hours > 24] = np.nan
        stamps = midnight + clock - np.nan_to_num(offsets)
        return Times(stamps, "dated" if has_clock.any() else "date_only", np.isnan(offsets))
    clock[~has_clock] = np.nan
    two_fields = has_clock & np.isnan(seconds)
    has_fraction = any(not text.isdigit() for text in distinct(fields["minute"])[0] if text)
    if two_fields.any() and (has_fraction or _are_minutes(hours, two_fields, hint)):
        elapsed = np.where(two_fields, hours * 60 + minutes, clock)
        if "mm:ss" not in hint and two_fields[has_clock].all() and (np.diff(elapsed) < -3000).any():
            raise InputError(
                f"the times in {column.name!r} begin again after an hour, as when a spreadsheet "
                "has cut off their hours; export them whole or, if that is right, give --unit "
                "time=mm:ss"
            )
        return Times(elapsed, "numeric")
    if np.isnan(seconds).all() and (hours > 24).any() and "hh:mm" not in hint:
        raise InputError(
            f"the times in {column.name!r} could be hours:minutes or minutes:seconds; "
            "give --unit time=hh:mm or --unit time=mm:ss"
        )
    if (hours > 24).any() or any(distinct(fields["days"])[0]):
        return Times(clock, "numeric")
    return Times(clock - np.nan_to_num(offsets), "time_of_day", np.isnan(offsets))


def _are_minutes(first: Array, two_fields: Mask, hint: str) -> bool:
    """Whether 12:30 is minutes and seconds, as in an elapsed time that later grows to 1:00:00."""
    if re.search(r"(?<!h:)mm:ss", hint):
        return True
    has_hours = ~np.isnan(first) & ~two_fields
    return bool(
        has_hours.any() and first[has_hours].min() > 0 and 24 < first[two_fields].max() < 60
    )


def _zone_offset(text: str) -> float:
    found = re.search(r"([-+])(\d\d):?(\d\d)?", text)
    if not found:
        return 0.0
    return (int(found[2]) * 3600 + int(found[3] or 0) * 60) * (1 if found[1] == "+" else -1)
