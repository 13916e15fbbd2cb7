"""Print the tables of docs/accuracy.md."""

import argparse
from pathlib import Path

import streamdido as sd

ROWS = [
    ("Thermodilution", "cohorts/thermodilution.csv", 0),
    ("MIMIC-III, charted", "cohorts/charted_mimic3.csv", 0),
    ("MIMIC-IV, charted", "cohorts/charted_mimic4.csv", 0),
    ("ICU monitors", "icu", 0),
    ("Tilt table", "cohorts/tilt.csv", 0),
    ("Liver transplants", "cohorts/liver_transplants.csv", 0),
    ("Induction of anaesthesia", "cohorts/induction.csv", 0),
    ("Surgery, CO every 60 min", "vitaldb/case.csv", 3600),
    ("Surgery, every CO", "vitaldb/case.csv", 0),
    ("Bled pigs (animals)", "cohorts/bled_pigs.csv", 0),
]
SPREAD_ROWS = [("bedside", 0), ("bedside", 3600), ("paper", 0)]
SPREAD_METHODS = ("dido", "no_vitals", "barycenter", "last_co")
METHODS = ("dido", "no_vitals", "last_co", "patient_average")
METHODS += ("liljestrand_zander", "paper_lr", "bayesian_lr")


def evaluate(source: Path, pipeline: str, every: float):
    done = sd.evaluate(
        source, pipeline=pipeline, calibrate_every=every, protocols="predict-then-learn"
    )
    return done.results["protocols"]["predict-then-learn"], done.records


def spread_row(data: Path, pipeline: str, every: float) -> list[object]:
    summary, _ = evaluate(data / "vitaldb/case.csv", pipeline, every)
    errors = {method: summary["methods"][method]["sd_rmse"] for method in SPREAD_METHODS}
    label = f"`{pipeline}`, " + (f"CO every {every // 60} min" if every else "every CO")
    ratio = errors["dido"] / errors["barycenter"]
    return [label, summary["windows"], *(f"{e:.3f}" for e in errors.values()), f"{ratio:.2f}"]


def main(data: Path) -> None:
    errors, intervals = [], []
    for label, source, every in ROWS:
        summary, records = evaluate(data / source, "bedside", every)
        figures, ours = summary["methods"], summary["methods"]["dido"]
        ratio = f"{ours['rmse'] / figures['last_co']['rmse']:.2f}"
        if span := summary["rmse_over_last_co"]["interval"]:
            ratio += f" ({span[0]:.2f} to {span[1]:.2f})"
        rmses = [f"{figures[method]['rmse']:.2f}" for method in METHODS]
        errors.append([label, summary["patients"], summary["windows"], ratio, *rmses])
        statuses = records["status"]
        intervals.append(
            [
                label,
                f"{ours['bias']:+.2f}",
                f"{ours['percentage_error']:.0%} ({figures['last_co']['percentage_error']:.0%})",
                "too few" if ours["concordance"] is None else f"{ours['concordance']:.0%}",
                f"{ours['coverage']:.0%}",
                f"{ours['width']:.2f}",
                f"{(statuses == 'unreliable').sum()} of {len(statuses):,}",
            ]
        )
    for table in (errors, intervals, [spread_row(data, *row) for row in SPREAD_ROWS]):
        for row in table:
            print("|", " | ".join(map(str, row)), "|")
        print()


if __name__ == "__main__":
    needed = list(dict.fromkeys(source for _, source, _ in ROWS))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"of real data, with {', '.join(needed)}")
    folder = parser.parse_args().folder
    if missing := [source for source in needed if not (folder / source).exists()]:
        parser.error(f"{folder} lacks {', '.join(missing)}")
    main(folder)
