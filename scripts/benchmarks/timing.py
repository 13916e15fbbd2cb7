"""Timing two things fairly, and stating the outcome."""

import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple


class Result(NamedTuple):
    work: str
    measured: str
    figure: float
    at_least: float = -math.inf
    at_most: float = math.inf

    @property
    def is_met(self) -> bool:
        return self.at_least <= self.figure <= self.at_most

    def __str__(self) -> str:
        bounds = (("≥", self.at_least), ("≤", self.at_most))
        target = " ".join(f"{sign} {bound:g}" for sign, bound in bounds if math.isfinite(bound))
        verdict = "" if not target else "met" if self.is_met else "MISSED"
        return f"| {self.work} | {self.measured} | {self.figure:.3g} | {target} | {verdict} |"


def medians(*works: Callable[[], object], rounds: int) -> list[float]:
    """Median seconds of each. They take turns, so that the machine's moods hit all alike."""
    taken: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for work, times in zip(works, taken, strict=True):
            started = time.perf_counter()
            work()
            times.append(time.perf_counter() - started)
    return [statistics.median(times) for times in taken]


def versus(first: float, second: float) -> str:
    scale, unit = (1e6, "µs") if first < 1e-3 else (1e3, "ms") if first < 1 else (1, "s")
    return f"{first * scale:,.1f} against {second * scale:,.1f} {unit}"
