"""What the rows around a header add to it: units, and headings over groups of columns."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from streamdido.ingest.table.header import STARTS_LIKE_DATA
from streamdido.signals.matching import is_other_pressure, split_unit
from streamdido.signals.units import fold, is_unit

NAMES_A_LINE = re.compile("art|abp|ibp|cvp|invasive")
_SITELESS_PRESSURE = re.compile(
    rf"(?:bp)?(sys|dia|mean|[sdm][ab]p)(?!.*({NAMES_A_LINE.pattern})).*"
)
_ARTERIAL = re.compile(r"art|abp|ibp|arterial")


def describe_header(rows: Sequence[Sequence[str]], at: int) -> tuple[list[str], list[str], int]:
    """The names in row `at`, their units, and the first row of data."""
    names = [_clean(cell) for cell in rows[at]]

    def cells(row: Sequence[str]) -> list[str]:
        return [*map(_clean, row), *[""] * len(names)][: len(names)]

    above = cells(rows[at - 1] if at else [])
    if above and above[0].endswith(":"):  # "Ward:", "Pulmonary" is a title
        above = cells([])
    units = [cell if is_unit(cell) else "" for cell in above]
    if sum(map(bool, units)) < 2:  # "Patient", "Wood" is a title
        units = [""] * len(names)
    if any(above):
        names = _under_headings(names, ["" if is_unit(cell) else cell for cell in above])
    below = next((n for n in range(at + 1, len(rows)) if any(map(_clean, rows[n]))), None)
    if below is None:
        return names, units, at + 1
    stated = cells(rows[below])
    data = [cell for cell in stated if STARTS_LIKE_DATA.match(cell) and not is_unit(cell)]
    if data and not (len(data) == 1 and sum(map(is_unit, stated)) > 1):
        return names, units, at + 1
    return (
        names,
        [u if c in ("", *data) else c for c, u in zip(stated, units, strict=True)],
        below + 1,
    )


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
            if is_other_pressure(own) or (is_bare and _ARTERIAL.fullmatch(fold(own))):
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


def _clean(cell: str) -> str:
    return cell.strip().strip("'\"\ufeff").strip()
