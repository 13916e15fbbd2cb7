"""river metrics for distribution-valued targets."""

import math
import numbers
import warnings
from typing import Any

from river import metrics

from streamdido.errors import InputWarning
from streamdido.regression.scatter import Scatter
from streamdido.wasserstein.coordinates import common_grid, to_points
from streamdido.wasserstein.distributions import Array, Distribution, as_distribution

_SPREAD_NOT_PREDICTED = (
    "{} was given a plain number for a distribution, so the whole observed spread counts as "
    "error; wrap the model in streamdido.PredictDistribution, or score the means alone with "
    "streamdido.ScoreMeans"
)


class WassersteinMSE(metrics.base.RegressionMetric):
    """The mean W2² between observed and predicted distributions.

    Wrap the model in `PredictDistribution`, so that it predicts a spread. A plain number is scored
    as a point mass, with a warning if the observation has a spread. Missing values are skipped,
    and where a spread is unknown only the means are compared.

    >>> from streamdido import Gaussian
    >>> metric = WassersteinMSE()
    >>> metric.update(Gaussian(5, 1), Gaussian(3, 2))
    >>> metric.get()
    5.0
    """

    def __init__(self) -> None:
        self._weight = 0.0
        self._error = 0.0
        self._has_warned = False

    def update(self, y_true: Any, y_pred: Any, w: float = 1.0) -> None:
        """Score one prediction, with the weight `w`."""
        observed, predicted = as_distribution(y_true), as_distribution(y_pred)
        if observed is None or predicted is None:
            return
        if not self._has_warned and isinstance(y_pred, numbers.Real) and observed.sigma > 0:
            warnings.warn(_SPREAD_NOT_PREDICTED.format(type(self).__name__), InputWarning, 2)
            self._has_warned = True
        self._add(observed, predicted, w)

    def revert(self, y_true: Any, y_pred: Any, w: float = 1.0) -> None:
        """Take back an `update`."""
        self.update(y_true, y_pred, -w)

    def get(self) -> float:
        """The score so far; NaN before the first prediction."""
        return self._error / self._weight if self._weight > 0 else math.nan

    def _add(self, observed: Distribution, predicted: Distribution, weight: float) -> Array:
        """Count the error, and return the coordinates of the observation that were scored."""
        points = to_points([observed, predicted], common_grid([observed, predicted]))
        if math.isnan(points[:, 1].sum()):
            points = points[:, :1]
        self._weight += weight
        self._error += weight * float(((points[0] - points[1]) ** 2).sum())
        scored: Array = points[0]
        return scored


class WassersteinR2(WassersteinMSE):
    """The Fréchet R²: 1 − Σ W2²(y, ŷ) / Σ W2²(y, ȳ), with ȳ the observations' barycenter.

    It takes the same values as `WassersteinMSE`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._observed = Scatter()

    @property
    def bigger_is_better(self) -> bool:
        return True

    def get(self) -> float:
        """The score so far; NaN until the observations have varied."""
        total = self._observed.squares
        return 1 - self._error / total if total > 0 else math.nan

    def _add(self, observed: Distribution, predicted: Distribution, weight: float) -> Array:
        common_grid([observed, predicted], self._observed.grid)  # refuses another grid
        point = super()._add(observed, predicted, weight)
        self._observed.add(point, weight)
        return point


class ScoreMeans(metrics.base.RegressionMetric):
    """Let one of river's own metrics score distributions, by their means.

    Parameters
    ----------
    metric
        A regression metric of river's.

    Examples
    --------
    >>> from river import metrics
    >>> from streamdido import Gaussian
    >>> metric = ScoreMeans(metrics.MAE())
    >>> metric.update(Gaussian(5, 1), 4.5)
    >>> metric
    MAE: 0.5
    """

    def __init__(self, metric: Any) -> None:
        self.metric = metric

    @property
    def bigger_is_better(self) -> bool:
        return bool(self.metric.bigger_is_better)

    def update(self, y_true: Any, y_pred: Any, *w: float, **named_w: float) -> None:
        if means := _means(y_true, y_pred):
            self.metric.update(*means, *w, **named_w)

    def revert(self, y_true: Any, y_pred: Any, *w: float, **named_w: float) -> None:
        if means := _means(y_true, y_pred):
            self.metric.revert(*means, *w, **named_w)

    def get(self) -> Any:
        return self.metric.get()

    def __repr__(self) -> str:
        return repr(self.metric)


def _means(y_true: Any, y_pred: Any) -> tuple[float, float] | None:
    observed, predicted = as_distribution(y_true), as_distribution(y_pred)
    return (observed.mu, predicted.mu) if observed and predicted else None
