"""Finding the header among the first lines, and how its cells are separated."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from streamdido.errors import InputError
from streamdido.ingest import limits
from streamdido.ingest.profiles.guide import Guide
from streamdido.ingest.table.cells import as_number
from streamdido.ingest.table.columns import STARTS_LIKE_DATA, Header, header_of, name_columns
from streamdido.ingest.table.headings import describe
from streamdido.signals.units import fold
from streamdido.times import DAY

SEARCHED_LINES = 200
TIMES_AND_VALUES = 2  # the best score of a header
_DELIMITERS = ",;\t|"
_TO_LINE_ENDS = str.maketrans(dict.fromkeys(_DELIMITERS, "\n"))
# The module has one limit for the whole process, 128 KiB at first. It is never lowered here.
csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))


class Dialect(NamedTuple):
    delimiter: str
    quote: str

    def split(self, line: str) -> list[str]:
        rows = csv.reader(
            [line], delimiter=self.delimiter, quotechar=self.quote, skipinitialspace=True
        )
        try:
            return next(rows)
        except csv.Error:
            return []


class Found(NamedTuple):
    header: Header
    dialect: Dialect
    score: int
    first_row: int  # of data, among the lines
    guide: Guide
    lines: Sequence[str]  # those before the data
    start: float | None  # of the rows below, in seconds, where the profile says how to tell


def find_header(lines: Sequence[str], guide: Guide) -> Found:
    """The first line that names both times and values or, failing that, the likeliest one."""
    guide = guide.for_table("\n".join(lines).translate(_TO_LINE_ENDS).split("\n"))
    best, at, delimiter = (-1, 0), 0, ","
    for number, line in enumerate(lines):
        for candidate in [d for d in _DELIMITERS if d in line] or [","]:
            row = _dialect([line], candidate).split(line)
            merit = (_score(row, guide), len(row))
            if merit > best:
                best, at, delimiter = merit, number, candidate
        if best[0] == TIMES_AND_VALUES:
            break
    dialect = _dialect(lines[at : at + 20], delimiter)
    rows = [dialect.split(line) for line in lines[: at + 10]]
    header, first_row = describe(rows, at)
    start = _start(rows[:first_row], guide)
    return Found(header, dialect, best[0], first_row, guide, lines[:first_row], start)


def later_header(text: str, first: Found) -> Found | None:
    """The header among some lines that hold no data, if there is one."""
    lines = text.splitlines()[-SEARCHED_LINES:]
    rows = [first.dialect.split(line) for line in lines]
    known = {fold(column.name) for column in first.header} - {""}
    for at in reversed(range(len(rows))):
        shares_names = len(known & set(map(fold, rows[at]))) > 1
        if shares_names or _score(rows[at], first.guide) == TIMES_AND_VALUES:
            # The same header again may come without its units and headings.
            is_the_same = set(filter(None, lines)) <= set(first.lines)
            header = first.header if is_the_same else describe(rows, at)[0]
            if _roles(header, first.guide) != _roles(first.header, first.guide):
                raise InputError(
                    "a second header has other columns for the time or the case; save each part "
                    "as a file and use --one-stay"
                )
            return first._replace(header=header, start=_start(rows, first.guide))
    return None


def _roles(header: Header, guide: Guide) -> dict[str, tuple[str, str]]:
    roles = name_columns(header, guide).roles
    return {role: (fold(column.name), fold(column.unit)) for role, column in roles.items()}


def _start(rows: Sequence[Sequence[str]], guide: Guide) -> float | None:
    """From the spreadsheet date beside the profile's label."""
    label = guide.profile.block_start
    days = [as_number(row[1]) for row in rows if label and row[1:] and row[0] == label]
    return days[0] * DAY if days and days[0] is not None else None


def _score(row: Sequence[str], guide: Guide) -> int:
    if len(row) > 5000 or (row and STARTS_LIKE_DATA.match(row[0])):
        return 0
    layout = name_columns(header_of(row), guide)
    return (layout.has_time or bool(guide.options.interval)) + layout.has_values


def _dialect(lines: Sequence[str], delimiter: str) -> Dialect:
    """With the kind of quote that encloses more cells."""
    text, edge = "\n".join(lines), re.escape(delimiter)

    def enclosed(quote: str) -> int:
        return len(
            re.findall(rf"(?m)(?:^|{edge}) *{quote}[^{quote}\n]*{quote} *(?=$|{edge})", text)
        )

    return Dialect(delimiter, "'" if "'" in text and enclosed("'") > enclosed('"') else '"')
