"""The DIDO fit: barycenters, Σ, C and α (section 4 of the paper)."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import numpy as np
from scipy.linalg.blas import dasum

from streamdido.regression.history import Names, Pool
from streamdido.regression.solvers import solve, solve_penalised
from streamdido.wasserstein.coordinates import lift
from streamdido.wasserstein.distributions import Array

# A variance this far below the squared level is the rounding of a constant.
_CONSTANT, _UNDERFLOW = 1e-28, 1e-200


class Fit:
    """The fit on `names` over the windows in `pool`; valid until the next window is learned."""

    __slots__ = ("_sums", "alpha", "barycenters", "names", "pool")

    def __init__(
        self,
        names: Names,
        pool: Pool,
        l1: float = 0.0,
        l2: float = 0.0,
        start: Mapping[Hashable, float] | None = None,
    ) -> None:
        self.names, self.pool = names, pool
        self.barycenters, sums = wasserstein_moments(pool)
        self._sums = sums
        if l1 or l2:
            guess = np.array([(start or {}).get(name, 0.0) for name in names])
            self.alpha = solve_penalised(self.sigma, self.c, l1, l2, guess)
        else:
            self.alpha = solve(sums[:-1, :-1], sums[-1, :-1])  # N cancels

    def deviations(self, points: Array, grid: int) -> tuple[Array, Array]:
        """ȳ, and x − x̄ for one window's points or for many windows'."""
        barycenters = lift(self.barycenters, grid) if grid else self.barycenters
        deviations = points - barycenters[:-1]
        if self.pool[1] is None:  # no spread has been learned
            deviations[..., 1:] = 0
        elif math.isnan(dasum(deviations.ravel()) if deviations.size else 0):
            deviations = np.nan_to_num(deviations)  # a lone reading moves the mean only
        return barycenters[-1], deviations

    @property
    def sigma(self) -> Array:
        """Σ_jk, the mean of ⟨x_j − x̄_j, x_k − x̄_k⟩."""
        return self._sums[:-1, :-1] / self.pool[0].weight

    @property
    def c(self) -> Array:
        """C_j, the mean of ⟨x_j − x̄_j, y − ȳ⟩."""
        return self._sums[:-1, -1] / self.pool[0].weight

    @property
    def variance(self) -> float:
        """The response's Fréchet variance."""
        return float(self._sums[-1, -1]) / self.pool[0].weight

    @property
    def windows(self) -> float:
        return self.pool[0].windows

    @property
    def coefficients(self) -> dict[Hashable, float]:
        return dict(zip(self.names, self.alpha.tolist(), strict=True))


def wasserstein_moments(pool: Pool) -> tuple[Array, Array]:
    """The barycenters of predictors and response, and N times their Wasserstein covariances.

    A window without the response's spread counts in the first coordinate alone, the mean. If none
    had it, the shape of the response's barycenter is NaN.
    """
    everything, with_spread = pool
    barycenters = everything.origin + everything.offset
    sums = everything.sums
    if with_spread is None:
        barycenters[-1, 1:] = np.nan
    elif with_spread is not everything:
        shapes = with_spread.blocks[:, 1:, :, 1:].trace(axis1=1, axis2=3)
        sums = everything.blocks[:, 0, :, 0] + shapes
        barycenters[:, 1:] = with_spread.mean[:, 1:]
    rounding = _CONSTANT * everything.weight
    size = dasum(barycenters.ravel())
    if not min(sums.diagonal().tolist()) > rounding * size * size + _UNDERFLOW:  # seldom
        constant = sums.diagonal() <= rounding * barycenters[:, 0] ** 2 + _UNDERFLOW
        sums = np.where(constant | constant[:, None], 0.0, sums)
    return barycenters, sums
