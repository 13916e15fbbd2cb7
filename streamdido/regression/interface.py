"""What a pipeline asks of a model. Each kind of model has one class that answers it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

from streamdido.regression.explanation import Explanation
from streamdido.regression.inputs import Features
from streamdido.wasserstein.distributions import Distribution, Mask


class Reach(IntEnum):
    """How far what a window teaches may go."""

    LEVEL = 0  # the subject's own barycenters
    SUBJECT = 1  # and the subject's own slopes
    EVERYONE = 2


class NotReady(NamedTuple):
    reason: str


NOTHING_LEARNED = NotReady("no CO measurement has been learned yet")


class Trial(NamedTuple):
    """One subject's windows, and what each of many random splits does with them."""

    first: int  # the number of its first window among those of all subjects
    windows: Sequence[tuple[Features, Distribution | None, float]]  # x, y and the time
    shown: Mask  # (windows, splits): y is learned
    asked: Mask  # likewise: y is predicted


class SplitAnswer(NamedTuple):
    """As much of an `Explanation` as an evaluation needs."""

    prediction: Distribution
    barycenter: Distribution
    ratios: Mapping[Hashable, float]
    extrapolation_error: float = 0.0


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

    def try_splits(self, trials: Sequence[Trial]) -> Iterator[tuple[int, int, SplitAnswer]]:
        """For each split: learn all that is shown, then answer what is asked, if ready to.

        It yields the window's number, the split and the answer. An answer rests on its subject's
        earlier responses only, but on α from all. Call it on a copy.
        """

    def is_waiting(self, subject: str) -> bool:
        """Whether a window without a response would still teach something of this subject."""

    def forget(self, subject: str) -> None:
        """Drop a subject. What they taught the others stays."""

    def state(self) -> Any:
        """What was learned across subjects."""

    def subject_state(self, subject: str) -> Any:
        """None for a subject of whom nothing is held."""

    def restore(self, state: Any, subject_states: Mapping[str, Any]) -> None: ...

    def rewind(self, subject: str, subject_state: Any) -> None:
        """Put a subject back to an earlier `subject_state`."""

    def retract(self, subject: str, response: float) -> None:
        """After `rewind`: a response with this mean, which the subject had since, was wrong."""

    def absorb(self, state: Any) -> None:
        """Add what a model with the same settings learned from other subjects."""
