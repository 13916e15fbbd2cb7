"""What `replay` and `demo` do and show."""

from __future__ import annotations

import copy
import math
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from streamdido.cli.console import counted, say, say_table, say_warning, with_spread
from streamdido.cli.reading import Inputs, warn_of_svr
from streamdido.offline.cases import Case
from streamdido.pipeline import model_file
from streamdido.pipeline.predictor import Predictor, Stay
from streamdido.pipeline.record import Prediction, clock_time, is_dated
from streamdido.pipeline.row_files import check_output, write_rows
from streamdido.pipeline.rows import prediction_columns, prediction_row

_SKIPPED = {
    "warming_up": "too little learned",
    "no_signal": "too few predictors",
    "unreliable": "inputs not to be believed",
}


def run_replay(
    inputs: Inputs,
    predictor: Predictor,
    calibrate_every: float,
    out: str | None,
    save_model: Path | None,
    report: Path | None,
) -> None:
    pipeline = predictor.pipeline
    columns = prediction_columns(pipeline)
    if out:
        check_output(out, columns)
    inputs.protect(out, save_model, report)
    inputs.announce()
    summary = _Summary()
    start, kept = copy.deepcopy(predictor) if report else predictor, []

    def replayed() -> Iterator[list[Prediction]]:
        for case in inputs.cases():
            if not summary.cases:
                warn_of_svr(pipeline)
            stay = Stay(case.name, case.simulated)
            records = list(predictor.run(stay, case.windows, calibrate_every))
            _explain_silence(case, records)
            summary.add(case, records)
            if report:
                kept.append(case)
            yield records

    if out:
        batches = ([prediction_row(record, pipeline) for record in batch] for batch in replayed())
        write_rows(out, columns, batches)
    else:
        for records in replayed():
            _show(records)
    if save_model:
        model_file.save_model(predictor, save_model)
    summary.show(predictor, sys.stderr if out == "-" else sys.stdout)
    if report:
        from streamdido.evaluation.evaluate import evaluate
        from streamdido.evaluation.report import write_report

        write_report(evaluate(kept, start, calibrate_every), report)
    inputs.finish()


def _explain_silence(case: Case, records: list[Prediction]) -> None:
    if any(record.mean is not None for record in records):
        return
    if all(record.status == "no_signal" for record in records):
        reason = Counter(record.reason for record in records).most_common(1)[0][0]
        say_warning(f"{case.source}: no prediction, because of {reason}")
    elif all(record.observed_mean is None for record in records):
        say_warning(
            f"{case.source}: no prediction, because it has no CO to learn from and the model has "
            "not learned enough elsewhere; give --model FILE, or replay cases with CO before it"
        )


def _show(records: list[Prediction]) -> None:
    time = "start (UTC)" if is_dated(records[-1].start) else "start"
    rows = [[time, "status", "predicted", "90% interval", "observed", "notes"]]
    for record in records:
        interval = "-" if record.lower is None else f"{record.lower:.2f} to {record.upper:.2f}"
        flags = ", ".join(flag for flag in record.flags if flag != "simulated")
        rows.append(
            [
                clock_time(record.start),
                record.status,
                with_spread(record.mean, record.sd),
                interval,
                with_spread(record.observed_mean, record.observed_sd),
                (record.reason if record.mean is None else flags) or "",
            ]
        )
    say(f"Case {records[0].case}: CO in L/min, as mean ± SD within the window")
    say_table(rows, "><<<<<")
    say()


class _Summary:
    def __init__(self) -> None:
        self.cases = self.scored = 0
        self.statuses: Counter[str] = Counter()
        self.dropped: Counter[str] = Counter()
        self.squared_error = self.squared_error_of_last = 0.0

    def add(self, case: Case, records: list[Prediction]) -> None:
        self.cases += 1
        self.dropped += case.dropped
        for record in records:
            self.statuses[record.status] += 1
            if record.mean and record.observed_mean and record.last_co:
                self.scored += 1
                self.squared_error += (record.mean - record.observed_mean) ** 2
                self.squared_error_of_last += (record.last_co - record.observed_mean) ** 2

    def show(self, predictor: Predictor, file: TextIO) -> None:
        predicted = {s: n for s, n in self.statuses.items() if s not in _SKIPPED}
        skipped = {
            f"{s} ({why})": self.statuses[s] for s, why in _SKIPPED.items() if self.statuses[s]
        }
        alpha = ", ".join(f"{name} {value:+.3g}" for name, value in predictor.coefficients.items())
        error = "not enough data: no predicted window has both a CO and an earlier one"
        if self.scored:
            ours, last = (
                math.sqrt(total / self.scored)
                for total in (self.squared_error, self.squared_error_of_last)
            )
            error = (
                f"RMSE of the mean {ours:.2f} L/min; repeat the last CO: {last:.2f} "
                f"({self.scored:,} windows)"
            )
        simulated = ", with simulated data" if predictor.simulated else ""
        say(f"Summary of {self.cases} case(s), pipeline {predictor.pipeline.name}{simulated}", file)
        rows = [
            ["  Windows predicted", counted(predicted)],
            ["  Windows skipped", counted(skipped)],
            ["  Samples dropped", counted(self.dropped)],
            ["  α", alpha or "nothing learned"],
            ["  Error", error],
        ]
        say_table(rows, "<<", file)
