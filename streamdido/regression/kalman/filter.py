"""One subject's barycenters, as a Kalman filter with the same gain on every variable.

A barycenter is the sum of three parts: the subject's level, which lasts, and a slow and a fast
drift, which fade. How fast a subject drifts is not known, so one filter runs for each regime.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from streamdido.regression.kalman.constants import Constants
from streamdido.wasserstein.distributions import Array, Mask

_PARTS = -2  # the axis


class Barycenters(NamedTuple):
    """The parts are `known + pending · u`, with u the next value of a variable that was missing."""

    time: Any  # a number, or one for each subject
    known: Array  # (regimes, parts, variables)
    pending: Array  # likewise
    covariance: Array  # (regimes, parts, parts)

    def deviations(self, values: Array, present: Array) -> Array:
        """x − x̄ in each regime; 0 for a variable that is missing."""
        centres = (self.known + self.pending * values).sum(axis=_PARTS)
        deviations: Array = (values - centres) * present
        return deviations

    @property
    def response(self) -> Array:
        """ȳ in each regime."""
        response: Array = self.known[..., 0].sum(axis=-1)
        return response

    @property
    def variance(self) -> Array:
        """Of ȳ, in each regime."""
        variance: Array = self.covariance.sum(axis=(-2, -1))
        return variance

    def measured(self, noise: float, is_first: Mask) -> Barycenters:
        """After a measurement with that variance, whose values are pending until `paired`."""
        shared = self.covariance.sum(axis=-1)
        gain = shared / (shared.sum(axis=-1, keepdims=True) + noise)
        covariance = self.covariance - gain[..., None] * shared[..., None, :]
        if is_first.any():  # it is taken at its word, and only fades toward the others with time
            gain[..., -1] += is_first[..., None] * (1 - gain.sum(axis=-1))
        gain = gain[..., None]
        known = self.known - gain * self.known.sum(axis=_PARTS, keepdims=True)
        pending = self.pending + gain * (1 - self.pending.sum(axis=_PARTS, keepdims=True))
        return Barycenters(self.time, known, pending, covariance)

    def paired(self, values: Array, present: Array) -> Barycenters:
        known = self.known + self.pending * (values * present)
        return Barycenters(self.time, known, self.pending * (1 - present), self.covariance)


class Drift:
    """How barycenters start, and how they fade between measurements."""

    def __init__(self, constants: Constants) -> None:
        c = constants
        sds = np.array([[c.level_sd, c.slow_drift, fast] for fast in c.fast_drifts])
        self._variances = sds[:, :, None] ** 2 * np.eye(3)
        self._rates = np.array([[[0.0], [1 / c.slow_time], [1 / c.fast_time]]])

    def start(self, time: float, variables: int, surprise: float = 0.0) -> Barycenters:
        """`surprise` is how far the subject's first response lies from the typical one."""
        covariance = self._variances.copy()
        # A large one is taken for the subject's own level, and not for a drift that will fade. This
        # widens the level from 1.4 SDs on, and 16 times at 2 SDs.
        squared_sds = surprise**2 / covariance[0].trace()
        covariance[:, 0, 0] *= max(squared_sds / 2, 1) ** 4
        zeros = np.zeros((len(covariance), 3, variables))
        return Barycenters(time, zeros, zeros, covariance)

    def forecast(self, barycenters: Barycenters, time: float) -> Barycenters:
        time = np.maximum(time, barycenters.time)
        kept = np.exp(np.multiply.outer(barycenters.time - time, self._rates))
        both = kept * kept.mT
        covariance = barycenters.covariance * both + self._variances * (1 - both)
        return Barycenters(time, barycenters.known * kept, barycenters.pending * kept, covariance)
