"""Taking the model, the predictions or a backup from a store, whether or not it is being served."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from streamdido.errors import InputError
from streamdido.files import private_by_default
from streamdido.live.outputs import fhir
from streamdido.live.store import copying, database, patients
from streamdido.live.store.folder import KEY_FILE, PatientKey
from streamdido.live.store.reader import Reader
from streamdido.live.store.record_builder import RecordBuilder
from streamdido.live.store.records import Record, Selection, StoredMeasurement, Withdrawals
from streamdido.pipeline.model_file import save_model
from streamdido.pipeline.row_files import check_output, write_rows
from streamdido.pipeline.rows import Columns, Row, prediction_columns
from streamdido.stays.patients import Patient


@dataclass(frozen=True)
class Wanted:
    out: str | None = None
    bed: str | None = None
    patients: Path | None = None  # a list of ids
    model: Path | None = None
    backup: Path | None = None


def export(folder: Path, wanted: Wanted) -> list[str]:
    """Gives warnings: of what could not be read, or was not found."""
    path = folder / database.FILE_NAME
    if not path.is_file():
        raise InputError(f"{folder}: holds no store; give the folder that `serve --state` uses")
    for target in (wanted.model, wanted.out, wanted.backup):
        if target and target != "-" and Path(target).resolve().parent == folder.resolve():
            raise InputError(f"{target}: is inside the state folder; write it elsewhere")
    warnings: list[str] = []
    with private_by_default(), database.refusing_damage(path), closing(Reader(path)) as reader:
        with reader.snapshot():
            builder = RecordBuilder(reader.contents())
            builder.replay()
            if wanted.out:
                reader.note_vanished()
                _Predictions(reader, builder, wanted, warnings).write(wanted.out)
        if wanted.model:
            save_model(builder.ward.predictor, wanted.model)
        if wanted.backup:
            copying.back_up(reader, wanted.backup)
    if lost := reader.lost():
        warnings.append(f"{path}: {lost}")
    return warnings


class _Predictions:
    """Those in the store, and those that after a crash are still only in its journal."""

    def __init__(
        self, reader: Reader, builder: RecordBuilder, wanted: Wanted, warnings: list[str]
    ) -> None:
        self._reader, self._builder, self._wanted, self._warnings = (
            reader,
            builder,
            wanted,
            warnings,
        )
        self._withdrawals = Withdrawals(self._withdrawn_in)
        self._columns: Columns = prediction_columns(builder.ward.predictor.pipeline)
        self._columns |= {"bed": str, "id": int, "model": str, "rested_on_withdrawn": int}
        if wanted.patients:
            self._columns["patient_line"] = int

    def write(self, out: str) -> None:
        is_fhir = out.lower().endswith(".ndjson")
        if not is_fhir:
            check_output(out, self._columns)
        listed = self._wanted.patients
        if listed:
            rows = self._of_patients(listed)
        else:  # not through the index of beds, in which one damaged page would hide many records
            rows = self._rows(itertools.chain(self._reader.records(), self._builder.pending))
        if out.lower().endswith(".csv"):  # a record need not have every field
            rows = (dict.fromkeys(self._columns) | row for row in rows)
        if is_fhir:
            fhir.write_ndjson(Path(out), rows)
        else:
            write_rows(out, self._columns, _batches(rows))

    def _of_patients(self, path: Path) -> Iterator[Row]:
        missing = []
        for line, readings in patients.read_list(path, self._patient_key().hash).items():
            patient = patients.with_merged(readings, self._builder.ward.tracker.registry)
            records = list(self._reader.records(Selection(patient=patient)))
            records += [
                r
                for r in self._builder.pending
                if Patient(r.patient, r.authority).is_among(patient)
            ]
            try:
                patients.check_one_patient(patients.stays_in(records)[1], readings)
            except InputError as error:
                raise InputError(f"{path}: line {line}: {error}") from None
            if not records:
                missing.append(line)
            yield from (row | {"patient_line": line} for row in self._rows(records))
        if missing:
            lines = ", ".join(map(str, missing))
            self._warnings.append(f"{path}: no predictions are stored for the ids on lines {lines}")

    def _patient_key(self) -> PatientKey:
        store = self._reader.path
        if self._reader.version == 1:
            raise InputError(
                f"{store}: holds no patients until `serve` has migrated it; start that"
            )
        if not store.with_name(KEY_FILE).is_file():
            raise InputError(
                f"{store}: ids cannot be searched without {KEY_FILE}; put it beside it"
            )
        return PatientKey(store.with_name(KEY_FILE))

    def _rows(self, records: Iterable[Record]) -> Iterator[Row]:
        for record in records:
            if self._wanted.bed in (None, record.bed):
                marks = {"rested_on_withdrawn": 1} if self._withdrawals.affect(record) else {}
                yield json.loads(record.json) | marks

    def _withdrawn_in(self, episode: str) -> list[StoredMeasurement]:
        journalled = [one for one in self._builder.measurements if one.episode == episode]
        return self._reader.withdrawn_in(episode) + journalled


def _batches(rows: Iterator[Row]) -> Iterator[list[Row]]:
    while batch := list(itertools.islice(rows, 5000)):
        yield batch
