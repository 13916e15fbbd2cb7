"""A stay in progress, what a bed remembers of earlier ones, and what can happen to a stay."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from streamdido.stays.boluses import Boluses, Measurement
from streamdido.stays.clock import Clock, Pace
from streamdido.stays.events import Observed
from streamdido.stays.patients import Devices, Patient
from streamdido.stays.screen import Screen
from streamdido.windows.model import Rules
from streamdido.windows.open_windows import OpenWindows
from streamdido.windows.samples import Sample, is_co, track_of

Cause: TypeAlias = Literal[
    "first_data",
    "new_id",
    "lost_id",
    "new_file",
    "stray_co",
    "gap",
    "clock_set_back",
    "discharge",
    "admission",
    "silence",
    "by_hand",
]


class Setup(NamedTuple):
    """The pipeline's rules for windows, and how much one bed may hold."""

    windows: Rules
    max_samples: float = math.inf
    max_tracks: float = math.inf
    co_delay: float = math.inf  # how long after it was measured a CO is still taken


@dataclass
class Stay:
    case: str
    bed: str
    location: str  # the bed as its sender names it
    patient: Patient
    first: float
    simulated: bool = False
    heard: float = 0.0  # the wall-clock time at which its own time last moved on
    clock: Clock = field(default_factory=Clock)
    pace: Pace = field(default_factory=Pace)
    waiting: list[Observed] = field(default_factory=list)  # jumps in time, not yet borne out
    not_before: float = -math.inf  # earlier samples belong to the previous patient
    co_not_before: float = -math.inf  # an earlier CO may be the previous patient's too
    in_new_file: bool = False  # and none of its samples has been placed yet
    is_stray_co: bool = False  # it follows another, and has had no id and nothing but CO
    void: list[Sample] = field(default_factory=list)  # taken back, so a resend must not count
    corrections: list[Sample] = field(default_factory=list)  # which may precede what they correct
    boluses: Boluses = field(default_factory=Boluses)
    held: OpenWindows = field(default_factory=OpenWindows)

    @property
    def now(self) -> float:
        return self.first if self.clock.now is None else self.clock.now

    @property
    def reached(self) -> float:
        """Its time, if the last message is believed."""
        now, previous = self.now, self.clock.previous
        return now if previous is None or previous < now else previous

    @property
    def allowed_pause(self) -> float:
        """How much longer than a stream a charted bed may be quiet without being silent."""
        return 2 * self.pace.likely_pause

    def measurements(self, rules: Rules) -> list[Measurement]:
        """Also those whose window is still open."""
        windows, _, channels = self.held.preview_co(rules)
        closed = Boluses(list(self.boluses.measurements), dict(self.boluses.windows))
        return self.boluses.measurements + closed.note_closed(self.case, windows, channels, rules)

    def clear(self) -> None:
        """Once it has ended and its windows are closed."""
        self.void, self.corrections, self.boluses, self.held = [], [], Boluses(), OpenWindows()


@dataclass
class Span:
    """A stay that has ended."""

    patient: Patient
    first: float
    last: float
    discharged: float  # a bolus up to then is still that patient's
    heard: float


@dataclass
class History:
    """What outlasts a bed's stays."""

    spans: list[Span] = field(default_factory=list)
    devices: Devices = field(default_factory=Devices)
    screens: dict[str, Screen] = field(default_factory=dict)  # by CO track

    def screen(self, track: str, setup: Setup) -> Screen:
        if track not in self.screens:
            if len(self.screens) >= setup.max_tracks:
                del self.screens[next(iter(self.screens))]
            self.screens[track] = Screen()
        return self.screens[track]

    def note_sent(self, samples: Iterable[Sample], setup: Setup, inherited_before: float) -> None:
        """A CO that cannot be used may be on the screen all the same, for the next patient."""
        for label, time, value in samples:
            if is_co(label) and value not in setup.windows.no_value:
                screen = self.screen(track_of(label), setup)
                screen.last_sent = value
                if time < inherited_before:
                    screen.inherit(time, value)


class Started(NamedTuple):
    stay: Stay
    cause: Cause


class Due(NamedTuple):
    """The windows that end by `until` will get no more samples."""

    stay: Stay
    until: float


class Entered(NamedTuple):
    stay: Stay
    co: float


class Revised(NamedTuple):
    """A measurement came after its window had closed, or was taken back."""

    stay: Stay
    measurement: Measurement


class Dropped(NamedTuple):
    stay: Stay | None
    reason: str
    samples: list[Sample]


class Ended(NamedTuple):
    stay: Stay
    cause: Cause


Change: TypeAlias = Started | Due | Entered | Revised | Dropped | Ended
