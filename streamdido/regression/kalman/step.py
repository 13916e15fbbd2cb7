"""Predicting a window, ŷ = ȳ + α·(x − x̄) in logarithms, and learning it. Nothing is changed.

Each `...` stands for the leading axes that `splits` adds. For one subject there are none.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from streamdido.regression.history import Names
from streamdido.regression.interface import Reach
from streamdido.regression.kalman.constants import Constants
from streamdido.regression.kalman.filter import Barycenters, Drift
from streamdido.regression.kalman.pooling import (
    DEGREES,
    AssumedSlopes,
    Evidence,
    PooledEvidence,
    Prior,
)
from streamdido.regression.kalman.subject import Shapes, Subject
from streamdido.wasserstein.coordinates import lift
from streamdido.wasserstein.distributions import Array, Mask

# Rounding to this lets inputs that equal a first measurement's give back exactly its response.
_DIGITS = 13


class LogWindow(NamedTuple):
    """One row for each variable. To first order, the log of (μ, σ) is (log μ, σ / μ)."""

    time: float
    names: Names  # of the predictors present
    rows: list[int]  # and theirs
    logs: Array  # of the mean over the typical one
    present: Array
    shapes: Array  # the point over its mean
    has_spread: Array
    grid: int
    noise: float  # the variance of the response's measurement


class Forecast(NamedTuple):
    """In the response's own unit, for the predictors present."""

    start: Array  # the response's barycenter
    steps: Array  # (predictors, coordinates)
    log_changes: Array  # (predictors,): x − x̄
    half_width: Any


class KalmanStep:
    def __init__(self, constants: Constants, predictors: Names) -> None:
        c = self._constants = constants
        self._drift, self._variables = Drift(constants), 2 + len(predictors)
        self._assumed = AssumedSlopes(
            alpha=np.array([0.0, *(c.prior.get(name, 0.0) for name in predictors)]),
            sd=c.prior_sd,
            between=np.array([0.0, *[c.slope_sd**2] * len(predictors)]),
        )
        self.nothing_pooled = PooledEvidence.none(len(c.fast_drifts), self._variables)
        self._alone = self.prior(self.nothing_pooled)

    def prior(self, others: PooledEvidence) -> Prior:
        return Prior(self._assumed, others)

    def new_subject(self, first: LogWindow) -> Subject:
        """Just before their first window."""
        surprise = first.present[0] * (first.logs[0] - self._assumed.alpha @ first.logs[1:])
        nothing = Evidence.none(len(self._constants.fast_drifts), self._variables)
        return Subject(
            barycenters=self._drift.start(first.time, self._variables, surprise),
            shapes=Shapes.none(self._variables, first.grid),
            noise=self._constants.reading_error**2,
            own=nothing,
            shared=nothing,
            pooled=self.nothing_pooled,
        )

    def predict(self, held: Subject, prior: Prior, window: LogWindow, typical: float) -> Forecast:
        barycenters = self._drift.forecast(held.barycenters, window.time)
        deviations = barycenters.deviations(window.logs, window.present)[..., 1:].round(_DIGITS)
        variance = barycenters.variance + np.asarray(held.noise)[..., None]
        fit = prior.fit(held.own, deviations, variance)

        columns = [row - 1 for row in window.rows]
        moves = fit.mixed(fit.moves)
        log_level = fit.mixed(barycenters.response[..., None]) + moves[..., :1]
        level = (typical * np.exp(log_level)).round(_DIGITS - math.ceil(math.log10(typical)))
        moves = moves[..., columns]
        total = moves.sum(axis=-1, keepdims=True)
        # The logs add up; in the response's own unit each gets its share of the whole change.
        changes = (
            level * moves * np.divide(np.expm1(total), total, np.ones_like(total), where=total != 0)
        )

        shape = self._response_shape(held.shapes, prior, window.grid)
        reshaping = held.shapes.deviations(window.shapes, window.has_spread, window.grid)
        slopes = fit.mixed(fit.alpha)[..., columns] * level * np.exp(total)
        steps = changes[..., None] * shape[..., None, :]
        steps += slopes[..., None] * reshaping[..., window.rows, :]
        return Forecast(level * shape, steps, fit.mixed(deviations)[..., columns], fit.half_width)

    def learn(self, held: Subject, window: LogWindow, reach: Reach, is_first: Mask) -> Subject:
        """A window with a response. The subject's `pooled` is left as it was."""
        barycenters = self._drift.forecast(held.barycenters, window.time)
        sums, log_likelihood, missed = self._weigh(held, barycenters, window)

        def including(evidence: Evidence) -> Evidence:
            if reach > Reach.LEVEL:
                evidence = evidence._replace(sums=evidence.sums + sums)
            # A first error is the subject's level, and says nothing of how they drift.
            return evidence.after_error(log_likelihood, missed, counts=~is_first)

        shapes = held.shapes
        if window.has_spread[0]:
            shapes = shapes.including(window.shapes, window.has_spread, window.grid)
        shared = including(held.shared) if reach == Reach.EVERYONE else held.shared
        barycenters = barycenters.measured(window.noise, is_first)
        barycenters = barycenters.paired(window.logs, window.present)
        return Subject(barycenters, shapes, window.noise, including(held.own), shared, held.pooled)

    def pair(self, held: Subject, window: LogWindow) -> Subject:
        """A window without a response may have what the last one with a response lacked."""
        return held._replace(barycenters=held.barycenters.paired(window.logs, window.present))

    def pooled(self, held: Subject) -> PooledEvidence:
        return PooledEvidence.of(held.shared, self._assumed, held.shapes.relative_sd)

    def _weigh(
        self, held: Subject, barycenters: Barycenters, window: LogWindow
    ) -> tuple[Array, Array, Mask]:
        """A window's share of Σ and C, each regime's likelihood, and whether the bar missed it.

        The prediction that is judged here leaves the other subjects out, so that nothing of one
        subject's can reach another but through the pool.
        """
        deviations = barycenters.deviations(window.logs, window.present)
        variance = barycenters.variance + window.noise
        fit = self._alone.fit(held.own, deviations[..., 1:], variance)
        errors = deviations[..., 0] - fit.moves.sum(axis=-1)
        excess = DEGREES + errors * errors / fit.variance
        products = deviations[..., None] * deviations[..., None, :]
        if window.has_spread[0]:
            reshaping = held.shapes.deviations(window.shapes, window.has_spread, window.grid)
            products += (reshaping @ reshaping.mT)[..., None, :, :]
        weight = np.minimum((DEGREES + 1) / excess, 1) / variance
        log_likelihood = -0.5 * (np.log(fit.variance) + (DEGREES + 1) * np.log(excess / DEGREES))
        missed = np.abs(np.vecdot(fit.weights, errors)) > fit.half_width
        return weight[..., None, None] * products, log_likelihood, missed

    def _response_shape(self, shapes: Shapes, prior: Prior, grid: int) -> Array:
        """The subject's own, or else a Gaussian with the others' relative spread."""
        own, has_own = lift(shapes.points[..., 0, :], grid), shapes.counts[..., :1] > 0
        if has_own.all():
            return own
        borrowed = np.stack([np.ones_like(prior.relative_sd), prior.relative_sd], axis=-1)
        return np.where(has_own, own, lift(borrowed, grid))
