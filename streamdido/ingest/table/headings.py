"""A header with what the rows around it add: units, and headings over groups of columns."""

import re
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import TypeAlias

from streamdido.ingest.table.columns import STARTS_LIKE_DATA, Header, header_of
from streamdido.signals.matching import is_other_pressure, split_unit
from streamdido.signals.units import fold, is_unit

Lines: TypeAlias = Sequence[Sequence[str]]  # each as its cells

_SITELESS_PRESSURE = re.compile(
    r"(?:bp)?(sys|dia|mean|[sdm][ab]p|bp$|bloodpressure$)(?!.*(art|abp|ibp|cvp|invasive)).*"
)


def describe(rows: Lines, at: int) -> tuple[Header, int]:
    """The header in row `at`, and the first row of data."""
    width = len(rows[at])
    above = _cells(rows[at - 1] if at else [], width)
    if above and above[0].endswith(":"):  # "Ward:", "Pulmonary" is a title
        above = [""] * width
    headings = ["" if is_unit(cell) else cell for cell in above]
    names = _under_headings(_cells(rows[at], width), headings)
    units = [cell if is_unit(cell) else "" for cell in above]
    if sum(map(bool, units)) < 2:  # "Patient", "Wood" is a title
        units = [""] * width
    below = rows[at + 1 :]
    is_labelled = below and _is_labelled(below[0])
    header, skipped = (_with_labelled_rows if is_labelled else _with_units)(names, units, below)
    return header, at + 1 + skipped


def _with_units(names: list[str], units: list[str], below: Lines) -> tuple[Header, int]:
    """The next row that is not blank states units, unless it is data."""
    for at, row in enumerate(below):
        stated = _cells(row, len(names))
        if not any(stated):
            continue
        data = [cell for cell in stated if STARTS_LIKE_DATA.match(cell) and not is_unit(cell)]
        if not data or (len(data) == 1 and sum(map(is_unit, stated)) > 1):
            own = ["" if cell in data else cell for cell in stated]
            return header_of(names, [a or b for a, b in zip(own, units, strict=True)]), at + 1
        break
    return header_of(names, units), 0


def _with_labelled_rows(names: list[str], units: list[str], below: Lines) -> tuple[Header, int]:
    """Rows that begin with "UnitName=", "TopValue=" and the like belong to the header."""
    labelled = list(takewhile(_is_labelled, below))
    stated = next((_cells(row, len(names)) for row in labelled if "unit" in row[0].lower()), units)
    widths = {len(row) for row in below[len(labelled) :] if row and not row[-1].startswith("#")}
    if widths == {len(names) - 1}:  # nothing stands under the labels
        return header_of(names[1:], stated[1:]), len(labelled)
    return header_of(names, ["", *stated[1:]]), len(labelled)


def _is_labelled(row: Sequence[str]) -> bool:
    return bool(row) and row[0].endswith("=")


def _cells(row: Sequence[str], width: int) -> list[str]:
    cleaned = [cell.strip().strip("'\"\ufeff").strip() for cell in row[:width]]
    return cleaned + [""] * (width - len(cleaned))


def _under_headings(names: list[str], above: list[str]) -> list[str]:
    """A heading "NIBP" above "Systolic" and "Diastolic" makes them cuff pressures."""
    named = list(names)
    for group in _pressure_groups(names):
        over = [above[column] for column in group]
        # A heading may begin further left, but a title begins in the first column.
        heading = next(filter(None, [*over, *above[1 : group[0]][::-1]]), "")
        for column in group:
            own = above[column] or heading
            is_bare = fold(split_unit(names[column])[0]) in ("sys", "syst", "dia", "dias", "mean")
            is_line = fold(own) in ("art", "abp", "ibp", "arterial")
            if is_other_pressure(own) or (is_bare and is_line):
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
