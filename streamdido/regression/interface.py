"""What a pipeline asks of a model. Each kind of model has one class that answers it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

from streamdido.regression.explanation import Explanation
from streamdido.regression.inputs import Features
from streamdido.wasserstein.distributions import Distribution


class Reach(IntEnum):
    """How far what a window teaches may go."""

    LEVEL = 0  # the subject's own barycenters
    SUBJECT = 1  # and the subject's own slopes
    EVERYONE = 2


class NotReady(NamedTuple):
    reason: str


NOTHING_LEARNED = NotReady("no CO measurement has been learned yet")


class Model(Protocol):
    """States are plain data that JSON and MessagePack can hold."""

    # Whether `rewind` also takes back what the subject has taught the others since.
    can_unlearn: bool
    # Whether its explanations have an interval. If not, the pipeline learns one from the errors.
    has_error_bars: bool

    @property
    def coefficients(self) -> dict[Hashable, float]: ...

    @property
    def has_learned(self) -> bool: ...

    def explain(self, x: Features, subject: str, t: float) -> Explanation | NotReady: ...

    def learn(
        self, x: Features, y: Distribution | None, subject: str, t: float, reach: Reach
    ) -> None: ...

    def is_waiting(self, subject: str) -> bool:
        """Whether a window without a response would still teach something of this subject."""

    def forget(self, subject: str) -> None:
        """Drop a subject. What they taught the others stays."""

    def state(self) -> Any:
        """What was learned across subjects."""

    def subject_states(self) -> dict[str, Any]: ...

    def subject_state(self, subject: str) -> Any:
        """None for a subject of whom nothing is held."""

    def restore(self, state: Any, subject_states: Mapping[str, Any]) -> None: ...

    def rewind(self, subject: str, subject_state: Any) -> None:
        """Put a subject back to an earlier `subject_state`."""

    def absorb(self, state: Any) -> None:
        """Add what a model with the same settings learned from other subjects."""
