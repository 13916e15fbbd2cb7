"""Faults of a monitor that the gate cannot see, as they show only against earlier windows.

The watch never looks at CO, so what it finds holds whatever is later said of a measurement.
"""

from __future__ import annotations

from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import msgspec

from streamdido.pipeline.limit_settings import LimitSettings
from streamdido.signals.catalogue import ARTERIAL
from streamdido.windows.model import Window

# Damping and ringing distort the pulse and leave the mean pressure, within these shares.
_MEAN_STAYS, _MEAN_ABOUT_STAYS = 0.1, 0.2
_PULSE_STAYS = 0.25
# A pulse pressure above this share of the mean is an ordinary one, however it has fallen.
# A lone reading scatters far more than a window's mean, so it has to be narrower.
_ORDINARY_PULSE, _ORDINARY_CHARTED_PULSE = 0.4, 0.25
# The usual pulse is the median of so many windows, since a clot can take a while to damp a line.
_WINDOWS_KEPT, _USUAL_SECONDS = 12, 6 * 3600.0
# A change "at once" can fall inside a window, and so show over two.
_AT_ONCE_WINDOWS, _AT_ONCE_SECONDS = 2, 900.0
_FEWEST_FROZEN_READINGS = 3


class Findings(NamedTuple):
    fault: str | None = None  # why the inputs cannot be believed
    changes: dict[str, float] = {}  # noqa: RUF012  (by flag, when a change that may be real began)


class Vitals(msgspec.Struct, array_like=True):
    time: float
    pulse: float
    mean: float
    rate: float | None

    @property
    def relative_pulse(self) -> float:
        return self.pulse / self.mean


class Change(msgspec.Struct, array_like=True):
    since: float
    before: Vitals


class Standstill(msgspec.Struct, array_like=True):
    values: list[float]
    since: float
    windows: int = 1


class Watch(msgspec.Struct, forbid_unknown_fields=True):
    """What is remembered of one stay's pressures and heart rate."""

    recent: list[Vitals] = []  # without the faulty windows
    undamped: float | None = None  # while the line is damped, the relative pulse before that
    standstill: Standstill | None = None
    changes: dict[str, Change] = {}

    def examine(self, window: Window, limits: LimitSettings) -> Findings:
        """To be called once for each window, in order."""
        if fault := self._frozen(window, limits):
            return Findings(fault)
        now = _vitals(window)
        if now is None:
            return Findings()
        is_reading = window.measures["sbp"].sd is None
        ordinary = _ORDINARY_CHARTED_PULSE if is_reading else _ORDINARY_PULSE
        if fault := self._damped(now, ordinary, limits):
            return Findings(fault)
        self._follow_changes(now, limits)
        self.recent = [*self.recent[1 - _WINDOWS_KEPT :], now]
        return Findings(None, {flag: change.since for flag, change in self.changes.items()})

    def _frozen(self, window: Window, limits: LimitSettings) -> str | None:
        """A paced heart keeps its rate for hours, but no pressure stands still."""
        shown = [window.measures[name] for name in ARTERIAL if name in window.measures]
        if len(shown) < 2:
            return None
        if any(measure.sd for measure in shown):
            self.standstill = None
            return None
        is_reading = any(measure.sd is None or measure.n == 1 for measure in shown)
        if is_reading and (rate := window.measures.get("hr")):
            shown.append(rate)  # a few readings can agree by chance, so more has to agree
        values, still = [measure.mean for measure in shown], self.standstill
        if still and still.values == values:
            still.windows += 1
        else:
            still = self.standstill = Standstill(values, window.start)
        minutes = ((window.start if is_reading else window.end) - still.since) / 60
        is_too_few = is_reading and still.windows < _FEWEST_FROZEN_READINGS
        if minutes < limits.frozen_minutes or is_too_few:
            return None
        return f"the monitor seems frozen: its pressures have not changed for {minutes:g} minutes"

    def _damped(self, now: Vitals, ordinary: float, limits: LimitSettings) -> str | None:
        if now.relative_pulse >= ordinary:
            self.undamped = None
            return None
        earlier = [vitals for vitals in self.recent if now.time - vitals.time <= _USUAL_SECONDS]
        if self.undamped is None and earlier:
            means = (earlier[-1].mean, median(vitals.mean for vitals in earlier))
            if any(_stays(now.mean, mean, _MEAN_STAYS) for mean in means):
                self.undamped = median(vitals.relative_pulse for vitals in earlier)
        if self.undamped is None or now.relative_pulse >= limits.damped_pulse * self.undamped:
            self.undamped = None
            return None
        return (
            f"the arterial line seems damped: the pulse pressure fell to {now.pulse:.0f} mmHg, "
            f"{now.relative_pulse / self.undamped:.0%} of the usual, while the mean pressure stayed"
        )

    def _follow_changes(self, now: Vitals, limits: LimitSettings) -> None:
        for flag, (has_changed, rest_stays) in _CHANGES.items():
            change = self.changes.get(flag)
            if change and has_changed(now, change.before, limits):
                continue
            if change:  # it is over, and the way back is no change of its own
                self.recent = [vitals for vitals in self.recent if vitals.time < change.since]
                del self.changes[flag]
            for before in self.recent[-_AT_ONCE_WINDOWS:]:
                is_at_once = now.time - before.time <= _AT_ONCE_SECONDS
                if is_at_once and has_changed(now, before, limits) and rest_stays(now, before):
                    self.changes[flag] = Change(now.time, before)


def _vitals(window: Window) -> Vitals | None:
    sbp, dbp, mbp, rate = map(window.measures.get, ("sbp", "dbp", "mbp", "hr"))
    if not (sbp and dbp and sbp.mean > dbp.mean > 0):
        return None
    pulse = sbp.mean - dbp.mean
    mean = mbp.mean if mbp and mbp.mean > 0 else dbp.mean + pulse / 3
    return Vitals(window.start, pulse, mean, rate.mean if rate else None)


def _stays(now: float, before: float, share: float) -> bool:
    return abs(now - before) <= share * before


def _rate_jumped(now: Vitals, before: Vitals, limits: LimitSettings) -> bool:
    if not (now.rate and before.rate):
        return False
    return max(now.rate / before.rate, before.rate / now.rate) >= limits.heart_rate_jump


def _pressures_stay(now: Vitals, before: Vitals) -> bool:
    mean_stays = _stays(now.mean, before.mean, _MEAN_ABOUT_STAYS)
    return mean_stays and _stays(now.pulse, before.pulse, _PULSE_STAYS)


def _pulse_widened(now: Vitals, before: Vitals, limits: LimitSettings) -> bool:
    return now.relative_pulse >= limits.ringing_pulse * before.relative_pulse


def _mean_stays(now: Vitals, before: Vitals) -> bool:
    return _stays(now.mean, before.mean, _MEAN_STAYS)


_HasChanged = Callable[[Vitals, Vitals, LimitSettings], bool]
# By flag: what has changed, for as long as the flag lasts, and what had to stay when it did.
_CHANGES: dict[str, tuple[_HasChanged, Callable[[Vitals, Vitals], bool]]] = {
    "heart_rate_jump": (_rate_jumped, _pressures_stay),
    "ringing_line": (_pulse_widened, _mean_stays),
}
