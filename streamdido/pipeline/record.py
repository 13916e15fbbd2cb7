"""The prediction record."""

from datetime import UTC, datetime
from typing import Literal, TypeAlias

import msgspec

Status: TypeAlias = Literal["ok", "warming_up", "no_signal", "uncalibrated", "unreliable", "stale"]
STATUSES: dict[Status, str] = {
    "ok": "predicted",
    "uncalibrated": "from other patients alone",
    "stale": "the last CO is too old",
    "unreliable": "inputs not to be believed",
    "warming_up": "too little learned",
    "no_signal": "too few predictors",
}
# With fewer records than these, an RMSE or a share would say nothing.
FEWEST_FOR_ERRORS, FEWEST_FOR_SHARES = 5, 10


class Prediction(msgspec.Struct, kw_only=True):
    """What is said of one window. Times are in seconds, and CO is in L/min.

    `mean` and `sd` are the predicted distribution of CO within the window; `lower` and `upper` are
    a 90% interval for its mean. Where there is no prediction they are None, and `reason` says why.
    """

    case: str
    start: float
    end: float
    status: Status = "ok"
    reason: str | None = None
    mean: float | None = None
    sd: float | None = None
    lower: float | None = None
    upper: float | None = None
    observed_mean: float | None = None
    observed_sd: float | None = None
    last_co: float | None = None
    co_age: float | None = None
    predictors: list[str] = []
    contributions: dict[str, dict[str, float]] = {}
    flags: list[str] = []
    quantiles: list[float] | None = None


def is_dated(seconds: float) -> bool:
    """Whether a time is Unix time. No recording runs for the three years this takes."""
    return seconds > 1e8


def clock_time(seconds: float) -> str:
    """A UTC date and time, or elapsed hours and minutes."""
    tail = f":{int(seconds % 60):02}" if seconds % 60 else ""
    if is_dated(seconds):
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M}{tail}"
    hours, minutes = divmod(int(abs(seconds) // 60), 60)
    return f"{'-' * (seconds < 0)}{hours}:{minutes:02}{tail}"
