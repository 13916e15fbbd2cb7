"""Optimal transport maps and their arithmetic (sections 3.1, 3.2 and 5 of the paper)."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from streamdido.errors import InputError
from streamdido.wasserstein.coordinates import common_grid, lift, project, quantile_values
from streamdido.wasserstein.distributions import Array, Distribution, Gaussian, Quantiles
from streamdido.wasserstein.geometry import checked_points


class TransportMap:
    """The optimal map T = F⁻¹_target ∘ F_source, which pushes `source` onto `target`.

    A map is a source and a displacement of its quantiles. Parallel transport keeps the
    displacement and changes the source, so ⊕ (`+`) adds displacements and ⊙ (`*`) scales one.

    >>> stretch = TransportMap(Gaussian(0, 1), Gaussian(10, 2))
    >>> float(stretch(1.0))
    12.0
    >>> (0.5 * stretch).parallel_transport(Gaussian(5, 1)).target
    Gaussian(mu=10.0, sigma=1.5)
    """

    __slots__ = ("_shift", "_start")
    __array_ufunc__ = None  # so that a numpy scalar times a map reaches __rmul__

    def __init__(self, source: Distribution, target: Distribution) -> None:
        start, end = checked_points([source, target])
        self._start: Array = start
        self._shift: Array = end - start

    @property
    def source(self) -> Distribution:
        """The distribution that the map starts from."""
        return project(self._start)[0]

    @property
    def target(self) -> Distribution:
        """The source moved by the map; the nearest valid distribution if quantiles would cross."""
        return project(self._start + self._shift)[0]

    def __call__(self, x: ArrayLike) -> Array:
        """T(x). Between quantiles the displacement is linear, and beyond them constant."""
        at = np.asarray(x, dtype=float)
        if self._grid:
            root = math.sqrt(self._grid)
            moves = self._shift[0] + self._shift[1:] * root
            moved: Array = at + np.interp(at, quantile_values(self.source, self._grid), moves)
            return moved
        (mu, sigma), (mu_shift, sigma_shift) = self._start.tolist(), self._shift.tolist()
        if sigma == 0 and sigma_shift != 0:
            raise InputError("no function can spread a point mass; use .target for the result")
        return np.asarray(at + mu_shift + (sigma_shift / sigma if sigma else 0.0) * (at - mu))

    def push_forward(self, distribution: Distribution | float) -> Distribution:
        """T#distribution: the law of T(X) when X has that distribution."""
        point = checked_points([distribution], self._grid)[0]
        distribution = project(point)[0]
        grid = common_grid([distribution])
        if np.allclose(point, lift(self._start, grid), 1e-12, 0):
            # T(x) could not split the source's ties. A map that reverses order is not clipped.
            end = point + lift(self._shift, grid)
            if grid:
                return Quantiles(np.sort(end[0] + end[1:] * math.sqrt(grid)))
            return Gaussian(end[0], abs(end[1]))
        if grid:
            return Quantiles(np.sort(self(quantile_values(distribution, grid))))
        centre, one_sd = self([distribution.mu, distribution.mu + distribution.sigma])
        return Gaussian(centre, abs(one_sd - centre))

    def parallel_transport(self, base: Distribution) -> TransportMap:
        """The same displacement, starting from `base`."""
        start = checked_points([base], self._grid)[0]
        return self._from_points(start, lift(self._shift, common_grid([base], self._grid)))

    def inverse(self) -> TransportMap:
        """The map from the target back to the source."""
        return self._from_points(self._start + self._shift, -self._shift)

    def __add__(self, other: TransportMap) -> TransportMap:
        """self ⊕ other: `other`, then `self` parallel-transported to where that ends."""
        if not isinstance(other, TransportMap):
            return NotImplemented
        grid = common_grid([self.source, other.source])
        shift = lift(self._shift, grid) + lift(other._shift, grid)
        return self._from_points(lift(other._start, grid), shift)

    def __mul__(self, scalar: float) -> TransportMap:
        """scalar ⊙ self, for any real scalar."""
        if not math.isfinite(scalar):
            raise InputError(f"the scalar must be finite, got {scalar}")
        return self._from_points(self._start, self._shift * scalar)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"TransportMap({self.source}, {self.target})"

    @classmethod
    def _from_points(cls, start: Array, shift: Array) -> TransportMap:
        result = cls.__new__(cls)
        result._start, result._shift = start, shift  # noqa: SLF001  (its own instance)
        return result

    @property
    def _grid(self) -> int:
        return 0 if self._start.size == 2 else self._start.size - 1


def residual_map(predicted: Distribution, observed: Distribution) -> TransportMap:
    """The error of a prediction: the map that pushes it onto the observation."""
    return TransportMap(predicted, observed)
