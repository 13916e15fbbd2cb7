"""The `[model]` section of a pipeline file: one class for each kind of model.

The models are imported when one is built, as that takes time which `windows` need not spend.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, TypeAlias

from msgspec import UNSET, Meta, UnsetType, field

from streamdido.errors import InputError
from streamdido.pipeline.section import Count, NotNegative, Number, Positive, Section, check_among
from streamdido.regression.kalman.constants import Constants
from streamdido.signals.catalogue import RESPONSE
from streamdido.times import HOUR
from streamdido.wasserstein.distributions import DEFAULT_GRID

if TYPE_CHECKING:
    from river.base import Regressor

    from streamdido.regression.interface import Model

RelativeSD = Annotated[float, Meta(ge=0.001, le=10)]


class ModelSettings(Section, frozen=True, tag_field="kind", kw_only=True):
    # Whether it predicts from ratios to the patient's own values at their CO measurements.
    calibrates: ClassVar[bool] = True
    # Whether a flagged window, whose change may be real, still teaches other patients.
    learns_from_flagged: ClassVar[bool] = False

    predictors: Annotated[tuple[str, ...], Meta(min_length=1, max_length=32)]
    min_predictors: Count = 3
    shape: Literal["gaussian", "quantiles"] = "gaussian"
    quantiles: Annotated[int, Meta(ge=2, le=128)] = DEFAULT_GRID
    prior_relative_sd: NotNegative = 0.04

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def fewest_predictors(self) -> int:
        return min(self.min_predictors, len(self.predictors))

    @property
    def substitutes(self) -> Mapping[str, str]:
        """By predictor, the signal that takes its place in a window that lacks it."""
        return {}

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.predictors, *self.substitutes.values())

    def check(self, known: Collection[str]) -> None:
        """Refuse contradictory settings. `known` names all that could be a predictor."""
        raise NotImplementedError

    def regressor(self) -> Regressor:
        raise NotImplementedError

    def build(self) -> Model:
        raise NotImplementedError


class PooledSettings(ModelSettings, frozen=True, tag="pooled"):
    calibrates: ClassVar[bool] = False
    learns_from_flagged: ClassVar[bool] = True

    min_windows: Count = 12
    l1: NotNegative = 0.0
    l2: NotNegative = 0.0
    half_life_windows: Positive | None = None

    def windows_needed(self, predictors: int) -> int:
        return max(self.min_windows, predictors + 5)

    def check(self, known: Collection[str]) -> None:
        least = self.windows_needed(len(self.predictors)) / 2
        if self.half_life_windows and self.half_life_windows < least:
            raise InputError(
                f"model.half_life_windows = {self.half_life_windows:g}: forgets too fast ever "
                f"to finish warming up; use at least {least:g}, or lower model.min_windows"
            )

    def regressor(self) -> Regressor:
        from streamdido.regression.dido import DIDORegressor

        return DIDORegressor(self.l1, self.l2, self.half_life_windows)

    def build(self) -> Model:
        from streamdido.regression.pooled import PooledModel

        return PooledModel(
            self.l1, self.l2, self.half_life_windows, self.windows_needed, self.fewest_predictors
        )


class PersonalSettings(ModelSettings, frozen=True, tag="personal"):
    learns_from_flagged: ClassVar[bool] = True

    half_life_minutes: Positive = 5.0
    prior: dict[str, Number] = field(default_factory=dict)
    prior_weight: Positive = 0.4

    def check(self, known: Collection[str]) -> None:
        check_among("model.prior", self.prior, self.predictors)

    def regressor(self) -> Regressor:
        from streamdido.regression.personal import PersonalDIDORegressor

        return PersonalDIDORegressor(
            dict(self.prior), self.prior_weight, self.half_life_minutes * 60
        )

    def build(self) -> Model:
        from streamdido.regression.personal import PersonalModel

        prior = dict.fromkeys(self.predictors, 0.0) | self.prior
        return PersonalModel(prior, self.prior_weight, self.half_life_minutes * 60)


class KalmanSettings(ModelSettings, frozen=True, tag="kalman"):
    prior: dict[str, Number] = field(default_factory=dict)
    typical: dict[str, Positive] = field(default_factory=dict)
    prior_sd: RelativeSD = Constants.prior_sd
    slope_sd: RelativeSD = Constants.slope_sd
    level_sd: RelativeSD = Constants.level_sd
    slow_drift: RelativeSD = Constants.slow_drift
    slow_hours: Positive = Constants.slow_time / HOUR
    fast_drifts: Annotated[tuple[RelativeSD, ...], Meta(min_length=1)] = Constants.fast_drifts
    fast_hours: Positive = Constants.fast_time / HOUR
    reading_error: RelativeSD = Constants.reading_error
    monitor_error: RelativeSD = Constants.monitor_error
    # Unset, these are not stored, and leave the names of models from before them as they were.
    stand_ins: dict[str, str] | UnsetType = UNSET
    change_sd: dict[str, NotNegative] | UnsetType = UNSET
    spread_slope: Annotated[float, Meta(ge=0, le=2)] | UnsetType = UNSET

    def check(self, known: Collection[str]) -> None:
        check_among("model.prior", self.prior, self.predictors)
        check_among("model.typical", self.typical, (*known, RESPONSE))
        check_among("model.change_sd", self.change_sd or {}, self.predictors)
        check_among("model.stand_ins", self.substitutes, self.predictors)
        check_among("model.stand_ins", self.substitutes.values(), known)

    @property
    def substitutes(self) -> Mapping[str, str]:
        return self.stand_ins or {}

    def regressor(self) -> Regressor:
        from streamdido.regression.kalman.estimator import KalmanDIDORegressor

        return KalmanDIDORegressor(**self._constants())

    def build(self) -> Model:
        from streamdido.regression.kalman.model import KalmanModel

        return KalmanModel(Constants(**self._constants()))

    def _constants(self) -> dict[str, Any]:
        return {
            "prior": dict.fromkeys(self.predictors, 0.0) | self.prior,
            "typical": {
                name: value for name, value in self.typical.items() if name in self.predictors
            },
            "typical_response": self.typical.get(RESPONSE),
            "prior_sd": self.prior_sd,
            "slope_sd": self.slope_sd,
            "level_sd": self.level_sd,
            "slow_drift": self.slow_drift,
            "slow_time": self.slow_hours * HOUR,
            "fast_drifts": self.fast_drifts,
            "fast_time": self.fast_hours * HOUR,
            "reading_error": self.reading_error,
            "monitor_error": self.monitor_error,
            "change_sd": dict(self.change_sd or {}),
            "spread_slope": None if self.spread_slope is UNSET else self.spread_slope,
        }


AnyModelSettings: TypeAlias = PooledSettings | PersonalSettings | KalmanSettings
