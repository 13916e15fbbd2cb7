"""Predicting a window, ŷ = ȳ + α·(x − x̄) in logarithms, and learning it. Nothing is changed.

Each `...` stands for the leading axes that `splits` adds. For one subject there are none.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamdido.regression.history import Names
from streamdido.regression.interface import Reach
from streamdido.regression.kalman.constants import Constants
from streamdido.regression.kalman.filter import Drift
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
    rows: NDArray[np.intp]  # and theirs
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
    def __init__(self, constants: Constants, predictors: Names, level: float = 0.0) -> None:
        """`level` is the log of the response expected of anyone, over the typical one."""
        c = self._constants = constants
        self._drift, self._variables = Drift(constants), 2 + len(predictors)
        self._assumed = AssumedSlopes(
            alpha=np.array([level, *(c.prior.get(name, 0.0) for name in predictors)]),
            sd=c.prior_sd,
            between=np.array([0.0, *[c.slope_sd**2] * len(predictors)]),
        )
        self._change_sds = np.array([0.0, *(c.change_sd.get(name, 0.0) for name in predictors)])
        self.nothing_pooled = PooledEvidence.none(len(c.fast_drifts), self._variables)
        self._alone = Prior(self._assumed, self.nothing_pooled)

    def prior(self, others: PooledEvidence) -> Prior:
        return Prior(self._assumed, others) if others.votes.any() else self._alone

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

    def aged(self, held: Subject, time: float) -> Subject:
        """As `predict` and `learn` take them: at the time of the window."""
        return Subject(self._drift.forecast(held.barycenters, time), *held[1:])

    def predict(self, held: Subject, prior: Prior, window: LogWindow, typical: float) -> Forecast:
        barycenters = held.barycenters
        deviations = barycenters.deviations(window.logs, window.present)[..., 1:].round(_DIGITS)
        fit = prior.given(held.own)
        variance = barycenters.variance + np.asarray(held.noise)[..., None]
        half_width = fit.half_width(
            variance + self._of_change(deviations) + fit.variance(deviations)
        )

        columns = window.rows - 1
        moves = fit.mixed(fit.alpha * deviations)
        log_level = fit.mixed(barycenters.response[..., None]) + moves[..., :1]
        level = (typical * np.exp(log_level)).round(_DIGITS - math.ceil(math.log10(typical)))
        start = level * self._response_shape(held.shapes, prior, window.grid)
        moves, power = moves.take(columns, -1), self._constants.spread_slope
        logs = moves[..., None].repeat(start.shape[-1], axis=-1)
        if power is not None and held.shapes.counts.any():
            widening = held.shapes.widening(window.shapes, window.has_spread)
            logs[..., 1:] += power * widening.take(window.rows, -1)[..., None]
        steps = start[..., None, :] * _shares(logs)
        if power is None:
            reshaping = held.shapes.deviations(window.shapes, window.has_spread, window.grid)
            mean = level * np.exp(moves.sum(axis=-1, keepdims=True))
            slopes = fit.mixed(fit.alpha)[..., columns] * mean
            steps += slopes[..., None] * reshaping[..., window.rows, :]
        return Forecast(start, steps, fit.mixed(deviations).take(columns, -1), half_width)

    def learn(self, held: Subject, window: LogWindow, reach: Reach, is_first: Mask) -> Subject:
        """A window with a response. The subject's `pooled` is left as it was."""
        sums, log_likelihood, missed = self._weigh(held, window)

        def including(evidence: Evidence) -> Evidence:
            if reach > Reach.LEVEL:
                evidence = evidence._replace(sums=evidence.sums + sums)
            # A first error is the subject's level, and says nothing of how they drift.
            return evidence.after_error(log_likelihood, missed, counts=~is_first)

        shapes = held.shapes
        if window.has_spread[0]:
            shapes = shapes.including(window.shapes, window.has_spread, window.grid)
        own, shared = including(held.own), held.shared
        if reach == Reach.EVERYONE:  # the two are one until a window is kept from the others
            shared = own if shared is held.own else including(shared)
        barycenters = held.barycenters.measured(window.noise, is_first)
        barycenters = barycenters.paired(window.logs, window.present)
        return Subject(barycenters, shapes, window.noise, own, shared, held.pooled)

    def pair(self, held: Subject, window: LogWindow) -> Subject:
        """A window without a response may have what the last one with a response lacked."""
        return held._replace(barycenters=held.barycenters.paired(window.logs, window.present))

    def pooled(self, held: Subject) -> PooledEvidence:
        return PooledEvidence.of(held.shared, self._assumed, held.shapes.relative_sd)

    def _weigh(self, held: Subject, window: LogWindow) -> tuple[Array, Array, Mask]:
        """A window's share of Σ and C, each regime's likelihood, and whether the bar missed it.

        The prediction that is judged here leaves the other subjects out, so that nothing of one
        subject's can reach another but through the pool.
        """
        barycenters = held.barycenters
        deviations = barycenters.deviations(window.logs, window.present)
        fit, inputs = self._alone.given(held.own), deviations[..., 1:]
        noise = barycenters.variance + window.noise + self._of_change(inputs)
        variance = noise + fit.variance(inputs)
        errors = deviations[..., 0] - np.vecdot(fit.alpha, inputs)
        excess = DEGREES + errors * errors / variance
        products = deviations[..., None] * deviations[..., None, :]
        if window.has_spread[0]:
            reshaping = held.shapes.deviations(window.shapes, window.has_spread, window.grid)
            products += (reshaping @ reshaping.mT)[..., None, :, :]
        weight = np.minimum((DEGREES + 1) / excess, 1) / noise
        log_likelihood = -0.5 * (np.log(variance) + (DEGREES + 1) * np.log(excess / DEGREES))
        missed = np.abs(np.vecdot(fit.weights, errors)) > fit.half_width(variance)
        return weight[..., None, None] * products, log_likelihood, missed

    def _of_change(self, deviations: Array) -> Array:
        """The variance that comes with a change of the inputs."""
        variance: Array = np.square(deviations * self._change_sds).max(axis=-1)
        return variance

    def _response_shape(self, shapes: Shapes, prior: Prior, grid: int) -> Array:
        """The subject's own, or else a Gaussian with the others' relative spread."""
        own, has_own = lift(shapes.points[..., 0, :], grid), shapes.counts[..., :1] > 0
        return np.where(has_own, own, lift(prior.shape, grid))


def _shares(logs: Array) -> Array:
    """Changes of (predictors, coordinates) in logarithms, as relative changes that add up too."""
    total = logs.sum(axis=-2, keepdims=True) + 1e-300  # so that it is never 0
    shares: Array = logs * (np.expm1(total) / total)
    return shares
