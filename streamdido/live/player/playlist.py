"""Recordings and simulated beds as the readings that a monitor would send."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamdido.ingest.recording import Recording
from streamdido.ingest.simulated import simulate
from streamdido.stays.recorded import with_measurements
from streamdido.times import HOUR
from streamdido.windows.cutter import cut
from streamdido.windows.model import Channel, Rules
from streamdido.windows.timeline import window_numbers

CONTINUOUS_CO = "cco"
_STAY_HOURS = 12.0


class Reading(NamedTuple):
    due: float  # seconds from the start of playing
    bed: str
    patient: str
    time: float
    values: dict[str, float] | None  # None is a discharge
    simulated: bool


def recorded(recording: Recording, rules: Rules, start: float | None) -> Iterator[Reading]:
    """Raw samples, artefacts included, of the track that replay would take in each window.

    With `start`, times are moved by whole windows to begin about then.
    """
    windows, _ = cut(list(with_measurements(copy.deepcopy(recording.channels), rules)), rules)
    by_time: dict[float, dict[str, float]] = {}
    preferred: dict[str, str] = {}
    for channel in sorted(recording.channels, key=lambda c: (c.match.rank, c.track)):
        signal = channel.match.signal
        first = preferred.setdefault(signal, channel.track)
        own = [
            round(w.start / rules.seconds)
            for w in windows
            if (w.measures[signal].track if signal in w.measures else first) == channel.track
        ]
        wanted = np.isin(window_numbers(channel.times, rules.seconds), own) & _is_news(channel)
        name = CONTINUOUS_CO if channel.match.cadence == "continuous" else signal
        for time, value in zip(
            *(a[wanted].tolist() for a in (channel.times, channel.values)), strict=True
        ):
            by_time.setdefault(time, {})[name] = value
    times = sorted(by_time)
    if not times:
        return
    shift = 0.0 if start is None else (start - times[0]) // rules.seconds * rules.seconds
    due = 0.0
    for time, earlier in zip(times, [times[0], *times], strict=False):
        due += min(time - earlier, HOUR)  # nobody wants to sit through a gap of days
        yield Reading(
            due, recording.name, recording.name, time + shift, by_time[time], recording.simulated
        )
    yield Reading(due, recording.name, recording.name, times[-1] + shift, None, recording.simulated)


def simulated_bed(number: int, start: float, hours: float | None) -> Iterator[Reading]:
    """Patients follow each other, for ever if `hours` is None.

    Of every four beds one has continuous CO and two a bolus each hour or two. Every eighth bed has
    no CO at all.
    """
    bed, elapsed = f"Sim {number}", 0.0
    for stay in itertools.count():
        length = _STAY_HOURS + number % 5
        length = length if hours is None else min(length, hours - elapsed / HOUR)
        if length <= 0:
            return
        columns = simulate(1000 * number + stay, length)
        times, patient = columns.pop("time"), f"{number}-{stay}-{start}"
        if number % 4 == 1:
            columns[CONTINUOUS_CO] = columns.pop("co")
        else:
            is_bolus = (times - 60 * (number % 4)) % (HOUR * (1 + number % 2)) == 0
            columns["co"] = np.where(is_bolus & (number % 8 != 0), columns["co"], np.nan)
            del columns["svr"], columns["svv"]
        for time, row in zip(times, np.column_stack(list(columns.values())), strict=True):
            values = {name: v for name, v in zip(columns, row.tolist(), strict=True) if v == v}
            due = elapsed + float(time)
            yield Reading(due, bed, patient, start + due, values, simulated=True)
        elapsed += length * HOUR
        yield Reading(elapsed, bed, patient, start + elapsed, None, simulated=True)


def _is_news(channel: Channel) -> np.ndarray:
    """Without its device's name, the service could not know that a track repeats its last bolus."""
    news = np.isfinite(channel.values) & (np.abs(channel.values) < 1e30)
    if channel.match.cadence == "held":
        order = np.argsort(channel.times, kind="stable")
        news[order[1:]] &= channel.values[order[1:]] != channel.values[order[:-1]]
    return news
