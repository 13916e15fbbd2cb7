"""A stay's single CO measurements, and the CO that they leave each closed window with."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from streamdido.stays.screen import LATE_CO_SECONDS
from streamdido.wasserstein.distributions import Quantiles
from streamdido.windows import samples
from streamdido.windows.fitting import BOLUSES_IN_A_SERIES, fit
from streamdido.windows.model import Channel, Measure, Rules, Window
from streamdido.windows.samples import Sample, track_of
from streamdido.windows.timeline import runs

State: TypeAlias = Literal["active", "withdrawn", "replaced"]
_MEASUREMENTS_KEPT = 1000


@dataclass
class Measurement:
    id: str
    label: str
    time: float
    co: float
    n: int = 1  # the samples that showed it
    state: State = "active"
    window: float | None = None  # the start of the closed window that it counts in
    used_from: float | None = None  # the start of the first window predicted from it
    used_until: float | None = None  # and of the last, once it has been taken back

    @property
    def sample(self) -> Sample:
        return self.label, self.time, self.co

    def rested_on(self) -> tuple[float, float] | None:
        """The first and last window that were predicted from it before it was taken back."""
        if self.used_from is None or self.used_until is None or self.used_until < self.used_from:
            return None
        return self.used_from, self.used_until

    def is_at(self, label: str, time: float, within: float = 0.0) -> bool:
        return abs(self.time - time) <= within and track_of(self.label) == track_of(label)


@dataclass
class Streamed:
    """A window's CO from a track that streams. It is kept in case a bolus above it is withdrawn."""

    label: str
    mean: float
    sd: float | None
    n: int
    quantiles: list[float] | None = None


@dataclass
class Boluses:
    measurements: list[Measurement] = field(default_factory=list)
    windows: dict[float, Streamed | None] = field(default_factory=dict)  # closed, by their start

    def add(self, case: str, sample: Sample, n: int = 1) -> Measurement:
        label, time, co = sample
        namesakes = sum(one.is_at(label, time) and one.co == co for one in self.measurements)
        self.measurements.append(Measurement(id_of(case, sample, namesakes), label, time, co, n))
        del self.measurements[:-_MEASUREMENTS_KEPT]
        return self.measurements[-1]

    def standing_at(self, label: str, time: float, within: float = 0.0) -> list[Measurement]:
        standing = (one for one in self.measurements if one.state == "active")
        return [one for one in standing if one.is_at(label, time, within)]

    def note_closed(
        self, case: str, windows: Sequence[Window], gated: Iterable[Channel], rules: Rules
    ) -> list[Measurement]:
        """Sort the CO samples that passed the gate into streams and measurements."""
        if not windows:
            return []
        self.windows |= dict.fromkeys(window.start for window in windows)
        numbers = np.array([round(window.start / rules.seconds) for window in windows], float)
        found = []
        for channel in sorted(gated, key=lambda channel: (channel.match.rank, channel.track)):
            label, stop = samples.label(channel.track, channel.match), 0
            for at, measure in fit(channel, numbers, rules):
                start, stop, window = stop, stop + measure.n, windows[at]
                results = _results(channel, start, stop) if measure.sd is None else []
                before = self.windows.get(window.start - rules.seconds)
                if not results or (before and before.label == label and before.sd is not None):
                    self._note_stream(window.start, label, measure)
                    continue
                for time, co, n in results:
                    found.append(self.add(case, (label, time, co), n))
                    found[-1].window, found[-1].used_from = window.start, window.end
        self._forget_windows(before=windows[-1].start - LATE_CO_SECONDS - rules.seconds)
        return found

    def window_near(self, time: float, seconds: float, reach: float) -> float | None:
        """The closed window that holds a time or else, within `reach`, is nearest to it."""
        holding = time // seconds * seconds
        nearest = min(self.windows, key=lambda start: abs(start - holding), default=None)
        return nearest if nearest is not None and abs(nearest - holding) <= reach + 1e-3 else None

    def co_of(self, start: float) -> Measure | None:
        """What a closed window would have held, had only the values that stand been sent."""
        standing = [m for m in self.measurements if m.state == "active" and m.window == start]
        streamed = self.windows.get(start)
        labels = [one.label for one in (*standing, streamed) if one]
        if not labels:
            return None
        best = min(labels, key=_preference)
        if streamed and streamed.label == best:
            quantiles = Quantiles(streamed.quantiles) if streamed.quantiles else None
            return Measure(streamed.mean, streamed.sd, streamed.n, track_of(best), quantiles)
        series = [one for one in standing if track_of(one.label) == track_of(best)]
        n = sum(one.n for one in series)
        return Measure(sum(one.co * one.n for one in series) / n, None, n, track_of(best))

    def _note_stream(self, start: float, label: str, measure: Measure) -> None:
        if self.windows[start] is None:  # else a better track has filled it
            quantiles = measure.quantiles.values.tolist() if measure.quantiles else None
            self.windows[start] = Streamed(label, measure.mean, measure.sd, measure.n, quantiles)

    def _forget_windows(self, before: float) -> None:
        measured = {one.window for one in self.measurements}
        for start in [start for start in self.windows if start < before and start not in measured]:
            del self.windows[start]


def id_of(case: str, sample: Sample, namesakes: int = 0) -> str:
    """It follows from the measurement, so it is the same before and after its window closes."""
    label, time, co = sample
    identity = repr((case, track_of(label), float(time), float(co), namesakes))
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def _results(channel: Channel, start: int, stop: int) -> list[tuple[float, float, int]]:
    """A window's samples as (time, CO, samples that showed it); none if they are too many."""
    times, values = channel.times[start:stop], channel.values[start:stop]
    is_series = values.size <= BOLUSES_IN_A_SERIES  # then equal values are results too
    firsts, ends = runs(np.arange(values.size, dtype=float) if is_series else values)
    if firsts.size > BOLUSES_IN_A_SERIES:
        return []
    columns = (times[firsts].tolist(), values[firsts].tolist(), (ends - firsts).tolist())
    return list(zip(*columns, strict=True))


def _preference(label: str) -> tuple[int, str]:
    track, match = samples.unlabel(label)
    return match.rank, track
