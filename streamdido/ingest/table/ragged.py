"""Rows with more or fewer cells than their header, whose values may stand under the wrong names."""

import re
from collections.abc import Iterable, Sequence
from statistics import median, mode
from typing import TypeAlias

from streamdido.errors import InputError
from streamdido.ingest.table.cells import as_number, is_missing

NumberedRows: TypeAlias = dict[int, list[str]]

_NOTES = re.compile(r"comment|note|remark|mark|event|annotation|flag|^$", re.I)
_HAS_NUMBER = re.compile(r"""[-+"' \[.]*\d""")
_ROWS_SAMPLED = 200
_NEARLY_ALL = 0.9


class Shape:
    """What a whole row looks like under one header."""

    def __init__(self, names: Sequence[str], first_rows: Sequence[list[str]]) -> None:
        self.names = names
        self._named = len(_trimmed(list(names)))
        self._whole: list[list[str]] = []
        # Many programs end every row, or only the header, with a separator.
        widths = [len(row) for row in first_rows if len(_trimmed(row)) <= len(names)]
        usual = max(widths[0], mode(widths)) if widths else 0
        self._first_note = self._notes_begin()
        self.width = usual if usual >= self._named else len(names)

    def remember(self, rows: Iterable[list[str]]) -> None:
        """Whole rows among these are what odd ones will be compared with."""
        whole = [row for row in rows if len(row) == self.width and not is_remark(row)]
        self._whole = (whole + self._whole)[:_ROWS_SAMPLED]
        self._first_note = self._notes_begin()

    def is_short(self, row: list[str]) -> bool:
        return len(row) < self.width and not self._lacks_no_value(row)

    def sort(self, rows: NumberedRows, delimiter: str) -> tuple[list[int], list[int]]:
        """The short rows that only end early, and those that lost cells. Long rows are refused."""
        self.remember(rows.values())
        usual = [self._usual_number(at) for at in range(self._named)]
        too_long = [line for line, row in rows.items() if self._is_too_long(row, usual)]
        if too_long:
            raise InputError(self._too_long(rows, too_long, delimiter))

        short: dict[int, list[int]] = {}
        for line, row in rows.items():
            if self.is_short(row):
                short.setdefault(len(row), []).append(line)
        early, lost = [], []
        omits_empty_ends = not any(is_missing(row[self._named - 1].strip()) for row in self._whole)
        for lines in short.values():
            fitting = {n for n in lines if omits_empty_ends and _ends_in_place(rows[n], usual)}
            is_habit = len(fitting) >= _NEARLY_ALL * len(lines)
            early += [line for line in lines if is_habit and line in fitting]
            lost += [line for line in lines if not (is_habit and line in fitting)]
        return early, lost

    def _usual_number(self, at: int) -> float | None:
        numbers = [number for row in self._whole if (number := as_number(row[at])) is not None]
        return median(numbers) if numbers else None

    def _lacks_no_value(self, row: list[str]) -> bool:
        """Whether a short row holds no value, or is short only of separators or of a note."""
        if not "".join(row[1:]).strip() or len(row) > self._named:
            return True
        last = row[-1].strip()
        if len(row) == self._named:
            return bool(last)
        is_value = as_number(last) is not None or (bool(last) and is_missing(last))
        return is_value and len(row) >= self._first_note

    def _notes_begin(self) -> int:
        """Where the last columns begin that are named like notes, and hold words or nothing."""
        at = self._named
        while at and _NOTES.search(self.names[at - 1]):
            cells = [row[at - 1].strip() for row in self._whole]
            if not all(map(_is_words, filter(None, cells))):
                break
            at -= 1
        return at

    def _is_too_long(self, row: list[str], usual: list[float | None]) -> bool:
        if len(row) <= len(self.names):
            return False
        end = self._named if len(row) > self.width else len(self.names)
        surplus = [cell.strip() for cell in row[end:] if cell.strip()]
        if not surplus or surplus[0].startswith("#"):
            return False
        # Had cells been put in, the last column's number would be among the surplus.
        return not (all(map(_is_words, surplus)) and usual and usual[-1] is not None)

    def _too_long(self, rows: NumberedRows, lines: list[int], delimiter: str) -> str:
        first, cells = lines[0], len(rows[lines[0]])
        later = [row for line, row in rows.items() if line >= first and any(row)]
        counts = f"has {cells} cells but the header has {len(self.names)}"
        if self._whole and later[1:] and all(len(row) == len(rows[first]) for row in later):
            return (
                f"every row from line {first} {counts}, as when a parameter appears "
                f"mid-recording; put a header that names all {cells} columns above that line, or "
                "delete the rows from there on"
            )
        has_decimal_point = any(re.fullmatch(r" *-?\d+\.\d+ *", cell) for cell in rows[first])
        if delimiter == "," and not has_decimal_point and not self._whole:
            remedy = "if numbers have decimal commas, export with semicolons or with quotes"
            return f"line {first} {counts}; {remedy}, or else add the missing names to the header"
        return (
            f"line {first} {counts}, so its values may stand under the wrong names; give it a "
            "header that names every column, or mend the row"
        )


def is_remark(row: list[str]) -> bool:
    return "".join(row).startswith("# ") or not any(map(_HAS_NUMBER.match, row))


def _ends_in_place(row: list[str], usual: list[float | None]) -> bool:
    """Had cells been lost from its middle, a row's last value would be a later column's."""
    if len(row) >= len(usual):
        return False
    last, own = as_number(row[-1]), usual[len(row) - 1]
    if last is None or own is None:
        return False
    later = [number for number in usual[len(row) :] if number is not None]
    return all(2 * abs(last - own) < abs(last - number) for number in later)


def _is_words(cell: str) -> bool:
    return as_number(cell) is None and not is_missing(cell)


def _trimmed(row: list[str]) -> list[str]:
    filled = [at for at, cell in enumerate(row) if cell.strip()]
    return row[: filled[-1] + 1] if filled else []
