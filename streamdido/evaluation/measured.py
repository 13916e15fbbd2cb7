"""The windows that have a CO, as arrays. Their order is that of the cases, and then of time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from streamdido.offline.cases import Case
from streamdido.signals.catalogue import RESPONSE
from streamdido.wasserstein.distributions import Array, Mask
from streamdido.windows.model import Indices, Window


class Measured:
    def __init__(self, cases: Sequence[Case], predictors: Sequence[str]) -> None:
        own = [[w for w in case.windows if RESPONSE in w.measures] for case in cases]
        windows = [window for some in own for window in some]
        self.size = len(windows)
        self.cases: Indices = np.repeat(np.arange(len(cases)), list(map(len, own)))
        # For each window, the first of its case.
        self.firsts: Indices = np.searchsorted(self.cases, self.cases)
        self.starts: Array = np.array([window.start for window in windows])
        self.devices = np.array([device(w.measures[RESPONSE].track) for w in windows], object)

        def column(name: str) -> Array:
            """Means and SDs; NaN for what is not known."""
            pairs = [window.measures.get(name, (None, None))[:2] for window in windows]
            return np.array(pairs, float).reshape(-1, 2)

        self.observed = column(RESPONSE)
        # Each predictor's mean and SD. A lone reading's SD counts as 0.
        pairs = np.stack([column(name) for name in predictors], axis=1)
        pairs[np.isnan(pairs[..., 1]) & ~np.isnan(pairs[..., 0]), 1] = 0
        self.features: Array = pairs.reshape(self.size, 2 * len(predictors))
        self.liljestrand_zander = np.array([liljestrand_zander(window) for window in windows])
        self.svr_formula = np.array([svr_formula(window) for window in windows])

    def due(self, offered: Mask, every: float) -> Mask:
        """Of the offered windows: each case's first, the next at least `every` later, and so on."""
        if not every:
            return offered
        shown, case, last = np.zeros(self.size, bool), -1, 0.0
        for at in np.flatnonzero(offered).tolist():
            if self.cases[at] != case or self.starts[at] - last >= every:
                shown[at], case, last = True, self.cases[at], self.starts[at]
        return shown

    def latest(self, among: Mask) -> Indices:
        """For each window, the last earlier one of its case among those; −1 if there is none."""
        reached = np.maximum.accumulate(np.where(among, np.arange(self.size), -1))
        earlier = np.concatenate([[-1], reached])[:-1]
        return np.where(earlier >= self.firsts, earlier, -1)


def device(track: str) -> str:
    name = track.partition("/")[0] if "/" in track else "not stated"
    return track if name in ("MDC", "LOINC") else name


def liljestrand_zander(window: Window) -> float:
    """HR · (SBP − DBP) / (SBP + DBP), from the window's means."""
    sbp, dbp, hr = map(window.measures.get, ("sbp", "dbp", "hr"))
    if not (sbp and dbp and hr and hr.mean) or sbp.mean <= abs(dbp.mean):
        return math.nan
    return hr.mean * (sbp.mean - dbp.mean) / (sbp.mean + dbp.mean)


def svr_formula(window: Window) -> float:
    """80 · (MBP − CVP) / SVR: the monitor's own formula, solved for CO."""
    mbp, cvp, svr = map(window.measures.get, ("mbp", "cvp", "svr"))
    return 80 * (mbp.mean - cvp.mean) / svr.mean if mbp and cvp and svr and svr.mean else math.nan
