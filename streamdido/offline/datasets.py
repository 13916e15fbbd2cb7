"""Windows for river. They come before a Pipeline, whose steps cannot emit only now and then."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from river.datasets import base

from streamdido.errors import InputError, InputWarning
from streamdido.ingest.options import ReadOptions, make_matcher
from streamdido.ingest.samples import StreamNames, read_row, read_time
from streamdido.offline.api import PipelineName, good_cases
from streamdido.pipeline.settings import load_pipeline, window_rules
from streamdido.signals.catalogue import RESPONSE
from streamdido.stays.clock import Clock
from streamdido.stays.events import DEFAULT_LATENESS
from streamdido.wasserstein.distributions import Distribution
from streamdido.windows.model import Window
from streamdido.windows.open_windows import OpenWindows

Predictors: TypeAlias = dict[str, Distribution]


class WindowDataset(base.Dataset):
    """The windows of recordings, as (x, y): the pipeline's predictors, and the measured CO.

    Windows without CO or without any predictor are left out, since they cannot be scored.

    Parameters
    ----------
    sources
        Paths, VitalDB case numbers, DataFrames or `vitaldb.VitalFile` objects.
    pipeline
        `paper`, `bedside` or a pipeline file.
    options
        What to do where a file is ambiguous.

    Examples
    --------
    >>> import pandas as pd
    >>> from streamdido import simulate
    >>> x, y = next(iter(WindowDataset(pd.DataFrame(simulate(seed=1)))))
    >>> list(x)
    ['sbp', 'dbp', 'mbp', 'hr', 'cvp', 'svr', 'svv']
    """

    def __init__(
        self, *sources: Any, pipeline: PipelineName = "paper", options: ReadOptions | None = None
    ) -> None:
        self._sources, self._pipeline, self._options = sources, load_pipeline(pipeline), options
        super().__init__(task=base.REG, n_features=len(self._pipeline.model.predictors))  # type: ignore[no-untyped-call]

    def __iter__(self) -> Iterator[tuple[Predictors, Distribution]]:
        return ((x, y) for x, y, _ in self.with_subjects())

    def with_subjects(self) -> Iterator[tuple[Predictors, Distribution, dict[str, Any]]]:
        """(x, y, {"subject": ..., "t": seconds}), which river hands to `PersonalDIDORegressor`.

        Unlike replay, it skips a CO that was measured while every predictor was missing.
        """
        for number, case in enumerate(good_cases(self._sources, self._pipeline, self._options)):
            for window in case.windows:
                x, y = _pair(window, self._pipeline.model.predictors)
                if x and y:
                    yield x, y, {"subject": (number, case.name), "t": window.start}


def iter_windows(
    rows: Iterable[tuple[Any, Mapping[str, Any]]],
    pipeline: PipelineName = "paper",
    lateness: float = DEFAULT_LATENESS,
) -> Iterator[tuple[Predictors, Distribution | None]]:
    """Cut one patient's stream of (time, {signal: value}) rows into (x, y), as each window closes.

    Times are seconds or datetimes. A window closes `lateness` seconds after its end; rows later
    than that are left out with a warning. `y` is None where CO was not measured.

    >>> rows = ((t, {"hr": 70 + t % 4, "co": 5 + t % 4 / 10}) for t in range(0, 600, 2))
    >>> [x for x, y in iter_windows(rows)]
    [{'hr': Gaussian(mu=71.0, sigma=1.0)}, {'hr': Gaussian(mu=71.0, sigma=1.0)}]
    """
    settings = load_pipeline(pipeline)
    rules = window_rules(settings)
    names = StreamNames(make_matcher(rules, ReadOptions()))
    held, clock, late = OpenWindows(), Clock(), 0

    def close(until: float) -> Iterator[tuple[Predictors, Distribution | None]]:
        pairs = (_pair(w, settings.model.predictors) for w in held.close(until, rules).windows)
        return ((x, y) for x, y in pairs if x or y)

    for number, (time, values) in enumerate(rows):
        try:
            seconds = read_time(time)
            samples, unknown = read_row(seconds, values, names)
        except InputError as error:
            raise InputError(f"row {number}: {error}") from None
        if unknown and not samples and not number:
            message = f"none of {unknown} is a signal; use names such as {', '.join(rules.signals)}"
            warnings.warn(message, InputWarning, stacklevel=2)
        taken = [held.add(sample) for sample in samples]
        if not all(taken) and (late := late + 1) == 1:
            message = f"row {number} came after its window had closed; such rows are left out"
            warnings.warn(message, InputWarning, stacklevel=2)
        clock.tick(seconds, lateness)
        if clock.now is not None and held.is_due(clock.now - lateness, rules.seconds):
            yield from close(clock.now - lateness)
    yield from close(math.inf)


def _pair(window: Window, predictors: tuple[str, ...]) -> tuple[Predictors, Distribution | None]:
    co = window.measures.get(RESPONSE)
    return window.distributions(predictors), co.distribution if co else None
