"""Faults of a monitor that the gate cannot see, as they show only against earlier windows.

The detector never looks at CO, so what it finds holds whatever is later said of a measurement.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from streamdido.pipeline.limit_settings import LimitSettings
from streamdido.signals.catalogue import ARTERIAL
from streamdido.windows.model import Window

# A pulse pressure or a heart rate "stays" while it is within this share.
_ABOUT_THE_SAME = 0.25
# A lone reading scatters far more than a window's mean, so its pulse has to be narrower still, and
# to have fallen within a few readings.
_CHARTED_NARROWER, _CHARTED_FALL_SECONDS = 2 / 3, 3 * 3600.0
# The usual pulse is the median of so many ordinary windows.
_USUAL_WINDOWS = 12
# A change "at once" can fall inside a window, and so show over two.
_AT_ONCE_WINDOWS, _AT_ONCE_SECONDS = 2, 900.0
_FEWEST_FROZEN_READINGS = 3


class Findings(NamedTuple):
    fault: str | None = None  # why the inputs cannot be believed
    changes: dict[str, float] = {}  # noqa: RUF012  (by flag, when a change that may be real began)


class Vitals(NamedTuple):
    time: float
    pulse: float
    mean: float
    rate: float | None

    @property
    def relative_pulse(self) -> float:
        return self.pulse / self.mean


class SuddenChange(NamedTuple):
    since: float
    before: Vitals


class UnchangedPressures(NamedTuple):
    pressures: list[float]
    rate: float | None
    since: float
    windows: int = 1


@dataclass
class FaultDetector:
    """What is remembered of one stay's pressures and heart rate."""

    latest: list[Vitals] = field(default_factory=list)  # without the faulty windows
    # Nor those with a narrow pulse, so that slow damping shows too.
    ordinary: list[Vitals] = field(default_factory=list)
    fallen_since: float | None = None  # the pulse has been far under the usual
    last_damped: float | None = None
    standstill: UnchangedPressures | None = None
    changes: dict[str, SuddenChange] = field(default_factory=dict)

    def examine(self, window: Window, limits: LimitSettings) -> Findings:
        """To be called once for each window, in order."""
        if (
            fault := self._frozen(window, limits)
            or _unsteady(window, limits)
            or _low(window, limits)
        ):
            return Findings(fault)
        now = _vitals(window)
        if now is None:
            return Findings()
        if fault := self._damped(now, limits, is_reading=window.measures["sbp"].sd is None):
            return Findings(fault)
        self._follow_changes(now, limits)
        self.latest = [*self.latest, now][-_AT_ONCE_WINDOWS:]
        if now.relative_pulse >= limits.narrow_pulse:
            self.ordinary = [*self.ordinary, now][-_USUAL_WINDOWS:]
        began = {flag: change.since for flag, change in self.changes.items()}
        if self.fallen_since is not None:
            began["narrow_pulse"] = self.fallen_since
        return Findings(None, began)

    def _frozen(self, window: Window, limits: LimitSettings) -> str | None:
        """A paced heart keeps its rate for hours, but no pressure stands still."""
        shown = [window.measures[name] for name in ARTERIAL if name in window.measures]
        if len(shown) < 2:
            return None
        if any(measure.sd for measure in shown):
            self.standstill = None
            return None
        pressures, still = [measure.mean for measure in shown], self.standstill
        rate = window.measures["hr"].mean if "hr" in window.measures else None
        # A few readings can agree by chance, so more has to agree, and more often.
        is_reading = any(measure.sd is None or measure.n == 1 for measure in shown)
        if still and still.pressures == pressures and (still.rate == rate or not is_reading):
            still = self.standstill = still._replace(windows=still.windows + 1)
        else:
            still = self.standstill = UnchangedPressures(pressures, rate, window.start)
        minutes = ((window.start if is_reading else window.end) - still.since) / 60
        is_too_few = is_reading and still.windows < _FEWEST_FROZEN_READINGS
        if minutes < limits.frozen_minutes or is_too_few:
            return None
        return f"the monitor seems frozen: its pressures have not changed for {minutes:g} minutes"

    def _damped(self, now: Vitals, limits: LimitSettings, *, is_reading: bool) -> str | None:
        share = 1.0
        if self.ordinary and now.relative_pulse < limits.narrow_pulse:
            share = now.relative_pulse / median(vitals.relative_pulse for vitals in self.ordinary)
        if share >= limits.damped_pulse:
            self.fallen_since = self.last_damped = None
            return None
        if self.fallen_since is None:
            self.fallen_since = now.time
        # Hourly readings are judged afresh: someone has looked at the line in between.
        was_damped = (
            self.last_damped is not None and now.time - self.last_damped <= _AT_ONCE_SECONDS
        )
        if not (was_damped or self._looks_damped(now, limits, is_reading=is_reading)):
            return None
        self.last_damped = now.time
        return (
            f"the arterial line seems damped: the pulse pressure fell to {now.pulse:.0f} mmHg, "
            f"{share:.0%} of the usual, while the mean pressure stayed"
        )

    def _looks_damped(self, now: Vitals, limits: LimitSettings, *, is_reading: bool) -> bool:
        """Damping narrows the pulse, and leaves the mean pressure and the heart rate."""
        before = self.ordinary[-_AT_ONCE_WINDOWS:]
        if is_reading:
            before = before[-1:]
            is_very_narrow = now.relative_pulse < _CHARTED_NARROWER * limits.narrow_pulse
            if not is_very_narrow or now.time - before[0].time > _CHARTED_FALL_SECONDS:
                return False
        return any(_mean_stays(now, one, limits) and _rate_stays(now, one) for one in before)

    def _follow_changes(self, now: Vitals, limits: LimitSettings) -> None:
        for flag, (has_changed, rest_stays) in _CHANGES.items():
            change = self.changes.get(flag)
            if change and has_changed(now, change.before, limits):
                continue
            if change:  # it is over, and the way back is no change of its own
                self.latest = []
                del self.changes[flag]
            for before in self.latest:
                is_at_once = now.time - before.time <= _AT_ONCE_SECONDS
                if (
                    is_at_once
                    and has_changed(now, before, limits)
                    and rest_stays(now, before, limits)
                ):
                    self.changes[flag] = SuddenChange(now.time, before)


def _unsteady(window: Window, limits: LimitSettings) -> str | None:
    """A fault that begins inside a window leaves a mean that looks plausible, but no such SD."""
    for name in ("mbp", "pp", "hr"):
        measure = window.measures.get(name)
        if measure and measure.sd and measure.sd > limits.unsteady_sd * abs(measure.mean):
            values = f"{measure.mean:.0f} ± {measure.sd:.0f}"
            return f"{name} changed too much within the window to be summed up: {values}"
    return None


def _low(window: Window, limits: LimitSettings) -> str | None:
    """The line is open to air, or the circulation has failed. Either way it hides the flow."""
    mean = _mean_pressure(window)
    if mean is None or mean >= limits.lowest_mean:
        return None
    return f"the mean pressure is under {limits.lowest_mean:g} mmHg, too low to tell the flow from"


def _mean_pressure(window: Window) -> float | None:
    sbp, dbp, mbp = map(window.measures.get, ("sbp", "dbp", "mbp"))
    if mbp and mbp.mean > 0:
        return mbp.mean
    return dbp.mean + (sbp.mean - dbp.mean) / 3 if sbp and dbp else None


def _vitals(window: Window) -> Vitals | None:
    sbp, dbp, rate = map(window.measures.get, ("sbp", "dbp", "hr"))
    mean = _mean_pressure(window)
    if not (sbp and dbp and mean and sbp.mean > dbp.mean > 0):
        return None
    return Vitals(window.start, sbp.mean - dbp.mean, mean, rate.mean if rate else None)


def _stays(now: float, before: float, share: float) -> bool:
    return abs(now - before) <= share * before


def _rate_jumped(now: Vitals, before: Vitals, limits: LimitSettings) -> bool:
    if not (now.rate and before.rate):
        return False
    return max(now.rate / before.rate, before.rate / now.rate) >= limits.heart_rate_jump


def _rate_stays(now: Vitals, before: Vitals) -> bool:
    return not (now.rate and before.rate) or _stays(now.rate, before.rate, _ABOUT_THE_SAME)


def _pressures_stay(now: Vitals, before: Vitals, limits: LimitSettings) -> bool:
    mean_stays = _stays(now.mean, before.mean, 2 * limits.steady_mean)
    return mean_stays and _stays(now.pulse, before.pulse, _ABOUT_THE_SAME)


def _pulse_widened(now: Vitals, before: Vitals, limits: LimitSettings) -> bool:
    return now.relative_pulse >= limits.ringing_pulse * before.relative_pulse


def _mean_stays(now: Vitals, before: Vitals, limits: LimitSettings) -> bool:
    return _stays(now.mean, before.mean, limits.steady_mean)


_Test = Callable[[Vitals, Vitals, LimitSettings], bool]
# By flag: what has changed, for as long as the flag lasts, and what had to stay when it did.
_CHANGES: dict[str, tuple[_Test, _Test]] = {
    "heart_rate_jump": (_rate_jumped, _pressures_stay),
    "ringing_line": (_pulse_widened, _mean_stays),
}
