from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from streamdido.cli import options
from streamdido.cli.options import Cohort, Reading, Start, option, with_groups

if TYPE_CHECKING:
    from streamdido.evaluation.evaluate import Run

_GROUPS_SHOWN = 20


@dataclass(frozen=True)
class Stored:
    """Which of a service's predictions to score."""

    state: Annotated[
        Path | None, option("DIR", "Score the predictions in this store, in place of sources.")
    ] = None
    patients: Annotated[
        Path | None, option("FILE", "With --state: only the patient ids here, one a line.")
    ] = None
    since: Annotated[str | None, option("DATE", "With --state: the first day (2026-03-01).")] = None
    until: Annotated[str | None, option("DATE", "With --state: the last day.")] = None


@with_groups
def evaluate(
    sources: options.Sources = None,
    *,
    start: Start,
    protocol: Annotated[
        list[str] | None, option("NAME", "predict-then-learn, held-out or paper. Default: all.")
    ] = None,
    splits: Annotated[int, option("N", "Random splits of the paper's protocol (100).")] = 100,
    out: Annotated[
        str | None, option("FILE.json", "Write the figures; - is standard output.")
    ] = None,
    report: options.Report = None,
    stored: Stored,
    reading: Reading,
    cohort: Cohort,
) -> None:
    """Measure accuracy beside the baselines."""
    from streamdido.cli.reading import Inputs
    from streamdido.errors import InputError
    from streamdido.evaluation import evaluate as evaluation

    if out not in (None, "-") and Path(out).suffix.lower() not in (".json", ".jsonl"):
        raise InputError(f"{out}: an evaluation is written as JSON; end the name in .json")
    of_recordings = _as_options(vars(start) | vars(reading) | {"cohort": cohort.cohort})
    of_recordings |= {"the sources": sources, "--timezone": None}
    of_recordings["--protocol"] = set(protocol or ()) - {evaluation.LIVE}
    evaluation.check_one_kind(stored.state, of_recordings, _as_options(vars(stored)))
    if stored.state:
        _evaluate_stored(stored.state, stored, reading.timezone, out, report)
        return
    every = start.every()
    protocols = list(dict.fromkeys(protocol or evaluation.PROTOCOLS))
    evaluation.check_choices(protocols, splits)
    predictor = start.predictor()
    inputs = Inputs(sources, predictor.pipeline, reading, cohort)
    inputs.protect(out, report, model=start.model)
    inputs.announce()
    done = evaluation.evaluate(
        list(inputs.cases()), predictor, every, protocols, splits, cohort.jobs, cohort.scheduler
    )
    _write(done, out, report)
    inputs.finish()


def _as_options(fields: dict[str, Any]) -> dict[str, Any]:
    return {f"--{name.replace('_', '-')}": value for name, value in fields.items()}


def _evaluate_stored(
    state: Path, stored: Stored, timezone: str | None, out: str | None, report: Path | None
) -> None:
    from streamdido.evaluation.stored import evaluate_stored
    from streamdido.files import check_writable, private_by_default
    from streamdido.live.store.view import check_outputs

    check_outputs(state, stored.patients, out, report)
    for target in (out, report):
        if target and target != "-":
            check_writable(Path(target))
    done, _ = evaluate_stored(state, stored.patients, stored.since, stored.until, timezone)
    with private_by_default():
        _write(done, out, report)


def _write(done: "Run", out: str | None, report: Path | None) -> None:
    import json

    from streamdido.files import replacing

    if out == "-":
        print(json.dumps(done.results, allow_nan=False))
    else:
        _show(done.results)
        if out:
            with replacing(Path(out)) as scratch:
                scratch.write_text(json.dumps(done.results, allow_nan=False) + "\n")
    if report:
        from streamdido.evaluation.report import write_report

        write_report(done, report)


def _show(results: dict[str, Any]) -> None:
    from streamdido.cli.console import say, say_table, say_wrapped
    from streamdido.evaluation import tables

    for name, summary in results["protocols"].items():
        say_wrapped(f"Protocol {name}. {summary['description']}")
        say_wrapped(summary["conclusion"])
        say()
        if not summary["verdict"]:
            continue
        rows = tables.method_rows(summary)
        say_table(rows, "<".ljust(len(rows[0]), ">"))
        say(tables.coverage_text(summary))
        say()
        for key in ("patient", "device"):
            if 0 < len(summary.get(f"by_{key}", ())) <= _GROUPS_SHOWN:
                say_table(tables.group_rows(summary, key), "<>>>>>>")
                say()
    if results.get("measurements"):
        say_table(tables.outcome_rows(results), "<>")
        say()
    for caution in results["cautions"]:
        say_wrapped(f"Caution: {caution}")
