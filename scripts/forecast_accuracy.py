"""Print the forecast table of docs/accuracy.md: MBP's distribution, 15 minutes ahead."""

import argparse
import math
from collections import defaultdict
from pathlib import Path

import numpy as np
from river import stream

import streamdido as sd
from streamdido.wasserstein import distance

HORIZON = 3
SIGNALS = ("sbp", "dbp", "mbp", "hr")
WARM_UP = 100  # pairs learned before any is scored: with 3 lags, the LR has 15 coefficients a fit


class Persistence:
    def learn_one(self, x, y):
        pass

    def predict_one(self, x):
        return x["mbp"]


class PaperLR:
    """Least squares on the predictors' means and SDs, for the mean and for the log of the SD."""

    def __init__(self, predictors):
        size = 1 + 2 * predictors
        self.squares, self.products = np.zeros((2, size, size)), np.zeros((2, size))

    def learn_one(self, x, y):
        row = self._row(x)
        for fit, target in enumerate([y.mu, math.log(y.sigma)] if y.sigma else [y.mu]):
            self.squares[fit] += np.outer(row, row)
            self.products[fit] += row * target

    def predict_one(self, x):
        fits = zip(self.squares, self.products, strict=True)
        mean, log_sd = (self._row(x) @ np.linalg.lstsq(*fit)[0] for fit in fits)
        return sd.Gaussian(mean, math.exp(log_sd))

    @staticmethod
    def _row(x):
        return np.array([1, *(v for given in x.values() for v in (given.mu, given.sigma))])


def complete_pairs(sources, lags):
    """Those with every predictor and every spread, which all three methods can answer."""
    dataset = sd.WindowDataset(*sources, response="mbp", horizon=HORIZON, lags=lags)
    predictors = [*SIGNALS, *(f"mbp_lag{lag + 1}" for lag in range(lags))]
    for x, y, context in dataset.with_subjects():
        if all(name in x and x[name].sigma >= 0 for name in predictors) and y.sigma >= 0:
            yield {name: x[name] for name in predictors}, y, context


def errors_by_case(sources, lags):
    """For each scored pair, the W2² of each method."""
    models = {
        "Persistence": Persistence(),
        "DIDO": sd.PredictDistribution(sd.DIDORegressor()),
        "Paper's LR": PaperLR(len(SIGNALS) + lags),
    }
    pairs = complete_pairs(sources, lags)
    errors, asked, learned = defaultdict(list), {}, 0
    for number, x, y, context in stream.simulate_qa(pairs, moment=None, delay=HORIZON):
        if y is None:
            if learned >= WARM_UP:
                asked[number] = [model.predict_one(x) for model in models.values()]
            continue
        if answers := asked.pop(number, None):
            errors[context["subject"][1]].append([distance(y, one) ** 2 for one in answers])
        for model in models.values():
            model.learn_one(x, y)
        learned += 1
    return list(models), errors


def main(sources, lags):
    methods, errors = errors_by_case(sources, lags)
    if not errors:
        raise SystemExit(f"nothing to score: the first {WARM_UP} complete pairs are only learned")
    print("| Stay | Forecasts |", " | ".join(methods), "|\n" + "|---" * (2 + len(methods)) + "|")
    everything = [row for own in errors.values() for row in own]
    for case, own in [*errors.items(), ("All", everything)]:
        persistence, *others = np.mean(own, axis=0)
        cells = [f"{error:.1f} ({error / persistence:.2f})" for error in others]
        print(f"| {case} | {len(own):,} | {persistence:.1f} |", " | ".join(cells), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="+", type=Path, help="recordings, or folders of them")
    parser.add_argument("--lags", type=int, default=3, help="earlier windows of MBP; default 3")
    try:
        main(**vars(parser.parse_args()))
    except sd.InputError as error:
        raise SystemExit(str(error)) from None
