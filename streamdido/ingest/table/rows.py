"""Parsing a table: the cells of the named columns, in the rows that hold a value."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from streamdido.errors import InputError
from streamdido.ingest import limits
from streamdido.ingest.arrays import take
from streamdido.ingest.table.columns import Column, Header, Layout
from streamdido.windows.model import Indices, Mask

Cells: TypeAlias = dict[Column, pa.Array]
Batch: TypeAlias = tuple[Indices, Cells]  # with each row's number in the file


@dataclass
class Table:
    """What every format hands to the reader. `parse` is told which columns are wanted."""

    header: Header
    parse: Callable[[list[Column]], Iterable[Batch]]
    row_word: str = "row"
    warnings: list[str] = field(default_factory=list)


class Rows:
    """Rows are picked from each batch as it is parsed, so a file may be larger than memory."""

    def __init__(self, table: Table, layout: Layout, pick: Callable[[Cells], Mask]) -> None:
        self.layout, self.roles = layout, layout.roles
        self.row_word, self.warnings = table.row_word, table.warnings
        batches, lines, counts, seen = [], [], [], 0
        for numbers, cells in table.parse(layout.columns):
            kept = np.flatnonzero(pick(cells))
            batches.append({column: take(cells[column], kept) for column in cells})
            lines.append(numbers[kept])
            counts.append(seen + kept)
            seen += numbers.size
            if sum(map(len, lines)) > limits.SAMPLES:
                raise InputError(f"holds over {limits.SAMPLES:,} rows, the limit; split it")
        if not seen:
            raise InputError("has a header but no rows")
        self.lines = np.concatenate(lines)
        self.rows_before = np.concatenate(counts)  # picked or not
        self.cells = {c: pa.concat_arrays([batch[c] for batch in batches]) for c in layout.columns}

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.lines[row]}"

    def text(self, column: Column, row: int) -> str:
        return str(self.cells[column][row].as_py() or "")
