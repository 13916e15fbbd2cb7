"""What a model has to beat. Each baseline sees exactly the CO values that the model was shown."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamdido.evaluation.measured import Measured
from streamdido.regression.solvers import solve
from streamdido.wasserstein.distributions import Array, Mask
from streamdido.windows.model import Indices
from streamdido.windows.timeline import runs

MODEL, NO_VITALS = "dido", "no_vitals"
MODEL_LABELS = {"pooled": "DIDO", "kalman": "Kalman DIDO", "personal": "Personal DIDO"}  # by kind
_LABELS = {
    "last_co": "last CO",
    "patient_average": "patient's average CO",
    "barycenter": "barycenter",
    "liljestrand_zander": "Liljestrand-Zander",
    "paper_lr": "the paper's LR",
    "bayesian_lr": "river's Bayesian LR",
    "svr_formula": "SVR formula",
    NO_VITALS: "the model without vitals",
}
# A least-squares fit needs this many windows beyond its coefficients to be a fair opponent.
_SPARE_WINDOWS = 5


class Task(NamedTuple):
    """What the baselines may know, and what they are asked."""

    shown: Mask  # these calibrate the later windows of their own case
    taught: Mask  # these are learned across patients
    asked: Indices  # each has an earlier shown window in its case
    horizons: Indices  # for each asked window, only the taught ones before this one count


def label(method: str, model_kind: str) -> str:
    return MODEL_LABELS[model_kind] if method == MODEL else _LABELS[method]


def estimate(table: Measured, task: Task, *, with_svr: bool) -> dict[str, Array]:
    """By method, rows of (mean, sd, whether it fell back).

    One that cannot answer repeats the last CO, so that all are scored on the same windows. One
    that has no spread of its own takes the last spread shown.
    """
    (co, sd), lz, asked = table.observed.T, table.liljestrand_zander, task.asked

    def last_shown(values: Array) -> Array:
        latest = table.latest(task.shown & ~np.isnan(values))[asked]
        return np.where(latest >= 0, values[latest], np.nan)

    last, spread = last_shown(co), np.nan_to_num(last_shown(sd))
    means = {
        "last_co": last,
        "patient_average": _average(co, task.shown, table.firsts[asked], asked),
        "barycenter": _average(co, task.taught, 0, task.horizons),
        "liljestrand_zander": lz[asked] * last_shown(co / lz),
        "paper_lr": _least_squares(table.features, co, task),
        "bayesian_lr": _bayesian(table.features, co, task),
    }
    if with_svr:
        means["svr_formula"] = table.svr_formula[asked]
    log_sd = np.log(np.where(sd > 0, sd, np.nan))
    spreads = {
        "barycenter": _average(sd, task.taught, 0, task.horizons),
        "paper_lr": np.exp(np.minimum(_least_squares(table.features, log_sd, task), 20)),
    }
    estimates = {}
    for method, mean in means.items():
        fell_back, own = np.isnan(mean), spreads.get(method, spread)
        own = np.where(fell_back | np.isnan(own), spread, own)
        estimates[method] = np.column_stack([np.where(fell_back, last, mean), own, fell_back])
    return estimates


def _average(values: Array, among: Mask, starts: Indices | int, stops: Indices) -> Array:
    """Of the known values among those, over each range of windows; NaN if there is none."""
    counted = among & ~np.isnan(values)
    sums, counts = (np.append(0, np.cumsum(v)) for v in (np.where(counted, values, 0), counted))
    count = counts[stops] - counts[starts]
    average: Array = (sums[stops] - sums[starts]) / np.where(count, count, np.nan)
    return average


def _least_squares(features: Array, target: Array, task: Task) -> Array:
    """On the features that a window has, over the taught windows that had them all."""
    predicted = np.full(task.asked.size, np.nan)
    present = ~np.isnan(features)
    patterns = present[task.asked, ::2] @ (1 << np.arange(features.shape[1] // 2))
    for pattern in np.unique(patterns):
        own = np.flatnonzero(patterns == pattern)
        used = present[task.asked[own[0]]]
        taught = np.flatnonzero(task.taught & present[:, used].all(axis=1) & ~np.isnan(target))
        if not taught.size:
            continue
        # Counted from the first window, a constant feature is exactly 0.
        table = np.column_stack([np.ones(len(target)), features[:, used], target])
        table[:, 1:] -= table[taught[0], 1:]
        for some, sums in _running_sums(table, taught, task.horizons[own]):
            if sums[0, 0] >= used.sum() + _SPARE_WINDOWS:
                centre = sums[0, 1:] / sums[0, 0]
                centred = sums[1:, 1:] - np.outer(sums[0, 1:], centre)
                slopes = solve(centred[:-1, :-1], centred[:-1, -1])
                deviations = table[task.asked[own[some]], 1:-1] - centre[:-1]
                predicted[own[some]] = target[taught[0]] + centre[-1] + deviations @ slopes
    return predicted


def _bayesian(features: Array, co: Array, task: Task) -> Array:
    """What river's BayesianLinearRegression predicts: ridge regression with a penalty of 1.

    It gets an intercept, and a missing feature's average so far, which it would read as 0.
    """

    def completed(rows: Indices, stops: Indices) -> Array:
        averages = [_average(column, task.taught, 0, stops) for column in features.T]
        known = np.where(np.isnan(features[rows]), np.transpose(averages), features[rows])
        return np.column_stack([np.ones(rows.size), np.nan_to_num(known)])

    every = np.arange(co.size)
    table = np.column_stack([completed(every, every), co])
    taught = np.flatnonzero(task.taught & ~np.isnan(features).all(axis=1))
    inputs, predicted = completed(task.asked, task.horizons), np.full(task.asked.size, np.nan)
    for some, sums in _running_sums(table, taught, task.horizons):
        if sums[0, 0]:
            penalised = sums[:-1, :-1] + np.eye(len(sums) - 1)
            predicted[some] = inputs[some] @ np.linalg.solve(penalised, sums[:-1, -1])
    return predicted


def _running_sums(
    table: Array, taught: Indices, horizons: Indices
) -> Iterator[tuple[slice, Array]]:
    """For each run of rising horizons with the same taught rows before them, those rows' XᵀX."""
    counts = np.searchsorted(taught, horizons)
    sums, done = np.zeros((table.shape[1],) * 2), 0
    for start, stop in zip(*runs(counts), strict=True):
        rows, done = table[taught[done : counts[start]]], counts[start]
        sums = sums + rows.T @ rows
        yield slice(start, stop), sums
