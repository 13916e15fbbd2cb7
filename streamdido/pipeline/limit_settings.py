"""The `[limits]` section of a pipeline file: when a number is withheld, or flagged."""

from collections.abc import Collection
from typing import Annotated

from msgspec import Meta, field
from msgspec.structs import force_setattr

from streamdido.pipeline.section import NotNegative, Positive, Section, check_among

Factor = Annotated[float, Meta(gt=1, le=1e12)]
Share = Annotated[float, Meta(ge=0, lt=1)]
# In one patient, the pulse pressure varies about twice as much as the mean pressure.
_INPUT_RATIOS = {"mbp": 2.0, "pp": 4.5, "lz": 4.5}


class LimitSettings(Section, frozen=True):
    enabled: bool | None = None  # None: for every model that calibrates on the patient
    input_ratio: Factor = 2.5
    input_ratios: dict[str, Factor] = field(default_factory=dict)
    lowest_mean: NotNegative = 30.0
    unsteady_sd: Positive = 0.45
    damped_pulse: Share = 0.55
    narrow_pulse: Share = 0.4
    steady_mean: Share = 0.1
    frozen_minutes: Positive = 15.0
    heart_rate_jump: Factor = 1.7
    ringing_pulse: Factor = 1.35
    surprising_co: Factor = 2.0
    old_hours: Positive = 8.0
    stale_hours: Positive = 24.0

    def __post_init__(self) -> None:
        force_setattr(self, "input_ratios", _INPUT_RATIOS | self.input_ratios)

    def check(self, known: Collection[str]) -> None:
        check_among("limits.input_ratios", self.input_ratios, {*known, *_INPUT_RATIOS})
