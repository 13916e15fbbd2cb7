"""A bed's stay and what the ward page shows of it, and a patient's calibration."""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

from streamdido.live.ward.accuracy import Forecast, forecast_of
from streamdido.live.ward.outputs import rounded
from streamdido.pipeline.memory import StayMemory
from streamdido.pipeline.record import Prediction
from streamdido.signals.catalogue import RESPONSE
from streamdido.stays.stay import Stay
from streamdido.windows.model import Window

_TREND_WINDOWS = 36
# A bed whose time is further behind the service's clock does not show the present.
OLD_DATA_SECONDS = 900.0
# For so long a bed stays on the page after its stay has ended.
VACATED_SECONDS = 7200.0

Point: TypeAlias = tuple[float, float | None, float | None]  # a window's end, prediction and CO


@dataclass
class Display:
    latest: Prediction | None = None
    is_overtaken: bool = False  # the latest rested on a CO that has since been taken back
    status_since: float = 0.0
    missing: list[str] = field(default_factory=list)
    sparse_windows: int = 0  # in a row, in which all that is missing came, but too seldom
    trend: list[Point] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)  # since the last window

    def count_dropped(self, reason: str, count: int) -> None:
        self.dropped[reason] = self.dropped.get(reason, 0) + count

    def show(self, record: Prediction, missing: list[str]) -> None:
        if self.latest is None or self.latest.status != record.status:
            self.status_since = record.start
        self.latest, self.missing, self.is_overtaken = record, missing, False
        lacking = {f"{name}: too_sparse" for name in missing if name != RESPONSE}
        is_sparse = lacking and lacking <= self.dropped.keys()
        self.sparse_windows = self.sparse_windows + 1 if is_sparse else 0

    def add_to_trend(self, record: Prediction) -> None:
        calibrated = record.mean if record.status == "ok" else None
        self.trend.append((record.end, rounded(calibrated), rounded(record.observed_mean)))
        del self.trend[:-_TREND_WINDOWS]

    def disown(self, since: float) -> None:
        """The predictions of the windows that start from then rested on a CO that was wrong."""
        self.is_overtaken = True
        self.trend = [(end, mean if end <= since else None, co) for end, mean, co in self.trend]

    def amend_trend(self, window_end: float, co: float | None) -> None:
        self.trend = [
            (end, mean, rounded(co) if end == window_end else measured)
            for end, mean, measured in self.trend
        ]


@dataclass
class Calibration:
    """What the ward keeps of an episode, also while the patient is in no bed."""

    memory: StayMemory
    # By the window's start, for as long as its CO may still change.
    forecasts: dict[float, Forecast] = field(default_factory=dict)
    trend: list[Point] = field(default_factory=list)  # as its last stay ended

    def note(self, record: Prediction) -> None:
        if forecast := forecast_of(record):
            self.forecasts[record.start] = forecast

    def keep(self, starts: Container[float]) -> None:
        self.forecasts = {at: one for at, one in self.forecasts.items() if at in starts}


@dataclass
class Bed:
    stay: Stay
    display: Display = field(default_factory=Display)

    def show(self, window: Window, record: Prediction, signals: Iterable[str]) -> None:
        self.display.add_to_trend(record)
        # A CO charted between two readings is no loss of signal.
        if window.measures.keys() != {RESPONSE} or not self.stay.pace.likely_pause:
            self.display.show(record, [name for name in signals if name not in window.measures])
        self.display.dropped = {}
