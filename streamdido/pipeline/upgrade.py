"""Models of the kind `personal`, which `bedside` once used: going on with one, or leaving it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from streamdido.pipeline.model_settings import KalmanSettings, ModelSettings, PersonalSettings
from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.settings import Pipeline, load_pipeline
from streamdido.regression.interface import Reach
from streamdido.regression.personal import PersonalModel
from streamdido.signals.catalogue import RESPONSE
from streamdido.wasserstein.distributions import Reading

NOTICE = (
    "this holds the earlier bedside model (kind personal), and goes on with it; --upgrade-model "
    "moves it to the more accurate one"
)


def is_outdated(pipeline: Pipeline) -> bool:
    return isinstance(pipeline.model, PersonalSettings)


def continued(saved: Pipeline, wanted: Pipeline | None) -> Pipeline:
    """The pipeline to go on under. Asking for the newer kind of model keeps a saved earlier one."""
    if wanted is None:
        return saved
    same_inputs = _shared_settings(saved.model) == _shared_settings(wanted.model)
    if is_outdated(saved) and isinstance(wanted.model, KalmanSettings) and same_inputs:
        return replace(wanted, model=saved.model)
    return wanted


def upgraded(old: Predictor, wanted: Pipeline | None = None) -> Predictor:
    """A `kalman` model in which each stay in progress keeps its calibration.

    α starts from its prior again: the earlier kind did not bound what one stay taught it.
    Any other kind of model is returned as it is.
    """
    if not isinstance(old.model, PersonalModel):
        return old
    settings = wanted.model if wanted else None
    if not isinstance(settings, KalmanSettings):
        settings = _as_bedside(old.pipeline.model)
    new = Predictor(replace(old.pipeline, model=settings))
    new.simulated = old.simulated
    for case, anchor in old.model.anchors.items():
        paired = {name: seen for name, seen in anchor.inputs.items() if not anchor.lacks((name,))}
        x = {name: seen.point[0] for name, seen in paired.items() if (seen.point[0] or 0) > 0}
        new.model.learn(
            x, Reading(anchor.level.point[0], None), str(case), anchor.time, Reach.LEVEL
        )
    return new


def _as_bedside(old: ModelSettings) -> KalmanSettings:
    bedside = load_pipeline("bedside").model
    assert isinstance(bedside, KalmanSettings)

    def ours(values: Mapping[str, float]) -> dict[str, float]:
        return {name: v for name, v in values.items() if name in (*old.predictors, RESPONSE)}

    shared = _shared_settings(old)
    return replace(bedside, **shared, prior=ours(bedside.prior), typical=ours(bedside.typical))


def _shared_settings(model: ModelSettings) -> dict[str, Any]:
    return {name: getattr(model, name) for name in ModelSettings.__struct_fields__}
