import pickle

import numpy as np
import pytest

from streamdido import DIDORegressor, Gaussian, InputError, Quantiles
from streamdido.wasserstein import distance
from tests.support import alpha_of, batch_alpha, features, learn, random_windows


def test_equals_least_squares_on_the_quantiles():
    rng = np.random.default_rng(0)
    x = np.sort(rng.exponential(size=(50, 2, 16)) * [[1], [100]] + [[0], [900]], axis=2)
    y = np.sort(rng.normal(size=(50, 16)), axis=1) + 0.5 * x[:, 0]
    model = DIDORegressor()
    for points, response in zip(x, y, strict=True):
        model.learn_one(dict(enumerate(map(Quantiles, points))), Quantiles(response))
    assert alpha_of(model) == pytest.approx(batch_alpha(x, y), abs=1e-9)


def test_agrees_with_the_gaussian_model_on_gaussian_data():
    rng = np.random.default_rng(1)
    x, y = random_windows(rng, 80, 3)
    y[:, 1] -= 19

    def sampled(mu, sigma):
        return Quantiles.from_samples(rng.normal(mu, sigma, 20_000))

    free = DIDORegressor()
    for points, response in zip(x, y, strict=True):
        free.learn_one({j: sampled(*point) for j, point in enumerate(points)}, sampled(*response))
    gaussian = learn(DIDORegressor(), x, y)
    assert alpha_of(free) == pytest.approx(alpha_of(gaussian), abs=0.01)
    ours, theirs = (m.predict_dist_one(features(x[0])) for m in (free, gaussian))
    assert distance(ours, theirs) < 0.05 * theirs.sigma


def test_does_better_on_skewed_data():
    rng = np.random.default_rng(2)
    free, gaussian, errors = DIDORegressor(), DIDORegressor(), []
    for _ in range(100):
        x = rng.normal() + rng.lognormal(0, rng.uniform(0.3, 1), 400)
        y = 5 + 0.7 * x + rng.normal(0, 0.02)
        shapes = {"x": Quantiles.from_samples(x)}, Quantiles.from_samples(y)
        fits = {"x": Gaussian(x.mean(), x.std())}, Gaussian(y.mean(), y.std())
        predictions = free.predict_dist_one(shapes[0]), gaussian.predict_dist_one(fits[0])
        errors.append([distance(p or 0, shapes[1]) ** 2 for p in predictions])
        free.learn_one(*shapes)
        gaussian.learn_one(*fits)
    ours, theirs = np.mean(errors[10:], axis=0)
    assert ours < theirs / 20


def test_shapes_mix_with_gaussians_and_predictions_stay_valid():
    rng = np.random.default_rng(3)
    x, y = random_windows(rng, 30, 2)
    model = learn(DIDORegressor(), x, y)
    before = alpha_of(model)
    model.learn_one({"other": Quantiles(np.arange(8))}, 1.0)
    assert model.summary([0, 1]).coefficients == pytest.approx(dict(enumerate(before)))
    wild = {0: Gaussian(0, 1), 1: Quantiles.from_samples(rng.standard_cauchy(8) * 500, k=8)}
    explanation = model.explain_one(wild)
    assert explanation.clipped
    assert (np.diff(explanation.prediction.values) >= 0).all()


def test_mismatched_grids_are_refused():
    model = DIDORegressor()
    model.learn_one({"a": Quantiles([1, 2, 3])}, 1.0)
    before = pickle.dumps(model)
    with pytest.raises(InputError, match="2 quantiles against 3"):
        model.learn_one({"a": 1.0}, Quantiles([1, 2]))
    assert pickle.dumps(model) == before
