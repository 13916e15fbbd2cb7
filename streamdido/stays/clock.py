"""A bed's own time, and how often it reports."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from streamdido.times import HOUR

# A bed that reports at least this often is a monitor's stream, and is allowed no pause.
_STREAM_SECONDS = 150.0
_INTERVALS_JUDGED = 7
_TRACKS_IN_A_ROUND = 64


@dataclass
class Clock:
    """How far a stream has come. A jump counts only once the next message bears it out."""

    now: float | None = None
    previous: float | None = None

    def tick(self, moment: float, trusted_step: float) -> None:
        now, previous = self.now, self.previous
        self.previous = moment
        if previous is not None and previous != moment:
            confirmed = min(previous, moment)
            now = confirmed if now is None else max(now, confirmed)
        # A step within the allowance for lateness cannot close a window before its end.
        if now is not None and now < moment <= now + trusted_step:
            now = moment
        self.now = now


@dataclass
class Pace:
    """The intervals between a bed's latest rounds of readings.

    Signals may come in messages of their own, so a round lasts until a track reports again.
    """

    intervals: list[float] = field(default_factory=list)
    round: dict[str, float] = field(default_factory=dict)
    pause: float = 0.0  # how long a charted bed is known to pause between readings, else 0

    def note(self, label: str, times: Iterable[float]) -> None:
        for time in times:
            earlier = self.round.get(label, time)
            if earlier < time:
                self._add_interval(time - earlier)
            if earlier != time or len(self.round) > _TRACKS_IN_A_ROUND:
                self.round.clear()
            self.round[label] = time

    @property
    def is_known(self) -> bool:
        """One interval may be a gap, so it takes two."""
        return len(self.intervals) > 1

    @property
    def likely_pause(self) -> float:
        """Like `pause`, but a bed that has only just begun may yet turn out to be charted."""
        if self.is_known:
            return self.pause
        interval = self.intervals[0] if self.intervals else HOUR
        return interval if interval > _STREAM_SECONDS else 0.0

    def _add_interval(self, seconds: float) -> None:
        self.intervals.append(seconds)
        del self.intervals[:-_INTERVALS_JUDGED]
        ordered = sorted(self.intervals)
        is_charted = len(ordered) > 1 and ordered[(len(ordered) - 1) // 2] > _STREAM_SECONDS
        # The longest may be the very gap that is being judged.
        self.pause = ordered[-2] if is_charted else 0.0
