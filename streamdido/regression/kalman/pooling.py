"""Each subject's Σ and C, and the bounded lesson that they teach the others.

This is a random-effects pooling. A subject's slopes differ from the population's with the diagonal
covariance D, so however long a subject is followed, they add at most D⁻¹ to its precision.

Variables are in the order: response, constant, predictors.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamdido.wasserstein.distributions import Array

COVERAGE = 0.9
NORMAL_HALF_WIDTH = 1.6449
# After a miss the error bar grows by 18%, and after a hit it shrinks by 2%, which balances at 90%.
_STRETCH_STEP = 0.2
# So many errors of their own, or subjects in the pool, count as much as what was assumed before.
_WORTH_OF_PRIOR = 4.0
_LARGEST_STRETCH_TAUGHT, _LARGEST_STRETCH = math.log(2), math.log(10)
# Lessons are whole multiples of this, so adding one to the pool and taking it back is exact.
_GRAIN = 2.0**-24


class Evidence(NamedTuple):
    """What one subject's measurements say."""

    sums: Array  # (regimes, variables, variables): C in the first column, Σ beside it
    log_likelihood: Array  # (regimes,)
    stretch: float = 0.0  # the log of the factor that the error bar has needed
    errors: int = 0

    @classmethod
    def none(cls, regimes: int, variables: int) -> Evidence:
        return cls(np.zeros((regimes, variables, variables)), np.zeros(regimes))

    def regime_weights(self, votes: Array | float) -> Array:
        weights: Array = np.exp(self.log_likelihood - self.log_likelihood.max()) * votes
        weights /= weights.sum()
        return weights

    def after_error(self, log_likelihood: Array, *, missed: bool) -> Evidence:
        """Online conformal prediction by quantile tracking (Angelopoulos et al. 2023)."""
        stretch = self.stretch + _STRETCH_STEP * (missed - (1 - COVERAGE))
        stretch = min(max(stretch, -_LARGEST_STRETCH), _LARGEST_STRETCH)
        return Evidence(self.sums, self.log_likelihood + log_likelihood, stretch, self.errors + 1)


class Lesson(NamedTuple):
    """What one subject teaches the others, or the sum of that over many."""

    sums: Array  # (variables − 1, variables): the precision-weighted α, then its precision
    votes: Array  # (regimes,)
    tallies: Array  # see `of`

    @classmethod
    def none(cls, regimes: int, variables: int) -> Lesson:
        return cls(np.zeros((variables - 1, variables)), np.zeros(regimes), np.zeros(6))

    @classmethod
    def of(cls, evidence: Evidence, between: Array, relative_sd: float) -> Lesson:
        """(I + ΣD)⁻¹ times C and Σ, with `between` the diagonal of D, and one vote."""
        weights, rows = evidence.regime_weights(1.0), evidence.sums[:, 1:]
        bounded = np.linalg.solve(np.eye(len(between)) + rows[:, :, 1:] * between, rows)
        say = evidence.errors / (evidence.errors + _WORTH_OF_PRIOR)
        stretch = min(max(evidence.stretch, -_LARGEST_STRETCH_TAUGHT), _LARGEST_STRETCH_TAUGHT)
        has_spread = not math.isnan(relative_sd)
        spread = min(relative_sd, 1.0) if has_spread else 0.0
        tallies = np.array([1, evidence.errors, say * stretch, say, spread, has_spread])
        parts = (weights[:, None, None] * bounded).sum(axis=0), weights, tallies
        return cls(*(np.rint(part / _GRAIN) * _GRAIN for part in parts))

    def plus(self, other: Lesson) -> Lesson:
        return Lesson(*map(np.add, self, other))

    def minus(self, other: Lesson) -> Lesson:
        return Lesson(*map(np.subtract, self, other))

    def equals(self, other: Lesson) -> bool:
        return all(a.tobytes() == b.tobytes() for a, b in zip(self, other, strict=True))

    @property
    def subjects(self) -> int:
        return int(self.tallies[0])

    @property
    def errors(self) -> int:
        return int(self.tallies[1])

    @property
    def stretch(self) -> float:
        return float(self.tallies[2] / (self.tallies[3] + _WORTH_OF_PRIOR))

    @property
    def relative_sd(self) -> float:
        """The response's usual spread over its mean; NaN if none has been seen."""
        return float(self.tallies[4] / self.tallies[5]) if self.tallies[5] else math.nan


class Fit(NamedTuple):
    """One prediction in each regime, before the regimes are mixed."""

    alpha: Array  # (regimes, variables − 1)
    moves: Array  # likewise: α_j (x_j − x̄_j)
    variance: Array  # (regimes,), of the prediction's error
    weights: Array  # (regimes,)
    half_width: float


class Prior:
    """What is believed of a subject before their own data, given what `others` taught."""

    def __init__(self, alpha: Array, sd: float, between: Array, others: Lesson) -> None:
        covariance = np.linalg.inv(np.eye(len(alpha)) / sd**2 + others.sums[:, 1:])
        self.others = others
        self.alpha: Array = covariance @ (alpha / sd**2 + others.sums[:, 0])
        self._precision = np.linalg.inv(covariance + np.diag(between))
        self._pull = self._precision @ self.alpha
        self._votes, self._stretch = others.votes + _WORTH_OF_PRIOR, others.stretch

    def fit(self, evidence: Evidence, deviations: Array, variance: Array) -> Fit:
        """α solves (Σ + L) α = C + L α₀. `variance` is that of ȳ and of a measurement."""
        rows = evidence.sums[:, 1:]
        covariance = np.linalg.inv(rows[:, :, 1:] + self._precision)
        alpha = (covariance @ (rows[:, :, 0] + self._pull)[:, :, None])[:, :, 0]
        variance = variance + (deviations[:, None] @ covariance @ deviations[:, :, None]).ravel()
        weights = evidence.regime_weights(self._votes)
        # The others' stretch gives way to the subject's own, as that comes to rest on more errors.
        borrowed = self._stretch * _WORTH_OF_PRIOR / (_WORTH_OF_PRIOR + evidence.errors)
        # Averaged in logarithms, so that an unlikely wide regime does not set the width.
        sd = math.exp(weights @ np.log(variance) / 2)
        half_width = NORMAL_HALF_WIDTH * sd * math.exp(evidence.stretch + borrowed)
        return Fit(alpha, alpha * deviations, variance, weights, half_width)
