"""Telling a new CO from an old one that a monitor or gateway shows again."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from streamdido.windows.fitting import BOLUSES_IN_A_SERIES

# A CO is taken for this long after it was measured.
LATE_CO_SECONDS = 7200.0
# Gateways repeat the last result every 10 or 15 minutes, often under the time of sending.
REPEAT_SECONDS = 1200.0
# A slower gateway gives itself away by its timer, which is at least this exact.
_TIMER_SECONDS = 30.0
_IN_A_ROW_SECONDS = 90.0
_AHEAD_SECONDS = 60.0
_CLEARED_SECONDS = 86400.0
_RUNS_KEPT = 100


@dataclass
class Run:
    """Samples in a row."""

    first: float
    last: float
    count: int = 1


@dataclass
class Screen:
    """What one CO track of a bed has shown. It outlasts a stay, as a monitor's screen does.

    A value that is barred does not count until the track has shown another.
    """

    time: float = -math.inf
    values: list[float] = field(default_factory=list)  # at that time, then late and corrected ones
    repeated_after: float | None = None  # seconds, if the value had been shown before
    barred: list[float] = field(default_factory=list)
    once_barred: list[float] = field(default_factory=list)  # and so they are, if resent
    barred_until: float = -math.inf
    last_sent: float | None = None  # whatever its time
    runs: list[Run] = field(default_factory=list)

    def note_time(self, time: float) -> tuple[Run, bool]:
        """Its run, and whether it is a result of its own: no resend, and not of a stream."""
        for run in reversed(self.runs):
            if run.first <= time <= run.last:
                return run, False
            if run.first - _IN_A_ROW_SECONDS <= time <= run.last + _IN_A_ROW_SECONDS:
                run.first, run.last = min(run.first, time), max(run.last, time)
                run.count += 1
                return run, run.count <= BOLUSES_IN_A_SERIES
        recent = [run for run in self.runs if abs(time - run.last) <= 2 * LATE_CO_SECONDS]
        self.runs = [*recent[-_RUNS_KEPT:], Run(time, time)]
        return self.runs[-1], True

    def is_past(self, time: float, now: float) -> bool:
        """Whether the track has shown a later result, by a clock that is still the bed's."""
        return self.time - LATE_CO_SECONDS <= time <= self.time <= now + _AHEAD_SECONDS

    def show(self, time: float, value: float, gated_within: float, *, has_own_time: bool) -> None:
        """The latest value. Repeats that are at most `gated_within` apart are the gate's."""
        apart, earlier = abs(time - self.time), self.repeated_after
        is_same = value in self.values and (earlier is not None or apart <= _CLEARED_SECONDS)
        is_soon = apart <= REPEAT_SECONDS and not has_own_time
        is_on_a_timer = earlier is not None and abs(apart - earlier) <= _TIMER_SECONDS
        if not is_same:
            if self.barred:
                self.once_barred, self.barred_until = self.barred, time
            self.barred_until = min(self.barred_until, time)  # the clock may have been set back
            # If its time went back, either of the two may be the one on the screen.
            self.values, self.barred = [value, *(self.values[:1] if time < self.time else [])], []
        elif apart > gated_within and (is_soon or is_on_a_timer):
            self.bar(value)
        self.time, self.repeated_after = time, apart if is_same else None

    def show_beside(self, value: float) -> None:
        """A late or corrected result, which may be the one that is repeated from now on."""
        if value not in self.values:
            self.values = [*self.values[:1], *self.values[1:][-BOLUSES_IN_A_SERIES:], value]

    def bar(self, value: float) -> None:
        if value in self.values and value not in self.barred:
            self.barred.append(value)

    def is_barred(self, time: float, value: float) -> bool:
        return value in self.barred or (time < self.barred_until and value in self.once_barred)

    def hand_over(self) -> None:
        """A stay has ended, and its last result must not be taken for the next patient's."""
        if self.last_sent is not None:
            self.show_beside(self.last_sent)
        self.barred = list(self.values)

    def inherit(self, time: float, value: float) -> None:
        """A result of a stay that has ended. It is the last one, unless the track has moved on."""
        if self.barred or not self.values:
            self.time = max(self.time, time)
            self.show_beside(value)
            self.bar(value)
