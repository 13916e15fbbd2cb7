"""The model itself: ŷ = ȳ + α·(x − x̄) in logarithms, with α from each subject's Σ and C."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamdido.errors import InputError
from streamdido.regression.checks import not_positive
from streamdido.regression.explanation import ErrorBar, Explanation
from streamdido.regression.history import Names, ordered
from streamdido.regression.inputs import Features, read_points
from streamdido.regression.interface import NOTHING_LEARNED, NotReady, Reach
from streamdido.regression.kalman.constants import Constants
from streamdido.regression.kalman.filter import Barycenters, Drift
from streamdido.regression.kalman.pooling import Evidence, Lesson, Prior
from streamdido.regression.kalman.subject import Shapes, StoredLesson, StoredSubject, Subject, pad
from streamdido.wasserstein.coordinates import lift
from streamdido.wasserstein.distributions import Array, Distribution

# Errors are taken to follow Student's t with this many degrees of freedom, so outliers count less.
_DEGREES = 5.0
_FIRST_PREDICTOR = 2  # after the response and the constant


class StoredPopulation(msgspec.Struct, forbid_unknown_fields=True):
    names: list[str]
    typical: list[float | None]  # of the response, then of each predictor
    grid: int
    pool: StoredLesson


class _Window(NamedTuple):
    """One row for each variable. To first order, the log of (μ, σ) is (log μ, σ / μ)."""

    names: Names
    rows: list[int]  # of those predictors
    logs: Array  # of the mean over the typical one
    present: Array
    shapes: Array  # the point over its mean
    has_spread: Array
    grid: int


class KalmanModel:
    can_unlearn = has_error_bars = True
    _latest: Prior

    def __init__(self, constants: Constants) -> None:
        self._constants, self._drift, self._grid = constants, Drift(constants), 0
        self._regimes = len(constants.fast_drifts)
        self._rows: dict[Hashable, int] = {}
        # Where none is given, a variable's first value stands for the typical one.
        self._typical: list[float | None] = [constants.typical_response, None]
        self._subjects: dict[Hashable, Subject] = {}
        self._pool = Lesson.none(self._regimes, _FIRST_PREDICTOR)
        self._assume()
        for name in ordered({*constants.prior, *constants.typical}):
            self._add_predictor(name)

    @property
    def coefficients(self) -> dict[Hashable, float]:
        alpha = self._prior_from(self._pool).alpha.tolist()
        return {name: alpha[row - 1] for name, row in self._rows.items()}

    @property
    def has_learned(self) -> bool:
        return self._pool.subjects > 0

    def last_time(self, subject: Hashable) -> float | None:
        held = self._subjects.get(subject)
        return held.barycenters.time if held else None

    def explain(self, x: Features, subject: Hashable, t: float) -> Explanation | NotReady:
        window = self._read(x, None)
        if subject not in self._subjects and not self.has_learned:
            return NOTHING_LEARNED
        held = self._subjects.get(subject) or self._new_subject(t)
        prior = self._prior_from(self._pool.minus(held.lesson))
        barycenters = self._drift.forecast(held.barycenters, t)
        # Rounding lets inputs that equal a first measurement's give back exactly its response.
        deviations = barycenters.deviations(window.logs, window.present)[:, 1:].round(13)
        fit = prior.fit(held.own, deviations, barycenters.variance + held.noise)

        columns = [row - 1 for row in window.rows]
        moves = fit.weights @ fit.moves
        log_level = fit.weights @ barycenters.known[:, :, 0].sum(axis=1) + moves[0]
        level = float(f"{(self._typical[0] or 1.0) * math.exp(log_level):.13g}")
        moves = moves[columns]
        total = float(moves.sum())
        # The logs add up; in the response's own unit each gets its share of the whole change.
        changes = moves * (level * (math.expm1(total) / total if total else 1.0))

        shapes = held.shapes
        shape = shapes.points[0] if shapes.counts[0] else np.array([1, prior.others.relative_sd])
        shape = lift(shape, window.grid)
        reshaping = shapes.deviations(window.shapes, window.has_spread, window.grid)[window.rows]
        slopes = (fit.weights @ fit.alpha)[columns] * (level * math.exp(total))
        return Explanation.relative(
            window.names,
            start=level * shape,
            steps=changes[:, None] * shape + slopes[:, None] * reshaping,
            log_changes=(fit.weights @ deviations)[columns],
            error_bar=ErrorBar(fit.half_width, held.own.errors + prior.others.errors),
        )

    def learn(
        self, x: Features, y: Distribution | None, subject: Hashable, t: float, reach: Reach
    ) -> None:
        window = self._read(x, y, adopts=True)
        held = self._subjects.get(subject)
        if y is not None:
            c = self._constants
            noise = (c.monitor_error if y.sigma > 0 else c.reading_error) ** 2
            self._replace(subject, self._measured(held, window, t, noise, reach))
        elif held:
            paired = held.barycenters.paired(window.logs, window.present)
            self._subjects[subject] = held._replace(barycenters=paired)

    def is_waiting(self, subject: Hashable) -> bool:
        held = self._subjects.get(subject)
        return bool(held and held.barycenters.pending.any())

    def forget(self, subject: Hashable) -> None:
        self._subjects.pop(subject, None)

    def state(self) -> StoredPopulation:
        typical = [self._typical[0], *self._typical[_FIRST_PREDICTOR:]]
        names = [str(name) for name in self._rows]
        return StoredPopulation(names, typical, self._grid, StoredLesson.of(self._pool))

    def subject_states(self) -> dict[str, Any]:
        return {str(subject): self.subject_state(subject) for subject in self._subjects}

    def subject_state(self, subject: Hashable) -> StoredSubject | None:
        held = self._subjects.get(subject)
        return StoredSubject.of(held) if held else None

    def restore(self, state: Any, subject_states: Mapping[str, Any]) -> None:
        stored = self._own_kind(state)
        self._typical[0], *self._typical[_FIRST_PREDICTOR:] = stored.typical
        self._grid, self._pool = stored.grid, stored.pool.opened()
        self._subjects = {subject: _opened(held) for subject, held in subject_states.items()}

    def rewind(self, subject: Hashable, subject_state: Any) -> None:
        self._replace(subject, _opened(subject_state) if subject_state else self._new_subject(0.0))
        if not subject_state:
            self.forget(subject)

    def absorb(self, state: Any) -> None:
        stored = self._own_kind(state)
        if stored.typical != self.state().typical:
            raise InputError(
                "the models took different values for typical ones; list every predictor in "
                "model.typical, and learn them again"
            )
        self._pool = self._pool.plus(stored.pool.opened())

    def _measured(
        self, held: Subject | None, window: _Window, t: float, noise: float, reach: Reach
    ) -> Subject:
        is_first = held is None
        if held is None:
            expected = self._assumed.alpha @ window.logs[1:]
            held = self._new_subject(t, surprise=float(window.logs[0] - expected))
        barycenters = self._drift.forecast(held.barycenters, t)
        sums, log_likelihood, missed = self._weigh(held, barycenters, window, noise)

        def including(evidence: Evidence) -> Evidence:
            if reach > Reach.LEVEL:
                evidence = evidence._replace(sums=evidence.sums + sums)
            # A first error is the subject's level, and says nothing of how they drift.
            return evidence if is_first else evidence.after_error(log_likelihood, missed=missed)

        shapes, shared, lesson = held.shapes, held.shared, held.lesson
        if window.has_spread[0]:
            shapes = shapes.including(window.shapes, window.has_spread, window.grid)
        if reach == Reach.EVERYONE:
            shared = including(shared)
            lesson = Lesson.of(shared, self._between, shapes.relative_sd)
        barycenters = barycenters.measured(noise, is_first=is_first)
        barycenters = barycenters.paired(window.logs, window.present)
        return Subject(barycenters, shapes, noise, including(held.own), shared, lesson)

    def _weigh(
        self, held: Subject, barycenters: Barycenters, window: _Window, noise: float
    ) -> tuple[Array, Array, bool]:
        """A window's share of Σ and C, each regime's likelihood, and whether the bar missed it.

        The prediction that is judged here leaves the other subjects out, so that nothing of one
        subject's can reach another but through a lesson.
        """
        deviations = barycenters.deviations(window.logs, window.present)
        variance = barycenters.variance + noise
        fit = self._assumed.fit(held.own, deviations[:, 1:], variance)
        errors = deviations[:, 0] - fit.moves.sum(axis=1)
        excess = _DEGREES + errors * errors / fit.variance
        products = deviations[:, :, None] * deviations[:, None, :]
        if window.has_spread[0]:
            reshaping = held.shapes.deviations(window.shapes, window.has_spread, window.grid)
            products += reshaping @ reshaping.T
        weight = np.minimum((_DEGREES + 1) / excess, 1) / variance
        log_likelihood = -0.5 * (np.log(fit.variance) + (_DEGREES + 1) * np.log(excess / _DEGREES))
        missed = bool(abs(fit.weights @ errors) > fit.half_width)
        return weight[:, None, None] * products, log_likelihood, missed

    def _replace(self, subject: Hashable, new: Subject) -> None:
        old = self._subjects.get(subject)
        if old is None or old.lesson is not new.lesson:
            self._pool = (self._pool.minus(old.lesson) if old else self._pool).plus(new.lesson)
        self._subjects[subject] = new

    def _new_subject(self, t: float, surprise: float = 0.0) -> Subject:
        variables = len(self._typical)
        nothing = Evidence.none(self._regimes, variables)
        return Subject(
            barycenters=self._drift.start(t, variables, surprise),
            shapes=Shapes.none(variables),
            noise=self._constants.reading_error**2,
            own=nothing,
            shared=nothing,
            lesson=self._assumed.others,
        )

    def _prior_from(self, others: Lesson) -> Prior:
        """While one subject is followed alone, the others do not change."""
        if not others.equals(self._latest.others):
            self._latest = Prior(self._alpha, self._constants.prior_sd, self._between, others)
        return self._latest

    def _assume(self) -> None:
        c = self._constants
        self._alpha = np.array([0.0, *(c.prior.get(name, 0.0) for name in self._rows)])
        self._between = np.array([0.0, *[c.slope_sd**2] * len(self._rows)])
        nobody = Lesson.none(self._regimes, len(self._typical))
        self._assumed = Prior(self._alpha, c.prior_sd, self._between, nobody)
        self._latest = self._assumed

    def _add_predictor(self, name: Hashable) -> None:
        self._rows[name] = len(self._typical)
        self._typical.append(self._constants.typical.get(name))
        self._pool = self._pool._replace(sums=pad(self._pool.sums, 0, 1))
        self._subjects = {key: held.with_new_variable() for key, held in self._subjects.items()}
        self._assume()

    def _read(self, x: Features, y: Distribution | None, *, adopts: bool = False) -> _Window:
        """Unless it `adopts` them, predictors that were never learned are left out."""
        names, points, grid = read_points(x, self._grid, y, counts_any_mean=True)
        means = points[:, 0].tolist()
        if min(means, default=1) <= 0:
            raise not_positive(names, means)
        if adopts:
            self._grid = grid
            for name in names:
                if name not in self._rows:
                    self._add_predictor(name)
        rows = [self._rows.get(name) for name in names] + ([0] if y else [])
        table = np.zeros((len(self._typical), 3 + points.shape[1]))
        table[1, :2] = 1
        for row, mean, point in zip(rows, means, points.tolist(), strict=True):
            if row is not None and (adopts or self._typical[row]):
                typical = self._typical[row] = self._typical[row] or mean
                shape = [0] * (1 + len(point))
                if not math.isnan(point[-1]):
                    shape = [1, *(coordinate / mean for coordinate in point)]
                table[row] = [math.log(mean) - math.log(typical), 1, *shape]
        logs, present, has_spread = table[:, :3].T
        used = {name: row for name, row in zip(names, rows, strict=False) if row and present[row]}
        shapes = table[:, 3:]
        return _Window(tuple(used), list(used.values()), logs, present, shapes, has_spread, grid)

    def _own_kind(self, state: Any) -> StoredPopulation:
        stored = msgspec.convert(state, StoredPopulation)
        if stored.names != list(self._rows):
            raise InputError(f"the model was learned with other predictors: {stored.names}")
        return stored


def _opened(state: Any) -> Subject:
    return msgspec.convert(state, StoredSubject).opened()
