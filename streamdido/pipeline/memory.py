"""What the pipeline remembers of one patient's stay, beside what its model does."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from streamdido.pipeline.faults import FaultDetector
from streamdido.windows.model import Measure, Window


class LastCO(NamedTuple):
    value: float | None
    start: float
    was_bolus: bool
    was_surprising: bool


class EncodedEntry(msgspec.Struct, array_like=True):
    start: float
    had_bolus: bool
    taught: bool  # if not, it is kept only while a late CO may still come for it
    window: bytes


class Snapshot(msgspec.Struct, array_like=True):
    """A stay's state at one time, and the windows that followed. It is stored by position."""

    start: float
    last_co: LastCO
    model: bytes
    windows: list[EncodedEntry] = []


@dataclass
class StayMemory:
    """One patient's recording, and the last CO of it that the model was shown."""

    case: str
    simulated: bool = False
    last_co: float | None = None
    last_co_start: float = 0.0
    last_was_bolus: bool = False
    last_was_surprising: bool = False
    watch: FaultDetector = field(default_factory=FaultDetector)
    log: list[Snapshot] = field(default_factory=list)  # from which it can be learned again

    def co_age(self, window: Window) -> float | None:
        return None if self.last_co is None else window.start - self.last_co_start

    def is_due(self, window: Window, calibrate_every: float) -> bool:
        age = self.co_age(window)
        return age is None or age >= calibrate_every

    def note_co(self, window: Window, co: Measure, *, surprising: bool = False) -> None:
        self.return_to(LastCO(co.mean, window.start, co.sd is None, surprising))

    def calibration(self) -> LastCO:
        return LastCO(
            self.last_co, self.last_co_start, self.last_was_bolus, self.last_was_surprising
        )

    def return_to(self, last: LastCO) -> None:
        self.last_co, self.last_co_start, self.last_was_bolus, self.last_was_surprising = last
