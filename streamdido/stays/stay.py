"""A stay in progress, and what a bed remembers of earlier ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from streamdido.stays.clock import Clock, Pace
from streamdido.stays.episode import Episode
from streamdido.stays.events import Observed
from streamdido.stays.patients import Devices, Patient
from streamdido.windows.model import Rules
from streamdido.windows.open_windows import OpenWindows

Cause: TypeAlias = Literal[
    "first_data",
    "new_id",
    "lost_id",
    "new_file",
    "gap",
    "clock_set_back",
    "discharge",
    "admission",
    "left",
    "moved",
    "silence",
    "by_hand",
]
# Vital Recorder ends a case after five minutes without a patient, so a shorter gap is a new hour.
SAME_STAY_SECONDS = 120.0
# ADT may report a change of patient this much later.
_STEADY_SECONDS = 7200.0
_ENDED_KEPT, _SENDERS_KEPT = 3, 32


class Setup(NamedTuple):
    """The pipeline's rules for windows, and how much one bed may hold."""

    windows: Rules
    max_samples: float = math.inf
    max_tracks: float = math.inf
    is_live: bool = False  # in a saved log no window closes, and so nothing comes too late


@dataclass
class Stay:
    """Its times are the bed's own, except `heard`.

    Data counts from `samples_from`, and a CO from `co_from`, which may be later. The vital signs
    began at `first`, and last began again after a break at `broke_at`. They have got to `now` for
    certain, and to `reached` if the last message is right.
    """

    case: str
    bed: str
    location: str  # the bed as its sender names it
    patient: Patient  # as the feed names them
    first: float
    episode: Episode
    simulated: bool = False
    heard: float = 0.0  # the wall-clock time at which its own time last moved on
    clock: Clock = field(default_factory=Clock)
    pace: Pace = field(default_factory=Pace)
    waiting: list[Observed] = field(default_factory=list)  # jumps in time, not yet borne out
    samples_from: float = -math.inf
    co_from: float = -math.inf
    broke_at: float = -math.inf
    in_new_file: bool = False  # and none of its samples has been placed yet
    is_disputed: bool = False  # ADT says that the patient has left, but the vital signs went on
    co_id: Patient = field(default_factory=Patient)  # the last that a CO alone came with
    held: OpenWindows = field(default_factory=OpenWindows)

    @property
    def now(self) -> float:
        return self.first if self.clock.now is None else self.clock.now

    @property
    def reached(self) -> float:
        now, previous = self.now, self.clock.previous
        return now if previous is None or previous < now else previous

    @property
    def allowed_pause(self) -> float:
        """How much longer than a stream a charted bed may be quiet without being silent."""
        return 2 * self.pace.likely_pause

    @property
    def filed_as(self) -> Patient:
        """Whose its records are."""
        is_wrong = self.episode.trust in ("in_another_bed", "displaced")
        return Patient() if is_wrong else self.patient

    @property
    def is_resumed(self) -> bool:
        return self.episode.key != self.case

    def is_steady(self, until: float) -> bool:
        """Whether its vital signs have had no break for hours, nor since its last CO."""
        return self.broke_at < min(until - _STEADY_SECONDS, self.episode.last_co_time() or until)

    def as_ended(self, last: float, cause: Cause) -> EndedStay:
        is_told = cause in ("discharge", "admission", "left") or self.episode.trust == "displaced"
        return EndedStay(
            self.bed,
            self.location,
            self.patient,
            self.first,
            last,
            self.heard,
            self.episode.key,
            cause,
            is_disputed=self.is_disputed or is_told,
            is_steady=self.is_steady(last),
            co_id=self.co_id,
            co_from=self.co_from,
            broke_at=self.broke_at,
        )

    def clear(self) -> None:
        """Once it has ended. The episode may go on without it."""
        self.episode = Episode(self.case, self.patient, self.bed, self.location)
        self.held = OpenWindows()


@dataclass
class EndedStay:
    bed: str
    location: str
    patient: Patient
    first: float
    last: float
    heard: float
    episode: str = ""  # its key
    cause: Cause = "gap"
    is_disputed: bool = False  # ADT says that the patient has left
    is_steady: bool = False
    co_id: Patient = field(default_factory=Patient)
    co_from: float = math.inf
    broke_at: float = -math.inf

    @property
    def shows_label(self) -> bool:
        """A message or two without an id do not show that the monitor was cleared."""
        return bool(self.patient.id) or self.last - self.first > SAME_STAY_SECONDS


@dataclass
class Screen:
    """What one CO track of a bed has sent lately, whoever's it was."""

    values: list[float]  # the last two, or a whole series
    since: float  # it has not paused from then
    last: float


@dataclass
class BedHistory:
    """What outlasts a bed's stays."""

    ended: list[EndedStay] = field(default_factory=list)
    devices: Devices = field(default_factory=Devices)
    screens: dict[str, Screen] = field(default_factory=dict)  # by track
    early: list[Observed] = field(default_factory=list)  # COs that came while it was empty
    senders: list[str] = field(default_factory=list)  # that have reported on its patients

    def note_ended(self, stay: EndedStay) -> None:
        """The oldest is forgotten last, since it may be all that shows an id to be stale."""
        self.ended.append(stay)
        if len(self.ended) <= _ENDED_KEPT:
            return
        for one, following in pairwise(self.ended):
            if one.episode and one.episode == following.episode:
                following.first = one.first
                following.broke_at = max(following.broke_at, one.broke_at)
            elif one.shows_label:
                continue
            self.ended.remove(one)
            return
        del self.ended[0]

    def note_sender(self, sender: str) -> None:
        if sender not in self.senders:
            self.senders = [*self.senders[-_SENDERS_KEPT:], sender]
