"""All that is held of one subject, and its stored form."""

from __future__ import annotations

from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamdido.regression.kalman.filter import Barycenters
from streamdido.regression.kalman.pooling import Evidence, PooledEvidence
from streamdido.wasserstein.coordinates import lift
from streamdido.wasserstein.distributions import Array

# One window's spread is a noisy estimate, so about this many are averaged.
_SHAPES_AVERAGED = 4
# Monitors show whole numbers, so they cannot tell relative SDs under this apart.
_RESOLUTION = 0.005


class Shapes(NamedTuple):
    """The barycenters of each variable over its own mean, in the windows that had a spread."""

    points: Array  # (variables, coordinates)
    counts: Array  # (variables,)

    @classmethod
    def none(cls, variables: int, grid: int) -> Shapes:
        return cls(lift(np.zeros((variables, 2)), grid), np.zeros(variables))

    @property
    def relative_sd(self) -> Array:
        """The response's; NaN if it has had no spread."""
        return np.where(self.counts[..., 0] > 0, _sds(self.points[..., 0, :]), np.nan)

    def widening(self, points: Array, has_spread: Array) -> Array:
        """The mean log of the predictors' relative SDs over their usual ones, term by term."""
        comparable = has_spread * (self.counts > 0)
        comparable[..., 0] = 0
        ratios = (_sds(points) + _RESOLUTION) / (_sds(self.points) + _RESOLUTION)
        count = np.maximum(comparable.sum(axis=-1, keepdims=True), 1)
        terms: Array = np.log(ratios) * comparable / count
        return terms

    def deviations(self, points: Array, has_spread: Array, grid: int) -> Array:
        comparable = has_spread * (self.counts > 0)
        deviations: Array = (points - lift(self.points, grid)) * comparable[..., None]
        return deviations

    def including(self, points: Array, has_spread: Array, grid: int) -> Shapes:
        counts, earlier = self.counts + has_spread, lift(self.points, grid)
        gain = has_spread / np.maximum(np.minimum(counts, _SHAPES_AVERAGED), 1)
        return Shapes(earlier + gain[..., None] * (points - earlier), counts)


def _sds(points: Array) -> Array:
    sds: Array = np.sqrt(np.vecdot(points[..., 1:], points[..., 1:]))
    return sds


class Subject(NamedTuple):
    """It depends on the subject's own windows alone, so it can be learned again exactly."""

    barycenters: Barycenters
    shapes: Shapes
    noise: Any  # the variance of the last measurement
    own: Evidence
    shared: Evidence  # from the windows that may teach the others
    pooled: PooledEvidence  # as it stands in the pool

    def with_new_variable(self, row: int) -> Subject:
        def wider(evidence: Evidence) -> Evidence:
            return evidence._replace(sums=np.insert(np.insert(evidence.sums, row, 0, 1), row, 0, 2))

        old = self.barycenters
        # Every measurement so far lacked it: it is pending as much as the constant is known.
        pending = np.insert(old.pending, row, old.known[:, :, 1], axis=2)
        return Subject(
            old._replace(known=np.insert(old.known, row, 0, axis=2), pending=pending),
            Shapes(*(np.insert(part, row, 0, axis=0) for part in self.shapes)),
            self.noise,
            wider(self.own),
            wider(self.shared),
            self.pooled.with_new_variable(row),
        )


class StoredEvidence(msgspec.Struct, forbid_unknown_fields=True):
    sums: list[list[list[float]]]
    log_likelihood: list[float]
    stretch: float
    errors: int

    @classmethod
    def of(cls, e: Evidence) -> StoredEvidence:
        return cls(e.sums.tolist(), e.log_likelihood.tolist(), float(e.stretch), int(e.errors))

    def opened(self) -> Evidence:
        return Evidence(
            np.array(self.sums), np.array(self.log_likelihood), self.stretch, self.errors
        )


class StoredPooledEvidence(msgspec.Struct, forbid_unknown_fields=True):
    sums: list[list[float]]
    votes: list[float]
    stretches: list[float]
    spreads: list[float]
    errors: int

    @classmethod
    def of(cls, pooled: PooledEvidence) -> StoredPooledEvidence:
        return cls(*(np.asarray(part).tolist() for part in pooled))

    def opened(self) -> PooledEvidence:
        return PooledEvidence(
            np.array(self.sums),
            np.array(self.votes),
            np.array(self.stretches),
            np.array(self.spreads),
            self.errors,
        )


class StoredSubject(msgspec.Struct, forbid_unknown_fields=True):
    time: float
    known: list[list[list[float]]]
    pending: list[list[list[float]]]
    covariance: list[list[list[float]]]
    shapes: list[list[float]]
    shape_counts: list[float]
    noise: float
    own: StoredEvidence
    shared: StoredEvidence
    pooled: StoredPooledEvidence = msgspec.field(name="lesson")

    @classmethod
    def of(cls, subject: Subject) -> StoredSubject:
        return cls(
            time=float(subject.barycenters.time),
            known=subject.barycenters.known.tolist(),
            pending=subject.barycenters.pending.tolist(),
            covariance=subject.barycenters.covariance.tolist(),
            shapes=subject.shapes.points.tolist(),
            shape_counts=subject.shapes.counts.tolist(),
            noise=subject.noise,
            own=StoredEvidence.of(subject.own),
            shared=StoredEvidence.of(subject.shared),
            pooled=StoredPooledEvidence.of(subject.pooled),
        )

    def opened(self) -> Subject:
        return Subject(
            Barycenters(self.time, *map(np.array, (self.known, self.pending, self.covariance))),
            Shapes(np.array(self.shapes), np.array(self.shape_counts)),
            self.noise,
            self.own.opened(),
            self.shared.opened(),
            self.pooled.opened(),
        )
