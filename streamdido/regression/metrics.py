"""river metrics for distribution-valued targets."""

import math
from typing import Any

from river import metrics

from streamdido.wasserstein.coordinates import common_grid, lift, to_points
from streamdido.wasserstein.distributions import Array, Distribution, as_distribution


class WassersteinMSE(metrics.base.RegressionMetric):
    """The mean W2² between observed and predicted distributions.

    A plain number is a point mass, so wrap a model in `PredictDistribution` to score its spread
    too. Missing values are skipped, and where a spread is unknown only the means are compared.

    >>> from streamdido import Gaussian
    >>> metric = WassersteinMSE()
    >>> metric.update(Gaussian(5, 1), Gaussian(3, 2))
    >>> metric.get()
    5.0
    """

    def __init__(self) -> None:
        self._weight = 0.0
        self._error = 0.0

    def update(self, y_true: Any, y_pred: Any, w: float = 1.0) -> None:
        observed, predicted = as_distribution(y_true), as_distribution(y_pred)
        if observed is not None and predicted is not None:
            self._add(observed, predicted, w)

    def revert(self, y_true: Any, y_pred: Any, w: float = 1.0) -> None:
        self.update(y_true, y_pred, -w)

    def get(self) -> float:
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
    """The Fréchet R²: 1 − Σ W2²(y, ŷ) / Σ W2²(y, ȳ), with ȳ the observations' barycenter."""

    def __init__(self) -> None:
        super().__init__()
        self._grid = 0
        self._means = _Scatter()
        self._shapes = _Scatter()

    @property
    def bigger_is_better(self) -> bool:
        return True

    def get(self) -> float:
        total = self._means.squares + self._shapes.squares
        return 1 - self._error / total if total > 0 else math.nan

    def _add(self, observed: Distribution, predicted: Distribution, weight: float) -> Array:
        self._grid = common_grid([observed, predicted], self._grid)
        point = super()._add(observed, predicted, weight)
        self._means.add(point[:1], weight, 0)
        if point.size > 1:
            shape = point.copy()
            shape[0] = 0
            self._shapes.add(shape, weight, self._grid)
        return point


class ScoreMeans(metrics.base.RegressionMetric):
    """Let one of river's own metrics score distributions, by their means.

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

    def update(self, y_true: Any, y_pred: Any, **weight: float) -> None:
        if means := _means(y_true, y_pred):
            self.metric.update(*means, **weight)

    def revert(self, y_true: Any, y_pred: Any, **weight: float) -> None:
        if means := _means(y_true, y_pred):
            self.metric.revert(*means, **weight)

    def get(self) -> Any:
        return self.metric.get()

    def __repr__(self) -> str:
        return repr(self.metric)


def _means(y_true: Any, y_pred: Any) -> tuple[float, float] | None:
    observed, predicted = as_distribution(y_true), as_distribution(y_pred)
    return (observed.mu, predicted.mu) if observed and predicted else None


class _Scatter:
    """The sum of squared distances to a running mean; a negative weight takes a point back."""

    def __init__(self) -> None:
        self.weight = 0.0
        self.squares = 0.0
        self.mean: Array | None = None

    def add(self, point: Array, weight: float, grid: int) -> None:
        self.weight += weight
        if self.mean is None or self.weight <= 0:
            self.mean, self.squares = (point if self.weight > 0 else None), 0.0
            return
        mean = lift(self.mean, grid)
        deviation = lift(point, grid) - mean
        share = weight / self.weight
        self.mean = mean + deviation * share
        self.squares += weight * (1 - share) * float(deviation @ deviation)
