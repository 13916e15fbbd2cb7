"""Tumbling windows: gate the samples, choose one track a signal, and fit each window."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamdido.signals.catalogue import ARTERIAL, RESPONSE
from streamdido.signals.matching import Match
from streamdido.wasserstein.distributions import Array, Quantiles
from streamdido.windows.formula import Formula
from streamdido.windows.gate import gate, tidy
from streamdido.windows.model import Carry, Channel, Mask, Measure, Rules, Window
from streamdido.windows.timeline import pair, runs, window_numbers

# A dropout up to this long shows as empty windows; a longer gap is left out.
MAX_EMPTY_WINDOWS = 12
# Signals of different modules are stamped up to half a one-minute interval apart.
_SAME_MOMENT_SECONDS = 30.0
# So many CO samples show a spread even if they do not cover the window.
_ENOUGH_FOR_SPREAD = 10
# Thermodilution is injected three or four times; that scatter is its error, not the CO's spread.
_BOLUSES_IN_A_SERIES = 4


@dataclass(frozen=True)
class TrackReport:
    track: str
    signal: str
    stated_unit: str
    samples: int
    windows: int
    dropped: dict[str, int]


def cut(
    channels: Sequence[Channel], rules: Rules, carry: Carry | None = None
) -> tuple[list[Window], list[TrackReport]]:
    """The windows of some channels, which it consumes, and what became of each track.

    Calls that share a `carry` and split a stream at window edges give what one call would.
    """
    carry = carry or Carry()
    order = list(rules.signals)
    channels = sorted(channels, key=lambda c: (order.index(c.match.signal), c.match.rank, c.track))
    for channel in channels:
        tidy(channel, rules)
    numbers = _window_numbers(channels, rules, carry)
    gate(channels, rules, carry)
    windows = [Window(k * rules.seconds, (k + 1) * rules.seconds, {}) for k in numbers.tolist()]

    offered = [channel.times.size + channel.dropped.total() for channel in channels]
    measured = [(channel, _measure(channel, windows, numbers, rules)) for channel in channels]
    _drop_mismatched_lines(measured, windows)
    reports = []
    used: dict[str, list[tuple[Channel, Mask]]] = {}
    for (channel, taken), samples in zip(measured, offered, strict=True):
        signal = channel.match.signal
        used.setdefault(signal, []).append((channel, taken))
        reports.append(
            TrackReport(
                *(channel.track, signal, channel.stated_unit, samples),
                *(int(taken.sum()), dict(channel.dropped)),
            )
        )
    for name, formula in rules.derived.items():
        if all(operand in used for operand in formula.operands):
            operands = {o: _chosen_samples(used[o], numbers, rules) for o in formula.operands}
            _measure(_derive(name, formula, operands, rules), windows, numbers, rules)
    return windows, reports


def _window_numbers(channels: Sequence[Channel], rules: Rules, carry: Carry) -> Array:
    """The windows that hold a sample, and the short gaps between them."""
    held: set[float] = set()
    for channel in channels:
        numbers = window_numbers(channel.times, rules.seconds)
        held.update(numbers[runs(numbers)[0]].tolist())
    known = sorted(held if carry.last_window is None else {*held, carry.last_window})
    for earlier, later in pairwise(known):
        if 1 < later - earlier <= MAX_EMPTY_WINDOWS + 1:
            held.update(range(int(earlier) + 1, int(later)))
    if held:
        carry.last_window = int(max(held))
    return np.array(sorted(held), dtype=float)


def _measure(channel: Channel, windows: list[Window], numbers: Array, rules: Rules) -> Mask:
    """Give the channel to each window that it covers and that still lacks its signal."""
    taken = np.zeros(len(windows), bool)
    times, values, signal = channel.times, channel.values, channel.match.signal
    if not times.size or all(signal in window.measures for window in windows):
        return taken
    own = window_numbers(times, rules.seconds)
    starts, stops = runs(own)
    counts = stops - starts
    inner = (own[starts, None] + np.arange(1, rules.parts) / rules.parts) * rules.seconds
    edges = np.column_stack([starts, np.searchsorted(times, inner), stops])
    covered = np.count_nonzero(edges[:, 1:] > edges[:, :-1], axis=1) >= rules.min_parts
    # Centred on the first sample, a constant signal has exactly its value and no spread.
    centred = values - values[starts].repeat(counts)
    offsets = np.add.reduceat(centred, starts) / counts
    centred -= offsets.repeat(counts)
    sds = np.sqrt(np.add.reduceat(centred * centred, starts) / counts)

    has_spread = covered
    if signal == RESPONSE:
        fewest = 2 if channel.match.cadence == "continuous" else _BOLUSES_IN_A_SERIES + 1
        has_spread = (covered & (counts >= fewest)) | ((counts >= _ENOUGH_FOR_SPREAD) & (sds > 0))
        has_spread &= channel.match.cadence not in ("held", "bolus")
    columns = (np.searchsorted(numbers, own[starts]), values[starts] + offsets, sds, has_spread)
    for at, mean, sd, spread_known, start, n in zip(
        *(column.tolist() for column in (*columns, starts, counts)), strict=True
    ):
        measures = windows[at].measures
        if signal in measures or not (spread_known or signal == RESPONSE):
            continue
        taken[at] = True
        if not spread_known:
            measures[signal] = Measure(mean, None, n, channel.track)
        elif rules.grid:
            quantiles = Quantiles.from_samples(values[start : start + n], rules.grid)
            measures[signal] = Measure(mean, sd, n, channel.track, quantiles)
        else:
            measures[signal] = Measure(mean, sd, n, channel.track)
    return taken


def _drop_mismatched_lines(used: list[tuple[Channel, Mask]], windows: list[Window]) -> None:
    """The gate checks each arterial line alone, but a window may take pressures from two."""
    pressures = [(channel, taken) for channel, taken in used if channel.match.signal in ARTERIAL]
    if len({channel.match.line for channel, taken in pressures if taken.any()}) < 2:
        return
    for at, (_, _, measures) in enumerate(windows):
        own = [(channel, taken) for channel, taken in pressures if taken[at]]
        falling = [measures[name].mean for name in ("sbp", "mbp", "dbp") if name in measures]
        is_mixed = len({channel.match.line for channel, _ in own}) > 1
        if is_mixed and any(higher <= lower for higher, lower in pairwise(falling)):
            for channel, taken in own:
                taken[at] = False
                channel.dropped["mismatched_lines"] += measures.pop(channel.match.signal).n


def _chosen_samples(
    candidates: list[tuple[Channel, Mask]], numbers: Array, rules: Rules
) -> tuple[Array, Array]:
    """A signal's samples, from whichever track each window took."""
    times, values = [], []
    for channel, taken in candidates:
        kept = taken[np.searchsorted(numbers, window_numbers(channel.times, rules.seconds))]
        times.append(channel.times[kept])
        values.append(channel.values[kept])
    order = np.argsort(np.concatenate(times), kind="stable")
    return np.concatenate(times)[order], np.concatenate(values)[order]


def _derive(
    name: str, formula: Formula, operands: dict[str, tuple[Array, Array]], rules: Rules
) -> Channel:
    """The formula at each sample of its first operand that has the others beside it."""
    times = operands[formula.operands[0]][0]
    complete = np.ones(times.size, bool)
    nearest = {}
    for operand, (others, _) in operands.items():
        nearest[operand], near = pair(times, others, _SAME_MOMENT_SECONDS, rules.seconds)
        complete &= near
    values = formula({o: operands[o][1][at[complete]] for o, at in nearest.items()})
    usable = np.abs(values) < 1e30  # not so after a division by zero
    return Channel(formula.text, Match(name, 0), times[complete][usable], values[usable])
