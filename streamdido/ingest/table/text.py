"""Delimited text, read a block at a time."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from streamdido.errors import InputError
from streamdido.ingest import limits
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.table.cells import MISSING
from streamdido.ingest.table.header import (
    HEADER_SEARCH_ROWS,
    Batch,
    Table,
    header_score,
)
from streamdido.ingest.table.headings import describe_header
from streamdido.ingest.table.split import split_regular
from streamdido.signals.matching import Matcher

_DELIMITERS = ",;\t|"


def read_text(blocks: Iterator[bytes], matcher: Matcher, options: ReadOptions) -> Table:
    """`blocks` are UTF-8 with LF line ends, and hold whole lines."""
    head = b""
    for block in blocks:
        head += block
        if len(head) > limits.LINE_BYTES // 2 or head.count(b"\n") > HEADER_SEARCH_ROWS:
            break
    if not head.strip():
        raise InputError("the file is empty")
    raw_lines = list(islice(io.BytesIO(head), HEADER_SEARCH_ROWS))
    lines = [line.decode().rstrip("\n") for line in raw_lines]
    at, delimiter = _find_header(lines, matcher, options)
    quote = _quote_in(lines[at : at + 20], delimiter)
    rows = [_split(line, delimiter, quote) for line in lines[: at + 10]]
    names, units, first = describe_header(rows, at)
    body = chain([head[sum(map(len, raw_lines[:first])) :]], blocks)

    def read(positions: list[int]) -> Iterator[Batch]:
        line = first + 1
        for block in _whole_rows(body, quote.encode()):
            parser = _Block(len(names), delimiter, quote, line, table.warnings)
            columns = parser.parse(block, positions)
            rows = len(columns[0])
            yield Batch(np.arange(line, line + rows), columns)
            line += rows

    table = Table(names, units, read)
    return table


def _find_header(lines: list[str], matcher: Matcher, options: ReadOptions) -> tuple[int, str]:
    best = (-1, 0, 0, ",")
    for at, line in enumerate(lines):
        for delimiter in [d for d in _DELIMITERS if d in line] or [","]:
            row = _split(line, delimiter, _quote_in([line], delimiter))
            score = header_score(row, matcher, options)
            if (score, len(row)) > best[:2]:
                best = (score, len(row), at, delimiter)
        if best[0] == 2:
            break
    if best[0] < 1 and best[1] < 2:
        raise InputError(
            "is not a recording: it has no header with columns separated by commas, "
            "semicolons or tabs"
        )
    return best[2:]


def _quote_in(lines: list[str], delimiter: str) -> str:
    if not any("'" in line for line in lines):
        return '"'
    edge = re.escape(delimiter)
    single, double = (
        len(re.findall(rf"(?m)(?:^|{edge}) *{q}[^{q}\n]*{q} *(?=$|{edge})", "\n".join(lines)))
        for q in "'\""
    )
    return "'" if single > double else '"'


def _split(line: str, delimiter: str, quote: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, quotechar=quote, skipinitialspace=True))
    except csv.Error:
        return []


def _whole_rows(blocks: Iterator[bytes], quote: bytes) -> Iterator[bytes]:
    """Hold back a block that seems to end inside a quoted cell."""
    held = b""
    for block in blocks:
        block, held = held + block, b""
        if quote in block and block.count(quote) % 2 and len(block) < 4 * limits.LINE_BYTES:
            held = block
        elif block:
            yield block
    if held:
        yield held


class _Block:
    def __init__(self, width: int, delimiter: str, quote: str, line: int, warnings: list[str]):
        self.width, self.delimiter, self.quote = width, delimiter, quote
        self.line, self.warnings = line, warnings

    def parse(self, block: bytes, positions: list[int]) -> list[pa.Array]:
        columns = split_regular(block, self.width, self.delimiter, self.quote, positions)
        return columns or self._parse_ragged(block, positions)

    def _parse_ragged(self, block: bytes, positions: list[int]) -> list[pa.Array]:
        """The slow way, for blank rows, odd quotes, and more or fewer cells than the header."""
        text = io.StringIO(block.decode())
        reader = csv.reader(
            text, delimiter=self.delimiter, quotechar=self.quote, skipinitialspace=True
        )
        rows: list[list[str | None]] = []
        short = []
        try:
            for row in reader:
                self._check(row, self.line + reader.line_num - 1)
                if len(row) < self.width and any(cell.strip() for cell in row[1:]):
                    short.append(len(rows))
                row += [""] * (self.width - len(row))
                rows.append([None if row[at] in MISSING else row[at] for at in positions])
        except csv.Error as error:
            raise InputError(
                f"line {self.line + reader.line_num - 1}: {error}; is a quote left open?"
            ) from None
        if short == [len(rows) - 1] and not block.endswith(b"\n"):
            rows.pop()  # its last number may be cut too
            self.warnings.append("the last line is cut short, and was left out")
        elif short:
            self.warnings.append(
                f"line {self.line + short[0]} and {len(short) - 1} more have fewer cells than the "
                "header; their last cells were taken as empty"
            )
        return [pa.array([row[at] for row in rows], pa.string()) for at in range(len(positions))]

    def _check(self, row: list[str], line: int) -> None:
        if any(cell.strip() for cell in row[self.width :]):
            raise InputError(
                f"line {line} has {len(row)} cells but the header has {self.width}; if numbers "
                "have decimal commas, export with semicolons or with quotes"
            )
        for cell in row:
            if "\n" in cell and cell.count(self.delimiter) >= self.width - 1:
                raise InputError(f"a quote left open before line {line} hides rows; close it")
