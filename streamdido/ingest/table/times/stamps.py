"""Times written as text: a date, a clock or both."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdido.errors import InputError
from streamdido.ingest.arrays import present
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.table.cells import as_text, distinct
from streamdido.ingest.table.times.dates import parse_dates
from streamdido.ingest.table.times.model import TimeColumn, Times
from streamdido.times import HOUR
from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Mask

_CELLS_SAMPLED = 50
_LIKE_A_STAMP = re.compile(r"\d:\d|\d{8}t\d{4}|\w[-/., ]+\w+[-/.,]+\d|[a-z]{3}.*\d", re.I)
_LIKE_A_NUMBER = re.compile(r"\s*-?\d{1,3}([., ]\d{3})*([.,]\d+)?\s*")
# Other notations, as what `_STAMP` reads: ISO 8601's basic form, C's ctime, and SAS's, and
# milliseconds after an underscore or a third colon.
_REWRITES = {
    r"^(\d{8})t(\d\d)(\d\d)(\d\d)": r"\1t\2:\3:\4",
    r"^[a-z]{3} ([a-z]{3}) +(\d+) ([\d:]+) (\d{4})$": r"\2 \1 \4 \3",
    r"^(\d\d)([a-z]{3})(\d{2,4}):": r"\1 \2 \3 ",
    r"(\d:\d\d:\d\d)[_:](\d{3})\b": r"\1.\2",
}
_DATE = r"\d{8}|(?:\d{1,4}|[a-z]{3,9})[-/., ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+\d{1,4}\.?"
_STAMP = (
    rf"""^[\s'"\[]*(?:(?P<before>{_DATE})(?:[t_, ]+|[\s'"\]]*$))?"""
    r"(?:(?:(?P<days>\d{1,4}) days?,? )?"
    r"(?P<hour>\d{1,4}):(?P<minute>[0-5]\d(?:[.,]\d+)?)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>z|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?|utc|gmt)?"
    rf"""(?:[, ]+(?P<after>{_DATE}))?)?[\s'"\]]*$"""
)


def are_stamps(cells: pa.Array) -> bool:
    sample = as_text(cells[:_CELLS_SAMPLED]).drop_null().to_pylist()
    stamps = sum(bool(_LIKE_A_STAMP.search(cell)) for cell in sample)
    numbers = sum(bool(_LIKE_A_NUMBER.fullmatch(cell)) for cell in sample)
    return stamps > max(numbers, len(sample) / 2)


def parse_stamps(column: TimeColumn, options: ReadOptions) -> Times:
    stamps = _Stamps(column.cells)
    hint = f"{column.name} {column.unit} {options.unit.get('time', '')}".lower()
    (before, of_before), (after, of_after) = stamps.fields["before"], stamps.fields["after"]
    if not any(before + after):
        return _without_dates(stamps, column.name, hint)
    midnights = parse_dates(before + after, hint, options.date_order)
    midnight = np.fmax(midnights[of_before], midnights[len(before) + of_after])
    clock = np.where(stamps.hours > 24, np.nan, stamps.clock)
    seconds = midnight + clock - stamps.offsets
    return Times(seconds, "dated" if stamps.has_clock.any() else "date_only", stamps.is_local)


class _Stamps:
    """Each row's fields. In `12:30`, `hours` is 12 even where that turns out to be minutes."""

    def __init__(self, cells: pa.Array) -> None:
        text = pc.utf8_lower(pc.utf8_normalize(as_text(cells), "NFKC"))
        for pattern, replacement in _REWRITES.items():
            sample = text[:_CELLS_SAMPLED].drop_null().to_pylist()
            if any(re.search(pattern, cell) for cell in sample):
                text = pc.replace_substring_regex(text, pattern, replacement)
        parts = pc.extract_regex(text, _STAMP)
        self.fields = {field.name: distinct(parts.field(field.name)) for field in parts.type}
        hours = self._read("hour") + 24 * np.nan_to_num(self._read("days"))
        half_day = self._read("half", lambda word: 12.0 * word.startswith("p"))
        self.hours = np.where(np.isnan(half_day), hours, hours % 12 + half_day)
        self.minutes, self.seconds = self._read("minute"), self._read("second")
        self.has_clock = ~np.isnan(self.hours)
        clock = np.nan_to_num(self.hours * HOUR + self.minutes * 60) + np.nan_to_num(self.seconds)
        self.clock = np.where(present(parts), clock, np.nan)
        offsets = self._read("zone", _zone_offset)
        self.offsets, self.is_local = np.nan_to_num(offsets), np.isnan(offsets)

    def texts(self, field: str) -> list[str]:
        return [text for text in self.fields[field][0] if text]

    def _read(self, field: str, convert: Callable[[str], float] = float) -> Array:
        texts, positions = self.fields[field]
        numbers = [convert(text.replace(",", ".")) if text else np.nan for text in texts]
        return np.array(numbers)[positions]


def _without_dates(stamps: _Stamps, name: str, hint: str) -> Times:
    """An elapsed time, or a time of day."""
    clock = np.where(stamps.has_clock, stamps.clock, np.nan)
    is_short = stamps.has_clock & np.isnan(stamps.seconds)  # as in 12:30
    if is_short.any() and _are_minutes(stamps, is_short, hint):
        elapsed = np.where(is_short, stamps.hours * 60 + stamps.minutes, clock)
        begins_again = is_short[stamps.has_clock].all() and (np.diff(elapsed) < -3000).any()
        if begins_again and "mm:ss" not in hint:
            raise InputError(
                f"the times in {name!r} begin again after an hour, as when a spreadsheet has cut "
                "off their hours; export them whole or, if that is right, give --unit time=mm:ss"
            )
        return Times(elapsed, "numeric")
    is_past_a_day = (stamps.hours > 24).any()
    if is_past_a_day and not stamps.texts("second") and "hh:mm" not in hint:
        raise InputError(
            f"the times in {name!r} could be hours:minutes or minutes:seconds; "
            "give --unit time=hh:mm or --unit time=mm:ss"
        )
    if is_past_a_day or stamps.texts("days"):
        return Times(clock, "numeric")
    return Times(clock - stamps.offsets, "time_of_day", stamps.is_local)


def _are_minutes(stamps: _Stamps, is_short: Mask, hint: str) -> bool:
    """Whether 12:30 is minutes and seconds: as in 12:30.5, or where it later grows to 1:00:00."""
    if re.search(r"(?<!h:)mm:ss", hint) or not all(map(str.isdigit, stamps.texts("minute"))):
        return True
    hours, minutes = stamps.hours[stamps.has_clock & ~is_short], stamps.hours[is_short]
    return bool(hours.size and hours.min() > 0 and 24 < minutes.max() < 60)


def _zone_offset(text: str) -> float:
    found = re.search(r"([-+])(\d\d):?(\d\d)?", text)
    if not found:
        return 0.0
    return (int(found[2]) * HOUR + int(found[3] or 0) * 60) * (1 if found[1] == "+" else -1)
