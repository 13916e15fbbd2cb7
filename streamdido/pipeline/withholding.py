"""When a number is withheld or flagged, and whom a doubtful window may teach."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from streamdido.pipeline.faults import Findings
from streamdido.pipeline.memory import StayMemory
from streamdido.pipeline.record import Prediction, Status
from streamdido.pipeline.settings import Pipeline
from streamdido.regression.explanation import Explanation
from streamdido.regression.interface import Reach, SplitAnswer
from streamdido.signals.catalogue import RESPONSE
from streamdido.times import HOUR
from streamdido.windows.model import Rules, Window

_UNUSUAL_NOVELTY = 3.0
# An SD that alone would use up the 30% percentage error accepted of a CO monitor.
_MAX_RELATIVE_ERROR = 0.15
# The change may be real, so it still teaches the patient's own slopes.
_DOUBTS = frozenset(
    {
        "heart_rate_jump",
        "ringing_line",
        "narrow_pulse",
        "old_co",
        "surprising_co",
        "after_surprising_co",
    }
)


class Objection(NamedTuple):
    status: Status
    reason: str


class Guard:
    """The rules, in the order in which a prediction meets them."""

    def __init__(self, pipeline: Pipeline, rules: Rules) -> None:
        self._model, self._limits, self._rules = pipeline.model, pipeline.limits, rules
        enabled = pipeline.limits.enabled
        self.is_strict = pipeline.model.calibrates if enabled is None else enabled

    def examine(self, stay: StayMemory, window: Window) -> Findings:
        """To be called once for each window of a stay, in order."""
        return stay.watch.examine(window, self._limits) if self.is_strict else Findings()

    def check_inputs(self, window: Window, present: int, findings: Findings) -> Objection | None:
        """Why the model is not even asked."""
        if present < self._model.fewest_predictors:
            missing = ", ".join(dict.fromkeys(self._lacking(window)))
            counts = f"{present} of {self._model.fewest_predictors} needed"
            return Objection("no_signal", f"too few predictors ({counts}): no {missing}")
        return Objection("unreliable", findings.fault) if findings.fault else None

    def check_answer(
        self, explanation: Explanation | SplitAnswer, *, is_calibrated: bool
    ) -> Objection | None:
        """Why the model's answer is not shown."""
        mean, co = explanation.prediction.mu, self._rules.signals[RESPONSE]
        for name, ratio in explanation.ratios.items() if self.is_strict else ():
            limit = self._limits.input_ratios.get(str(name), self._limits.input_ratio)
            if not 1 / limit <= ratio <= limit:
                known = "this patient's calibration" if is_calibrated else "other patients"
                reason = f"the inputs are too far from {known}: {name} is {ratio:.2g} times as high"
                return Objection("unreliable", reason)
        if explanation.extrapolation_error > _MAX_RELATIVE_ERROR * abs(mean):
            return Objection("warming_up", "the inputs are too far from anything learned")
        if not co.low <= mean <= co.high:
            reason = f"the model's answer is outside {co.low:g} to {co.high:g} {co.unit}"
            return Objection("warming_up", reason)
        return None

    def check_calibration(self, age: float | None) -> Objection | None:
        """Why a number is shown, but not as `ok`."""
        if age is None:
            reason = "no CO of this patient yet: predicted from other patients alone"
            return Objection("uncalibrated", reason)
        if self.is_strict and age >= self._limits.stale_hours * HOUR:
            return Objection("stale", f"the last CO is {age / HOUR:.0f} hours old")
        return None

    def flags(self, stay: StayMemory, age: float | None, findings: Findings) -> Iterator[str]:
        for flag, since in findings.changes.items():
            if age is None or stay.last_co_start < since:  # a later CO has taken the change in
                yield flag
        old_hours = min(self._limits.old_hours, self._limits.stale_hours)
        if self.is_strict and age is not None and age >= old_hours * HOUR:
            yield "old_co"
        if stay.last_was_surprising:
            yield "after_surprising_co"

    def is_unusual(self, explanation: Explanation) -> bool:
        return explanation.novelty > _UNUSUAL_NOVELTY

    def is_surprising(self, co: float, expected: Prediction) -> bool:
        if not (self.is_strict and expected.mean and expected.upper):
            return False
        half_width = math.log(expected.upper / expected.mean)
        return abs(math.log(co / expected.mean)) > self._limits.surprising_co * half_width

    def reach(self, record: Prediction) -> Reach:
        if record.status == "unreliable":
            return Reach.LEVEL
        is_trusted = self._model.learns_from_flagged or _DOUBTS.isdisjoint(record.flags)
        return Reach.EVERYONE if is_trusted else Reach.SUBJECT

    def _lacking(self, window: Window) -> Iterator[str]:
        """The absent predictors; for a derived one, the signals that it lacks."""
        derived = self._rules.derived
        for name in self._model.predictors:
            if name not in window.measures:
                operands = derived[name].operands if name in derived else ()
                yield from [one for one in operands if one not in window.measures] or [name]
            elif self._model.calibrates and window.measures[name].mean <= 0:
                yield f"positive {name}"
