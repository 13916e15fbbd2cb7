"""How often each track reports, which tells a charted reading from what a dropout left over."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from statistics import median

import numpy as np

from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Carry, Channel, Rules

# Seven intervals: a few stray samples during a dropout do not change their median.
_SAMPLES_JUDGED = 8
# A chart may hold a reading two or three times, moments apart. Samples that are only a second or
# two apart are a monitor's.
_MOST_REPEATS, _SOONEST_REPEAT_SECONDS = 2, 3.0
_FORGOTTEN_SECONDS = 86400.0


class Paces:
    """The times at which tracks reported, also where the value was an artefact.

    Every answer rests on earlier samples only, so a stream and a whole file agree.
    """

    def __init__(self, channels: Sequence[Channel], rules: Rules, carry: Carry) -> None:
        self._seconds = rules.seconds
        self._longest_interval = rules.seconds / rules.min_parts  # that still covers a window
        self._times = {track: np.array(times) for track, times in carry.reported.items()}
        for channel in channels:
            times = channel.times[np.isfinite(channel.times) & ~np.isnan(channel.values)]
            if times.size:
                earlier = self._times.get(channel.track, times[:0])
                self._times[channel.track] = _in_order(np.concatenate([earlier, times]))

    def is_charted(self, track: str, end: float) -> bool:
        """Whether, up to `end`, the track has reported too seldom ever to cover a window."""
        recent, longest = self._recent(track, end), self._longest_interval
        intervals = [later - earlier for earlier, later in pairwise(recent)]
        if intervals and max(*intervals, end - recent[-1]) > longest:
            intervals = list(_without_repeats(intervals, longest))
        return not intervals or median(intervals) > longest

    def is_monitored(self, end: float) -> bool:
        """Whether the window that ends there holds a sample of a track that is not charted."""
        return any(
            recent and recent[-1] >= end - self._seconds and not self.is_charted(track, end)
            for track in self._times
            for recent in [self._recent(track, end)]
        )

    def to_carry(self) -> dict[str, list[float]]:
        latest = max((float(times[-1]) for times in self._times.values()), default=0.0)
        end = math.nextafter(latest, math.inf)
        return {track: recent for track in self._times if (recent := self._recent(track, end))}

    def _recent(self, track: str, end: float) -> list[float]:
        times = self._times[track]
        stop = int(times.searchsorted(end))
        latest = times[max(stop - _SAMPLES_JUDGED, 0) : stop].tolist()
        return [time for time in latest if time >= end - _FORGOTTEN_SECONDS]


def _without_repeats(intervals: list[float], longest: float) -> Iterator[float]:
    """A few short intervals between pauses belong to one reading, and say nothing of the pace."""
    for is_pause, group in groupby(intervals, key=lambda interval: interval > longest):
        run = list(group)
        if is_pause or len(run) > _MOST_REPEATS or min(run) < _SOONEST_REPEAT_SECONDS:
            yield from run


def _in_order(times: Array) -> Array:
    return times if (times[1:] > times[:-1]).all() else np.unique(times)
