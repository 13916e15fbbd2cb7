"""Which predictors go with which response: of the same window, or of a later one."""

from __future__ import annotations

import numbers
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from streamdido.errors import InputError
from streamdido.wasserstein.distributions import Distribution
from streamdido.windows.model import Window

Predictors: TypeAlias = dict[str, Distribution]


class Pair(NamedTuple):
    x: Predictors
    y: Distribution | None
    start: float  # of the window that x is from


class Pairing:
    def __init__(
        self,
        predictors: Iterable[str],
        response: str,
        horizon: int,
        lags: int,
        substitutes: Mapping[str, str] | None = None,
    ) -> None:
        for name, count in (("horizon", horizon), ("lags", lags)):
            if not isinstance(count, numbers.Integral) or count < 0:
                raise InputError(f"{name} is a whole number of windows, 0 or more, got {count!r}")
        self._response, self._horizon, self._substitutes = response, horizon, substitutes
        self._present = [*dict.fromkeys([*predictors, *([response] if horizon else [])])]
        self._lagged = [f"{response}_lag{lag}" for lag in range(1, lags + 1)]
        self.features = self._present + self._lagged

    def pairs(self, windows: Iterable[Window]) -> Iterator[Pair]:
        """One for each window of a case, in order, as soon as its response's window has come.

        Neither the horizon nor a lag reaches over a gap: a window that is absent, or has no signal.
        """
        waiting: deque[Pair] = deque()
        earlier: deque[Distribution | None] = deque(maxlen=len(self._lagged))
        end = None
        for window in windows:
            if window.start != end or not window.measures:
                yield from waiting
                waiting.clear()
                earlier.clear()
            end = window.end if window.measures else None
            lagged = {name: y for name, y in zip(self._lagged, earlier, strict=False) if y}
            x = window.distributions(self._present, self._substitutes)
            waiting.append(Pair(x | lagged, None, window.start))
            now = window.distributions([self._response]).get(self._response)
            earlier.appendleft(now)
            if len(waiting) > self._horizon:
                yield waiting.popleft()._replace(y=now)
        yield from waiting
