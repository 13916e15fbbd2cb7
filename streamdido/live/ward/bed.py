"""One bed's current stay, and what is remembered of its earlier ones."""

from __future__ import annotations

import math

import msgspec

from streamdido.pipeline.predictor import Stay
from streamdido.pipeline.record import Prediction
from streamdido.signals.catalogue import RESPONSE
from streamdido.windows.model import Repeats
from streamdido.windows.open_windows import Clock

_TREND_WINDOWS = 36
# A bed whose time is further behind the service's clock does not show the present.
OLD_DATA_SECONDS = 900.0


class Span(msgspec.Struct, forbid_unknown_fields=True):
    """A stay that has ended. Data from within it is a resend, and starts no new stay."""

    patient: str
    first: float
    last: float
    repeats: dict[str, Repeats]  # a monitor may go on showing that patient's last bolus
    discharged: float = -math.inf  # a bolus up to then is still that patient's


class Bed(msgspec.Struct, forbid_unknown_fields=True):
    name: str
    location: str
    stay: Stay
    patient: str
    first: float
    clock: Clock = msgspec.field(default_factory=Clock)
    not_before: float = -math.inf  # earlier samples belong to the previous patient
    co_not_before: float = -math.inf  # an earlier CO may be the previous patient's too
    stepped_back: float | None = None  # the last message's time, if long before the stay
    in_doubt: bool = False  # a new file or a lost id, so that a short gap ends the stay
    device_patients: dict[str, str] = {}
    newest_co: float = -math.inf
    dropped: dict[str, int] = {}  # since the last window, before the gate
    # For the ward page:
    heard: float = 0.0  # the wall-clock time at which its own time last moved on
    latest: Prediction | None = None
    status_since: float = 0.0
    measured: tuple[float, float] | None = None  # the last CO's time and value
    pending_bolus: float | None = None
    missing: list[str] = []
    sparse_windows: int = 0  # in a row, in which all that is missing came, but too seldom
    trend: list[tuple[float, float | None, float | None]] = []

    @property
    def now(self) -> float:
        """The bed's own time."""
        return self.first if self.clock.now is None else self.clock.now

    def show(self, record: Prediction, missing: list[str]) -> None:
        if self.latest is None or self.latest.status != record.status:
            self.status_since = record.start
        self.latest, self.missing = record, missing
        lacking = {f"{name}: too_sparse" for name in missing if name != RESPONSE}
        is_sparse = lacking and lacking <= self.dropped.keys()
        self.sparse_windows = self.sparse_windows + 1 if is_sparse else 0
        if record.observed_mean is not None:
            middle = (record.start + record.end) / 2
            self.measured, self.pending_bolus = (middle, record.observed_mean), None
        calibrated = record.mean if record.status == "ok" else None
        self.trend.append((record.end, calibrated, record.observed_mean))
        del self.trend[:-_TREND_WINDOWS]
