"""The paper's estimator as a pipeline's model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import msgspec

from streamdido.regression.dido import DIDORegressor
from streamdido.regression.explanation import Explanation
from streamdido.regression.history import History, HistoryState, Names
from streamdido.regression.inputs import Features
from streamdido.regression.interface import NOTHING_LEARNED, NotReady, Reach
from streamdido.wasserstein.distributions import Distribution


class PooledModel(DIDORegressor):
    """One fit for all subjects, withheld while it warms up."""

    can_unlearn = has_error_bars = False

    def __init__(
        self,
        l1: float,
        l2: float,
        half_life: float | None,
        windows_needed: Callable[[int], int],
        min_predictors: int,
    ) -> None:
        super().__init__(l1, l2, half_life)
        self.windows_needed, self.min_predictors = windows_needed, min_predictors

    @property
    def has_learned(self) -> bool:
        return bool(self._history.steps)

    def explain(self, x: Features, subject: str, t: float) -> Explanation | NotReady:
        if not self.has_learned:
            return NOTHING_LEARNED
        learned: Names = tuple(x)
        seen, needed = self._history.windows(learned), self.windows_needed(len(x))
        if seen < needed:
            # A predictor that has only just appeared must not silence a well-learned model.
            learned = self._history.learned_subset(learned, 2 * needed)
        if len(learned) < self.min_predictors:
            return NotReady(f"{int(seen)} of {needed} windows learned with these signals")
        return self.explain_one({name: x[name] for name in learned}) or NOTHING_LEARNED

    def learn(
        self, x: Features, y: Distribution | None, subject: str, t: float, reach: Reach
    ) -> None:
        if y is not None and reach == Reach.EVERYONE:
            self.learn_one(x, y)

    def is_waiting(self, subject: str) -> bool:
        return False

    def forget(self, subject: str) -> None:
        """Nothing is held of any subject."""

    def state(self) -> StoredPooled:
        return StoredPooled(self._history.to_state())

    def subject_states(self) -> dict[str, Any]:
        return {}

    def subject_state(self, subject: str) -> None:
        return None

    def restore(self, state: Any, subject_states: Mapping[str, Any]) -> None:
        self._history.restore(msgspec.convert(state, StoredPooled).history)

    def rewind(self, subject: str, subject_state: Any) -> None:
        """Nothing is held of any subject."""

    def absorb(self, state: Any) -> None:
        later = History(self.half_life)
        later.restore(msgspec.convert(state, StoredPooled).history)
        self._history = self._history.followed_by(later)


class StoredPooled(msgspec.Struct, forbid_unknown_fields=True):
    history: HistoryState
