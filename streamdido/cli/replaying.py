"""What `replay` and `demo` do and show."""

from __future__ import annotations

import copy
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from streamdido.cli.chart import LEGEND, chart
from streamdido.cli.console import say, say_table, say_warning, with_spread
from streamdido.cli.reading import Inputs, warn_of_svr
from streamdido.cli.summary import Summary
from streamdido.offline.cases import Case
from streamdido.pipeline import model_file
from streamdido.pipeline.memory import StayMemory
from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.record import Prediction
from streamdido.pipeline.row_files import check_output, write_rows
from streamdido.pipeline.rows import prediction_columns, prediction_row
from streamdido.times import clock_time, is_dated

# On a terminal: the cases shown, and of a long one the rows shown at either end.
_CASES_SHOWN, _ROWS_AT_AN_END, _LONG = 2, 4, 24


def run_replay(
    inputs: Inputs,
    predictor: Predictor,
    calibrate_every: float,
    out: str | None,
    save_model: Path | None,
    report: Path | None,
    *,
    every_row: bool,
) -> None:
    pipeline = predictor.pipeline
    columns = prediction_columns(pipeline)
    if out:
        check_output(out, columns)
    inputs.protect(out, save_model, report)
    inputs.announce()
    summary = Summary()
    start, kept = copy.deepcopy(predictor) if report else predictor, []

    def replayed() -> Iterator[list[Prediction]]:
        for case in inputs.cases():
            if not summary.cases:
                warn_of_svr(pipeline)
            stay = StayMemory(case.name, case.simulated)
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
        abridged = sys.stdout.isatty() and not every_row
        for records in replayed():
            if not abridged or summary.cases <= _CASES_SHOWN:
                _show(records, abridged=abridged and len(records) > _LONG)
        if abridged and summary.cases > _CASES_SHOWN:
            say(f"{summary.cases - _CASES_SHOWN} more case(s); --all shows every row")
            say()
    if save_model:
        model_file.save_model(predictor, save_model)
    summary.show(predictor, sys.stderr if out == "-" else sys.stdout)
    if report:
        from streamdido.evaluation.evaluate import evaluate
        from streamdido.evaluation.report import write_report

        write_report(
            evaluate(
                kept,
                start,
                calibrate_every,
                jobs=inputs.cohort.jobs,
                scheduler=inputs.cohort.scheduler,
            ),
            report,
        )
    inputs.finish()


def _explain_silence(case: Case, records: list[Prediction]) -> None:
    if any(record.mean is not None for record in records):
        return
    if all(record.status == "no_signal" for record in records):
        cause = f"of {Counter(record.reason for record in records).most_common(1)[0][0]}"
    elif all(record.observed_mean is None for record in records):
        cause = (
            "it has no CO to learn from and the model has not learned enough elsewhere; give "
            "--model FILE, or replay cases with CO before it"
        )
    else:
        return
    say_warning(f"{case.source}: {case.named(f'no prediction, because {cause}')}")


def _show(records: list[Prediction], *, abridged: bool) -> None:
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
    if abridged:
        if drawn := chart(records):
            print(*drawn, f"{'':7}{LEGEND}", sep="\n")
        left_out = f"{len(records) - 2 * _ROWS_AT_AN_END:,} more; --all shows every row"
        rows[1 + _ROWS_AT_AN_END : -_ROWS_AT_AN_END] = [["...", "", "", "", "", left_out]]
    say_table(rows, "><<<<<")
    say()
