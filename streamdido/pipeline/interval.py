"""A 90% interval for the mean CO, for the models that have none of their own.

It is adaptive conformal inference (Gibbs and Candès 2021).
An error's score is |log(observed / predicted)| over the error usual at that age of the last CO.
The interval is a quantile of recent scores, at a level that rises after misses and falls after
hits. A fresh continuous CO, any other CO and none at all keep their own scores, so that beds with a
continuous monitor do not narrow the intervals of those without.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import msgspec

from streamdido.regression.explanation import ErrorBar

COVERAGE = 0.9
# Relative SDs: of a bolus measurement, of a continuous one, and of a patient's CO in the long run.
_BOLUS_ERROR, _CONTINUOUS_ERROR, _DRIFT = 0.08, 0.02, 0.25
_DRIFT_SECONDS = 4 * 3600.0
_FRESH_SECONDS = 900.0
_KEPT_SCORES = 200
_LEARNING_RATE = 0.01
# Nine scores are the fewest that fix a 90% quantile. These stand in until real ones outnumber them.
FEWEST_ERRORS = 9
_PRIOR_SCORES = [NormalDist().inv_cdf(0.5 + k / 20) for k in range(1, FEWEST_ERRORS + 1)]


class ConformalScores(msgspec.Struct, forbid_unknown_fields=True):
    recent: list[float] = []
    level: float = COVERAGE

    def quantile(self) -> float:
        scores = sorted((_PRIOR_SCORES + self.recent)[-_KEPT_SCORES:])
        position = min(self.level * (len(scores) + 1), len(scores)) - 1
        below, above = scores[math.floor(position)], scores[math.ceil(position)]
        return below + (above - below) * (position % 1)


class Intervals(msgspec.Struct, forbid_unknown_fields=True):
    fresh: ConformalScores = msgspec.field(default_factory=ConformalScores)
    aged: ConformalScores = msgspec.field(default_factory=ConformalScores)
    uncalibrated: ConformalScores = msgspec.field(default_factory=ConformalScores)

    @property
    def errors_seen(self) -> int:
        return len(self.fresh.recent) + len(self.aged.recent) + len(self.uncalibrated.recent)

    def error_bar(self, age: float | None, bolus: bool) -> ErrorBar:
        return ErrorBar(self.half_width(age, bolus), len(self._scores(age, bolus).recent))

    def half_width(self, age: float | None, bolus: bool) -> float:
        """In log CO, for a last CO of that age in seconds; None if there was none."""
        scores, usual = self._scores(age, bolus), _usual_error(age, bolus)
        width = scores.quantile() * usual
        # Ageing never narrows it. Where the two disagree, real scores overrule the prior ones.
        if len(self.fresh.recent) < FEWEST_ERRORS:
            return min(width, self.aged.quantile() * usual) if scores is self.fresh else width
        floor = self.fresh.quantile() * _usual_error(_FRESH_SECONDS, bolus=False)
        return width if scores is self.fresh else max(width, floor)

    def learn(self, predicted: float, observed: float, age: float | None, bolus: bool) -> None:
        error = abs(math.log(observed / predicted))
        missed = error > self.half_width(age, bolus)
        scores = self._scores(age, bolus)
        scores.level = min(0.995, max(0.5, scores.level + _LEARNING_RATE * (missed - 1 + COVERAGE)))
        scores.recent.append(error / _usual_error(age, bolus))
        del scores.recent[:-_KEPT_SCORES]

    def _scores(self, age: float | None, bolus: bool) -> ConformalScores:
        if age is None:
            return self.uncalibrated
        return self.fresh if age <= _FRESH_SECONDS and not bolus else self.aged


def _usual_error(age: float | None, bolus: bool) -> float:
    drifted = 1.0 if age is None else age / (age + _DRIFT_SECONDS)
    measurement = _BOLUS_ERROR if bolus or age is None else _CONTINUOUS_ERROR
    return math.sqrt(measurement**2 + _DRIFT**2 * drifted)
