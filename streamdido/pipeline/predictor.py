"""The predict-then-learn step that replay, evaluation and the live service share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import msgspec

from streamdido.pipeline.interval import Intervals
from streamdido.pipeline.record import Prediction, Status
from streamdido.pipeline.settings import Pipeline, PooledSettings, window_rules
from streamdido.regression.dido import DIDORegressor
from streamdido.regression.explanation import Explanation
from streamdido.regression.history import HistoryState, Names
from streamdido.regression.personal import Anchor, PersonalDIDORegressor
from streamdido.signals.catalogue import RESPONSE
from streamdido.wasserstein.coordinates import quantile_values
from streamdido.wasserstein.distributions import Distribution, Gaussian
from streamdido.windows.model import Measure, Window

_UNUSUAL_NOVELTY = 3.0
# An SD that alone would use up the 30% percentage error accepted of a CO monitor.
_MAX_RELATIVE_ERROR = 0.15


class Stay(msgspec.Struct, forbid_unknown_fields=True):
    """One patient's recording, and the last CO of it that the model was shown."""

    case: str
    simulated: bool = False
    last_co: float | None = None
    last_co_start: float = 0.0
    last_was_bolus: bool = False


class PredictorState(msgspec.Struct, forbid_unknown_fields=True):
    """What was learned across patients."""

    history: HistoryState
    intervals: Intervals
    simulated: bool
    population: Anchor | None = None


class Predictor:
    """Predicts each window from the earlier ones, or says why it cannot, and then learns it."""

    def __init__(
        self,
        pipeline: Pipeline,
        state: PredictorState | None = None,
        stay_states: Mapping[str, Any] | None = None,
    ) -> None:
        self.pipeline = pipeline
        self.rules = window_rules(pipeline)
        self.regressor = pipeline.regressor()
        self.intervals = state.intervals if state else Intervals()
        self.simulated = state.simulated if state else False
        self.explanation: Explanation | None = None  # of the latest prediction
        if state:
            self.regressor._history.restore(state.history)
            if isinstance(self.regressor, PersonalDIDORegressor) and state.population:
                self.regressor._population = state.population
        self.anchors.update(msgspec.convert(stay_states or {}, dict[str, Anchor]))

    def stay_states(self) -> dict[str, Any]:
        """What the model holds of each stay in progress, by case, for a checkpoint."""
        return dict(self.anchors)

    @property
    def anchors(self) -> dict[str, Anchor]:
        """The barycenters of the stays in progress, by case."""
        personal = isinstance(self.regressor, PersonalDIDORegressor)
        return self.regressor._anchors if personal else {}  # type: ignore[union-attr, return-value]

    @property
    def coefficients(self) -> dict[str, float]:
        alpha = self.regressor.coefficients
        return {name: alpha[name] for name in self.pipeline.model.predictors if name in alpha}

    @property
    def has_learned(self) -> bool:
        population = self._population
        return bool(self.regressor._history.steps or (population and population.responses))

    @property
    def _population(self) -> Anchor | None:
        regressor = self.regressor
        return regressor._population if isinstance(regressor, PersonalDIDORegressor) else None

    def is_waiting(self, stay: Stay) -> bool:
        """Whether the stay's last CO has yet to be paired with some predictor."""
        anchor = self.anchors.get(stay.case)
        return bool(anchor and anchor.lacks(self.pipeline.model.predictors))

    def state(self) -> PredictorState:
        history = self.regressor._history.to_state()
        return PredictorState(history, self.intervals, self.simulated, self._population)

    def run(
        self, stay: Stay, windows: Iterable[Window], calibrate_every: float = 0.0
    ) -> Iterator[Prediction]:
        """A whole stay, showing the model a CO only so many seconds after the last one."""
        for window in windows:
            yield self.step(stay, window, is_due(stay, window, calibrate_every))
        self.discharge(stay)

    def step(self, stay: Stay, window: Window, show_co: bool = True) -> Prediction:
        record = self.predict(stay, window)
        self.learn(stay, window, record.mean, show_co)
        return record

    def discharge(self, stay: Stay) -> None:
        self.anchors.pop(stay.case, None)

    def predict(self, stay: Stay, window: Window) -> Prediction:
        record = Prediction(case=stay.case, start=window.start, end=window.end)
        if co := window.measures.get(RESPONSE):
            record.observed_mean, record.observed_sd = co.mean, co.sd
        record.last_co, record.co_age = stay.last_co, _age(stay, window)
        if stay.simulated or self.simulated:
            record.flags.append("simulated")
        self.explanation = None
        x = window.distributions(self.pipeline.model.predictors)
        outcome = self._explain(stay, window, x)
        if isinstance(outcome, tuple):
            record.status, record.reason = outcome
            return record
        if outcome.novelty > _UNUSUAL_NOVELTY:
            record.flags.append("unusual_inputs")
        if doubt := self._doubt(outcome):
            record.status, record.reason = "warming_up", doubt
            return record
        self.explanation = outcome
        self._describe(record, outcome, x)
        self._bound(record, outcome.prediction.mu, stay)
        if stay.last_co is None:
            record.status = "uncalibrated"
            record.reason = "no CO of this patient yet: predicted from other patients alone"
        return record

    def learn(self, stay: Stay, window: Window, predicted: float | None, show_co: bool) -> None:
        co = window.measures.get(RESPONSE) if show_co else None
        x = window.distributions(self.pipeline.model.predictors)
        y = co.distribution if co else None
        if isinstance(self.regressor, PersonalDIDORegressor):
            self.regressor.learn_one(x, y, stay.case, window.start)
        elif y:
            self.regressor.learn_one(x, y)
        if co:
            if predicted is not None:
                self.intervals.learn(predicted, co.mean, _age(stay, window), stay.last_was_bolus)
            self.simulated |= stay.simulated
            note_co(stay, window, co)

    def calibrate(self, stay: Stay, window: Window, show_co: bool) -> None:
        """Like `learn`, but nothing changes for other patients. A pooled model ignores it."""
        if isinstance(self.regressor, PersonalDIDORegressor):
            co = window.measures.get(RESPONSE) if show_co else None
            x, y = window.distributions(self.pipeline.model.predictors), co and co.distribution
            self.regressor._learn(x, y, stay.case, window.start, teaches_others=False)
            if co:
                note_co(stay, window, co)

    def _explain(
        self, stay: Stay, window: Window, x: dict[str, Distribution]
    ) -> Explanation | tuple[Status, str]:
        model, regressor = self.pipeline.model, self.regressor
        fewest = min(model.min_predictors, len(model.predictors))
        if len(x) < fewest:
            missing = ", ".join(dict.fromkeys(self._lacking(window)))
            return "no_signal", f"too few predictors ({len(x)} of {fewest} needed): no {missing}"
        history = regressor._history
        if isinstance(regressor, DIDORegressor) and isinstance(model, PooledSettings):
            learned: Names = tuple(x)
            seen, needed = history.windows(learned), model.windows_needed(len(x))
            if seen < needed:
                # A predictor that has only just appeared must not silence a well-learned model.
                learned = history.learned_subset(learned, 2 * needed)
            if len(learned) < fewest and history.steps:
                return "warming_up", f"{int(seen)} of {needed} windows learned with these signals"
            explanation = regressor.explain_one({n: d for n, d in x.items() if n in learned})
        elif isinstance(regressor, PersonalDIDORegressor):
            explanation = regressor.explain_one(x, stay.case)
        return explanation or ("warming_up", "no CO measurement has been learned yet")

    def _lacking(self, window: Window) -> Iterator[str]:
        """The absent predictors; for a derived one, the signals that it lacks."""
        for name in self.pipeline.model.predictors:
            if name not in window.measures:
                operands = self.rules.derived[name].operands if name in self.rules.derived else ()
                yield from [one for one in operands if one not in window.measures] or [name]

    def _doubt(self, explanation: Explanation) -> str | None:
        """Why a prediction should be withheld, if it should."""
        if explanation._extrapolation_error > _MAX_RELATIVE_ERROR * abs(explanation.prediction.mu):
            return "the inputs are too far from anything learned"
        co = self.rules.signals[RESPONSE]
        if not co.low <= explanation.prediction.mu <= co.high:
            return f"the model's answer is outside {co.low:g} to {co.high:g} {co.unit}"
        return None

    def _describe(
        self, record: Prediction, explanation: Explanation, x: dict[str, Distribution]
    ) -> None:
        prediction, moves = explanation.prediction, explanation.contributions
        spread_known = not math.isnan(prediction.sigma)
        if not spread_known:
            relative_sd = self.pipeline.model.prior_relative_sd
            prediction = Gaussian(prediction.mu, prediction.mu * relative_sd)
            record.flags.append("sd_from_prior")
        if explanation.clipped:
            record.flags.append("quantiles_projected" if self.rules.grid else "sd_clipped")
        if len(moves) < len(x):
            record.flags.append("unlearned_predictors")
        record.mean, record.sd = prediction.mu, prediction.sigma
        record.predictors = [name for name in x if name in moves]
        record.contributions = {
            name: {"mean": moves[name].mean, "sd": moves[name].sd if spread_known else 0.0}
            for name in record.predictors
        }
        if self.rules.grid:
            record.quantiles = quantile_values(prediction, self.rules.grid).tolist()

    def _bound(self, record: Prediction, mean: float, stay: Stay) -> None:
        if self.intervals.errors_seen < self.pipeline.interval.min_errors:
            return
        ratio = math.exp(self.intervals.half_width(record.co_age, stay.last_was_bolus))
        record.lower, record.upper = mean / ratio, mean * ratio
        if self.intervals.rests_on_prior(record.co_age, stay.last_was_bolus):
            record.flags.append("interval_from_prior")


def is_due(stay: Stay, window: Window, calibrate_every: float) -> bool:
    age = _age(stay, window)
    return age is None or age >= calibrate_every


def note_co(stay: Stay, window: Window, co: Measure) -> None:
    stay.last_co, stay.last_co_start, stay.last_was_bolus = co.mean, window.start, co.sd is None


def _age(stay: Stay, window: Window) -> float | None:
    return None if stay.last_co is None else window.start - stay.last_co_start
