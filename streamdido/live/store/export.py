"""Taking the model, the predictions or a backup from a store, whether or not it is being served."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from streamdido.errors import InputError
from streamdido.files import replacing
from streamdido.live.service import apply_safely
from streamdido.live.store import database as store
from streamdido.live.ward.ward import Ward
from streamdido.pipeline.model_file import save_model
from streamdido.pipeline.row_files import check_output, write_rows
from streamdido.pipeline.rows import Row, prediction_columns


def export(
    folder: Path, model: Path | None, out: str | None, bed: str | None, backup: Path | None
) -> None:
    path = folder / store.FILE_NAME
    if not path.is_file():
        raise InputError(f"{folder}: holds no store; give the folder that `serve --state` uses")
    for target in (model, out, backup):
        if target and Path(target).resolve().parent == folder.resolve():
            raise InputError(f"{target}: is inside the state folder; write it elsewhere")
    with store.refusing_damage(path), closing(store.Reader(path)) as reader:
        contents = reader.contents()
        ward = Ward(contents.pipeline, contents.state)
        for _, events in contents.journal:
            for event in events:
                apply_safely(ward, event)
        if out:
            columns = prediction_columns(contents.pipeline) | {"bed": str, "id": int}
            check_output(out, columns)
            write_rows(out, columns, _predictions(reader, bed, ward))
        if model:
            save_model(ward.predictor, model)
        if backup:
            with replacing(backup) as scratch:
                scratch.touch(mode=0o600)
                reader.copy_to(scratch)


def _predictions(reader: store.Reader, bed: str | None, ward: Ward) -> Iterator[list[Row]]:
    after = 0
    while rows := reader.predictions(bed, after, 5000):
        after = rows[-1][0]
        yield [json.loads(record) for _, record in rows]
    # After a crash, some are still only in the journal.
    yield [json.loads(o.record) for o in ward.outputs if o.id > after and bed in (None, o.bed)]
