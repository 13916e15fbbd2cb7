"""Distributions as points of a flat space, where W2 is the Euclidean distance.

On the line, W2 is the L2 distance between quantile functions. The first coordinate of a point is
the mean, and the others are the shape: sigma for a Gaussian, or the K centred quantiles divided
by sqrt(K). `grid` is that K, and 0 where everything is Gaussian.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from streamdido.errors import InputError
from streamdido.wasserstein.distributions import (
    Array,
    Distribution,
    Gaussian,
    Quantiles,
    grid_levels,
)


def common_grid(distributions: Iterable[Distribution], grid: int = 0) -> int:
    """The grid that these distributions share with `grid`."""
    for distribution in distributions:
        if isinstance(distribution, Quantiles):
            size = distribution.values.size
            if grid and size != grid:
                raise InputError(
                    f"quantile grids do not match: {size} quantiles against {grid}; "
                    "build them all with the same k"
                )
            grid = size
    return grid


@lru_cache(maxsize=16)
def normal_scores(grid: int) -> Array:
    """Standard normal quantiles, stretched to unit variance so that a Gaussian keeps its sigma."""
    scores = np.array([NormalDist().inv_cdf(level) for level in grid_levels(grid)])
    scores /= scores.std()
    scores.flags.writeable = False
    return scores


def quantile_values(distribution: Distribution, grid: int) -> Array:
    if isinstance(distribution, Quantiles):
        return distribution.values
    return distribution.mu + distribution.sigma * normal_scores(grid)


def to_points(distributions: Sequence[Distribution], grid: int) -> Array:
    """One row a distribution: 2 columns, or 1 + `grid`."""
    if not grid:
        flat: list[float] = []
        for distribution in distributions:
            flat += distribution.mu, distribution.sigma
        return np.array(flat).reshape(-1, 2)
    means = np.array([distribution.mu for distribution in distributions]).reshape(-1, 1)
    values = np.array([quantile_values(d, grid) for d in distributions]).reshape(-1, grid)
    return np.concatenate([means, (values - means) / math.sqrt(grid)], axis=1)


def embedding(grid: int) -> Array:
    """The (2, 1 + grid) isometry that takes a Gaussian's point to a grid."""
    return to_points([Gaussian(1, 0), Gaussian(0, 1)], grid)


def lift(points: Array, grid: int) -> Array:
    """Put points on `grid`, if they are Gaussian ones."""
    if not grid or points.shape[-1] != 2:
        return points
    # Not a matrix product: an unknown sigma must not reach the mean.
    return np.concatenate([points[..., :1], points[..., 1:] * embedding(grid)[1, 1:]], axis=-1)


def spread(point: Array) -> float:
    """The SD of a point; negative for a Gaussian's point outside the valid half-plane."""
    return float(point[1] if point.size == 2 else np.linalg.norm(point[1:]))


def project(point: Array) -> tuple[Distribution, bool]:
    """The distribution nearest to a point, and whether the point had to be moved."""
    if point.size == 2 or math.isnan(point[1]):
        mu, sigma = point.item(0), point.item(1)
        return (Gaussian(mu, 0.0), True) if sigma < 0 else (Gaussian(mu, sigma), False)
    values = point[0] + point[1:] * math.sqrt(point.size - 1)
    largest_fall = float((values[:-1] - values[1:]).max())
    if largest_fall <= 0:
        return Quantiles(values), False
    beyond_rounding = largest_fall > 1e-12 * max(abs(values[0]), abs(values[-1]))
    return Quantiles(_pool_adjacent_violators(values.tolist())), bool(beyond_rounding)


def _pool_adjacent_violators(values: list[float]) -> Array:
    """Isotonic regression: the non-decreasing sequence nearest in least squares."""
    means: list[float] = []
    sizes: list[int] = []
    for mean in values:
        size = 1
        while means and means[-1] > mean:
            earlier = sizes.pop()
            mean = (means.pop() * earlier + mean * size) / (earlier + size)
            size += earlier
        means.append(mean)
        sizes.append(size)
    return np.array(means).repeat(sizes)
