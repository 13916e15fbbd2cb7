"""What the model assumes before it has seen any data."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from streamdido.errors import InputError
from streamdido.regression.checks import check_setting


@dataclass(frozen=True, kw_only=True)
class Constants:
    """The parameters of `KalmanDIDORegressor`, which says what each means."""

    prior: Mapping[Any, float]
    typical: Mapping[Any, float]
    typical_response: float | None
    prior_sd: float = 0.1
    slope_sd: float = 0.1
    level_sd: float = 0.25
    slow_drift: float = 0.25
    slow_time: float = 24 * 3600.0
    fast_drifts: tuple[float, ...] = (0.06, 0.4)
    fast_time: float = 3 * 3600.0
    reading_error: float = 0.06
    monitor_error: float = 0.01
    change_sd: Mapping[Any, float] = field(default_factory=dict)
    spread_slope: float | None = None

    def __post_init__(self) -> None:
        if not all(math.isfinite(alpha) for alpha in self.prior.values()):
            raise InputError(f"the prior must be finite, got {self.prior}")
        if not self.fast_drifts:
            raise InputError("fast_drifts must hold at least one SD")
        for name, sd in self.change_sd.items():
            check_setting(f"change_sd[{name!r}]", sd, zero_allowed=True)
        if self.spread_slope is not None:
            check_setting("spread_slope", self.spread_slope, zero_allowed=True)
        for name, value in self._positive_values():
            check_setting(name, value, zero_allowed=False)

    def _positive_values(self) -> Iterator[tuple[str, float]]:
        yield from ((f"typical[{name!r}]", value) for name, value in self.typical.items())
        yield from (("each of fast_drifts", sd) for sd in self.fast_drifts)
        if self.typical_response is not None:
            yield "typical_response", self.typical_response
        yield from ((f.name, getattr(self, f.name)) for f in fields(self) if f.type == "float")
