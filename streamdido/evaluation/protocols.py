"""Ways of deciding what a model may learn before it is scored."""

from __future__ import annotations

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from streamdido.evaluation.baselines import MODEL, Baselines, Calibration, Estimate
from streamdido.offline.cases import Case
from streamdido.pipeline.predictor import Predictor, Stay
from streamdido.pipeline.record import Prediction
from streamdido.regression.explanation import Explanation
from streamdido.signals.catalogue import RESPONSE
from streamdido.windows.model import Measure, Window

FOLDS = 5
TRAINING_SHARE = 0.7


class Scored(NamedTuple):
    """A window with a measured CO, an earlier CO, and an estimate from every method."""

    case: int
    patient: str
    device: str
    observed: Measure
    lower: float | None
    upper: float | None
    estimates: dict[str, Estimate]


@dataclass
class Trace:
    """What the report draws of a predict-then-learn run."""

    records: list[list[Prediction]] = field(default_factory=list)
    alphas: dict[int, dict[str, float]] = field(default_factory=dict)
    example: tuple[Explanation, Measure, Prediction] | None = None
    learned: int = 0


class Study:
    """Cases, each one's patient, and the model that every protocol starts from."""

    def __init__(
        self, cases: Sequence[Case], patients: Sequence[str], start: Predictor, every: float
    ) -> None:
        self.cases, self.patients, self.start, self.every = cases, patients, start, every
        # By protocol and status, the windows that lacked only a prediction.
        self.withheld: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def predict_then_learn(self) -> tuple[list[Scored], Trace]:
        run, trace = _Run(self, "predict-then-learn"), Trace()
        scored = [s for at in range(len(self.cases)) for s in run.walk(at, "both", trace=trace)]
        return scored, trace

    def held_out_patients(self) -> list[Scored]:
        """A held-out patient's CO may calibrate their own level, but teaches the model nothing."""
        distinct = list(dict.fromkeys(self.patients))
        order = np.random.default_rng(0).permutation(len(distinct))
        fold_of = {distinct[at]: place % FOLDS for place, at in enumerate(order)}
        folds = [fold_of[patient] for patient in self.patients]
        scored = []
        for fold in sorted(set(folds)) if len(distinct) > 1 else ():
            run = _Run(self, "held-out")
            for at in (at for at, own in enumerate(folds) if own != fold):
                run.walk(at, "train")
            for at in (at for at, own in enumerate(folds) if own == fold):
                scored += run.walk(at, "test")
        return scored

    def random_split(self, seed: int) -> list[Scored]:
        """The paper's protocol: windows of one patient fall on both sides."""
        measured = [
            (at, window.start)
            for at, case in enumerate(self.cases)
            for window in case.windows
            if RESPONSE in window.measures
        ]
        order = np.random.default_rng(seed).permutation(len(measured))
        training = {measured[at] for at in order[: round(TRAINING_SHARE * len(measured))]}
        run = _Run(self, "paper")
        for at in range(len(self.cases)):
            run.walk(at, "train", training)
        scored = (s for at in range(len(self.cases)) for s in run.walk(at, "test", training))
        # Intervals learn from errors in the order of time, which this protocol does not have.
        return [one._replace(lower=None, upper=None) for one in scored]


class _Run:
    def __init__(self, study: Study, protocol: str) -> None:
        self.study, self.withheld = study, study.withheld[protocol]
        self.predictor = copy.deepcopy(study.start)
        self.baselines = Baselines(self.predictor.pipeline)

    def walk(
        self,
        at: int,
        mode: Literal["train", "test", "both"],
        training: Container[tuple[int, float]] | None = None,
        trace: Trace | None = None,
    ) -> list[Scored]:
        case, predictor = self.study.cases[at], self.predictor
        stay, calibration = Stay(case.name, case.simulated), Calibration()
        scored, records = [], []
        for window in case.windows:
            co, findings = window.measures.get(RESPONSE), predictor.guard.examine(stay, window)
            if training is not None and not co and not predictor.model.is_waiting(stay.case):
                continue
            in_training = training is not None and (at, window.start) in training
            show = stay.is_due(window, self.study.every) and (training is None or in_training)
            record = predictor.predict(stay, window, findings)
            records.append(record)
            is_tested = mode != "train" and not in_training
            if record.mean and co and calibration.last and is_tested:
                scored.append(self._score(at, window, record, co, calibration))
                if trace and predictor.explanation:
                    trace.example = (predictor.explanation, co, record)
            elif co and calibration.last and is_tested:
                self.withheld[record.status] += 1
            shown = co if show else None
            predictor.learn(stay, window, findings, record, shown, shares=mode != "test")
            if co and show:
                calibration.show(window, co)
                if mode != "test":
                    self.baselines.learn(window, co)
                if trace:
                    self._note_alpha(trace, record)
        predictor.discharge(stay)
        if trace:
            trace.records.append(records)
        return scored

    def _score(
        self, at: int, window: Window, record: Prediction, co: Measure, calibration: Calibration
    ) -> Scored:
        ours = Estimate(record.mean or math.nan, record.sd or 0.0)
        estimates = {MODEL: ours, **self.baselines.predict(window, calibration)}
        device = co.track.partition("/")[0] if "/" in co.track else "not stated"
        if device in ("MDC", "LOINC"):
            device = co.track
        return Scored(
            at, self.study.patients[at], device, co, record.lower, record.upper, estimates
        )

    def _note_alpha(self, trace: Trace, record: Prediction | None) -> None:
        trace.learned += 1
        # While warming up α swings wildly, and later a sample of it draws the same line.
        if record and record.mean and trace.learned % (1 + trace.learned // 300) == 0:
            trace.alphas[trace.learned] = self.predictor.coefficients
