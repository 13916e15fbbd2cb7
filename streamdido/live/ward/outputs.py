"""What the ward hands to the store and to the log."""

from __future__ import annotations

from typing import Any, NamedTuple

from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.record import Prediction
from streamdido.pipeline.rows import Row, prediction_row
from streamdido.stays.boluses import Measurement
from streamdido.stays.patients import Patient
from streamdido.stays.stay import Stay
from streamdido.windows.model import Window
from streamdido.windows.samples import track_of


class Output(NamedTuple):
    patient: Patient  # hashed
    record: Row
    detail: dict[str, Any]  # for the ward page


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
    return Output(stay.patient, row, {"inputs": inputs, "dropped": dropped})


def describe(stay: Stay, measurement: Measurement) -> Row:
    """As the store holds it, and the API gives it."""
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


def rounded(value: float | None) -> float | None:
    return value and round(value, 2)
