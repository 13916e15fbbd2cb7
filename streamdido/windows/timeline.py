"""Placing sorted sample times in windows, and pairing the samples of two tracks."""

import numpy as np

from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Indices, Mask


def window_numbers(times: Array, seconds: float) -> Array:
    numbers: Array = np.floor(times / seconds)
    return numbers


def runs(numbers: Array | Indices) -> tuple[Indices, Indices]:
    """Where each run of equal numbers starts, and where it stops."""
    if not numbers.size:
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    changes = np.flatnonzero(numbers[1:] != numbers[:-1]) + 1
    return np.concatenate([[0], changes]), np.concatenate([changes, [numbers.size]])


def pair(times: Array, others: Array, tolerance: float, seconds: float) -> tuple[Indices, Mask]:
    """For each time the nearest of `others` in its own window, and whether that is near enough."""
    if not others.size:
        return np.zeros(times.size, np.intp), np.zeros(times.size, bool)
    if np.array_equal(times, others):
        return np.arange(times.size), np.ones(times.size, bool)
    after = np.searchsorted(others, times).clip(max=others.size - 1)
    exact = others[after] == times
    rest = np.flatnonzero(~exact)
    if rest.size:
        candidates = np.stack([(after[rest] - 1).clip(min=0), after[rest]])
        gaps = np.abs(others[candidates] - times[rest])
        own = window_numbers(times[rest], seconds)
        gaps[window_numbers(others[candidates], seconds) != own] = np.inf
        after[rest] = np.where(gaps[0] <= gaps[1], *candidates)
        exact[rest] = gaps.min(axis=0) <= tolerance
    return after, exact
