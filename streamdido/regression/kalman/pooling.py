"""Each subject's Σ and C, and the bounded evidence that they add to the pool.

This is a random-effects pooling. A subject's slopes differ from the population's with the diagonal
covariance D, so however long a subject is followed, they add at most D⁻¹ to its precision.

Variables are in the order: response, constant, predictors. α has no entry for the response, so its
places are one lower than the variables' rows.
"""

from __future__ import annotations

import math
import operator
from typing import Any, NamedTuple

import numpy as np

from streamdido.wasserstein.distributions import Array, Mask

# Errors are taken to follow Student's t with this many degrees of freedom, so outliers count less.
DEGREES = 5.0
COVERAGE = 0.9
NORMAL_HALF_WIDTH = 1.6449
# After a miss the error bar grows by 20%, and after a hit it shrinks by 2%, which balances at 90%.
_STRETCH_STEP = 0.2
# So many errors of their own, or subjects in the pool, count as much as what was assumed before.
_WORTH_OF_PRIOR = 4.0
_LARGEST_STRETCH_TAUGHT, _LARGEST_STRETCH = math.log(2), math.log(10)
# Pooled evidence comes in whole multiples of this, so adding it and taking it back is exact.
_GRAIN = 2.0**-24


class AssumedSlopes(NamedTuple):
    """Of α, before any data."""

    alpha: Array
    sd: float  # of the population's α around that
    between: Array  # the diagonal of D


class Evidence(NamedTuple):
    """What one subject's measurements say."""

    sums: Array  # (regimes, variables, variables): C in the first column, Σ beside it
    log_likelihood: Array  # (regimes,)
    stretch: Any = 0.0  # the log of the factor that the error bar has needed
    errors: Any = 0  # how many were seen

    @classmethod
    def none(cls, regimes: int, variables: int) -> Evidence:
        return cls(np.zeros((regimes, variables, variables)), np.zeros(regimes))

    def regime_weights(self, votes: Array | float) -> Array:
        best = self.log_likelihood.max(axis=-1, keepdims=True)
        weights: Array = np.exp(self.log_likelihood - best) * votes
        weights /= weights.sum(axis=-1, keepdims=True)
        return weights

    def after_error(self, log_likelihood: Array, missed: Mask, counts: Mask) -> Evidence:
        """The stretch is online conformal prediction, by tracking the errors' quantile."""
        stretch = self.stretch + _STRETCH_STEP * (missed - (1 - COVERAGE)) * counts
        log_likelihood = self.log_likelihood + log_likelihood * counts[..., None]
        return Evidence(
            self.sums, log_likelihood, _within(stretch, _LARGEST_STRETCH), self.errors + counts
        )


class PooledEvidence(NamedTuple):
    """What one subject teaches the others, or the sum of that over many."""

    sums: Array  # (variables − 1, variables): the precision-weighted α, then its precision
    votes: Array  # (regimes,)
    stretches: Array  # (2,): a weighted sum, and the weights
    spreads: Array  # (2,): a sum of the response's relative SDs, and their number
    errors: Any

    @classmethod
    def none(cls, regimes: int, variables: int) -> PooledEvidence:
        sums = np.zeros((variables - 1, variables))
        return cls(sums, np.zeros(regimes), np.zeros(2), np.zeros(2), 0)

    @classmethod
    def of(cls, evidence: Evidence, assumed: AssumedSlopes, relative_sd: Array) -> PooledEvidence:
        """(I + ΣD)⁻¹ times C and Σ, and one vote."""
        weights, rows = evidence.regime_weights(1.0), evidence.sums[..., 1:, :]
        between = assumed.between
        bounded = np.linalg.solve(np.eye(len(between)) + rows[..., 1:] * between, rows)
        sums = (weights[..., None, None] * bounded).sum(axis=-3)
        # A subject whose slopes are far from any that was assumed is an outlier, and counts less.
        pull = (sums[..., 0] - sums[..., 1:] @ assumed.alpha) * between
        distance = np.vecdot(pull, pull) / (between.max(initial=0) + assumed.sd**2)
        credence = np.minimum((DEGREES + len(between)) / (DEGREES + distance), 1)
        say = evidence.errors / (evidence.errors + _WORTH_OF_PRIOR)
        stretch = _within(evidence.stretch, _LARGEST_STRETCH_TAUGHT)
        has_spread = ~np.isnan(relative_sd)
        return cls(
            sums=_in_grains(sums * credence[..., None, None]),
            votes=_in_grains(weights),
            stretches=_in_grains(np.array([say * stretch, say]).T),
            spreads=_in_grains(np.array([np.fmin(relative_sd, 1) * has_spread, has_spread]).T),
            errors=evidence.errors,
        )

    def plus(self, other: PooledEvidence) -> PooledEvidence:
        return PooledEvidence(*map(operator.add, self, other))

    def minus(self, other: PooledEvidence) -> PooledEvidence:
        return PooledEvidence(*map(operator.sub, self, other))

    def with_new_variable(self, row: int) -> PooledEvidence:
        return self._replace(sums=np.insert(np.insert(self.sums, row - 1, 0, 0), row, 0, 1))


class Posterior(NamedTuple):
    """What is believed of a subject after their own `evidence`, in each regime."""

    evidence: Evidence
    alpha: Array  # (regimes, variables − 1)
    covariance: Array  # of α
    weights: Array  # (regimes,)
    stretch: Any

    def variance(self, deviations: Array) -> Array:
        """What the uncertainty of α adds to a prediction's."""
        variance: Array = np.vecdot(deviations, (self.covariance @ deviations[..., None])[..., 0])
        return variance

    def half_width(self, variance: Array) -> Any:
        """Averaged in logarithms, so that an unlikely wide regime does not set the width."""
        log_sd = np.vecdot(self.weights, np.log(variance)) / 2
        return NORMAL_HALF_WIDTH * np.exp(log_sd + self.stretch)

    def mixed(self, by_regime: Array) -> Array:
        """Of (regimes, values), the weighted mean of each value."""
        mean: Array = (self.weights[..., None, :] @ by_regime)[..., 0, :]
        return mean


class Prior:
    """What is believed of a subject before their own data, given what `others` taught."""

    def __init__(self, assumed: AssumedSlopes, others: PooledEvidence) -> None:
        alpha, sd, between = assumed
        covariance = np.linalg.inv(np.eye(len(alpha)) / sd**2 + others.sums[..., 1:])
        population = covariance @ (alpha[:, None] / sd**2 + others.sums[..., :1])
        precision = np.linalg.inv(covariance + np.diag(between))
        self.others = others
        self.alpha: Array = population[..., 0]
        with np.errstate(invalid="ignore"):  # NaN if no spread has been seen
            relative_sd = others.spreads[..., 0] / others.spreads[..., 1]
        self.shape: Array = np.stack([np.ones_like(relative_sd), relative_sd], axis=-1)
        self._precision = precision[..., None, :, :]
        self._pull = (precision @ population)[..., None, :, :]
        self._votes = others.votes + _WORTH_OF_PRIOR
        self._stretch = others.stretches[..., 0] / (others.stretches[..., 1] + _WORTH_OF_PRIOR)
        self._latest: Posterior | None = None

    def given(self, evidence: Evidence) -> Posterior:
        """α solves (Σ + L) α = C + L α₀. Between a subject's measurements it stays the same."""
        if self._latest is None or self._latest.evidence is not evidence:
            sigma, c = evidence.sums[..., 1:, 1:], evidence.sums[..., 1:, :1]
            covariance = np.linalg.inv(sigma + self._precision)
            alpha = (covariance @ (c + self._pull))[..., 0]
            weights = evidence.regime_weights(self._votes)
            # The others' stretch gives way to the subject's own, as that rests on more errors.
            borrowed = self._stretch * _WORTH_OF_PRIOR / (_WORTH_OF_PRIOR + evidence.errors)
            stretch = evidence.stretch + borrowed
            self._latest = Posterior(evidence, alpha, covariance, weights, stretch)
        return self._latest


def _within(value: Any, bound: float) -> Any:
    return np.minimum(np.maximum(value, -bound), bound)


def _in_grains(values: Array) -> Array:
    rounded: Array = np.rint(values / _GRAIN) * _GRAIN
    return rounded
