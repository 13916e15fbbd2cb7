"""How the model has been doing, in bounded memory."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.record import FEWEST_FOR_ERRORS, FEWEST_FOR_SHARES, Prediction

RECENT_WINDOWS = 1000
_ALPHA_POINTS = 400


@dataclass
class Accuracy:
    # Our error, the last CO's, whether the interval covered the CO, and which window it was.
    errors: list[tuple[float, float, bool | None, str]] = field(default_factory=list)
    alphas: list[tuple[int, dict[str, float]]] = field(default_factory=list)
    learned: int = 0
    stride: int = 1

    def add(self, record: Prediction, predictor: Predictor) -> None:
        observed = record.observed_mean
        if observed is None:
            return
        self.learned += 1
        if record.mean is None:
            return
        if record.last_co is not None:
            covered = None
            if record.lower is not None and record.upper is not None:
                covered = record.lower <= observed <= record.upper
            errors = (record.mean - observed, record.last_co - observed)
            self.errors.append((*errors, covered, _window(record.case, record.start)))
            del self.errors[:-RECENT_WINDOWS]
        if not self.alphas or self.learned >= self.alphas[-1][0] + self.stride:
            self.alphas.append((self.learned, predictor.coefficients))
        if len(self.alphas) > _ALPHA_POINTS:
            self.alphas, self.stride = self.alphas[::2], self.stride * 2

    def unscore(self, case: str, start: float) -> None:
        """A window's CO was not what its prediction was scored against."""
        window = _window(case, start)
        self.errors = [error for error in self.errors if error[3] != window]

    def figures(self) -> dict[str, float | None]:
        """Over the recent windows with a prediction and a CO. None is too little data."""
        count = len(self.errors)
        covered = [hit for _, _, hit, _ in self.errors if hit is not None]
        ours = last = None
        if count >= FEWEST_FOR_ERRORS:
            ours = math.hypot(*(error for error, *_ in self.errors)) / math.sqrt(count)
            last = math.hypot(*(error for _, error, *_ in self.errors)) / math.sqrt(count)
        coverage = sum(covered) / len(covered) if len(covered) >= FEWEST_FOR_SHARES else None
        return {"windows": count, "rmse": ours, "rmse_of_last_co": last, "coverage": coverage}


def _window(case: str, start: float) -> str:
    return f"{case.rpartition('#')[2]} {start}"  # the stay's number, since no bed's name may linger
