"""Windows of a stream: samples wait here until their window closes on the stream's own time."""

from __future__ import annotations

import math
from array import array
from collections import Counter
from collections.abc import Sequence

import msgspec
import numpy as np

from streamdido.windows import samples
from streamdido.windows.cutter import cut
from streamdido.windows.model import Carry, Rules, Window
from streamdido.windows.samples import Sample

DEFAULT_LATENESS = 60.0


class Clock(msgspec.Struct, forbid_unknown_fields=True):
    """How far a stream has come. A jump counts only once the next message bears it out."""

    now: float | None = None
    previous: float | None = None

    def tick(self, moment: float, lateness: float) -> None:
        now, previous = self.now, self.previous
        self.previous = moment
        if previous is not None and previous != moment:
            confirmed = min(previous, moment)
            now = confirmed if now is None else max(now, confirmed)
        # A step within the allowance for lateness cannot close a window before its end.
        if now is not None and now < moment <= now + lateness:
            now = moment
        self.now = now


class OpenWindowsState(msgspec.Struct, forbid_unknown_fields=True):
    pairs: dict[str, bytes]  # little-endian float64: time, value, time, value...
    closed_until: float | None
    carry: Carry


class OpenWindows:
    def __init__(self, state: OpenWindowsState | None = None) -> None:
        self.closed_until = -math.inf
        self.size = 0
        self._pairs: dict[str, array[float]] = {}
        self.carry = Carry()
        if state:
            self.closed_until = -math.inf if state.closed_until is None else state.closed_until
            self.carry = state.carry
            for label, raw in state.pairs.items():
                self._keep(label, np.frombuffer(raw, "<f8"))

    def add(self, new: Sequence[Sample]) -> int:
        """Hold the samples, and return how many came too late for their window."""
        late = 0
        for label, time, value in new:
            if time < self.closed_until:
                late += 1
                continue
            pairs = self._pairs.get(label)
            if pairs is None:
                pairs = self._pairs[label] = array("d")
            pairs.append(time)
            pairs.append(value)
        self.size += len(new) - late
        return late

    def has_room(self, new: Sequence[Sample], tracks: int) -> bool:
        if len(self._pairs) + len(new) <= tracks:
            return True
        return len(self._pairs.keys() | {label for label, _, _ in new}) <= tracks

    def is_due(self, until: float, seconds: float) -> bool:
        return math.floor(until / seconds) * seconds > self.closed_until

    def close(self, until: float, rules: Rules) -> tuple[list[Window], Counter[tuple[str, str]]]:
        """The windows that end by `until`, and the samples gated in them by signal and reason."""
        edge = math.floor(until / rules.seconds) * rules.seconds if until < math.inf else until
        self.closed_until = max(self.closed_until, edge)
        taken = self._take(-math.inf, edge)
        channels = [samples.channel(label, *rows.T) for label, rows in taken.items()]
        windows, reports = cut(channels, rules, self.carry) if channels else ([], [])
        dropped: Counter[tuple[str, str]] = Counter()
        measured = {signal for window in windows for signal in window.measures}
        for report in reports:
            dropped.update({(report.signal, why): n for why, n in report.dropped.items()})
            passed = report.samples - sum(report.dropped.values())
            if passed and report.signal not in measured:
                dropped[report.signal, "too_sparse"] += passed
        return windows, dropped

    def withdraw(self, label: str) -> None:
        self.size -= len(self._pairs.pop(label, ())) // 2

    def discard(self, start: float, stop: float, prefix: str = "") -> int:
        return sum(map(len, self._take(start, stop, prefix).values()))

    def split(self, start: float, stop: float) -> OpenWindows:
        """Move the samples from `start` up to `stop` into a stream of their own."""
        other = OpenWindows()
        for label, rows in self._take(start, stop).items():
            other._keep(label, rows)
        return other

    def latest_before(self, limit: float) -> float | None:
        times = (time for pairs in self._pairs.values() for time in pairs[::2] if time < limit)
        return max(times, default=None)

    def end_of_run(self, start: float, gap: float) -> float:
        """How far samples go on from `start` without a longer gap."""
        for time in sorted({t for pairs in self._pairs.values() for t in pairs[::2] if t > start}):
            if time > start + gap:
                break
            start = time
        return start

    def state(self) -> OpenWindowsState:
        pairs = {label: np.asarray(held, "<f8").tobytes() for label, held in self._pairs.items()}
        closed_until = None if self.closed_until == -math.inf else self.closed_until
        return OpenWindowsState(pairs, closed_until, self.carry)

    def _take(self, start: float, stop: float, prefix: str = "") -> dict[str, np.ndarray]:
        held, self._pairs, self.size = self._pairs, {}, 0
        taken = {}
        for label, pairs in held.items():
            rows = np.frombuffer(pairs).reshape(-1, 2)
            inside = (rows[:, 0] >= start) & (rows[:, 0] < stop) & label.startswith(prefix)
            if inside.any():
                taken[label] = rows[inside]
            self._keep(label, rows[~inside])
        return taken

    def _keep(self, label: str, pairs: np.ndarray) -> None:
        if pairs.size:
            self._pairs[label] = array("d", pairs.astype(float).tobytes())
            self.size += pairs.size // 2
