"""Records and windows as DataFrames, and a frame of windows as a regressor's inputs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamdido.errors import InputError
from streamdido.offline.cases import Case
from streamdido.pipeline import rows
from streamdido.pipeline.record import Prediction
from streamdido.pipeline.settings import Pipeline, window_rules
from streamdido.signals.catalogue import RESPONSE
from streamdido.times import is_dated
from streamdido.wasserstein.distributions import Gaussian, Reading

if TYPE_CHECKING:
    import pandas as pd


def of_records(
    records: Iterable[Prediction], pipeline: Pipeline, *, timestamps: bool
) -> pd.DataFrame:
    table = [rows.prediction_row(record, pipeline) for record in records]
    return _frame(table, rows.prediction_columns(pipeline), timestamps=timestamps)


def of_windows(cases: Iterable[Case], pipeline: Pipeline, *, timestamps: bool) -> pd.DataFrame:
    rules = window_rules(pipeline)
    table = [row for case in cases for row in rows.window_rows(case.name, case.windows, rules)]
    frame = _frame(table, rows.window_columns(rules), timestamps=timestamps)
    frame.attrs["predictors"] = list(pipeline.model.predictors)
    return frame


def split_windows(
    frame: pd.DataFrame, predictors: Sequence[str] | None = None
) -> tuple[pd.DataFrame, pd.Series]:
    """A `read_windows` frame as the X and y of `learn_many` and `predict_many`.

    Each cell is a Gaussian, or None where the signal is missing. X has the predictors of the
    pipeline that read the frame or, if the frame no longer says which, every signal but CO.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"hr_mean": [70], "hr_sd": [2], "co_mean": [5], "co_sd": [0]})
    >>> X, y = split_windows(frame)
    >>> X["hr"][0]
    Gaussian(mu=70.0, sigma=2.0)
    """
    import pandas as pd

    held = [str(name).removesuffix("_mean") for name in frame if str(name).endswith("_mean")]
    if predictors is None:
        named = frame.attrs.get("predictors", held)
        predictors = [name for name in named if name in held and name != RESPONSE]

    def distributions(name: str) -> pd.Series:
        columns = [f"{name}_mean", f"{name}_sd"]
        if not all(column in frame for column in columns):
            raise InputError(
                f"the frame has no columns {' and '.join(columns)}; give one from read_windows"
            )
        pairs = frame[columns].to_numpy(float, na_value=np.nan).tolist()
        cells = [_distribution(mean, sd) for mean, sd in pairs]
        return pd.Series(cells, frame.index, object, name)

    inputs = pd.DataFrame({name: distributions(name) for name in predictors}, frame.index)
    return inputs, distributions(RESPONSE)


def _distribution(mean: float, sd: float) -> Gaussian | None:
    if math.isnan(mean):
        return None
    return Reading(mean, None) if math.isnan(sd) else Gaussian(mean, sd)


def _frame(table: list[rows.Row], columns: rows.Columns, *, timestamps: bool) -> pd.DataFrame:
    import pandas as pd

    cells = {name: [row[name] for row in table] for name in columns}
    numeric = (name for name, kind in columns.items() if kind in (int, float))
    frame = pd.DataFrame(cells | {name: np.array(cells[name], float) for name in numeric})
    if not timestamps:
        return frame
    dated = set(map(is_dated, cells["start"]))
    if len(dated) > 1:
        raise InputError(
            "some sources have dates and others elapsed times, which do not fit in one column; "
            "read them apart, or leave out timestamps=True"
        )
    for name in ("start", "end"):
        # In microseconds, as dates shifted centuries ahead overflow nanoseconds.
        elapsed = np.rint(frame[name].to_numpy() * 1e6).astype("timedelta64[us]")
        frame[name] = elapsed
        if True in dated:
            frame[name] = pd.Series(elapsed + np.datetime64(0, "us")).dt.tz_localize("UTC")
    return frame
