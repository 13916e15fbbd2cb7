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
    ("Surgery, CO every 60 min", "vitaldb/case.csv", 3600),
    ("Surgery, every CO", "vitaldb/case.csv", 0),
]
METHODS = ("dido", "last_co", "patient_average", "liljestrand_zander", "paper_lr", "bayesian_lr")


def main(data: Path) -> None:
    errors, intervals = [], []
    for label, source, every in ROWS:
        done = sd.evaluate(
            data / source, pipeline="bedside", calibrate_every=every, protocols="predict-then-learn"
        )
        summary = done.results["protocols"]["predict-then-learn"]
        figures, ours = summary["methods"], summary["methods"]["dido"]
        ratio = f"{ours['rmse'] / figures['last_co']['rmse']:.2f}"
        if span := summary["rmse_over_last_co"]["interval"]:
            ratio += f" ({span[0]:.2f} to {span[1]:.2f})"
        rmses = [f"{figures[method]['rmse']:.2f}" for method in METHODS]
        errors.append([label, summary["patients"], summary["windows"], ratio, *rmses])
        statuses = done.records["status"]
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
    for table in (errors, intervals):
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
