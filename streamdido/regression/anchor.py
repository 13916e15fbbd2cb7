"""The barycenters that `PersonalDIDORegressor` keeps of a subject. Model files store them."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import msgspec
import numpy as np

from streamdido.regression.history import Names
from streamdido.wasserstein.coordinates import lift
from streamdido.wasserstein.distributions import Array


class RunningPoint(msgspec.Struct, forbid_unknown_fields=True):
    weight: float = 0.0
    point: list[float | None] = []  # None for an unknown spread, which JSON cannot hold as NaN

    def including(self, point: Array, weight: float, grid: int = 0) -> Array:
        if not self.weight:
            return point
        mean = lift(np.array(self.point, float), grid)
        # Where one of the two has no spread, the other's stands.
        mean, point = np.where(np.isnan(mean), point, mean), np.where(np.isnan(point), mean, point)
        return mean + (point - mean) * (weight / (self.weight + weight))

    def add(self, point: Array, weight: float, grid: int = 0) -> None:
        included = self.including(point, weight, grid).tolist()
        self.point = [None if math.isnan(value) else value for value in included]
        self.weight += weight


class Anchor(msgspec.Struct, forbid_unknown_fields=True):
    """One subject's recency-weighted barycenters, over the windows that had a response.

    A response measured while a predictor was missing is paired with that predictor's next value,
    so that both barycenters keep describing the same moments.
    """

    time: float = 0.0
    responses: int = 0
    level: RunningPoint = msgspec.field(default_factory=RunningPoint)
    shape: RunningPoint = msgspec.field(default_factory=RunningPoint)  # of response / its mean
    inputs: dict[Any, RunningPoint] = {}

    def input_barycenter(self, name: Hashable, point: Array, grid: int) -> Array:
        seen = self.inputs.get(name) or RunningPoint()
        return seen.including(point, self.level.weight - seen.weight, grid)

    def pair(self, names: Names, points: Array, grid: int) -> None:
        for name, point in zip(names, points, strict=True):
            seen = self.inputs.setdefault(name, RunningPoint())
            if seen.weight < self.level.weight:
                seen.add(point, self.level.weight - seen.weight, grid)
                seen.weight = self.level.weight

    def lacks(self, names: Names) -> bool:
        return any(self.inputs.get(n, RunningPoint()).weight < self.level.weight for n in names)

    def measure(self, response: Array, weight: float, grid: int) -> None:
        self.responses += 1
        self.level.add(response[:1], weight)
        if not math.isnan(response[1]) and response[0]:
            self.shape.add(response / response[0], weight, grid)

    def absorb(self, other: Anchor, grid: int) -> None:
        self.responses += other.responses
        inputs = [(self.inputs.setdefault(n, RunningPoint()), p) for n, p in other.inputs.items()]
        for ours, theirs in [(self.level, other.level), (self.shape, other.shape), *inputs]:
            if theirs.weight:
                ours.add(lift(np.array(theirs.point, float), grid), theirs.weight, grid)

    def fade(self, factor: float) -> None:
        for running in (self.level, self.shape, *self.inputs.values()):
            running.weight *= factor
