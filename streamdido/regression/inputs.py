"""Reading what river hands to an estimator."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

from streamdido.errors import InputError
from streamdido.regression.history import Names
from streamdido.wasserstein.coordinates import common_grid
from streamdido.wasserstein.distributions import Distribution, Gaussian, Quantiles, as_distribution

Features: TypeAlias = Mapping[Any, Any]


def read_predictors(x: Features, grid: int) -> tuple[Names, list[Distribution], int]:
    """The predictors that are present, in a fixed order, and the grid they share with `grid`."""
    names: list[Hashable] = []
    values: list[Distribution] = []
    for name in sorted(x, key=str):
        value = x[name]
        if type(value) is not Gaussian:
            try:
                value = as_distribution(value)
                if value is None:
                    continue
                grid = common_grid([value], grid)
            except InputError as error:
                raise InputError(f"predictor {name!r}: {error}") from None
            if isinstance(value, Quantiles):
                names.append(name)
                values.append(value)
                continue
        if not math.isnan(value.mu + value.sigma):
            names.append(name)
            values.append(value)
    return tuple(names), values, grid


def check_setting(name: str, value: float | None, *, zero_allowed: bool) -> None:
    if value is not None and not (0 <= value < math.inf and (value or zero_allowed)):
        least = "not negative" if zero_allowed else "positive"
        raise InputError(f"{name} must be finite and {least}, got {value}")
