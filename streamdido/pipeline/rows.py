"""Predictions and windows as table rows."""

from __future__ import annotations

from typing import Any, TypeAlias

import msgspec

from streamdido.pipeline.record import Prediction
from streamdido.pipeline.settings import Pipeline
from streamdido.windows.model import Rules, Window

Row: TypeAlias = dict[str, Any]
# Column name -> str, int, float, a list of one such, or a dict of them.
Columns: TypeAlias = dict[str, Any]


def prediction_columns(pipeline: Pipeline) -> Columns:
    columns: Columns = dict.fromkeys(Prediction.__struct_fields__, float)
    moves = {name: {"mean": float, "sd": float} for name in pipeline.model.predictors}
    columns |= dict.fromkeys(("case", "status", "reason"), str)
    columns |= {"predictors": [str], "contributions": moves, "flags": [str], "quantiles": [float]}
    if pipeline.model.shape != "quantiles":
        del columns["quantiles"]
    return columns


def prediction_row(record: Prediction, pipeline: Pipeline) -> Row:
    row = msgspec.structs.asdict(record)
    if pipeline.model.shape != "quantiles":
        del row["quantiles"]
    return row


def window_columns(rules: Rules) -> Columns:
    columns: Columns = {"case": str, "start": float, "end": float}
    for name in (*rules.signals, *rules.derived):
        columns |= {f"{name}_mean": float, f"{name}_sd": float, f"{name}_n": int}
    return columns


def window_rows(case: str, windows: list[Window], rules: Rules) -> list[Row]:
    columns, names = window_columns(rules), (*rules.signals, *rules.derived)
    rows = []
    for start, end, measures in windows:
        cells: list[Any] = [case, start, end]
        for name in names:
            cells += measures.get(name, (None, None, None))[:3]
        rows.append(dict(zip(columns, cells, strict=True)))
    return rows
