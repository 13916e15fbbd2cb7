"""What `replay` and `demo` do and show."""

from __future__ import annotations

import copy
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from streamdido.cli.chart import LEGEND, chart
from streamdido.cli.console import say, say_note, say_table, say_warning, with_spread
from streamdido.cli.options import Cohort, Reading, Results, Start
from streamdido.cli.reading import Inputs
from streamdido.cli.summary import Summary
from streamdido.offline.cases import Case
from streamdido.pipeline import model_file
from streamdido.pipeline.memory import StayMemory
from streamdido.pipeline.record import Prediction
from streamdido.pipeline.row_files import check_output, write_rows
from streamdido.pipeline.rows import prediction_columns, prediction_row
from streamdido.pipeline.settings import uses_svr
from streamdido.times import clock_time, is_dated

# On a terminal: the cases shown, and of a long one the rows shown at either end.
_CASES_SHOWN, _ROWS_AT_AN_END, _LONG = 2, 4, 24
_SVR_NOTE = (
    "note: SVR is a predictor, and CO monitors compute SVR from CO. So this model works only where "
    "CO is measured anyway, and its errors say nothing about predicting without it."
)


def run_replay(
    sources: Sequence[Any] | None, start: Start, results: Results, reading: Reading, cohort: Cohort
) -> None:
    every, predictor = start.every(), start.predictor()
    pipeline, out = predictor.pipeline, results.out
    inputs, columns = Inputs(sources, pipeline, reading, cohort), prediction_columns(pipeline)
    if out:
        check_output(out, columns)
    inputs.protect(out, results.report, model=start.model)
    inputs.protect(out, results.save_model, results.report)  # a model may be saved over itself
    inputs.announce()
    summary = Summary()
    untaught, kept = copy.deepcopy(predictor) if results.report else predictor, []

    def replayed() -> Iterator[list[Prediction]]:
        for case in inputs.cases():
            if not summary.cases and uses_svr(pipeline):
                say_note(_SVR_NOTE)
            stay = StayMemory(case.name, case.simulated)
            records = list(case.by_stay(predictor.run(stay, case.windows, every)))
            _explain_silence(case, records)
            summary.add(case, records)
            if results.report:
                kept.append(case)
            yield records

    if out:
        batches = ([prediction_row(record, pipeline) for record in batch] for batch in replayed())
        write_rows(out, columns, batches)
    else:
        _show_cases(replayed(), abridged=sys.stdout.isatty() and not results.every_row)
    if results.save_model:
        model_file.save_model(predictor, results.save_model)
    summary.show(predictor, sys.stderr if out == "-" else sys.stdout)
    if results.report:
        from streamdido.evaluation.evaluate import evaluate
        from streamdido.evaluation.report import write_report

        run = evaluate(kept, untaught, every, jobs=cohort.jobs, scheduler=cohort.scheduler)
        write_report(run, results.report)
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


def _show_cases(cases: Iterator[list[Prediction]], *, abridged: bool) -> None:
    for records in islice(cases, _CASES_SHOWN if abridged else None):
        _show(records, abridged=abridged and len(records) > _LONG)
    if others := sum(1 for _ in cases):
        say(f"{others} more case(s); --all shows every row")
        say()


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
