"""Which beds are sending. A bed's silence is timed here, and reaches the ward as an event."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable

from streamdido.stays.events import Silence
from streamdido.stays.tracker import StayTracker

_VACANT_SECONDS = 5.0  # after which a discharged bed no longer counts toward the limit


class Presence:
    def __init__(self, tracker: StayTracker, silence: float, stay_gap: float) -> None:
        self._tracker, self._silence, self._stay_gap = tracker, silence, stay_gap
        self._heard: dict[str, float] = {}
        self._quiet: set[str] = set()  # those whose windows were closed for silence

    def count_with(self, beds: Collection[str]) -> int:
        """How many beds there would be, or 0 if none of these is new."""
        new = sum(bed not in self._heard for bed in beds)
        return len(self._heard) + new if new else 0

    def hear(self, beds: Collection[str]) -> None:
        self._heard |= dict.fromkeys(beds, time.monotonic())
        self._quiet.difference_update(beds)

    def postpone(self, beds: Iterable[str] | None = None) -> None:
        """Restart the timers of these beds, or of all, whose data we could not have taken."""
        known = self._heard.keys() if beds is None else self._heard.keys() & beds
        self._heard |= dict.fromkeys(known, time.monotonic())

    def is_silent(self, bed: str) -> bool:
        """Also if it only sends what comes too late."""
        stay = self._tracker.stays[bed]
        is_overdue = time.time() - stay.heard > self._silence + stay.allowed_pause
        return is_overdue or (bed in self._quiet and not stay.allowed_pause)

    def time_out(self) -> list[Silence]:
        """The silences that have come about since the last call."""
        now, events = time.monotonic(), []
        for bed, heard in list(self._heard.items()):
            if now - heard <= min(self._silence, self._stay_gap):
                continue
            if now - heard > max(self._stay_gap, self._tracker.gap_of(bed)):
                events.append(Silence(bed, ends_stay=True))
                self._forget(bed)
            elif now - heard > self._silence and bed not in self._quiet:
                events.append(Silence(bed, ends_stay=False))
                self._quiet.add(bed)
        return events

    def follow_ward(self) -> None:
        """Only while the ward has had all that was heard. It has the last word on beds' names."""
        self.hear(self._tracker.stays.keys() - self._heard)
        since = time.monotonic() - _VACANT_SECONDS
        for bed in self._heard.keys() - self._tracker.stays:
            if self._heard[bed] < since:
                self._forget(bed)

    def _forget(self, bed: str) -> None:
        del self._heard[bed]
        self._quiet.discard(bed)
