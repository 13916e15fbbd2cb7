"""A prediction together with how it came about."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from streamdido.regression.history import Names
from streamdido.wasserstein.coordinates import project, spread
from streamdido.wasserstein.distributions import Array, Distribution


class Contribution(NamedTuple):
    """How far one predictor moved the predicted mean and sd from the barycenter."""

    mean: float
    sd: float


class Explanation:
    """What `explain_one` returns.

    Attributes
    ----------
    prediction
        The predicted distribution.
    predictors
        The names of those used.
    clipped
        Whether the prediction had to be projected onto valid distributions.
    novelty
        How far the inputs lie from what was learned; about 1 is usual.
    """

    def __init__(
        self,
        predictors: Names,
        start: Array,
        steps: Array,
        novelty: float,
        extrapolation_error: float = 0.0,
    ) -> None:
        self.predictors = predictors
        self.novelty = novelty
        self._steps = steps
        # What the uncertainty of α adds for inputs beyond those learned, in the response's unit.
        self._extrapolation_error = extrapolation_error
        self._path = np.cumsum(np.concatenate([start[None], steps]), axis=0)
        self.prediction, self.clipped = project(self._path[-1])

    @property
    def trajectory(self) -> list[Distribution]:
        """The barycenter, then the distribution after each predictor's step."""
        return [project(point)[0] for point in self._path]

    @property
    def contributions(self) -> dict[Hashable, Contribution]:
        """They add up to the prediction minus the barycenter, unless it was `clipped`."""
        spreads = [spread(point) for point in self._path]
        return {
            name: Contribution(mean, spreads[j + 1] - spreads[j])
            for j, (name, mean) in enumerate(
                zip(self.predictors, self._steps[:, 0].tolist(), strict=True)
            )
        }
