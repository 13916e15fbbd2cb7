"""Windows for river. They come before a Pipeline, whose steps cannot emit only now and then."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from river.datasets import base

from streamdido.errors import InputError, InputWarning
from streamdido.ingest.options import ReadOptions, make_matcher
from streamdido.ingest.samples import StreamNames, read_row, read_time
from streamdido.offline.api import PipelineName, good_cases
from streamdido.offline.pairing import Pairing, Predictors
from streamdido.pipeline.settings import Pipeline, load_pipeline, window_rules
from streamdido.signals.catalogue import RESPONSE
from streamdido.stays.clock import Clock
from streamdido.stays.co_log import Result
from streamdido.stays.episode import Episode
from streamdido.stays.events import DEFAULT_LATENESS
from streamdido.stays.patients import Patient
from streamdido.wasserstein.distributions import Distribution
from streamdido.windows.model import Rules, Window
from streamdido.windows.open_windows import OpenWindows
from streamdido.windows.samples import is_co

_NO_PAIRS = (
    "the dataset is empty: no window has a predictor and also the response, which with a horizon "
    "must follow without a gap; read_windows shows what each window holds"
)


class WindowDataset(base.Dataset):
    """The windows of recordings, as (x, y): the pipeline's predictors, and the response.

    Windows without the response or without any predictor are left out, as they cannot be scored.
    No pair reaches into another case, or over a window with no signal. With a horizon, give river
    the same number as its `delay`, or the model will learn each `y` before it could be known.

    Parameters
    ----------
    sources
        Paths, VitalDB case numbers, tables of pandas, polars or pyarrow, or `vitaldb.VitalFile`s.
    pipeline
        `paper`, `bedside` or a pipeline file.
    options
        What to do where a file is ambiguous.
    response
        Any signal of the pipeline. It is a predictor only with a horizon, under its own name.
    horizon
        How many windows after `x` the response is taken from.
    lags
        How many earlier windows of the response join `x`, as `<response>_lag1` and so on.

    Examples
    --------
    >>> import pandas as pd
    >>> from streamdido import simulate
    >>> x, y = next(iter(WindowDataset(pd.DataFrame(simulate(seed=1)))))
    >>> list(x)
    ['sbp', 'dbp', 'mbp', 'hr', 'cvp', 'svr', 'svv']
    """

    def __init__(
        self,
        *sources: Any,
        pipeline: PipelineName = "paper",
        options: ReadOptions | None = None,
        response: str = RESPONSE,
        horizon: int = 0,
        lags: int = 0,
    ) -> None:
        self._sources, self._pipeline, self._options = sources, load_pipeline(pipeline), options
        self._pairing = _pairing(self._pipeline, response, horizon, lags)
        super().__init__(task=base.REG, n_features=len(self._pairing.features))  # type: ignore[no-untyped-call]

    def __iter__(self) -> Iterator[tuple[Predictors, Distribution]]:
        return ((x, y) for x, y, _ in self.with_subjects())

    def with_subjects(self) -> Iterator[tuple[Predictors, Distribution, dict[str, Any]]]:
        """`(x, y, {"subject": ..., "t": seconds})`. river hands the last part on to the model.

        `t` is the start of the window that `x` is from. Unlike replay, it skips a response that
        was measured while every predictor was missing.
        """
        is_empty = True
        for number, case in enumerate(good_cases(self._sources, self._pipeline, self._options)):
            for x, y, start in self._pairing.pairs(case.windows):
                if x and y:
                    is_empty = False
                    yield x, y, {"subject": (number, case.name), "t": start}
        if is_empty:
            warnings.warn(_NO_PAIRS, InputWarning, stacklevel=2)


def iter_windows(
    rows: Iterable[tuple[Any, Mapping[str, Any]]],
    pipeline: PipelineName = "paper",
    lateness: float = DEFAULT_LATENESS,
    *,
    response: str = RESPONSE,
    horizon: int = 0,
    lags: int = 0,
) -> Iterator[tuple[Predictors, Distribution | None]]:
    """Cut one patient's stream of `(time, {signal: value})` rows into (x, y).

    Times are seconds or datetimes. A window closes `lateness` seconds after its end; rows later
    than that are left out with a warning. A pair comes when the window of its `y` closes, and `y`
    is None where it was not measured. `response`, `horizon` and `lags` are as in `WindowDataset`.

    >>> rows = ((t, {"hr": 70 + t % 4, "co": 5 + t % 4 / 10}) for t in range(0, 600, 2))
    >>> [x for x, y in iter_windows(rows)]
    [{'hr': Gaussian(mu=71.0, sigma=1.0)}, {'hr': Gaussian(mu=71.0, sigma=1.0)}]
    """
    settings = load_pipeline(pipeline)
    pairing = _pairing(settings, response, horizon, lags)
    pairs = pairing.pairs(_closed_windows(rows, window_rules(settings), lateness))
    yield from ((x, y) for x, y, _ in pairs if x or y)


def _closed_windows(
    rows: Iterable[tuple[Any, Mapping[str, Any]]], rules: Rules, lateness: float
) -> Iterator[Window]:
    names = StreamNames(make_matcher(rules, ReadOptions()))
    held, clock, late = OpenWindows(), Clock(), 0
    patient = Episode("", Patient(), "", "")

    def close(until: float) -> list[Window]:
        return patient.close(held, until, rules, clock.previous or 0.0)[0].windows

    for number, (time, values) in enumerate(rows):
        try:
            seconds = read_time(time)
            samples, unknown = read_row(seconds, values, names)
        except InputError as error:
            raise InputError(f"row {number}: {error}") from None
        if unknown and not samples and not number:
            message = f"none of {unknown} is a signal; use names such as {', '.join(rules.signals)}"
            warnings.warn(message, InputWarning, stacklevel=5)
        for label, _, value in samples if seconds >= held.closed_until else ():
            if not is_co(label):
                held.add((label, seconds, value))
            elif value not in rules.no_value:
                result = Result(label, value, seconds, seconds, times=[seconds], has_own_time=True)
                patient.log.add([result])
        if samples and seconds < held.closed_until and (late := late + 1) == 1:
            message = f"row {number} came after its window had closed; such rows are left out"
            warnings.warn(message, InputWarning, stacklevel=5)
        clock.tick(seconds, lateness)
        if clock.now is not None and held.is_due(clock.now - lateness, rules):
            yield from close(clock.now - lateness)
    yield from close(math.inf)


def _pairing(pipeline: Pipeline, response: str, horizon: int, lags: int) -> Pairing:
    rules = window_rules(pipeline)
    if response not in (known := [*rules.signals, *rules.derived]):
        raise InputError(
            f"the pipeline {pipeline.name} has no signal {response!r}; choose the response among "
            f"{', '.join(known)}, or add it to a pipeline file"
        )
    # A predictor that is computed from the response would give it away.
    own = {response, *(name for name, one in rules.derived.items() if response in one.operands)}
    predictors = [name for name in pipeline.model.predictors if horizon or name not in own]
    return Pairing(predictors, response, horizon, lags, pipeline.model.substitutes)
