"""Delimited text, parsed a block at a time."""

import csv
import io
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from streamdido.errors import InputError
from streamdido.ingest import limits
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.table.cells import MISSING
from streamdido.ingest.table.columns import Column
from streamdido.ingest.table.header import SEARCHED_LINES, Found, find_header
from streamdido.ingest.table.rows import Batch, Table
from streamdido.signals.matching import Matcher
from streamdido.windows.model import Indices


def read_text(blocks: Iterator[bytes], matcher: Matcher, options: ReadOptions) -> Table:
    """`blocks` are UTF-8 with LF line ends, and hold whole lines."""
    head = b""
    for block in blocks:
        head += block
        if len(head) > limits.LINE_BYTES // 2 or head.count(b"\n") > SEARCHED_LINES:
            break
    if not head.strip():
        raise InputError("the file is empty")
    lines = head.split(b"\n", SEARCHED_LINES)
    found = find_header([line.decode() for line in lines[:SEARCHED_LINES]], matcher, options)
    if not found.score and len(found.header) < 2:
        raise InputError(
            "is not a recording: it has no header with columns separated by commas, "
            "semicolons or tabs"
        )
    body = chain([b"\n".join(lines[found.first_row :])], blocks)
    warnings: list[str] = []
    return Table(found.header, partial(_parse, body, found, warnings), "line", warnings)


def _parse(
    blocks: Iterator[bytes], found: Found, warnings: list[str], wanted: list[Column]
) -> Iterator[Batch]:
    line, positions = found.first_row + 1, [column.position for column in wanted]
    for block in _whole_rows(blocks, found.dialect.quote.encode()):
        lines = line + np.arange(block.count(b"\n") + (not block.endswith(b"\n")))
        line += lines.size
        columns = _parse_regular(block, found, positions)
        if columns is None or len(columns[0]) != lines.size:
            lines, rows = _parse_irregular(block, lines, found, warnings)
            columns = [
                pa.array([None if row[at] in MISSING else row[at] for row in rows], pa.string())
                for at in positions
            ]
        yield lines, dict(zip(wanted, columns, strict=True))


def _whole_rows(blocks: Iterator[bytes], quote: bytes) -> Iterator[bytes]:
    """A block that seems to end inside a quoted cell is joined to the next."""
    for block in filter(None, blocks):
        while quote in block and block.count(quote) % 2 and len(block) < 4 * limits.LINE_BYTES:
            if not (following := next(blocks, b"")):
                break
            block += following
        yield block


def _parse_regular(block: bytes, found: Found, positions: list[int]) -> list[pa.Array] | None:
    """None unless every row has as many cells as the header."""
    delimiter, quote = found.dialect
    wanted = list(map(str, positions))
    names = list(map(str, range(len(found.header))))
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(block),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            arrow_csv.ParseOptions(delimiter=delimiter, quote_char=quote, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                null_values=MISSING,
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _parse_irregular(
    block: bytes, lines: Indices, found: Found, warnings: list[str]
) -> tuple[Indices, list[list[str]]]:
    """For what Arrow does not take: rows of other lengths, and line ends within quotes."""
    width, (delimiter, quote) = len(found.header), found.dialect
    text = io.StringIO(block.decode())
    reader = csv.reader(text, delimiter=delimiter, quotechar=quote, skipinitialspace=True)
    try:
        rows = {int(lines[reader.line_num - 1]): row for row in reader}
    except csv.Error as error:
        line = lines[reader.line_num - 1]
        raise InputError(f"line {line}: {error}; is a quote left open?") from None
    for line, row in rows.items():
        if any(cell.strip() for cell in row[width:]):
            raise InputError(
                f"line {line} has {len(row)} cells but the header has {width}; if numbers "
                "have decimal commas, export with semicolons or with quotes"
            )
        if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row):
            raise InputError(f"a quote left open before line {line} hides rows; close it")
    short = [line for line, row in rows.items() if len(row) < width and "".join(row[1:]).strip()]
    if short == [lines[-1]] and not block.endswith(b"\n"):
        del rows[short[0]]  # its last number may be cut too
        warnings.append("the last line is cut short, and was left out")
    elif short:
        warnings.append(
            f"line {short[0]} and {len(short) - 1} more have fewer cells than the header; their "
            "last cells were taken as empty"
        )
    return np.array(list(rows), np.intp), [row + [""] * (width - len(row)) for row in rows.values()]
