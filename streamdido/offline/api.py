"""Replay from Python: whole sources as DataFrames, or window by window for river."""

from __future__ import annotations

import numbers
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from streamdido.errors import InputError, InputWarning
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.sources import expand
from streamdido.offline.cases import Case, CaseReader
from streamdido.offline.executors import read_cases
from streamdido.pipeline import model_file, rows
from streamdido.pipeline.predictor import Stay
from streamdido.pipeline.settings import Pipeline, load_pipeline, window_rules

if TYPE_CHECKING:
    import pandas as pd

PipelineName: TypeAlias = str | os.PathLike[str] | Pipeline


def replay(
    *sources: Any,
    pipeline: PipelineName | None = None,
    model: str | os.PathLike[str] | None = None,
    save_model: str | os.PathLike[str] | None = None,
    calibrate_every: float = 0.0,
    options: ReadOptions | None = None,
    upgrade_model: bool = False,
) -> pd.DataFrame:
    """One prediction a window, as `streamdido replay` gives them.

    A source is a path, a VitalDB case number, a DataFrame or a `vitaldb.VitalFile`.
    `calibrate_every` is in seconds. A bad source raises `InputError`.

    >>> import pandas as pd
    >>> from streamdido import simulate
    >>> replay(pd.DataFrame(simulate(seed=1, hours=2)))["status"].value_counts().to_dict()
    {'warming_up': 12, 'ok': 12}
    """
    if not (isinstance(calibrate_every, numbers.Real) and calibrate_every >= 0):
        raise InputError(f"calibrate_every is in seconds, such as 3600, got {calibrate_every!r}")
    settings = load_pipeline(pipeline) if pipeline else None
    predictor = model_file.open_predictor(
        settings, Path(model) if model else None, "paper", upgrades=upgrade_model
    )
    records = [
        rows.prediction_row(record, predictor.pipeline)
        for case in good_cases(sources, predictor.pipeline, options)
        for record in predictor.run(Stay(case.name, case.simulated), case.windows, calibrate_every)
    ]
    if save_model:
        model_file.save_model(predictor, Path(save_model))
    return _frame(records, rows.prediction_columns(predictor.pipeline))


def read_windows(
    *sources: Any, pipeline: PipelineName = "paper", options: ReadOptions | None = None
) -> pd.DataFrame:
    """The windows alone, as `streamdido windows` gives them."""
    settings = load_pipeline(pipeline)
    rules = window_rules(settings)
    cases = good_cases(sources, settings, options)
    table = [row for case in cases for row in rows.window_rows(case.name, case.windows, rules)]
    return _frame(table, rows.window_columns(rules))


def good_cases(
    sources: tuple[Any, ...], pipeline: Pipeline, options: ReadOptions | None
) -> Iterator[Case]:
    """Problems are raised, and warnings issued as `InputWarning`."""
    named = [item for s in sources for item in (s if isinstance(s, list | tuple | range) else [s])]
    for case in read_cases(expand(named), CaseReader(pipeline, options or ReadOptions())):
        for warning in case.warnings:
            warnings.warn(f"{case.source}: {warning}", InputWarning, stacklevel=3)
        if case.problem:
            raise InputError(f"{case.source}: {case.problem}")
        yield case


def _frame(table: list[rows.Row], columns: rows.Columns) -> pd.DataFrame:
    import pandas as pd

    cells = {name: [row[name] for row in table] for name in columns}
    numeric = (name for name, kind in columns.items() if kind in (int, float))
    return pd.DataFrame(cells | {name: np.array(cells[name], float) for name in numeric})
