"""Distributions on the line and their Wasserstein geometry."""

from streamdido.wasserstein.distributions import Distribution, Gaussian, Quantiles
from streamdido.wasserstein.geometry import (
    barycenter,
    covariance,
    distance,
    frechet_variance,
    geodesic,
)
from streamdido.wasserstein.transport import TransportMap, residual_map

__all__ = [
    "Distribution",
    "Gaussian",
    "Quantiles",
    "TransportMap",
    "barycenter",
    "covariance",
    "distance",
    "frechet_variance",
    "geodesic",
    "residual_map",
]
