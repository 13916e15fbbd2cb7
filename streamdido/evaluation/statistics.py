"""Agreement between estimated and measured CO. Each gives None when there is not enough data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamdido.pipeline.record import FEWEST_FOR_ERRORS, FEWEST_FOR_SHARES
from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Indices

EXCLUSION_ZONE = 0.15
_Z = 1.96


class Agreement(NamedTuple):
    bias: float
    lower_limit: float
    upper_limit: float
    percentage_error: float


def rmse(estimated: Array, observed: Array) -> float | None:
    if observed.size < FEWEST_FOR_ERRORS:
        return None
    return math.sqrt(np.mean((estimated - observed) ** 2))


def sd_rmse(estimated: Array, observed: Array) -> float | None:
    """Of the SDs, over the windows in which one was measured."""
    measured = ~np.isnan(observed)
    return rmse(estimated[measured], observed[measured])


def mean_w2_squared(estimated: Array, observed: Array) -> float | None:
    """Rows are (mean, sd). Where the observed sd is NaN, a bolus, only the means count."""
    if len(observed) < FEWEST_FOR_ERRORS:
        return None
    return float(np.nansum((estimated - observed) ** 2)) / len(observed)


def frechet_r2(estimated: Array, observed: Array) -> float | None:
    """1 − Σ W2²(y, ŷ) / Σ W2²(y, ȳ), with ȳ the barycenter of these observations."""
    error = mean_w2_squared(estimated, observed)
    spreads = observed[~np.isnan(observed[:, 1]), 1]
    if error is None or not (np.ptp(observed[:, 0]) or (spreads.size and np.ptp(spreads))):
        return None
    total = observed[:, 0].var() + (spreads.var() * spreads.size if spreads.size else 0) / len(
        observed
    )
    return float(1 - error / total)


def bland_altman(estimated: Array, observed: Array, patients: Indices) -> Agreement | None:
    """Limits of agreement for repeated measurements of a changing value (Bland and Altman 2007).

    The variance of one difference is the sum of the components between and within patients, from
    a one-way analysis of variance. The percentage error is 1.96 SD over the mean measured CO.
    `patients` are numbered from 0, without gaps.
    """
    total = observed.size
    if total < FEWEST_FOR_SHARES:
        return None
    differences = estimated - observed
    sizes = np.bincount(patients)
    bias, count = float(differences.mean()), sizes.size
    variance = float(differences.var(ddof=1))
    if 1 < count < total:
        means = np.bincount(patients, differences) / sizes
        within = ((differences - means[patients]) ** 2).sum() / (total - count)
        between = (sizes * (means - bias) ** 2).sum() / (count - 1)
        usual_size = (total**2 - (sizes**2).sum()) / ((count - 1) * total)
        variance = within + max(between - within, 0) / usual_size
    margin = _Z * math.sqrt(variance)
    return Agreement(bias, bias - margin, bias + margin, margin / float(observed.mean()))


def changes(estimated: Array, observed: Array, last_shown: Array) -> tuple[Array, Array]:
    """The relative changes, estimated and measured, since the last CO shown.

    Between consecutive estimates, merely repeating the last CO would seem to follow any trend.
    """
    # Rounded, or the last digit of an unchanged value would give it a direction.
    return (estimated / last_shown - 1).round(9), (observed / last_shown - 1).round(9)


def concordance(estimated_changes: Array, observed_changes: Array) -> float | None:
    """The share of changes in the same direction, leaving out those where both are small."""
    outside = np.maximum(np.abs(estimated_changes), np.abs(observed_changes)) >= EXCLUSION_ZONE
    if outside.sum() < FEWEST_FOR_SHARES:
        return None
    return float(np.mean(estimated_changes[outside] * observed_changes[outside] > 0))


def coverage_and_width(lower: Array, upper: Array, observed: Array) -> tuple[float, float] | None:
    """Over the windows that had an interval."""
    given = ~np.isnan(lower)
    if given.sum() < FEWEST_FOR_SHARES:
        return None
    covered = (lower <= observed) & (observed <= upper)
    return float(covered[given].mean()), float((upper - lower)[given].mean())
