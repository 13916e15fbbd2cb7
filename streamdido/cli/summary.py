"""The counts and errors of a replay, as they add up over its cases."""

from __future__ import annotations

import math
from collections import Counter
from typing import TextIO

from streamdido.cli.console import counted, say, say_table
from streamdido.offline.cases import Case
from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.record import STATUSES, Prediction


class Summary:
    def __init__(self) -> None:
        self.cases = self.scored = 0
        self._predicted: Counter[str] = Counter()
        self._skipped: Counter[str] = Counter()
        self._dropped: Counter[str] = Counter()
        self._squared_error = self._squared_error_of_last = 0.0

    def add(self, case: Case, records: list[Prediction]) -> None:
        self.cases += 1
        self._dropped += case.dropped
        for record in records:
            if record.mean is None:
                self._skipped[f"{record.status} ({STATUSES[record.status]})"] += 1
                continue
            self._predicted[record.status] += 1
            if record.observed_mean and record.last_co:
                self.scored += 1
                self._squared_error += (record.mean - record.observed_mean) ** 2
                self._squared_error_of_last += (record.last_co - record.observed_mean) ** 2

    def errors(self) -> tuple[float, float]:
        """The model's RMSE and that of the last CO, once a window has been `scored`."""
        ours, last = self._squared_error, self._squared_error_of_last
        return math.sqrt(ours / self.scored), math.sqrt(last / self.scored)

    def show(self, predictor: Predictor, file: TextIO) -> None:
        alpha = ", ".join(f"{name} {value:+.3g}" for name, value in predictor.coefficients.items())
        error = "not enough data: no predicted window has both a CO and an earlier one"
        if self.scored:
            ours, last = self.errors()
            error = (
                f"RMSE of the mean {ours:.2f} L/min; repeat the last CO: {last:.2f} "
                f"({self.scored:,} windows)"
            )
        simulated = ", with simulated data" if predictor.simulated else ""
        say(f"Summary of {self.cases} case(s), pipeline {predictor.pipeline.name}{simulated}", file)
        rows = [
            ["  Windows predicted", counted(self._predicted)],
            ["  Windows skipped", counted(self._skipped)],
            ["  Samples dropped", counted(self._dropped)],
            ["  α", alpha or "nothing learned"],
            ["  Error", error],
        ]
        say_table(rows, "<<", file)
