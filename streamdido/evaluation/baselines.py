"""What a model has to beat. Each baseline sees exactly the CO values that the model was shown."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from river import linear_model, stats

from streamdido.pipeline.settings import Pipeline, uses_svr
from streamdido.regression.dido import DIDORegressor
from streamdido.windows.model import Measure, Window

MODEL = "dido"
LABELS = {
    MODEL: "DIDO",
    "last_co": "last CO",
    "barycenter": "barycenter",
    "liljestrand_zander": "Liljestrand-Zander",
    "paper_lr": "the paper's LR",
    "bayesian_lr": "river's Bayesian LR",
    "svr_formula": "SVR formula",
}
# A least-squares fit needs this many windows beyond its coefficients to be a fair opponent.
_SPARE_WINDOWS = 5


class Estimate(NamedTuple):
    mean: float
    sd: float
    fell_back: bool = False


@dataclass
class Calibration:
    """What the baselines remember of one patient."""

    last: Measure | None = None
    spread: float = 0.0
    co_per_lz: float | None = None

    def show(self, window: Window, co: Measure) -> None:
        self.last = co
        self.spread = self.spread if co.sd is None else co.sd
        if lz := liljestrand_zander(window):
            self.co_per_lz = co.mean / lz


class Baselines:
    """One that cannot answer repeats the last CO, so that all are scored on the same windows.

    One that has no spread of its own takes the last spread shown.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._predictors, self._with_svr = pipeline.model.predictors, uses_svr(pipeline)
        self._mean, self._spread = stats.Mean(), stats.Mean()
        # On plain numbers, DIDO is ordinary least squares.
        self._lr_mean, self._lr_log_variance = DIDORegressor(), DIDORegressor()
        self._bayesian = linear_model.BayesianLinearRegression()
        self._feature_means: dict[str, stats.Mean] = {}

    def learn(self, window: Window, co: Measure) -> None:
        features = self._features(window)
        self._mean.update(co.mean)
        self._lr_mean.learn_one(features, co.mean)
        if co.sd is not None:
            self._spread.update(co.sd)
        if co.sd:
            self._lr_log_variance.learn_one(features, 2 * math.log(co.sd))
        if features:
            for name, value in features.items():
                self._feature_means.setdefault(name, stats.Mean()).update(value)
            self._bayesian.learn_one(self._completed(features), co.mean)

    def predict(self, window: Window, patient: Calibration) -> dict[str, Estimate]:
        assert patient.last is not None
        last = Estimate(patient.last.mean, patient.spread)
        features, lz = self._features(window), liljestrand_zander(window)
        means = {
            "last_co": last.mean,
            "barycenter": self._mean.get() if self._mean.n else None,
            "liljestrand_zander": lz * patient.co_per_lz if lz and patient.co_per_lz else None,
            "paper_lr": _least_squares(self._lr_mean, features),
            "bayesian_lr": (
                float(self._bayesian.predict_one(self._completed(features)))
                if self._feature_means
                else None
            ),
        }
        if self._with_svr:
            means["svr_formula"] = svr_formula(window)
        spreads = {"barycenter": self._spread.get() if self._spread.n else last.sd}
        if (log_variance := _least_squares(self._lr_log_variance, features)) is not None:
            spreads["paper_lr"] = math.exp(min(log_variance / 2, 20))
        return {
            name: last._replace(fell_back=True)
            if mean is None
            else Estimate(mean, spreads.get(name, last.sd))
            for name, mean in means.items()
        }

    def _features(self, window: Window) -> dict[str, float]:
        features = {}
        for name in self._predictors:
            if measure := window.measures.get(name):
                features[f"{name}_mean"], features[f"{name}_sd"] = measure.mean, measure.sd or 0.0
        return features

    def _completed(self, features: dict[str, float]) -> dict[object, float]:
        """river's model has no intercept, and would read a missing feature as 0."""
        known = {name: features.get(name, m.get()) for name, m in self._feature_means.items()}
        return {"intercept": 1.0, **known}  # type: ignore[dict-item]


def liljestrand_zander(window: Window) -> float | None:
    """HR · (SBP − DBP) / (SBP + DBP), from the window's means."""
    sbp, dbp, hr = (window.measures.get(name) for name in ("sbp", "dbp", "hr"))
    if not (sbp and dbp and hr) or sbp.mean <= abs(dbp.mean):
        return None
    return hr.mean * (sbp.mean - dbp.mean) / (sbp.mean + dbp.mean)


def svr_formula(window: Window) -> float | None:
    """80 · (MBP − CVP) / SVR: the monitor's own formula, solved for CO."""
    mbp, cvp, svr = (window.measures.get(name) for name in ("mbp", "cvp", "svr"))
    return 80 * (mbp.mean - cvp.mean) / svr.mean if mbp and cvp and svr and svr.mean else None


def _least_squares(model: DIDORegressor, features: dict[str, float]) -> float | None:
    if model._history.windows(tuple(features)) < len(features) + _SPARE_WINDOWS:
        return None
    return float(model.predict_one(features))
