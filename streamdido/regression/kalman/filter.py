"""One subject's barycenters, as a Kalman filter with the same gain on every variable.

A barycenter is the sum of three parts: the subject's level, which lasts, and a slow and a fast
drift, which fade. How fast a subject drifts is not known, so one filter runs for each regime.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamdido.regression.kalman.constants import Constants
from streamdido.wasserstein.distributions import Array

# A first response further from the typical one than this many SDs shows an untypical subject,
# whose level is then not pulled toward the others'.
_TYPICAL_SDS = 2.0
_UNKNOWN_LEVEL = 100.0  # a variance that allows any


class Barycenters(NamedTuple):
    """The parts are `known + pending · u`, with u the next value of a variable that was missing."""

    time: float
    known: Array  # (regimes, parts, variables)
    pending: Array  # likewise
    covariance: Array  # (regimes, parts, parts)

    def deviations(self, values: Array, present: Array) -> Array:
        """x − x̄ in each regime; 0 for a variable that is missing."""
        centres = (self.known + self.pending * values).sum(axis=1)
        deviations: Array = (values - centres) * present
        return deviations

    @property
    def variance(self) -> Array:
        """Of the forecast, in each regime."""
        variance: Array = self.covariance.sum(axis=(1, 2))
        return variance

    def measured(self, noise: float, *, is_first: bool) -> Barycenters:
        """After a measurement with that variance, whose values are pending until `paired`."""
        shared = self.covariance.sum(axis=2)
        gain = shared / (shared.sum(axis=1, keepdims=True) + noise)
        covariance = self.covariance - gain[:, :, None] * shared[:, None, :]
        if is_first:  # it is taken at its word, and only fades toward the others with time
            gain[:, -1] += 1 - gain.sum(axis=1)
        gain = gain[:, :, None]
        known = self.known - gain * self.known.sum(axis=1, keepdims=True)
        pending = self.pending + gain * (1 - self.pending.sum(axis=1, keepdims=True))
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
        self._rates = np.array([0.0, 1 / c.slow_time, 1 / c.fast_time])

    def start(self, time: float, variables: int, surprise: float = 0.0) -> Barycenters:
        """`surprise` is how far the subject's first response lies from the typical one."""
        covariance = self._variances.copy()
        if surprise**2 > _TYPICAL_SDS**2 * covariance[0].trace():
            covariance[:, 0, 0] = _UNKNOWN_LEVEL
        zeros = np.zeros((len(covariance), 3, variables))
        return Barycenters(time, zeros, zeros, covariance)

    def forecast(self, barycenters: Barycenters, time: float) -> Barycenters:
        if time <= barycenters.time:
            return barycenters
        kept = np.exp((barycenters.time - time) * self._rates)[:, None]
        both = kept * kept.T
        covariance = barycenters.covariance * both + self._variances * (1 - both)
        return Barycenters(time, barycenters.known * kept, barycenters.pending * kept, covariance)
