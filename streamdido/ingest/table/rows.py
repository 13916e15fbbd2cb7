"""Parsing a table: the cells of the named columns, in the rows that hold a value."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from streamdido.errors import InputError, NoSignalError
from streamdido.ingest import limits
from streamdido.ingest.arrays import take
from streamdido.ingest.profiles.guide import Guide
from streamdido.ingest.table.columns import Cells, Column, Header, Layout, checked_layout
from streamdido.windows.model import Indices, Mask

Batch: TypeAlias = tuple[Indices, Cells]  # with each row's number in the file
Choose: TypeAlias = Callable[[Header], list[Column]]


@dataclass
class Table:
    """What every format hands to the reader.

    `parse` asks which columns are wanted, and asks again if a later header adds some.
    """

    guide: Guide
    parse: Callable[[Choose], Iterable[Batch]]
    row_word: str = "row"
    warnings: list[str] = field(default_factory=list)
    starts: dict[int, float | None] = field(default_factory=dict)  # of blocks, by their first row


class Rows:
    """Rows are picked from each batch as it is parsed, so a file may be larger than memory."""

    layout: Layout

    def __init__(self, table: Table, pick: Callable[[Layout, Cells], Mask]) -> None:
        self.table, self.guide, self.warnings = table, table.guide, table.warnings
        self.header: Header = ()
        batches, lines, counts, seen = [], [], [], 0
        for numbers, cells in table.parse(self._choose):
            kept = np.flatnonzero(pick(self.layout, cells))
            batches.append({column: take(cells[column], kept) for column in cells})
            lines.append(numbers[kept])
            counts.append(seen + kept)
            seen += numbers.size
            if sum(map(len, lines)) > limits.SAMPLES:
                raise InputError(f"holds over {limits.SAMPLES:,} rows, the limit; split it")
        if not seen:
            raise NoSignalError("has a header but no rows")
        self.roles = self.layout.roles
        self.lines = np.concatenate(lines)
        self.rows_before = np.concatenate(counts)  # picked or not
        self.cells = {
            column: pa.concat_arrays(
                [
                    batch.get(column, pa.nulls(own.size, pa.string()))
                    for batch, own in zip(batches, lines, strict=True)
                ]
            )
            for column in self.layout.columns
        }

    def place(self, row: int) -> str:
        return f"{self.table.row_word} {self.lines[row]}"

    def text(self, column: Column, row: int) -> str:
        return str(self.cells[column][row].as_py() or "")

    def _choose(self, header: Header) -> list[Column]:
        if not header or header != self.header:
            self.header, self.layout = header, checked_layout(header, self.guide)
        return self.layout.columns
