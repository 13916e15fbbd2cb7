"""Telling a new CO from an old one that a monitor or gateway shows again."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from streamdido.windows.fitting import BOLUSES_IN_A_SERIES
from streamdido.windows.gate import HELD_SECONDS

# A CO is taken for this long after it was measured.
LATE_CO_SECONDS = 7200.0
# Gateways repeat the last result every 10 or 15 minutes, often under the time of sending.
REPEAT_SECONDS = 1200.0
_IN_A_ROW_SECONDS = 90.0
_RUNS_KEPT = 100


@dataclass
class Run:
    """Samples in a row."""

    first: float
    last: float
    count: int = 1


@dataclass
class Screen:
    """What one CO track of a bed has shown. It outlasts a stay, as a monitor's screen does."""

    time: float = -math.inf
    value: float = 0.0
    is_held: bool = False  # shown more than once, and so perhaps for ever
    is_barred: bool = False  # not to be used for as long as it is shown
    runs: list[Run] = field(default_factory=list)

    def note_time(self, time: float) -> bool:
        """Whether a sample at this time is a result of its own: no resend, and not of a stream."""
        for run in reversed(self.runs):
            if run.first <= time <= run.last:
                return False
            if run.first - _IN_A_ROW_SECONDS <= time <= run.last + _IN_A_ROW_SECONDS:
                run.first, run.last = min(run.first, time), max(run.last, time)
                run.count += 1
                return run.count <= BOLUSES_IN_A_SERIES
        recent = [run for run in self.runs if abs(time - run.last) <= 2 * LATE_CO_SECONDS]
        self.runs = [*recent[-_RUNS_KEPT:], Run(time, time)]
        return True

    def shows_again(self, time: float, value: float, gated_within: float) -> bool:
        """Note a value. Repeats that follow each other within so many seconds are the gate's."""
        apart = time - self.time
        is_recent = abs(apart) <= REPEAT_SECONDS or (self.is_barred and self.is_held)
        is_same = value == self.value and is_recent
        if -LATE_CO_SECONDS <= apart <= 0:  # not the latest, so the screen stays as it is
            return is_same and self.is_barred
        self.is_barred = is_same and (self.is_barred or apart > gated_within)
        self.time, self.value, self.is_held = time, value, is_same
        return self.is_barred

    def bar(self, value: float) -> None:
        self.is_barred |= value == self.value

    def hand_over(self, end: float) -> None:
        """A stay has ended, and the value must not be taken for the next patient's."""
        self.is_barred = True
        self.is_held |= end - self.time <= HELD_SECONDS
