from pathlib import Path
from typing import Annotated, Any

from streamdido.cli import options
from streamdido.cli.options import Cohort, Reading, Start, option, with_groups

_GROUPS_SHOWN = 20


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
    reading: Reading,
    cohort: Cohort,
) -> None:
    """Measure accuracy beside the baselines."""
    import json

    from streamdido.cli.reading import Inputs
    from streamdido.errors import InputError
    from streamdido.evaluation import evaluate as evaluation
    from streamdido.files import replacing

    every = start.every()
    protocols = list(dict.fromkeys(protocol or evaluation.PROTOCOLS))
    evaluation.check_choices(protocols, splits)
    if out not in (None, "-") and Path(out).suffix.lower() not in (".json", ".jsonl"):
        raise InputError(f"{out}: an evaluation is written as JSON; end the name in .json")
    predictor = start.predictor()
    inputs = Inputs(sources, predictor.pipeline, reading, cohort)
    inputs.protect(out, report, model=start.model)
    inputs.announce()
    done = evaluation.evaluate(
        list(inputs.cases()), predictor, every, protocols, splits, cohort.jobs, cohort.scheduler
    )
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
    inputs.finish()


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
    for caution in results["cautions"]:
        say_wrapped(f"Caution: {caution}")
