"""The COs of a whole recording, by the rules of a live stay."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamdido.signals.catalogue import RESPONSE
from streamdido.stays.co_log import IN_A_ROW_SECONDS, CoLog, Result
from streamdido.stays.measurements import judge, measurements
from streamdido.windows.gate import tidy
from streamdido.windows.model import Channel, Rules
from streamdido.windows.samples import label, track_of, unlabel
from streamdido.windows.timeline import runs


def with_measurements(channels: Sequence[Channel], rules: Rules) -> Iterator[Channel]:
    """A file's channels, with each bolus once and each series under its first time."""
    for channel in channels:
        if channel.match.signal != RESPONSE or channel.match.cadence not in ("held", "unknown"):
            yield channel
            continue
        tidy(channel, rules)
        if not channel.times.size:
            yield channel
            continue
        log = _log_of(channel, rules)
        for part in channels_of(log, rules, now=float(channel.times[-1]), dropped=channel.dropped):
            part.track, part.stated_unit = channel.track, channel.stated_unit
            yield part


def channels_of(log: CoLog, rules: Rules, now: float, dropped: Counter[str]) -> Iterator[Channel]:
    """For each track, its measurements and what it streamed. The first is told of `dropped`."""
    verdicts = judge(log, rules.signals[RESPONSE], math.inf, now)
    counted = {one.id: one for one, _ in measurements(log, verdicts) if one.verdict == "counts"}
    tracks: dict[str, list[Result]] = defaultdict(list)
    for result in log:
        if result.count:
            tracks[track_of(result.label)].append(result)
    for track, shown in tracks.items():
        lost, dropped = dropped, Counter()
        own = (one for one in counted.values() if track_of(one.label) == track)
        boluses = [(one.time, one.co) for one in own for _ in one.injections]
        streamed = [one for one in shown if verdicts[one.place] == "streams"]
        for one in shown:
            if (verdict := verdicts[one.place]) != "streams":
                lost["repeated_bolus" if verdict == "counts" else verdict] += one.count
        lost -= Counter(repeated_bolus=len(boluses))
        match = unlabel(shown[0].label)[1]
        if boluses or not streamed:
            times, values = np.array(boluses).reshape(-1, 2).T
            yield Channel(track, replace(match, cadence="bolus"), times, values, dropped=lost)
        if streamed:
            times = np.array([time for one in streamed for time in one.times])
            values = np.repeat(
                [one.value for one in streamed], [len(one.times) for one in streamed]
            )
            yield Channel(track, match, times, values, dropped=Counter() if boluses else lost)


def _log_of(channel: Channel, rules: Rules) -> CoLog:
    """A row's time is taken for the result's own."""
    signal, name, log = rules.signals[RESPONSE], label(channel.track, channel.match), CoLog()
    channel.drop((channel.values < signal.low) | (channel.values > signal.high), "out_of_range")
    is_new = (np.diff(channel.values) != 0) | (np.diff(channel.times) > IN_A_ROW_SECONDS)
    times, values = channel.times.tolist(), channel.values.tolist()
    starts, stops = runs(np.cumsum(np.append(0, is_new))[: len(times)])
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        own = times[start:stop]
        log.append(Result(name, values[start], own[0], own[-1], len(own), own, has_own_time=True))
    return log
