"""Evaluation from Python."""

from __future__ import annotations

import os
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamdido.evaluation import evaluate as evaluation
from streamdido.ingest.options import ReadOptions
from streamdido.offline import frames
from streamdido.offline.api import PipelineName, check_calibrate_every, good_cases, open_model

if TYPE_CHECKING:
    import pandas as pd


class Evaluation:
    """What `evaluate` returns. A notebook shows its verdicts and tables.

    Attributes
    ----------
    scores
        A DataFrame with a row for each protocol and method. A figure that there is too little data
        for is NaN, and `<figure>_low` and `<figure>_high` are its 95% interval over patients.
    records
        The predictions of predict-then-learn, as `replay` gives them. Of a store they are the
        stored ones, without their explanations, and with each CO as it stands now.
    results
        Every figure, as `streamdido evaluate --out` writes them.
    """

    def __init__(self, run: evaluation.Run, records: pd.DataFrame) -> None:
        self._run = run
        self.results, self.records, self.scores = run.results, records, _scores(run.results)

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report, one page with its pictures inside."""
        from streamdido.evaluation.report import write_report

        write_report(self._run, Path(path))

    def _repr_html_(self) -> str:
        from streamdido.evaluation.report import summary_html

        return summary_html(self.results)

    def __repr__(self) -> str:
        protocols = self.results["protocols"].items()
        verdicts = [f"{name}: {summary['conclusion']}" for name, summary in protocols]
        return "\n".join([*verdicts, *(f"Caution: {text}" for text in self.results["cautions"])])


def evaluate(
    *sources: Any,
    pipeline: PipelineName | None = None,
    model: str | os.PathLike[str] | None = None,
    calibrate_every: float = 0.0,
    protocols: str | Sequence[str] = tuple(evaluation.PROTOCOLS),
    splits: int = evaluation.DEFAULT_SPLITS,
    options: ReadOptions | None = None,
    cohort: str | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    timestamps: bool = False,
    upgrade_model: bool = False,
    state: str | os.PathLike[str] | None = None,
    patients: str | os.PathLike[str] | None = None,
    since: str | date | None = None,
    until: str | date | None = None,
) -> Evaluation:
    """Accuracy beside the baselines, as `streamdido evaluate` measures it.

    `protocols` are among `predict-then-learn`, `held-out` and `paper`, which takes `splits` random
    splits. The other arguments are those of `replay`.

    With `state`, the folder of a service's store, it scores the stored predictions in place of
    any source, as the protocol `live`. `patients` is then a file with an id on each line, and
    `since` and `until` are the first and last day, in the time zone of `options`.
    """
    names = [protocols] if isinstance(protocols, str) else list(dict.fromkeys(protocols))
    of_recordings = {
        **{"the sources": sources, "pipeline": pipeline, "model": model, "cohort": cohort},
        **{"calibrate_every": calibrate_every, "upgrade_model": upgrade_model},
        "protocols": names not in ([evaluation.LIVE], list(evaluation.PROTOCOLS)),
    }
    of_store = {"patients": patients, "since": since, "until": until}
    evaluation.check_one_kind(state, of_recordings, of_store)
    if state:
        from streamdido.evaluation.stored import evaluate_stored

        listed, timezone = Path(patients) if patients else None, (options or ReadOptions()).timezone
        run, settings = evaluate_stored(Path(state), listed, since, until, timezone)
        stored = (record for stay in run.trace.records for record in stay)
        table = frames.of_records(stored, settings, timestamps=timestamps)
        unread = ["predictors", "contributions", "quantiles"]
        return Evaluation(run, table.drop(columns=unread, errors="ignore"))
    evaluation.check_choices(names, splits)
    check_calibrate_every(calibrate_every)
    start = open_model(pipeline, model, upgrades=upgrade_model)
    cases = list(good_cases(sources, start.pipeline, options, cohort, jobs, scheduler))
    run = evaluation.evaluate(cases, start, calibrate_every, names, splits, jobs, scheduler)
    records = (record for case in run.trace.records for record in case)
    return Evaluation(run, frames.of_records(records, start.pipeline, timestamps=timestamps))


def _scores(results: dict[str, Any]) -> pd.DataFrame:
    import pandas as pd

    labels, rows = ["protocol", "method", "windows", "patients"], []
    for protocol, summary in results["protocols"].items():
        for method, figures in summary["methods"].items():
            named = protocol, method, summary["windows"], summary["patients"]
            row = dict(zip(labels, named, strict=True)) | figures
            for name, span in (summary["intervals"] or {}).get(method, {}).items():
                row[f"{name}_low"], row[f"{name}_high"] = span or (None, None)
            rows.append(row)
    table = pd.DataFrame(rows) if rows else pd.DataFrame(columns=[*labels, "rmse"])
    return table.astype(dict.fromkeys(table.columns[len(labels) :], float))
