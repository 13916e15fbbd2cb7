"""Following one stay through many random splits at once."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamdido.regression.interface import Reach
from streamdido.regression.kalman.pooling import PooledEvidence
from streamdido.regression.kalman.step import KalmanStep, LogWindow
from streamdido.regression.kalman.subject import Subject
from streamdido.wasserstein.distributions import Mask


def follow(step: KalmanStep, windows: Sequence[LogWindow], shown: Mask) -> Iterator[Subject]:
    """The subject in every split: at each window before it is learned, and after the last.

    `shown` says, by window and split, whether the response is learned.
    """
    started = np.zeros(shown.shape[1], bool)
    held = _repeated(step.new_subject(windows[0]), started.size)
    for window, learns in zip(windows, shown, strict=True):
        if (learns & ~started).any():
            held = _where(started, held, _repeated(step.new_subject(window), started.size))
        aged = step.aged(held, window.time)
        yield aged
        after = step.pair(held, window) if held.barycenters.pending.any() else held
        if learns.any():
            learned = step.learn(aged, window, Reach.EVERYONE, is_first=~started)
            after = _where(learns, learned, after)
        # Here every window may teach the others, so the two kinds of evidence need not be apart.
        held, started = after._replace(shared=after.own), started | learns
    yield held


def pooled(step: KalmanStep, windows: Sequence[LogWindow], shown: Mask) -> PooledEvidence:
    """What the stay teaches in every split."""
    (last,) = deque(follow(step, windows, shown), maxlen=1)
    taught: PooledEvidence = _where(shown.max(axis=0), step.pooled(last), last.pooled)
    return taught


def _repeated(state: Any, splits: int) -> Any:
    if isinstance(state, tuple):
        return type(state)(*(_repeated(part, splits) for part in state))
    return np.broadcast_to(state, (splits, *np.shape(state)))


def _where(chosen: Mask, first: Any, second: Any) -> Any:
    """In each split, the first state or the second."""
    if first is second:
        return first
    if isinstance(first, tuple):
        return type(first)(*(_where(chosen, *parts) for parts in zip(first, second, strict=True)))
    return np.where(chosen.reshape(-1, *[1] * (np.ndim(second) - 1)), first, second)
