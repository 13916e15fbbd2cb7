"""Distances, barycenters and covariances in Wasserstein space (sections 2 and 3.1 of the paper)."""

from collections.abc import Iterable, Sequence

import numpy as np

from streamdido.errors import InputError
from streamdido.wasserstein.coordinates import common_grid, project, to_points
from streamdido.wasserstein.distributions import Array, Distribution, as_distribution


def distance(first: Distribution | float, second: Distribution | float) -> float:
    """The 2-Wasserstein distance, W2 = sqrt(∫ (F⁻¹(t) − G⁻¹(t))² dt).

    >>> from streamdido import Gaussian
    >>> distance(Gaussian(0, 1), Gaussian(3, 5))
    5.0
    """
    points = checked_points([first, second])
    return float(np.linalg.norm(points[0] - points[1]))


def barycenter(
    distributions: Iterable[Distribution | float], weights: Sequence[float] | None = None
) -> Distribution:
    """The distribution with the least (weighted) mean W2² to these: the mean quantile function.

    >>> from streamdido import Gaussian
    >>> barycenter([Gaussian(0, 1), Gaussian(4, 3)])
    Gaussian(mu=2.0, sigma=2.0)
    """
    points = checked_points(distributions)
    if weights is not None and not (
        len(weights) == len(points) and min(weights) >= 0 and 0 < sum(weights) < np.inf
    ):
        raise InputError(
            f"expected {len(points)} weights, none negative and not all zero, got {weights!r}"
        )
    return project(np.average(points, axis=0, weights=weights))[0]


def frechet_variance(distributions: Iterable[Distribution | float]) -> float:
    """The mean W2² from the distributions to their barycenter."""
    return float(checked_points(distributions).var(axis=0).sum())


def covariance(
    firsts: Iterable[Distribution | float], seconds: Iterable[Distribution | float]
) -> float:
    """The Wasserstein covariance of paired distributions.

    It is the mean inner product of the two maps from barycenter to member, after parallel
    transport to one tangent space.
    """
    left, right = list(firsts), list(seconds)
    if len(left) != len(right):
        raise InputError(f"covariance needs pairs, got {len(left)} and {len(right)} distributions")
    a, b = np.split(checked_points(left + right), 2)
    return float(((a - a.mean(axis=0)) * (b - b.mean(axis=0))).sum() / len(left))


def geodesic(start: Distribution, end: Distribution, t: float) -> Distribution:
    """The point at fraction `t` of the constant-speed shortest path from `start` to `end`."""
    if not 0 <= t <= 1:
        raise InputError(f"t must be between 0 and 1, got {t}; scale a transport map to go further")
    return barycenter([start, end], [1 - t, t])


def checked_points(values: Iterable[Distribution | float], grid: int = 0) -> Array:
    """Points on a common grid, for arithmetic that has no meaning with anything missing."""
    distributions = []
    for value in values:
        distribution = as_distribution(value)
        if distribution is None or np.isnan(distribution.sigma):
            raise InputError(f"expected a distribution with known mean and spread, got {value!r}")
        distributions.append(distribution)
    if not distributions:
        raise InputError("expected at least one distribution, got none")
    return to_points(distributions, common_grid(distributions, grid))
