"""The statistics of scored windows: overall, by patient, by device, and their uncertainty."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from streamdido.evaluation import statistics
from streamdido.evaluation.baselines import MODEL, label
from streamdido.progress import tracked
from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Indices

FEWEST_FOR_BOOTSTRAP = 8
_RESAMPLES = 500

Figures: TypeAlias = dict[str, float | None]


@dataclass(frozen=True)
class Scores:
    """Scored windows as arrays. Rows of `observed` and of each estimate are (mean, sd)."""

    patients: Array  # names
    devices: Array  # likewise
    observed: Array
    bounds: Array
    estimates: dict[str, Array]  # with a third column: 1 where it fell back on the last CO
    # By status, the windows that lacked only a prediction.
    withheld: Counter[str] = field(default_factory=Counter)

    @classmethod
    def joined(cls, parts: Sequence[Scores]) -> Scores:
        filled = [part for part in parts if part.size]
        withheld = sum((part.withheld for part in parts), Counter[str]())
        if not filled:
            return cls(np.zeros(0), np.zeros(0), np.zeros((0, 2)), np.zeros((0, 2)), {}, withheld)
        columns = zip(*((p.patients, p.devices, p.observed, p.bounds) for p in filled), strict=True)
        patients, devices, observed, bounds = map(np.concatenate, columns)
        estimates = {
            method: np.concatenate([part.estimates[method] for part in filled])
            for method in filled[0].estimates
        }
        return cls(patients, devices, observed, bounds, estimates, withheld)

    @property
    def size(self) -> int:
        return self.patients.size

    @cached_property
    def groups(self) -> Indices:
        """The patients as numbers from 0, in the order of their names."""
        return np.unique(self.patients, return_inverse=True)[1]

    @property
    def patient_count(self) -> int:
        return int(self.groups.max(initial=-1)) + 1

    def subset(self, rows: Indices) -> Scores:
        estimates = {method: values.take(rows, 0) for method, values in self.estimates.items()}
        observed, bounds = self.observed.take(rows, 0), self.bounds.take(rows, 0)
        return Scores(self.patients[rows], self.devices[rows], observed, bounds, estimates)

    def figures(self, method: str) -> Figures:
        estimated, observed = self.estimates[method][:, :2], self.observed
        means, measured = estimated[:, 0], observed[:, 0]
        agreement = statistics.bland_altman(means, measured, self.groups)
        figures: Figures = {
            "rmse": statistics.rmse(means, measured),
            "sd_rmse": statistics.sd_rmse(estimated[:, 1], observed[:, 1]),
            "w2_squared": statistics.mean_w2_squared(estimated, observed),
            "r2": statistics.frechet_r2(estimated, observed),
            **(agreement._asdict() if agreement else dict.fromkeys(statistics.Agreement._fields)),
            "concordance": statistics.concordance(*self.changes(method)),
        }
        if method == MODEL:
            interval = statistics.coverage_and_width(self.bounds[:, 0], self.bounds[:, 1], measured)
            figures["coverage"], figures["width"] = interval or (None, None)
        return figures

    def changes(self, method: str) -> tuple[Array, Array]:
        estimated, last = (self.estimates[name][:, 0] for name in (method, "last_co"))
        return statistics.changes(estimated, self.observed[:, 0], last)

    def resampled(self, members: list[Indices], rng: np.random.Generator) -> Scores:
        """Patients drawn with replacement; one drawn twice counts as two."""
        drawn = [members[at] for at in rng.integers(len(members), size=len(members))]
        patients = np.repeat(np.arange(len(drawn), dtype=float), [len(one) for one in drawn])
        return replace(self.subset(np.concatenate(drawn)), patients=patients)


def summarise(scores: Scores) -> dict[str, Any]:
    """Every method's figures, and the verdict against the best baseline. None: too little data."""
    figures = {method: scores.figures(method) for method in scores.estimates}
    summary: dict[str, Any] = {
        "windows": scores.size,
        "patients": scores.patient_count,
        "methods": figures,
        "fell_back": {m: int(values[:, 2].sum()) for m, values in scores.estimates.items()},
        "verdict": verdict(figures),
        "rmse_over_last_co": {
            "ratio": _ratio(figures, "last_co") if figures else None,
            "interval": None,
        },
        "intervals": None,
    }
    if scores.patient_count >= FEWEST_FOR_BOOTSTRAP and summary["verdict"]:
        members = [rows for _, rows in sorted(_members(scores.groups).items())]
        rng = np.random.default_rng(0)
        rounds = tracked(range(_RESAMPLES), _RESAMPLES, "Resampling patients")
        resamples = (scores.resampled(members, rng) for _ in rounds)
        draws = [{method: one.figures(method) for method in figures} for one in resamples]
        summary["intervals"] = {
            method: {name: _middle_95([d[method][name] for d in draws]) for name in own}
            for method, own in figures.items()
        }
        best = summary["verdict"]["baseline"]
        for key, baseline in (("verdict", best), ("rmse_over_last_co", "last_co")):
            summary[key]["interval"] = _middle_95([_ratio(draw, baseline) for draw in draws])
    return summary


def summarise_in_groups(scores: Scores) -> dict[str, Any]:
    whole = summarise(scores)
    summary = dict(whole)
    for key, labels in (("patient", scores.patients), ("device", scores.devices)):
        groups = _members(labels)
        summary[f"by_{key}"] = {
            name: summarise(scores.subset(rows)) if len(groups) > 1 else whole
            for name, rows in groups.items()
        }
    return summary


def _members(labels: Array | Indices) -> dict[Any, Indices]:
    """The rows of each label, in order of first appearance."""
    rows: dict[Any, list[int]] = {}
    for row, name in enumerate(labels.tolist()):
        rows.setdefault(name, []).append(row)
    return {name: np.array(own) for name, own in rows.items()}


def summarise_splits(splits: Sequence[Scores]) -> dict[str, Any]:
    """The mean of each figure over random splits, and each split's R² and W2²."""
    draws = [{method: s.figures(method) for method in s.estimates} for s in splits if s.size]
    figures = {
        method: {name: _mean([draw[method][name] for draw in draws], len(splits)) for name in own}
        for method, own in (draws[0] if draws else {}).items()
    }
    patients = np.unique(np.concatenate([split.patients for split in splits]))
    found = verdict(figures)
    if found and patients.size >= FEWEST_FOR_BOOTSTRAP:
        found["interval"] = _ratio_interval(splits, patients, found["baseline"])
    return {
        "windows": round(float(np.mean([split.size for split in splits]))),
        "patients": patients.size,
        "methods": figures,
        "fell_back": {
            method: round(
                sum(s.estimates[method][:, 2].sum() for s in splits if s.size) / len(splits)
            )
            for method in figures
        },
        "verdict": found,
        "intervals": None,
        "splits": {
            method: {name: [draw[method][name] for draw in draws] for name in ("r2", "w2_squared")}
            for method in figures
        },
    }


def _ratio_interval(splits: Sequence[Scores], patients: Array, baseline: str) -> list[float] | None:
    """Of the model's mean RMSE over the baseline's. Each draw of patients serves every split."""
    chances = np.full(patients.size, 1 / patients.size)
    draws = np.random.default_rng(0).multinomial(patients.size, chances, _RESAMPLES)
    totals = np.zeros((2, _RESAMPLES))
    for split in (split for split in splits if split.size):
        copies = draws[:, np.searchsorted(patients, split.patients)]
        for total, method in zip(totals, (MODEL, baseline), strict=True):
            squares = (split.estimates[method][:, 0] - split.observed[:, 0]) ** 2
            total += np.sqrt(copies @ squares / np.maximum(copies.sum(axis=1), 1))
    return _middle_95([ours / theirs if theirs else None for ours, theirs in totals.T.tolist()])


def verdict(figures: dict[str, Figures]) -> dict[str, Any] | None:
    errors = {method: own["rmse"] for method, own in figures.items() if own["rmse"] is not None}
    if MODEL not in errors:
        return None
    best = min((method for method in errors if method != MODEL), key=errors.__getitem__)
    return {"baseline": best, "rmse_ratio": _ratio(figures, best), "interval": None}


def verdict_text(summary: dict[str, Any]) -> str:
    found, windows = summary["verdict"], summary["windows"]
    withheld = ", ".join(f"{count:,} {status}" for status, count in summary["withheld"].items())
    withheld = withheld and f" Left out for want of a prediction: {withheld}."
    if not found:
        scorable = f"{windows} window(s) have a prediction, a CO and an earlier CO"
        return f"not enough data: {scorable}.{withheld}"
    ours, theirs = (summary["methods"][m]["rmse"] for m in (MODEL, found["baseline"]))
    interval = found["interval"]
    relation = "does better than" if ours < theirs else "does worse than"
    if f"{ours:.2f}" == f"{theirs:.2f}" or (interval and interval[0] <= 1 <= interval[1]):
        relation = "is not clearly different from" if interval else "does about as well as"
    ratio = "" if found["rmse_ratio"] is None else f", a ratio of {found['rmse_ratio']:.2f}"
    doubt = "Too few patients to tell whether this holds for others."
    if interval:
        doubt = f"95% interval of the ratio over patients: {interval[0]:.2f} to {interval[1]:.2f}."
    model, baseline = (label(method, summary["model"]) for method in (MODEL, found["baseline"]))
    return (
        f"{model} {relation} the best baseline, {baseline}: RMSE {ours:.2f} against "
        f"{theirs:.2f} L/min{ratio}, on {windows:,} windows of {summary['patients']} patient(s). "
        + doubt
        + withheld
    )


def _ratio(figures: dict[str, Figures], baseline: str) -> float | None:
    ours, theirs = figures[MODEL]["rmse"], figures[baseline]["rmse"]
    return ours / theirs if ours is not None and theirs else None


def _known(values: Sequence[float | None], expected: int) -> list[float] | None:
    """A figure that most draws cannot give would be biased by those that can."""
    known = [value for value in values if value is not None]
    return known if len(known) >= 0.9 * expected else None


def _mean(values: Sequence[float | None], expected: int) -> float | None:
    known = _known(values, expected)
    return float(np.mean(known)) if known else None


def _middle_95(values: Sequence[float | None]) -> list[float] | None:
    known = _known(values, len(values))
    return list(map(float, np.percentile(known, [2.5, 97.5]))) if known else None
