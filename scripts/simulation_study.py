"""The paper's simulation study (section 6), through streamdido's own estimator.

    python scripts/simulation_study.py [--replications 1000] [--jobs 2]

It prints our results beside the paper's as a Markdown table. The exit status is 1 if, in some
cell, DIDO's R² is more than 0.03 off or its coefficient error more than 15% and 0.001 off.
"""

import argparse
import itertools
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from streamdido import DIDORegressor, Gaussian


class Scenario(NamedTuple):
    noise: float
    samples: int
    predictors: int


class Result(NamedTuple):
    r2: float
    coefficient_error: float
    mse: float
    lr_r2: float
    lr_mse: float


SCENARIOS = [
    Scenario(*s) for s in itertools.product((0.01, 0.1, 0.5, 1), (50, 100, 500), (2, 5, 10))
]

# The means in tables 1 and 2 of arXiv 2405.11626, in the order of SCENARIOS and of Result.
_PUBLISHED = """
0.999 0.002 0.040 0.930 0.038 | 1.000 0.003 0.085 0.797 0.505 | 1.000 0.003 0.191 0.791 5.465
0.999 0.002 0.021 0.947 0.073 | 1.000 0.002 0.055 0.815 0.361 | 1.000 0.002 0.101 0.740 0.989
0.999 0.001 0.003 0.950 0.031 | 1.000 0.001 0.011 0.809 0.246 | 1.000 0.001 0.018 0.793 0.492
0.938 0.026 0.046 0.907 0.038 | 0.990 0.029 0.124 0.799 0.381 | 0.996 0.033 0.260 0.753 1.204
0.953 0.020 0.028 0.920 0.036 | 0.987 0.020 0.045 0.809 0.345 | 0.995 0.022 0.111 0.777 0.816
0.950 0.009 0.014 0.904 0.044 | 0.989 0.009 0.023 0.824 0.271 | 0.995 0.009 0.030 0.765 0.604
0.563 0.140 0.324 0.554 0.316 | 0.794 0.140 0.389 0.701 0.686 | 0.901 0.161 0.510 0.609 2.971
0.556 0.100 0.296 0.542 0.302 | 0.789 0.104 0.348 0.664 0.559 | 0.894 0.110 0.410 0.693 1.363
0.547 0.043 0.278 0.523 0.300 | 0.785 0.046 0.282 0.674 0.451 | 0.886 0.045 0.290 0.694 0.833
0.268 0.284 1.183 0.280 1.204 | 0.509 0.283 1.280 0.484 1.495 | 0.690 0.320 1.564 0.592 2.977
0.274 0.182 1.148 0.275 1.156 | 0.521 0.207 1.249 0.455 1.524 | 0.676 0.218 1.302 0.539 1.998
0.268 0.086 1.072 0.260 1.087 | 0.493 0.090 1.110 0.438 1.275 | 0.648 0.097 1.100 0.522 1.575
"""
PAPER = dict(
    zip(
        SCENARIOS,
        (
            Result(*map(float, cell.split()))
            for cell in _PUBLISHED.strip().replace("\n", "|").split("|")
        ),
        strict=True,
    )
)


def draw(scenario: Scenario, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Predictors (sample, predictor, mu and sigma), responses (sample, mu and sigma), and α."""
    noise, samples, predictors = scenario
    centres = np.column_stack([rng.normal(size=predictors), rng.uniform(1, 2, predictors)])
    alpha = rng.uniform(-2, 2, predictors)
    # The paper does not give the deviations; this range reproduces its tables.
    deviations = rng.uniform(-0.5, 0.5, (samples, predictors, 2))
    errors = np.column_stack([rng.normal(0, noise, samples), rng.uniform(0.01, noise, samples)])
    responses = np.array([rng.normal(), rng.uniform(1, 2)]) + alpha @ deviations + errors
    # Raising the response's barycenter keeps every sigma positive, and changes no DIDO fit.
    responses[:, 1] += max(0.0, 0.01 - responses[:, 1].min())
    return centres + deviations, responses, alpha


def paper_lr(x: np.ndarray, y: np.ndarray, split: int) -> np.ndarray:
    """Least squares on all means and sigmas: one fit for the mean, one for the log-variance."""
    design = np.column_stack([np.ones(len(x)), x.reshape(len(x), -1)])
    targets = np.column_stack([y[:, 0], 2 * np.log(y[:, 1])])
    fitted = design @ np.linalg.lstsq(design[:split], targets[:split])[0]
    return np.column_stack([fitted[:, 0], np.exp(fitted[:, 1] / 2)])


def replicate(scenario: Scenario, rng: np.random.Generator) -> Result:
    x, y, alpha = draw(scenario, rng)
    split = round(0.7 * scenario.samples)
    windows = [{j: Gaussian(*point) for j, point in enumerate(row)} for row in x.tolist()]
    model = DIDORegressor()
    for window, response in zip(windows[:split], y.tolist(), strict=False):
        model.learn_one(window, Gaussian(*response))
    predicted = np.array([(d.mu, d.sigma) for d in map(model.predict_dist_one, windows[split:])])
    fitted = model.coefficients
    lr_errors = ((paper_lr(x, y, split) - y) ** 2).sum(axis=1)
    return Result(
        r2=model.r2,
        coefficient_error=np.sqrt(np.mean([(fitted[j] - a) ** 2 for j, a in enumerate(alpha)])),
        mse=((predicted - y[split:]) ** 2).sum(axis=1).mean(),
        lr_r2=1 - lr_errors[:split].mean() / y[:split].var(axis=0).sum(),
        lr_mse=lr_errors[split:].mean(),
    )


def run(scenario: Scenario, replications: int) -> Result:
    rng = np.random.default_rng(SCENARIOS.index(scenario))
    return Result(*np.mean([replicate(scenario, rng) for _ in range(replications)], axis=0))


def agrees(ours: Result, paper: Result) -> bool:
    allowed = max(0.15 * paper.coefficient_error, 0.001)
    close = abs(ours.coefficient_error - paper.coefficient_error) <= allowed
    return bool(close and abs(ours.r2 - paper.r2) <= 0.03)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    started = time.perf_counter()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        results = list(pool.map(run, SCENARIOS, itertools.repeat(arguments.replications)))
    print("Simulated data. Each cell is ours / the paper's.\n")
    print("| ζ | N | p | DIDO R² | Coefficient error | DIDO test MSE | LR R² | LR test MSE |")
    print("|---" * 8 + "|")
    misses = []
    for scenario, ours in zip(SCENARIOS, results, strict=True):
        cells = [f"{a:.3f} / {b:.3f}" for a, b in zip(ours, PAPER[scenario], strict=True)]
        print("| " + " | ".join([*map(str, scenario), *cells]) + " |")
        if not agrees(ours, PAPER[scenario]):
            misses.append(scenario)
    print(
        f"\n{len(SCENARIOS) - len(misses)} of {len(SCENARIOS)} cells agree with the paper", end=""
    )
    print(f" ({time.perf_counter() - started:.0f} s).", *misses)
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
