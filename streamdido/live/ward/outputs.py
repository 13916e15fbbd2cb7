"""What the ward hands to the store and to the log."""

from __future__ import annotations

from typing import Any, NamedTuple

import msgspec

from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.record import Prediction
from streamdido.pipeline.rows import prediction_row
from streamdido.stays.boluses import Measurement
from streamdido.stays.stay import Stay
from streamdido.windows.model import Window
from streamdido.windows.samples import track_of


class Output(NamedTuple):
    bed: str
    case: str
    patient: str  # hashed, as is the authority
    authority: str
    record: str  # JSON
    detail: str  # JSON, for the ward page


class MeasurementRow(NamedTuple):
    """If it was taken back, the stay's records that start from `first` to `last` rested on it."""

    id: str
    bed: str
    case: str
    record: str  # JSON
    first: float | None
    last: float | None


class Note(NamedTuple):
    message: str
    fields: dict[str, str | float]  # never a patient's id


def output_of(
    stay: Stay, record: Prediction, window: Window, dropped: dict[str, int], predictor: Predictor
) -> Output:
    row = prediction_row(record, predictor.pipeline) | {"bed": stay.bed, "model": predictor.name}
    inputs = {
        name: [rounded(measure.mean), rounded(measure.sd), measure.n]
        for name, measure in window.measures.items()
    }
    detail = {"inputs": inputs, "dropped": dropped}
    return Output(stay.bed, stay.case, *stay.patient, _json(row), _json(detail))


def describe(stay: Stay, measurement: Measurement) -> dict[str, Any]:
    """As the API gives it."""
    rested = measurement.rested_on()
    return {
        "id": measurement.id,
        "bed": stay.bed,
        "case": stay.case,
        "time": measurement.time,
        "co": measurement.co,
        "source": track_of(measurement.label),
        "state": measurement.state,
        "rested_on": rested and {"first_start": rested[0], "last_start": rested[1]},
    }


def row_of(stay: Stay, measurement: Measurement) -> MeasurementRow:
    first, last = measurement.rested_on() or (None, None)
    record = _json(describe(stay, measurement))
    return MeasurementRow(measurement.id, stay.bed, stay.case, record, first, last)


def rounded(value: float | None) -> float | None:
    return value and round(value, 2)


def _json(value: Any) -> str:
    return msgspec.json.encode(value).decode()
