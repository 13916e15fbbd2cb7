"""The DIDO fit: barycenters, Σ, C and α (section 4 of the paper)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from streamdido.regression.history import Names, Pool
from streamdido.regression.solvers import invert, solve_penalised
from streamdido.wasserstein.distributions import Array

# A variance this far below the squared level is the rounding of a constant.
_CONSTANT = 1e-28


class Fit:
    """The fit on `names` over the windows in `pool`; valid until the next window is learned."""

    __slots__ = ("alpha", "barycenters", "c", "inverse", "names", "pool", "sigma", "variance")

    def __init__(
        self,
        names: Names,
        pool: Pool,
        l1: float = 0.0,
        l2: float = 0.0,
        start: Mapping[Hashable, float] | None = None,
    ) -> None:
        self.names, self.pool = names, pool
        self.barycenters, covariance = wasserstein_moments(pool)
        self.sigma = covariance[:-1, :-1]
        self.c = covariance[:-1, -1]
        self.variance = float(covariance[-1, -1])
        self.inverse = invert(self.sigma)
        if l1 or l2:
            guess = np.array([(start or {}).get(name, 0.0) for name in names])
            self.alpha = solve_penalised(self.sigma, self.c, l1, l2, guess)
        else:
            self.alpha = self.inverse.dot(self.c)

    @property
    def windows(self) -> float:
        return self.pool.everything.windows

    @property
    def coefficients(self) -> dict[Hashable, float]:
        return dict(zip(self.names, self.alpha.tolist(), strict=True))


def wasserstein_moments(pool: Pool) -> tuple[Array, Array]:
    """The barycenters and the Wasserstein covariance matrix of predictors and response.

    A window without the response's spread counts in the first coordinate alone, the mean. If none
    had it, the shape of the response's barycenter is NaN.
    """
    everything, with_spread = pool
    barycenters = everything.mean
    if with_spread is everything:
        comoment = everything.blocks.trace(axis1=1, axis2=3)
    elif with_spread is None:
        comoment = everything.blocks[:, 0, :, 0]
        barycenters[-1, 1:] = np.nan
    else:
        shapes = with_spread.blocks[:, 1:, :, 1:].trace(axis1=1, axis2=3)
        comoment = everything.blocks[:, 0, :, 0] + shapes
        barycenters[:, 1:] = with_spread.mean[:, 1:]
    covariance = comoment / everything.weight
    levels = barycenters[:, 0].tolist()
    for j, variance in enumerate(covariance.diagonal().tolist()):
        if variance <= _CONSTANT * levels[j] * levels[j] + 1e-200:
            covariance[j, :] = covariance[:, j] = 0
    return barycenters, covariance
