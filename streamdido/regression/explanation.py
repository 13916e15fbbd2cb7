"""A prediction together with how it came about."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from streamdido.regression.history import Names
from streamdido.wasserstein.coordinates import project, spread
from streamdido.wasserstein.distributions import Array, Distribution

_USUAL_LOG_CHANGE = 0.25


class Contribution(NamedTuple):
    """How far one predictor moved the predicted mean and sd from the barycenter."""

    mean: float
    sd: float


class ErrorBar(NamedTuple):
    half_width: float  # of a 90% interval, in logarithms
    errors_seen: int

    def around(self, mean: float) -> tuple[float, float]:
        ratio = math.exp(self.half_width)
        return mean / ratio, mean * ratio


class Explanation:
    """What `explain_one` returns.

    Attributes
    ----------
    prediction
        The predicted distribution.
    predictors
        The names of the predictors that were used.
    clipped
        Whether the prediction had to be projected onto valid distributions.
    novelty
        How far the inputs lie from what was learned; about 1 is usual.
    interval
        A 90% interval for the mean from `KalmanDIDORegressor`, and None from the others.
    """

    def __init__(
        self,
        predictors: Names,
        start: Array,
        steps: Array,
        novelty: float,
        extrapolation_error: float = 0.0,
        error_bar: ErrorBar | None = None,
    ) -> None:
        self.predictors = predictors
        self.novelty = novelty
        self._steps = steps
        # What the uncertainty of α adds for inputs beyond those learned, in the response's unit.
        self.extrapolation_error = extrapolation_error
        self.error_bar = error_bar
        self.ratios: dict[Hashable, float] = {}  # of each input to the subject's own barycenter
        self._path = np.concatenate([start[None], steps]).cumsum(axis=0)
        self.prediction, self.clipped = project(self._path[-1])

    @classmethod
    def relative(
        cls,
        predictors: Names,
        start: Array,
        steps: Array,
        log_changes: Array,
        error_bar: ErrorBar | None = None,
    ) -> Explanation:
        """Of a model that works with ratios, to which a halving is as unusual as a doubling."""
        logs = log_changes.tolist()
        novelty = max(map(abs, logs), default=0.0) / _USUAL_LOG_CHANGE
        explanation = cls(predictors, start, steps, novelty, error_bar=error_bar)
        explanation.ratios = dict(zip(predictors, map(math.exp, logs), strict=True))
        return explanation

    @property
    def interval(self) -> tuple[float, float] | None:
        return self.error_bar.around(self.prediction.mu) if self.error_bar else None

    @property
    def barycenter(self) -> Distribution:
        """Where the prediction starts, before any predictor has moved it."""
        return project(self._path[0])[0]

    @property
    def trajectory(self) -> list[Distribution]:
        """The barycenter, then the distribution after each predictor's step."""
        return [project(point)[0] for point in self._path]

    @property
    def contributions(self) -> dict[Hashable, Contribution]:
        """By predictor name, how far it moved the prediction, as a named tuple `(mean, sd)`.

        These add up to the prediction minus the barycenter, unless it was `clipped`.
        """
        spreads = [spread(point) for point in self._path]
        return {
            name: Contribution(mean, spreads[j + 1] - spreads[j])
            for j, (name, mean) in enumerate(
                zip(self.predictors, self._steps[:, 0].tolist(), strict=True)
            )
        }
