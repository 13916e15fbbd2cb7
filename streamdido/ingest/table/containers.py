"""Tables that are not delimited text: Parquet, workbooks, JSON Lines and DataFrames."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

import numpy as np
import pyarrow as pa

from streamdido.errors import InputError
from streamdido.ingest import limits
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.table.header import (
    HEADER_SEARCH_ROWS,
    UNIT_ENDINGS,
    Batch,
    Table,
    find_layout,
    header_score,
)
from streamdido.ingest.table.headings import describe_header
from streamdido.signals.matching import Matcher


def read_parquet(file: IO[bytes]) -> Table:
    import pyarrow.parquet as pq

    damaged = "the Parquet file is damaged or cut short; copy or export it again"
    try:
        parquet = pq.ParquetFile(file, pre_buffer=False, page_checksum_verification=True)
        stored = list(parquet.schema_arrow.names)
    except (pa.ArrowException, OSError, ValueError):
        raise InputError(damaged) from None

    def read(positions: list[int]) -> Iterator[Batch]:
        row, wanted = 1, [stored[at] for at in positions]
        if any(stored.count(name) > 1 for name in wanted):
            raise InputError("two columns have the same name; rename one")
        try:
            # Arrow's threads, reading a Python file, can hang or abort the interpreter's exit.
            for batch in parquet.iter_batches(columns=wanted, use_threads=False):
                yield Batch(np.arange(row, row + len(batch)), [batch[name] for name in wanted])
                row += len(batch)
        except (pa.ArrowException, OSError):
            raise InputError(damaged) from None

    names = ["" if name.startswith("__index_level_") else name for name in stored]
    return Table(names, [""] * len(names), read, "row")


def read_workbook(file: IO[bytes], matcher: Matcher, options: ReadOptions) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(file):
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            if size > limits.WORKBOOK_BYTES:
                raise InputError(
                    f"inflates to more than the limit of {limits.WORKBOOK_BYTES >> 20} MiB for a "
                    "workbook; save it as CSV"
                )
        file.seek(0)
        workbook = CalamineWorkbook.from_filelike(file)
        sheets = {
            name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in workbook.sheet_names
        }
    except (CalamineError, zipfile.BadZipFile, OSError, NotImplementedError, UnicodeError) as error:
        raise InputError(f"is not a readable workbook ({error}); save it as xlsx or CSV") from None

    found = []
    for name, rows in sheets.items():
        head = [[_text(cell) or "" for cell in row] for row in rows[:HEADER_SEARCH_ROWS]]
        if scores := [header_score(row, matcher, options) for row in head]:
            found.append((max(scores), name, head, scores.index(max(scores))))
    if not found:
        raise InputError("the workbook is empty")
    if len(full := [name for score, name, *_ in found if score == 2]) > 1:
        raise InputError(
            f"the sheets {', '.join(map(repr, full))} each hold a recording; save each as a file "
            "of its own, or put them on one sheet with a case column"
        )
    _, name, head, at = max(found, key=lambda sheet: sheet[0])
    names, units, first = describe_header(head, at)
    body = sheets[name][first:]

    def read(positions: list[int]) -> Iterator[Batch]:
        columns = [_texts(row[at] for row in body) for at in positions]
        yield Batch(np.arange(first + 1, first + 1 + len(body)), columns)

    return Table(names, units, read, "row")


def read_json_lines(blocks: Iterator[bytes], matcher: Matcher, options: ReadOptions) -> Table:
    columns: dict[str, dict[int, Any] | None] = {}  # None for keys that are of no use
    lines: list[int] = []
    for number, line in enumerate((ln for block in blocks for ln in block.splitlines()), start=1):
        if not line.strip():
            continue
        for key, value in _json_object(line, number).items():
            if key not in columns:
                layout = find_layout([key], matcher, options)
                columns[key] = {} if layout.roles or layout.signals or _may_be_unit(key) else None
            if (cells := columns[key]) is not None:
                cells[len(lines)] = value
        lines.append(number)
    cells_by_position = list(columns.values())

    def read(positions: list[int]) -> Iterator[Batch]:
        chosen = [cells_by_position[at] or {} for at in positions]
        yield Batch(np.array(lines), [_texts(map(c.get, range(len(lines)))) for c in chosen])

    return Table(list(columns), [""] * len(columns), read)


def read_frame(frame: Any) -> Table:
    """A pandas DataFrame. Its index counts as a column if it is named or holds times."""
    series = [frame.iloc[:, at] for at in range(frame.shape[1])]
    names = [str(name) for name in frame.columns]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind in "mM":
            series.append(index)
            names.append("time" if index.dtype.kind in "mM" else str(name))

    def column(values: Sequence[Any]) -> pa.Array:
        try:
            array = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            return _texts(values)
        return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array

    def read(positions: list[int]) -> Iterator[Batch]:
        yield Batch(np.arange(len(frame)), [column(series[at]) for at in positions])

    return Table(names, [""] * len(names), read, "row")


def _may_be_unit(key: str) -> bool:
    return key.lower().endswith(UNIT_ENDINGS)


def _json_object(line: bytes, number: int) -> dict[str, Any]:
    try:
        parsed = json.loads(line)
    except (ValueError, RecursionError):
        parsed = None
    if not isinstance(parsed, dict):
        raise InputError(f"line {number} is not a JSON object; JSON Lines has one on each line")
    return parsed


def _texts(cells: Iterable[Any]) -> pa.Array:
    return pa.array([_text(cell) for cell in cells], pa.string())


def _text(cell: Any) -> str | None:
    if cell is None or isinstance(cell, str):
        return cell.encode("utf-8", "replace").decode() if cell else None
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0")
    if hasattr(cell, "total_seconds"):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(cell)
