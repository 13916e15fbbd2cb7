"""Tumbling windows: gate the samples, choose one track a signal, and fit each window."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamdido.signals.catalogue import ARTERIAL, RESPONSE
from streamdido.signals.matching import Match
from streamdido.wasserstein.distributions import Array
from streamdido.windows.fitting import fit
from streamdido.windows.formula import Formula
from streamdido.windows.gate import gate, tidy
from streamdido.windows.model import Carry, Channel, Mask, Measure, Rules, Window
from streamdido.windows.pace import Paces
from streamdido.windows.timeline import pair, runs, window_numbers

# A dropout up to this long shows as empty windows; a longer gap is left out.
MAX_EMPTY_WINDOWS = 12
# Signals of different modules are stamped up to half a one-minute interval apart.
_SAME_MOMENT_SECONDS = 30.0
_LARGEST_DERIVED = 1e30  # beyond it, as after a division by zero, there is no value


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
    paces = Paces(channels, rules, carry)
    for channel in channels:
        tidy(channel, rules)
    numbers = _window_numbers(channels, rules, carry, paces)
    gate(channels, rules, carry)
    windows = [Window(k * rules.seconds, (k + 1) * rules.seconds, {}) for k in numbers.tolist()]
    carry.reported = paces.to_carry()

    offered = [channel.times.size + channel.dropped.total() for channel in channels]
    measured = _measure(channels, windows, numbers, rules, paces)
    _drop_mismatched_lines(measured, windows)
    reports = []
    used: dict[str, list[tuple[Channel, Mask]]] = {}
    for (channel, taken), samples in zip(measured, offered, strict=True):
        signal, dropped = channel.match.signal, dict(channel.dropped)
        used.setdefault(signal, []).append((channel, taken))
        reports.append(
            TrackReport(
                channel.track, signal, channel.stated_unit, samples, int(taken.sum()), dropped
            )
        )
    for name, formula in rules.derived.items():
        if all(operand in used for operand in formula.operands):
            operands = {o: _chosen_samples(used[o], numbers, rules) for o in formula.operands}
            for at, measure in fit(_derive(name, formula, operands, rules), numbers, rules):
                if measure.sd is not None:
                    windows[at].measures[name] = measure
            _derive_from_readings(name, formula, windows)
    return windows, reports


def _window_numbers(channels: Sequence[Channel], rules: Rules, carry: Carry, paces: Paces) -> Array:
    """The windows that hold a sample, and short dropouts. A chart's gaps are no dropouts."""
    held: set[float] = set()
    for channel in channels:
        numbers = window_numbers(channel.times, rules.seconds)
        held.update(numbers[runs(numbers)[0]].tolist())
    known = sorted(held if carry.last_window is None else {*held, carry.last_window})
    for earlier, later in pairwise(known):
        is_short = 1 < later - earlier <= MAX_EMPTY_WINDOWS + 1
        if is_short and paces.is_monitored((earlier + 1) * rules.seconds):
            held.update(range(int(earlier) + 1, int(later)))
    if held:
        carry.last_window = int(max(held))
    return np.array(sorted(held), dtype=float)


def _measure(
    channels: Sequence[Channel], windows: list[Window], numbers: Array, rules: Rules, paces: Paces
) -> list[tuple[Channel, Mask]]:
    """Give each window its signals, and say which windows each channel served.

    A signal comes from the first channel that covers the window, or else from a charted one.
    """
    measured = [(channel, np.zeros(len(windows), bool)) for channel in channels]
    sparse = []
    for channel, taken in measured:
        signal = channel.match.signal
        if all(signal in window.measures for window in windows):
            continue
        for at, measure in fit(channel, numbers, rules):
            if measure.sd is None and signal != RESPONSE:
                sparse.append((signal, taken, at, measure))
            else:
                taken[at] = windows[at].measures.setdefault(signal, measure) is measure
    for signal, taken, at, measure in sparse:
        if paces.is_charted(measure.track, windows[at].end):
            taken[at] = windows[at].measures.setdefault(signal, measure) is measure
    return measured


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
    usable = np.abs(values) < _LARGEST_DERIVED
    return Channel(formula.text, Match(name, 0), times[complete][usable], values[usable])


def _derive_from_readings(name: str, formula: Formula, windows: list[Window]) -> None:
    """Charted signals need not share a moment, so the formula takes the window's means."""
    for window in windows:
        operands = {o: window.measures[o] for o in formula.operands if o in window.measures}
        readings = [measure.n for measure in operands.values() if measure.sd is None]
        if readings and len(operands) == len(formula.operands):
            value = float(formula({o: np.array(measure.mean) for o, measure in operands.items()}))
            if abs(value) < _LARGEST_DERIVED:
                window.measures[name] = Measure(value, None, min(readings), formula.text)
