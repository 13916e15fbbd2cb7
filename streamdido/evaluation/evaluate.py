"""Running the protocols over some cases."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamdido.errors import InputError
from streamdido.evaluation.protocols import Study, Trace
from streamdido.evaluation.scores import Scores, summarise_in_groups, summarise_splits, verdict_text
from streamdido.ingest.vitaldb import opendata
from streamdido.offline.cases import Case
from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.settings import uses_svr

PROTOCOLS = {
    "predict-then-learn": "Each window is predicted from the earlier ones only.",
    "held-out": "Patients are held out in up to 5 folds. Their CO calibrates, but teaches nothing.",
    "paper": "Optimistic: random 70/30 splits of windows put one patient on both sides. "
    "Figures are means over the splits.",
}
DEFAULT_SPLITS = 100


@dataclass
class Evaluation:
    results: dict[str, Any]  # as written by --out
    cases: Sequence[Case]
    scores: Scores
    trace: Trace


def evaluate(
    cases: Sequence[Case],
    start: Predictor,
    calibrate_every: float = 0.0,
    protocols: Sequence[str] = tuple(PROTOCOLS),
    splits: int = DEFAULT_SPLITS,
) -> Evaluation:
    patients, unknown_subjects = _patients(cases)
    study = Study(cases, patients, start, calibrate_every)
    scored, trace = study.predict_then_learn()
    summaries = {}
    for name in protocols:
        if name == "paper":
            summary = summarise_splits([Scores.of(study.random_split(n)) for n in range(splits)])
        elif name == "held-out":
            summary = summarise_in_groups([] if unknown_subjects else study.held_out_patients())
        else:
            summary = summarise_in_groups(scored)
        runs = splits if name == "paper" else 1
        summary["withheld"] = {why: math.ceil(n / runs) for why, n in study.withheld[name].items()}
        summaries[name] = {"description": PROTOCOLS[name], "conclusion": verdict_text(summary)}
        summaries[name] |= summary
        if name == "held-out" and len(set(patients)) < 2:
            summaries[name]["conclusion"] = "not enough data: it takes at least two patients"
        elif name == "held-out" and unknown_subjects:
            summaries[name]["conclusion"] = "not run: the cases' subjects are not known"
    records = [record for case in trace.records for record in case]
    results = {
        "version": 1,
        "pipeline": start.pipeline.name,
        "calibrate_every": calibrate_every,
        "simulated": _is_simulated(cases, start),
        "cases": len(cases),
        "statuses": dict(Counter(record.status for record in records)),
        "cautions": _cautions(cases, start, {s.device for s in scored}, unknown_subjects),
        "protocols": summaries,
    }
    return Evaluation(results, cases, Scores.of(scored), trace)


def check_protocols(names: Sequence[str]) -> None:
    for name in names:
        if name not in PROTOCOLS:
            raise InputError(f"--protocol {name}: use one of {', '.join(PROTOCOLS)}")


def _patients(cases: Sequence[Case]) -> tuple[list[str], str | None]:
    """Who each case is, and why that is not known for VitalDB's, if it is not."""
    subjects, problem = {}, None
    if len({case.number for case in cases if case.number}) > 1:
        try:
            subjects = opendata.subjects()
        except InputError as error:
            problem = str(error)
    names = [case.subject or subjects.get(case.number or 0) for case in cases]
    return [f"subject {n}" if n else c.name for n, c in zip(names, cases, strict=True)], problem


def _is_simulated(cases: Sequence[Case], start: Predictor) -> bool:
    return start.simulated or any(case.simulated for case in cases)


def _cautions(
    cases: Sequence[Case], start: Predictor, devices: set[str], unknown_subjects: str | None
) -> list[str]:
    cautions = []
    if _is_simulated(cases, start):
        cautions.append("This rests on simulated data, and says nothing about real patients.")
    if uses_svr(start.pipeline):
        cautions.append(
            "SVR is a predictor, and CO monitors compute SVR from CO: these errors say nothing "
            "about predicting CO where it is not measured."
        )
    if derived := sorted(devices & {"EV1000", "Vigileo"}):
        cautions.append(
            f"The reference ({', '.join(derived)}) derives CO from the arterial pressure, so "
            "agreeing with it is imitating a device."
        )
    if start.model.has_learned:
        cautions.append(
            "The model had learned before, perhaps from these patients; the baselines had not."
        )
    if unknown_subjects:
        cautions.append(
            "Two cases may be of one patient, as VitalDB's list of subjects could not be had: "
            + unknown_subjects
        )
    return cautions
