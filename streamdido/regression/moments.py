"""The accumulator: a running mean and centred co-moments of points, in constant memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamdido.wasserstein.distributions import Array


@dataclass(slots=True)
class Moments:
    """Weighted moments of windows, each a (variables, coordinates) array of points.

    Updates are Welford's (1962) and merges those of Chan, Golub and LeVeque (1979). The mean is
    held as an offset from the first window, so a large common level costs no precision.
    """

    weight: float
    square_weight: float
    origin: Array  # (variables, coordinates)
    offset: Array  # likewise
    comoment: Array  # (variables · coordinates, variables · coordinates)

    @classmethod
    def starting_at(cls, origin: Array) -> Moments:
        return cls(0.0, 0.0, origin, np.zeros_like(origin), np.zeros((origin.size, origin.size)))

    @property
    def mean(self) -> Array:
        return self.origin + self.offset

    @property
    def windows(self) -> float:
        """How many equally weighted windows would say as much (Kish's effective size)."""
        return self.weight**2 / self.square_weight

    @property
    def blocks(self) -> Array:
        """The co-moments indexed by (variable, coordinate, variable, coordinate)."""
        return self.comoment.reshape(self.origin.shape * 2)

    def update(self, points: Array, weight: float = 1.0) -> None:
        earlier = self.weight
        self.weight += weight
        self.square_weight += weight * weight
        deviation = points - self.origin
        deviation -= self.offset
        step = deviation * (weight / self.weight)
        self.offset += step
        self.comoment += np.dot(deviation.reshape(-1, 1), (step * earlier).reshape(1, -1))

    def decayed(self, factor: float) -> Moments:
        if factor == 1:
            return self
        return replace(
            self,
            weight=self.weight * factor,
            square_weight=self.square_weight * factor * factor,
            comoment=self.comoment * factor,
        )

    def select(self, variables: Sequence[int]) -> Moments:
        rows = list(variables)
        width = self.origin.shape[1]
        flat = (np.array(rows)[:, None] * width + np.arange(width)).ravel()
        return replace(
            self,
            origin=self.origin[rows],
            offset=self.offset[rows],
            comoment=self.comoment.take(flat, 0).take(flat, 1),
        )

    def transformed(self, matrix: Array) -> Moments:
        """The moments of the same windows after `points @ matrix`."""
        whole = np.kron(np.eye(len(self.origin)), matrix)
        return replace(
            self,
            origin=self.origin @ matrix,
            offset=self.offset @ matrix,
            comoment=whole.T @ self.comoment @ whole,
        )

    def __add__(self, other: Moments) -> Moments:
        weight = self.weight + other.weight
        if not weight:  # both have decayed to nothing
            return self
        gap = (other.origin - self.origin) + (other.offset - self.offset)
        between = np.outer(gap, gap * (self.weight * other.weight / weight))
        return Moments(
            weight,
            self.square_weight + other.square_weight,
            self.origin,
            self.offset + gap * (other.weight / weight),
            self.comoment + other.comoment + between,
        )
