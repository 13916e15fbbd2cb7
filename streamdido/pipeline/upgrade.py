"""The models that `bedside` once had: going on with one, or moving it to the current one."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from streamdido.pipeline.model_settings import KalmanSettings, ModelSettings, PersonalSettings
from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.settings import Pipeline, load_pipeline
from streamdido.regression.interface import Reach
from streamdido.signals.catalogue import RESPONSE
from streamdido.wasserstein.distributions import Reading

NOTICE = (
    "this holds an earlier bedside model, and goes on with it; --upgrade-model moves it to the "
    "current one, which follows a failing circulation"
)

# The first was of the kind `personal`. The second lacked the predictor `low`.
_SECOND = KalmanSettings(
    predictors=("lz", "pp", "mbp", "hr"),
    prior={"lz": 0.25, "pp": 0.1, "hr": 0.15},
    typical={"lz": 28.0, "pp": 57.0, "mbp": 78.0, "hr": 85.0, "co": 5.2},
)
_DERIVED_SINCE = ("low", "low_from_pulse")

_Value = TypeVar("_Value")


def continued(saved: Pipeline, wanted: Pipeline | None) -> Pipeline:
    """The pipeline to go on under. Asking for a later bedside model keeps a saved earlier one."""
    if wanted is None:
        return saved
    if successor(saved) and wanted.model == load_pipeline("bedside").model:
        limits = replace(wanted.limits, input_ratios=_without_low(wanted.limits.input_ratios))
        wanted = replace(wanted, model=_SECOND, derived=_without_low(wanted.derived), limits=limits)
    is_later_kind = (saved.model.kind, wanted.model.kind) == ("personal", "kalman")
    if is_later_kind and _shared_settings(saved.model) == _shared_settings(wanted.model):
        return replace(wanted, model=saved.model)
    return wanted


def successor(saved: Pipeline, wanted: Pipeline | None = None) -> Pipeline | None:
    """What an upgrade would move to, if anything. `wanted` is one that `saved` can go on under."""
    if wanted and isinstance(wanted.model, KalmanSettings):
        return None if wanted.model == saved.model else wanted
    later = saved
    if isinstance(saved.model, PersonalSettings):
        later = replace(saved, model=_as_second(saved.model))
    bedside = load_pipeline("bedside")
    if later.model == _SECOND and _without_low(bedside.derived).items() <= later.derived.items():
        later = replace(later, model=bedside.model, derived=later.derived | bedside.derived)
    return None if later is saved else later


def upgraded(old: Predictor, wanted: Pipeline | None = None) -> Predictor:
    """The model's successor, in which each stay in progress keeps its calibration, or itself.

    After the kind `personal`, α starts from its prior again: that did not bound what a stay taught.
    """
    # Importing them takes time, which a run without an upgrade need not spend.
    from streamdido.regression.kalman.model import KalmanModel
    from streamdido.regression.personal import PersonalModel

    pipeline = successor(old.pipeline, wanted)
    if pipeline is None:
        return old
    new = Predictor(pipeline)
    new.simulated = old.simulated
    assert isinstance(new.model, KalmanModel)
    if isinstance(old.model, KalmanModel):
        new.model.take_over(old.model)
    elif isinstance(old.model, PersonalModel):
        for case, anchor in old.model.anchors.items():
            paired = {n: seen for n, seen in anchor.inputs.items() if not anchor.lacks((n,))}
            x = {name: seen.point[0] for name, seen in paired.items() if (seen.point[0] or 0) > 0}
            new.model.learn(x, Reading(anchor.level.point[0], None), case, anchor.time, Reach.LEVEL)
    # Left to the next window, a pressure that has fallen since would pass for the calibration's.
    formula = new.rules.derived.get("low")
    for case, (time, _, inputs) in new.model.calibrations.items():
        if formula and formula.operands == ("mbp",) and (mean := _mean_pressure(inputs)):
            low = float(formula({"mbp": np.array(mean)}))
            new.model.learn({"low": low}, None, case, time, Reach.LEVEL)
    return new


def _mean_pressure(inputs: Mapping[Hashable, float]) -> float | None:
    """MBP or else DBP + pp / 3, which follows from lz = hr · pp / (SBP + DBP)."""
    if "mbp" in inputs or not {"pp", "hr", "lz"} <= inputs.keys():
        return inputs.get("mbp")
    return inputs["pp"] * (inputs["hr"] / inputs["lz"] / 2 - 1 / 6)


def _as_second(old: ModelSettings) -> KalmanSettings:
    def ours(values: Mapping[str, float]) -> dict[str, float]:
        return {name: v for name, v in values.items() if name in (*old.predictors, RESPONSE)}

    shared = _shared_settings(old)
    return replace(_SECOND, **shared, prior=ours(_SECOND.prior), typical=ours(_SECOND.typical))


def _without_low(values: Mapping[str, _Value]) -> dict[str, _Value]:
    return {name: value for name, value in values.items() if name not in _DERIVED_SINCE}


def _shared_settings(model: ModelSettings) -> dict[str, Any]:
    return {name: getattr(model, name) for name in ModelSettings.__struct_fields__}
