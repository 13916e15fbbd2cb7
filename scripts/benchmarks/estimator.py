"""Predicting, learning and refitting one window, in the paper's estimator and the bedside one."""

from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
from river import linear_model

from benchmarks.timing import Result, medians, versus
from streamdido import (
    DIDORegressor,
    FlattenDistributions,
    Gaussian,
    Quantiles,
    WindowDataset,
    load_pipeline,
    simulate,
)

PREDICTORS, WINDOWS, PAPERS_WINDOWS = 7, 500, 3533


def batch_prediction(points: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`points` is (window, variable, mu and sigma), with the response last."""
    centre = points.mean(axis=0)
    stacked = (points - centre).transpose(0, 2, 1).reshape(-1, PREDICTORS + 1)
    return centre[-1] + np.linalg.lstsq(stacked[:, :-1], stacked[:, -1])[0] @ (new - centre[:-1])


class BareLoop:
    """The least that numpy needs: arrays in, no checks, nothing missing, no inference."""

    def __init__(self) -> None:
        self.count, self.mean = 0, np.zeros((PREDICTORS + 1, 2))
        self.comoment = np.eye(PREDICTORS + 1) * 1e-12

    def predict_one(self, x: np.ndarray) -> float:
        alpha = np.linalg.solve(self.comoment[:-1, :-1], self.comoment[:-1, -1])
        return self.mean[-1, 0] + alpha @ (x[:-1, 0] - self.mean[:-1, 0])

    def learn_one(self, x: np.ndarray, y: None) -> None:
        self.count += 1
        deviation = x - self.mean
        self.mean += deviation / self.count
        self.comoment += deviation @ (x - self.mean).T


def stepping(model: object, windows: list, predict: str = "predict_one") -> Callable[[], None]:
    def work() -> None:
        predict_one, learn_one = getattr(model, predict), model.learn_one
        for x, y in windows:
            predict_one(x)
            learn_one(x, y)

    return work


def bedside_step(*, after_another: bool) -> Result:
    """One simulated patient with a continuous CO. river gets four predictors' means and SDs."""
    windows = list(WindowDataset(pd.DataFrame(simulate(1, 12)), pipeline="bedside"))
    flatten = FlattenDistributions().transform_one
    flat = [(flatten({name: x[name] for name in x if name != "low"}), y.mu) for x, y in windows]
    model, times = load_pipeline("bedside").regressor(), count(step=300)
    for x, y in windows if after_another else ():
        model.learn_one(x, y, subject="another")

    def work() -> None:
        for (x, y), t in zip(windows, times, strict=False):
            model.predict_one(x, t=t)
            model.learn_one(x, y, t=t)

    peer = stepping(linear_model.BayesianLinearRegression(), flat)
    ours, river = (seconds / len(windows) for seconds in medians(work, peer, rounds=41))
    label = "One bedside step, over river's Bayesian LR" + ", after another patient" * after_another
    return Result(label, versus(ours, river), ours / river, at_most=20)


def run(folder: Path) -> Iterator[Result]:
    yield bedside_step(after_another=False)
    yield bedside_step(after_another=True)
    rng = np.random.default_rng(0)
    points = rng.uniform(1, 2, (PAPERS_WINDOWS, PREDICTORS + 1, 2))
    points[:, -1] += 0.3 * points[:, :-1].sum(axis=1)
    windows = [
        ({f"x{j}": Gaussian(*point) for j, point in enumerate(row[:-1])}, Gaussian(*row[-1]))
        for row in points.tolist()
    ]

    def shaped(gaussian: Gaussian) -> Quantiles:
        return Quantiles.from_samples(rng.normal(gaussian.mu, gaussian.sigma, 150))

    ours, bare, young, old = DIDORegressor(), BareLoop(), DIDORegressor(), DIDORegressor()
    stepping(ours, windows)()
    stepping(bare, [(row, None) for row in points])()
    expected = batch_prediction(points, points[0, :-1])[0]
    np.testing.assert_allclose(
        [ours.predict_one(windows[0][0]), bare.predict_one(points[0])], expected
    )
    for model, size in ((young, 1000), (old, 1_000_000)):
        for n in range(size):
            model.learn_one(*windows[n % PAPERS_WINDOWS])

    few = windows[:WINDOWS]
    flat = [(FlattenDistributions().transform_one(x), y.mu) for x, y in few]
    free = [({name: shaped(d) for name, d in x.items()}, shaped(y)) for x, y in few]
    mean, whole, river, numpy, quantiles, batch, at_1k, at_1m = (
        seconds / WINDOWS
        for seconds in medians(
            stepping(ours, few),
            stepping(ours, few, "predict_dist_one"),
            stepping(linear_model.BayesianLinearRegression(), flat),
            stepping(bare, [(row, None) for row in points[:WINDOWS]]),
            stepping(DIDORegressor(), free, "predict_dist_one"),
            lambda: [batch_prediction(points, row[:-1]) for row in points[:WINDOWS]],
            lambda: stepping(young + DIDORegressor(), few)(),
            lambda: stepping(old + DIDORegressor(), few)(),
            rounds=21,
        )
    )
    yield Result("One step, over river's Bayesian LR", versus(mean, river), mean / river, at_most=1)
    yield Result("The same with the distribution", versus(whole, river), whole / river)
    yield Result("A bare numpy loop, over river's", versus(numpy, river), numpy / river)
    yield Result("Times faster than a batch refit of 3,533", versus(mean, batch), batch / mean, 15)
    # Equal work, so the target allows for the noise of timing.
    yield Result(
        "Window 1,000,000 over window 1,000", versus(at_1m, at_1k), at_1m / at_1k, at_most=1.05
    )
    yield Result(
        "32 quantiles over Gaussians", versus(quantiles, whole), quantiles / whole, at_most=5
    )
