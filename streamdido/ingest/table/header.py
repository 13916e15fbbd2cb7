"""Finding the header among the first lines, with the units and headings in the rows around it."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

from streamdido.errors import InputError
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.profiles.guide import Guide, guide_for
from streamdido.ingest.table.cells import as_number
from streamdido.ingest.table.columns import Header, header_of, name_columns
from streamdido.ingest.table.dates import DAY
from streamdido.signals.matching import Matcher, is_other_pressure, split_unit
from streamdido.signals.units import fold, is_unit

SEARCHED_LINES = 200
TIMES_AND_VALUES = 2  # the best score of a header
_DELIMITERS = ",;\t|"
_TO_LINE_ENDS = str.maketrans(dict.fromkeys(_DELIMITERS, "\n"))
_SITELESS_PRESSURE = re.compile(
    r"(?:bp)?(sys|dia|mean|[sdm][ab]p|bp$|bloodpressure$)(?!.*(art|abp|ibp|cvp|invasive)).*"
)
_STARTS_LIKE_DATA = re.compile(
    r"""[\s'"\[]*([-+]?[\d.,]+['"\s]*$|(\w{3,9}\.? )?\d+[-/:., ]\s*\w.*\d)"""
)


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


def find_header(lines: Sequence[str], matcher: Matcher, options: ReadOptions) -> Found:
    """The first line that names both times and values or, failing that, the likeliest one."""
    guide = guide_for("\n".join(lines).translate(_TO_LINE_ENDS).split("\n"), matcher, options)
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
    header, first_row = _describe(rows, at)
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
            header = first.header if is_the_same else _describe(rows, at)[0]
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
    if len(row) > 5000 or (row and _STARTS_LIKE_DATA.match(row[0])):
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


def _describe(rows: Sequence[Sequence[str]], at: int) -> tuple[Header, int]:
    """The header in row `at`, and the first row of data."""
    width = len(rows[at])

    def cells(row: Sequence[str]) -> list[str]:
        cleaned = [cell.strip().strip("'\"\ufeff").strip() for cell in row[:width]]
        return cleaned + [""] * (width - len(cleaned))

    above = cells(rows[at - 1] if at else [])
    if above and above[0].endswith(":"):  # "Ward:", "Pulmonary" is a title
        above = cells([])
    names = _under_headings(cells(rows[at]), ["" if is_unit(cell) else cell for cell in above])
    units = [cell if is_unit(cell) else "" for cell in above]
    if sum(map(bool, units)) < 2:  # "Patient", "Wood" is a title
        units = cells([])

    labelled = list(takewhile(lambda row: row and row[0].endswith("="), rows[at + 1 :]))
    if labelled:  # "UnitName=", "TopValue=" and the like
        stated = next((cells(row) for row in labelled if "unit" in row[0].lower()), units)
        first_row = at + 1 + len(labelled)
        widths = {len(row) for row in rows[first_row:] if row and not row[-1].startswith("#")}
        if widths == {width - 1}:  # nothing stands under the labels
            return header_of(names[1:], stated[1:]), first_row
        return header_of(names, ["", *stated[1:]]), first_row

    below = next((n for n in range(at + 1, len(rows)) if any(cells(rows[n]))), at)
    stated = cells(rows[below])
    data = [cell for cell in stated if _STARTS_LIKE_DATA.match(cell) and not is_unit(cell)]
    is_row_of_units = not data or (len(data) == 1 and sum(map(is_unit, stated)) > 1)
    if below == at or not is_row_of_units:
        return header_of(names, units), at + 1
    units = [
        unit if cell in ("", *data) else cell for cell, unit in zip(stated, units, strict=True)
    ]
    return header_of(names, units), below + 1


def _under_headings(names: list[str], above: list[str]) -> list[str]:
    """ "NIBP" above "Systolic" and "Diastolic" makes them cuff pressures."""
    named = list(names)
    for group in _pressure_groups(names):
        over = [above[column] for column in group]
        # A heading may begin further left, but a title begins in the first column.
        heading = next(filter(None, [*over, *above[1 : group[0]][::-1]]), "")
        for column in group:
            own = above[column] or heading
            is_bare = fold(split_unit(names[column])[0]) in ("sys", "syst", "dia", "dias", "mean")
            if is_other_pressure(own) or (
                is_bare and fold(own) in ("art", "abp", "ibp", "arterial")
            ):
                named[column] = f"{own} {names[column]}"
    return named


def _pressure_groups(names: list[str]) -> Iterator[list[int]]:
    """Neighbouring systolic, diastolic and mean columns whose names give no site."""
    group: dict[str, int] = {}
    for column, name in enumerate([*names, ""]):
        found = _SITELESS_PRESSURE.fullmatch(fold(split_unit(name)[0]))
        if group and (not found or found[1][0] in group):
            yield list(group.values())
            group = {}
        if found:
            group[found[1][0]] = column
