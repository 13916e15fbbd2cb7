"""Taking the model, the predictions or a backup from a store, whether or not it is being served."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from streamdido.errors import InputError
from streamdido.files import private_by_default
from streamdido.live.store import copying, database
from streamdido.live.store.ledger import Ledger
from streamdido.live.store.reader import Reader
from streamdido.live.store.records import Record
from streamdido.pipeline.model_file import save_model
from streamdido.pipeline.row_files import check_output, write_rows
from streamdido.pipeline.rows import Columns, Row, prediction_columns


def export(
    folder: Path, model: Path | None, out: str | None, bed: str | None, backup: Path | None
) -> str | None:
    """Says what could not be read, if anything."""
    path = folder / database.FILE_NAME
    if not path.is_file():
        raise InputError(f"{folder}: holds no store; give the folder that `serve --state` uses")
    for target in (model, out, backup):
        if target and Path(target).resolve().parent == folder.resolve():
            raise InputError(f"{target}: is inside the state folder; write it elsewhere")
    with private_by_default(), database.refusing_damage(path), closing(Reader(path)) as reader:
        with reader.snapshot():
            contents = reader.contents()
            ledger = Ledger(contents)
            ledger.replay()
            if out:
                columns = prediction_columns(contents.pipeline) | {"bed": str, "id": int}
                check_output(out, columns)
                # After a crash, some are still only in the journal. The table is read rather
                # than the index of beds, in which one damaged page would hide many records.
                records = itertools.chain(reader.records(), ledger.pending)
                wanted = (record for record in records if bed in (None, record.bed))
                write_rows(out, columns, _batches(_row(record, columns) for record in wanted))
        if model:
            save_model(ledger.ward.predictor, model)
        if backup:
            copying.back_up(reader, backup)
    return reader.lost()


def _row(record: Record, columns: Columns) -> Row:
    """An earlier version's record lacks the newer fields."""
    row: Row = dict.fromkeys(columns) | json.loads(record.json)
    return row


def _batches(rows: Iterable[Row]) -> Iterator[list[Row]]:
    remaining = iter(rows)
    while batch := list(itertools.islice(remaining, 5000)):
        yield batch
