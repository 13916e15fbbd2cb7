"""Writing rows in the format that a file's extension names. A file appears whole or not at all."""

from __future__ import annotations

import csv
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

import msgspec

from streamdido.errors import InputError
from streamdido.files import check_writable, replacing
from streamdido.pipeline.rows import Columns, Row
from streamdido.signals.catalogue import SIMULATED_TRACK

_ROW_GROUP = 5000
_VITAL_TRACKS = {"mean": "PRED_CO", "sd": "PRED_SD", "lower": "PRED_LOWER", "upper": "PRED_UPPER"}


def check_output(out: str, columns: Columns) -> None:
    if out != "-":
        _writer(Path(out), columns)
        check_writable(Path(out))


def write_rows(out: str, columns: Columns, batches: Iterable[list[Row]]) -> None:
    """`-` is JSON Lines on standard output."""
    if out == "-":
        _json_lines(sys.stdout.buffer, batches)
        return
    path = Path(out)
    with replacing(path) as scratch:
        _writer(path, columns)(scratch, columns, batches)


def _writer(path: Path, columns: Columns) -> Callable[[Path, Columns, Iterable[list[Row]]], None]:
    writers = {".parquet": _write_parquet, ".csv": _write_csv, ".jsonl": _write_json_lines}
    if "status" in columns:
        writers[".vital"] = _write_vital
    if path.suffix.lower() not in writers:
        raise InputError(f"{path}: unknown output format; end the name in {', '.join(writers)}")
    return writers[path.suffix.lower()]


def _json_lines(file: IO[bytes], batches: Iterable[list[Row]]) -> None:
    encoder = msgspec.json.Encoder()
    for rows in batches:
        file.write(encoder.encode_lines(rows))
        file.flush()


def _write_json_lines(path: Path, columns: Columns, batches: Iterable[list[Row]]) -> None:
    with path.open("wb") as file:
        _json_lines(file, batches)


def _write_csv(path: Path, columns: Columns, batches: Iterable[list[Row]]) -> None:
    special = [name for name, kind in columns.items() if kind not in (int, float)]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(columns))
        writer.writeheader()
        for rows in batches:
            writer.writerows(row | {name: _cell(row[name]) for name in special} for row in rows)


def _cell(value: Any) -> str | None:
    if value is not None and not isinstance(value, str):
        return msgspec.json.encode(value).decode()
    # A spreadsheet would run such text as a formula.
    is_formula = value and (value[0] in "\t\r" or value.lstrip()[:1] in tuple("=+-@"))
    return f"'{value}" if is_formula else value


def _write_parquet(path: Path, columns: Columns, batches: Iterable[list[Row]]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def arrow_type(kind: Any) -> pa.DataType:
        if isinstance(kind, list):
            return pa.list_(arrow_type(kind[0]))
        if isinstance(kind, dict):
            return pa.struct({name: arrow_type(part) for name, part in kind.items()})
        return {str: pa.string(), int: pa.int64(), float: pa.float64()}[kind]

    schema = pa.schema(arrow_type(columns))
    with pq.ParquetWriter(path, schema, compression="zstd") as writer:
        held: list[Row] = []
        for rows in batches:
            held += rows
            if len(held) >= _ROW_GROUP:
                writer.write_table(pa.Table.from_pylist(held, schema))
                held = []
        if held:
            writer.write_table(pa.Table.from_pylist(held, schema))


def _write_vital(path: Path, columns: Columns, batches: Iterable[list[Row]]) -> None:
    """Each prediction is stamped at its window's end, when it became known."""
    import vitaldb

    rows: list[Row] = []
    for batch in batches:
        rows += batch
        if rows and rows[0]["case"] != rows[-1]["case"]:
            raise InputError("a .vital file holds one case; replay the cases one at a time")
    if all(row["mean"] is None for row in rows):
        raise InputError("there is no prediction to write as .vital; use .csv to see the reasons")
    recording = vitaldb.VitalFile()
    recording.dtstart, recording.dtend = rows[0]["start"], rows[-1]["end"] + 1
    for field, track in _VITAL_TRACKS.items():
        records = [{"dt": row["end"], "val": row[field]} for row in rows if row[field] is not None]
        top = 2 if field == "sd" else 12
        recording.add_track(f"streamdido/{track}", records, unit="L/min", maxdisp=top)
    if "simulated" in rows[-1]["flags"]:
        recording.add_track(SIMULATED_TRACK, [{"dt": recording.dtstart, "val": 1.0}])
    recording.to_vital(str(path))
