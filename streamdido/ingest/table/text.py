"""Delimited text, parsed a block at a time."""

import csv
import io
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from streamdido.errors import InputError, NoSignalError
from streamdido.ingest import limits
from streamdido.ingest.arrays import take
from streamdido.ingest.profiles.guide import Guide
from streamdido.ingest.table.cells import MISSING
from streamdido.ingest.table.columns import Column, Header
from streamdido.ingest.table.header import SEARCHED_LINES, Found, find_header
from streamdido.ingest.table.ragged import NumberedRows, Shape, is_remark
from streamdido.ingest.table.rows import Batch, Choose, Table
from streamdido.ingest.table.sections import Sections
from streamdido.windows.model import Indices

_BATCH_BYTES = 2 * limits.MIB


def read_text(blocks: Iterator[bytes], guide: Guide) -> Table:
    """`blocks` are UTF-8 with LF line ends, and hold whole lines."""
    head = b""
    for block in blocks:
        head += block
        if len(head) > limits.LINE_BYTES // 2 or head.count(b"\n") > SEARCHED_LINES:
            break
    if not head.strip():
        raise NoSignalError("the file is empty")
    lines = head.split(b"\n", SEARCHED_LINES)
    found = find_header([line.decode() for line in lines[:SEARCHED_LINES]], guide)
    if not found.score and len(found.header) < 2:
        raise NoSignalError(
            "is not a recording: it has no header with columns separated by commas, "
            "semicolons or tabs"
        )
    parser = _Parser(chain([b"\n".join(lines[found.first_row :])], blocks), found)
    return Table(found.guide, parser.parse, "line", parser.warnings, parser.sections.starts)


class _Parser:
    def __init__(self, blocks: Iterator[bytes], found: Found) -> None:
        self.sections = Sections(found)
        self.warnings: list[str] = []
        self._blocks, self._dialect, self._profile = blocks, found.dialect, found.guide.profile
        self._ending_early: list[int] = []
        self._lost_cells: list[int] = []

    def parse(self, choose: Choose) -> Iterator[Batch]:
        choose(self.sections.columns)
        for block in self._whole_rows():
            pieces = self.sections.split(block)
            places = {header: self.sections.places(header) for header in pieces}
            wanted = choose(self.sections.columns)
            batches = [
                self._parse_piece(*pieces[header], header, {c: own.get(c) for c in wanted})
                for header, own in places.items()
            ]
            if batches:
                yield batches[0] if len(batches) == 1 else _in_file_order(batches)
        self._report()

    def _whole_rows(self) -> Iterator[bytes]:
        """Blocks joined into batches, which do not end inside a quoted cell or a header."""
        quote = self._dialect.quote.encode()
        held: list[bytes] = []
        quotes = 0
        for block in filter(None, self._blocks):
            held.append(block)
            size = sum(map(len, held))
            quotes += block.count(quote) if quote in block else 0
            is_cut = quotes % 2 or self.sections.ends_among_headings(block)
            if size >= _BATCH_BYTES * (3 if is_cut else 1):
                yield b"".join(held)
                held, quotes = [], 0
        if held:
            yield b"".join(held)

    def _parse_piece(
        self, text: bytes, lines: Indices, header: Header, wanted: dict[Column, int | None]
    ) -> Batch:
        """`wanted` gives each column's place under this header, or None if it has none."""
        shape = self.sections.shape(header, text)
        places = sorted({at for at in wanted.values() if at is not None and at < shape.width})
        columns = self._regular(text, lines.size, shape, places)
        if columns is None:
            rows = self._irregular(text, lines, shape)
            lines = np.array(list(rows), np.intp)
            columns = {at: _column(rows, at) for at in places}
        absent = pa.nulls(lines.size, pa.string())
        return lines, {
            c: absent if at is None else columns.get(at, absent) for c, at in wanted.items()
        }

    def _regular(
        self, text: bytes, lines: int, shape: Shape, places: list[int]
    ) -> dict[int, pa.Array] | None:
        """None unless every line is one whole row."""
        unnamed = range(len(shape.names), shape.width)
        wanted = [str(at) for at in chain(places or [0], unnamed)]
        names = [str(at) for at in range(shape.width)]
        delimiter, quote = self._dialect
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(text),
                arrow_csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(text) + 1
                ),
                arrow_csv.ParseOptions(
                    delimiter=delimiter, quote_char=quote, ignore_empty_lines=False
                ),
                arrow_csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    null_values=MISSING,
                    strings_can_be_null=True,
                    check_utf8=False,  # the decoder has
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != lines or any(table[str(at)].null_count < lines for at in unnamed):
            return None
        shape.remember([self._dialect.split(text[: text.find(b"\n")].decode(errors="ignore"))])
        return {at: table[str(at)].combine_chunks() for at in places}

    def _irregular(self, text: bytes, lines: Indices, shape: Shape) -> NumberedRows:
        """For what Arrow does not take. A row that cannot be trusted is emptied."""
        delimiter, quote = self._dialect
        reader = csv.reader(
            io.StringIO(text.decode()), delimiter=delimiter, quotechar=quote, skipinitialspace=True
        )
        try:
            rows = {int(lines[reader.line_num - 1]): row for row in reader}
        except csv.Error as error:
            line = lines[reader.line_num - 1]
            raise InputError(f"line {line}: {error}; is a quote left open?") from None
        for line, row in rows.items():
            if any("\n" in cell and cell.count(delimiter) >= shape.width - 1 for cell in row):
                raise InputError(f"a quote left open before line {line} hides rows; close it")
            if row and len(row) != shape.width and is_remark(row):
                rows[line] = []
        last = int(lines[-1])
        if not text.endswith(b"\n") and shape.is_short(rows[last]):
            rows[last] = []  # its last number may be cut too
            self.warnings.append("the last line is cut short, and was left out")
        ending_early, lost_cells = shape.sort(rows, delimiter)
        self._ending_early += ending_early
        self._lost_cells += lost_cells
        return rows | {line: [] for line in lost_cells}

    def _report(self) -> None:
        if early := self._ending_early:
            self.warnings.append(f"{_short_rows(early)}; their last cells were taken as empty")
        if lost := self._lost_cells:
            self.warnings.append(
                f"{_short_rows(lost)}; such rows were left out because their values may stand "
                "under the wrong names; to use them, put in the missing separators, or a header of "
                "their own above them"
            )
        if (line := self.sections.first_repeat) and not self._profile.name:
            self.warnings.append(
                f"a second header begins at line {line}; the rows below it were read by its "
                "names, as part of the same recording"
            )


def _short_rows(lines: list[int]) -> str:
    others = f"and {len(lines) - 1} more have" if lines[1:] else "has"
    return f"line {min(lines)} {others} fewer cells than the header"


def _column(rows: NumberedRows, at: int) -> pa.Array:
    cells = (row[at] if at < len(row) else "" for row in rows.values())
    return pa.array([None if cell in MISSING else cell for cell in cells], pa.string())


def _in_file_order(batches: list[Batch]) -> Batch:
    lines = np.concatenate([lines for lines, _ in batches])
    order = np.argsort(lines)
    joined = {c: pa.concat_arrays([cells[c] for _, cells in batches]) for c in batches[0][1]}
    return lines[order], {column: take(cells, order) for column, cells in joined.items()}
