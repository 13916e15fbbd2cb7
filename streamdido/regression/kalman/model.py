"""The model's subjects, and the pool of their evidence."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import msgspec
import numpy as np

from streamdido.errors import InputError
from streamdido.regression.checks import not_positive
from streamdido.regression.explanation import ErrorBar, Explanation
from streamdido.regression.history import Names, ordered
from streamdido.regression.inputs import Features, read_points
from streamdido.regression.interface import NOTHING_LEARNED, NotReady, Reach, SplitAnswer, Trial
from streamdido.regression.kalman import splits
from streamdido.regression.kalman.constants import Constants
from streamdido.regression.kalman.pooling import PooledEvidence, Prior
from streamdido.regression.kalman.step import KalmanStep, LogWindow
from streamdido.regression.kalman.subject import StoredPooledEvidence, StoredSubject, Subject, pad
from streamdido.wasserstein.coordinates import project
from streamdido.wasserstein.distributions import Distribution

_RESPONSE, _CONSTANT, _FIRST_PREDICTOR = range(3)  # rows


class StoredPopulation(msgspec.Struct, forbid_unknown_fields=True):
    names: list[str]
    typical: list[float | None]  # of the response, then of each predictor
    grid: int
    pool: StoredPooledEvidence


class KalmanModel:
    can_unlearn = has_error_bars = True

    def __init__(self, constants: Constants) -> None:
        self._constants, self._grid = constants, 0
        self._rows: dict[Hashable, int] = {}
        self._typical: list[float | None] = [constants.typical_response, None]
        self._subjects: dict[Hashable, Subject] = {}
        self._step = KalmanStep(constants, ())
        self._pool = self._step.nothing_pooled
        self._latest: tuple[tuple[bytes, ...], Prior] | None = None
        for name in ordered({*constants.prior, *constants.typical}):
            self._add_predictor(name)

    @property
    def coefficients(self) -> dict[Hashable, float]:
        alpha = self._step.prior(self._pool).alpha.tolist()
        return {name: alpha[row - 1] for name, row in self._rows.items()}

    @property
    def has_learned(self) -> bool:
        return bool(self._pool.votes.any())

    def last_time(self, subject: Hashable) -> float | None:
        held = self._subjects.get(subject)
        return float(held.barycenters.time) if held else None

    def explain(self, x: Features, subject: Hashable, t: float) -> Explanation | NotReady:
        window = self._read(x, None, t)
        if subject not in self._subjects and not self.has_learned:
            return NOTHING_LEARNED
        held = self._subjects.get(subject) or self._step.new_subject(window)
        prior = self._prior_from(self._pool.minus(held.pooled))
        forecast = self._step.predict(held, prior, window, self._typical[_RESPONSE] or 1.0)
        bar = ErrorBar(float(forecast.half_width), int(held.own.errors + prior.others.errors))
        return Explanation.relative(
            window.names, forecast.start, forecast.steps, forecast.log_changes, bar
        )

    def learn(
        self, x: Features, y: Distribution | None, subject: Hashable, t: float, reach: Reach
    ) -> None:
        window = self._read(x, y, t, adopts=True)
        step, held = self._step, self._subjects.get(subject)
        if y is not None:
            is_first = np.array(held is None)
            learned = step.learn(held or step.new_subject(window), window, reach, is_first)
            if reach == Reach.EVERYONE:
                learned = learned._replace(pooled=step.pooled(learned))
            self._replace(subject, learned)
        elif held:
            self._subjects[subject] = step.pair(held, window)

    def try_splits(self, trials: Sequence[Trial]) -> Iterator[tuple[int, int, SplitAnswer]]:
        stays = [
            [self._read(x, y, t, adopts=True) for x, y, t in trial.windows] for trial in trials
        ]
        step = self._step
        terms = [splits.pooled(step, s, t.shown) for s, t in zip(stays, trials, strict=True)]
        pool = reduce(PooledEvidence.plus, terms, self._pool)
        for trial, windows, own in zip(trials, stays, terms, strict=True):
            prior = step.prior(pool.minus(own))
            states = splits.follow(step, windows, trial.shown)
            for at, (window, held) in enumerate(zip(windows, states, strict=False)):
                if asked := np.flatnonzero(trial.asked[at]).tolist():
                    forecast = step.predict(held, prior, window, self._typical[_RESPONSE] or 1.0)
                    points = forecast.start + forecast.steps.sum(axis=-2)
                    ratios = np.exp(forecast.log_changes).tolist()
                    for split in asked:
                        named = dict(zip(window.names, ratios[split], strict=True))
                        end, start = project(points[split])[0], project(forecast.start[split])[0]
                        yield trial.first + at, split, SplitAnswer(end, start, named)

    def is_waiting(self, subject: Hashable) -> bool:
        held = self._subjects.get(subject)
        return bool(held and held.barycenters.pending.any())

    def forget(self, subject: Hashable) -> None:
        self._subjects.pop(subject, None)

    def state(self) -> StoredPopulation:
        typical = [self._typical[_RESPONSE], *self._typical[_FIRST_PREDICTOR:]]
        names = [str(name) for name in self._rows]
        return StoredPopulation(names, typical, self._grid, StoredPooledEvidence.of(self._pool))

    def subject_state(self, subject: Hashable) -> StoredSubject | None:
        held = self._subjects.get(subject)
        return StoredSubject.of(held) if held else None

    def restore(self, state: Any, subject_states: Mapping[str, Any]) -> None:
        stored = self._own_kind(state)
        self._typical[_RESPONSE], *self._typical[_FIRST_PREDICTOR:] = stored.typical
        self._grid, self._pool = stored.grid, stored.pool.opened()
        self._subjects = {subject: _opened(held) for subject, held in subject_states.items()}

    def rewind(self, subject: Hashable, subject_state: Any) -> None:
        self._replace(subject, _opened(subject_state) if subject_state else None)

    def absorb(self, state: Any) -> None:
        stored = self._own_kind(state)
        if stored.typical != self.state().typical:
            raise InputError(
                "the models took different values for typical ones; list every predictor in "
                "model.typical, and learn them again"
            )
        self._pool = self._pool.plus(stored.pool.opened())

    def _replace(self, subject: Hashable, new: Subject | None) -> None:
        """With their evidence in the pool."""
        if old := self._subjects.pop(subject, None):
            self._pool = self._pool.minus(old.pooled)
        if new:
            self._subjects[subject], self._pool = new, self._pool.plus(new.pooled)

    def _prior_from(self, others: PooledEvidence) -> Prior:
        """While one subject is followed alone, the others do not change."""
        fingerprint = others.fingerprint()
        if self._latest is None or self._latest[0] != fingerprint:
            self._latest = fingerprint, self._step.prior(others)
        return self._latest[1]

    def _add_predictor(self, name: Hashable) -> None:
        self._rows[name] = len(self._typical)
        self._typical.append(self._constants.typical.get(name))
        self._pool = self._pool._replace(sums=pad(self._pool.sums, 0, 1))
        self._subjects = {key: held.with_new_variable() for key, held in self._subjects.items()}
        self._step = KalmanStep(self._constants, tuple(self._rows))

    def _read(
        self, x: Features, y: Distribution | None, t: float, *, adopts: bool = False
    ) -> LogWindow:
        """Unless it `adopts` them, predictors that were never learned are left out."""
        names, points, grid = read_points(x, self._grid, y, counts_any_mean=True)
        means = points[:, 0].tolist()
        if min(means, default=1) <= 0:
            raise not_positive(names, means)
        if adopts:
            self._adopt(names, means, grid)
        size, places = len(self._typical), self._places(names)
        logs, present, has_spread = np.zeros((3, size))
        logs[_CONSTANT] = present[_CONSTANT] = 1
        shapes = np.zeros((size, points.shape[1]))
        for row, mean, point in zip(places, means, points, strict=False):
            if row is not None and (typical := self._typical[row]):
                logs[row], present[row] = math.log(mean) - math.log(typical), 1
                if not math.isnan(point[-1]):
                    shapes[row], has_spread[row] = point / mean, 1
        used = {name: row for name, row in zip(names, places, strict=False) if row and present[row]}
        c = self._constants
        return LogWindow(
            time=t,
            names=tuple(used),
            rows=list(used.values()),
            logs=logs,
            present=present,
            shapes=shapes,
            has_spread=has_spread,
            grid=grid,
            noise=(c.monitor_error if y and y.sigma > 0 else c.reading_error) ** 2,
        )

    def _adopt(self, names: Names, means: list[float], grid: int) -> None:
        """Make room for new predictors, and take a variable's first value for its typical one."""
        self._grid = grid
        for name in names:
            if name not in self._rows:
                self._add_predictor(name)
        for row, mean in zip(self._places(names), means, strict=False):
            if row is not None and self._typical[row] is None:
                self._typical[row] = mean

    def _places(self, names: Names) -> list[int | None]:
        """The rows of those predictors, and then of the response, as `read_points` orders them."""
        return [*map(self._rows.get, names), _RESPONSE]

    def _own_kind(self, state: Any) -> StoredPopulation:
        stored = msgspec.convert(state, StoredPopulation)
        if stored.names != list(self._rows):
            raise InputError(f"the model was learned with other predictors: {stored.names}")
        return stored


def _opened(state: Any) -> Subject:
    return msgspec.convert(state, StoredSubject).opened()
