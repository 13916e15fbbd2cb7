"""Calendar dates as written, and which of day and month comes first."""

import re
from datetime import date

import numpy as np

from streamdido.errors import InputError
from streamdido.times import DAY
from streamdido.wasserstein.distributions import Array

_HINTS = {"ymd": r"yy\W?mm\W?dd", "dmy": r"dd\W?mm\W?yy|tt\.mm\.jj", "mdy": r"mm\W?dd\W?yy"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def parse_dates(texts: list[str], hint: str, date_order: str | None) -> Array:
    """The midnight of each distinct lower-case date, in Unix seconds; NaN if it is none.

    `hint` is the column's name and unit, which may spell out the order, as in dd/mm/yyyy.
    """
    spelled_out = (order for order, pattern in _HINTS.items() if re.search(pattern, hint))
    if order := date_order or next(spelled_out, None):
        return _midnights(texts, order)
    day_first, month_first = _midnights(texts, "dmy"), _midnights(texts, "mdy")
    year_first = _midnights(texts, "ymd")
    if _runs_on(year_first) and not (_runs_on(day_first) or _runs_on(month_first)):
        return year_first
    if np.array_equal(day_first, month_first, equal_nan=True):
        return day_first
    by_day, by_month = ~np.isnan(day_first), ~np.isnan(month_first)
    only_day, only_month = (by_day & ~by_month).any(), (by_month & ~by_day).any()
    if only_day != only_month:
        return day_first if only_day else month_first
    if not only_day:
        if all("." in text for text in texts if text):
            return day_first  # nobody writes the month first with points
        if _runs_on(day_first) != _runs_on(month_first):
            return day_first if _runs_on(day_first) else month_first
    example = texts[int(np.argmax((day_first != month_first) & (by_day | by_month)))]
    raise InputError(
        f"the date {example!r} could be day first or month first, and the other dates do not "
        "settle it; give --date-order dmy or --date-order mdy"
    )


def _runs_on(midnights: Array) -> bool:
    """A recording runs from one day into the next, not into the next month or year."""
    return bool((np.diff(np.unique(midnights)) == DAY).any())


def _midnights(texts: list[str], order: str) -> Array:
    return np.array([_midnight(text, order) for text in texts], dtype=float)


def _midnight(text: str, order: str) -> float:
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", text))
    if len(parts) != 3:
        return np.nan
    first, second, third = parts
    if first.isalpha():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif second.isalpha() and (order != "ymd" or len(third) > 2):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
        return (date(century + int(year), number, int(day)) - date(1970, 1, 1)).days * DAY
    except (ValueError, OverflowError):
        return np.nan
