import pickle

import numpy as np
import pandas as pd
import pytest

from streamdido import DIDORegressor, Gaussian, InputError
from streamdido.regression import history
from tests.support import alpha_of, batch_alpha, batch_prediction, features, learn, random_windows


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_equals_the_batch_fit_after_every_window(rng):
    x, y = random_windows(rng, 120, 7)
    model = DIDORegressor()
    for n in range(1, len(x)):
        learn(model, x[n - 1 : n], y[n - 1 : n])
        if n > 4:  # from here on α is unique
            assert alpha_of(model) == pytest.approx(batch_alpha(x[:n], y[:n]), abs=1e-8)
            predicted = model.predict_dist_one(features(x[n]))
            expected = batch_prediction(x[:n], y[:n], x[n])
            assert (predicted.mu, predicted.sigma) == pytest.approx(expected, abs=1e-8)
        else:
            assert model.predict_one(features(x[n - 1])) == pytest.approx(y[n - 1, 0], abs=1e-8)


def test_survives_an_offset_that_ruins_the_textbook_formula(rng):
    x, y = random_windows(rng, 300, 3)
    moved = x + np.array([1e8, 0])
    textbook = (moved[:, 0, 0] ** 2).mean() - moved[:, 0, 0].mean() ** 2
    assert abs(textbook - x[:, 0, 0].var()) > 0.01
    assert alpha_of(learn(DIDORegressor(), moved, y)) == pytest.approx(batch_alpha(x, y), abs=1e-7)


@pytest.mark.parametrize("thousands", [50, pytest.param(1000, marks=pytest.mark.soak)])
def test_is_exact_and_no_larger_after_many_updates(rng, thousands):
    x, y = random_windows(rng, 1000, 2)
    windows = [(features(points), Gaussian(*to)) for points, to in zip(x, y, strict=True)]
    model = learn(DIDORegressor(), x, y)
    size = len(pickle.dumps(model))
    for _ in range(thousands - 1):
        for window in windows:
            model.learn_one(*window)
    assert len(pickle.dumps(model)) <= size + 16
    assert alpha_of(model) == pytest.approx(batch_alpha(x, y), abs=1e-10)


@pytest.mark.parametrize("offset", [0, 1e8])
def test_collinear_and_constant_predictors_do_no_harm_in_any_unit(rng, offset):
    x, y = random_windows(rng, 60, 2)
    wide = np.concatenate([x, x[:, :1] + 2 * x[:, 1:], np.full((60, 1, 2), 0.1)], axis=1)
    wide[:, :, 0] += offset
    off_the_line = wide[0] + [[0, 0], [0, 0], [1, 0], [5, 0]]
    predictions = []
    for units in (np.ones((4, 1)), np.array([[1e6], [1], [1e-5], [7.5]])):
        model = learn(DIDORegressor(), wide * units, y)
        assert np.isfinite(alpha_of(model)).all()
        assert model.coefficients[3] == 0
        on_the_line = model.predict_one(features(wide[0] * units))
        assert on_the_line == pytest.approx(batch_prediction(x, y, x[0])[0], abs=1e-6)
        predictions.append(model.predict_one(features(off_the_line * units)))
    assert predictions[0] == pytest.approx(predictions[1], abs=1e-6)


def test_forgetting_is_a_weighted_fit(rng):
    x, y = random_windows(rng, 200, 3)
    weights = 0.5 ** (np.arange(200)[::-1] / 25)
    model = learn(DIDORegressor(half_life=25), x, y)
    assert alpha_of(model) == pytest.approx(batch_alpha(x, y, weights), abs=1e-9)


def with_holes(rng, x, y):
    present = rng.random(x.shape[:2]) < 0.8
    holes = [None, np.nan, Gaussian(np.nan, 1), Gaussian(1, np.nan), pd.NA]
    return present, [
        (
            {j: v if there[j] else holes[rng.integers(5)] for j, v in features(points).items()},
            Gaussian(*response),
        )
        for points, response, there in zip(x, y, present, strict=True)
    ]


@pytest.mark.parametrize("half_life", [None, 40])
@pytest.mark.parametrize("subset", [[0, 1, 2, 3], [0, 2], [3]])
def test_missing_predictors_give_the_batch_fit_on_those_present(rng, subset, half_life):
    x, y = random_windows(rng, 150, 4)
    present, windows = with_holes(rng, x, y)
    model = DIDORegressor(half_life=half_life)
    for window in windows:
        model.learn_one(*window)
    had = present[:, subset].all(axis=1)
    weights = 0.5 ** (np.arange(150)[::-1] / (half_life or np.inf))[had]
    xs, ys = x[had][:, subset], y[had]
    deviation = x[0, subset] - np.average(xs, axis=0, weights=weights)
    expected = np.average(ys, axis=0, weights=weights) + batch_alpha(xs, ys, weights) @ deviation
    predicted = model.predict_dist_one({j: features(x[0])[j] for j in subset})
    assert (predicted.mu, predicted.sigma) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("half_life", [None, 30])
def test_merged_states_equal_one_run(rng, half_life):
    _, windows = with_holes(rng, *random_windows(rng, 120, 3))
    whole, first, second = (DIDORegressor(half_life=half_life) for _ in range(3))
    for n, window in enumerate(windows):
        whole.learn_one(*window)
        (first if n < 50 else second).learn_one(*window)
    before = pickle.dumps((first, second))
    assert alpha_of(first + second) == pytest.approx(alpha_of(whole), abs=1e-10)
    assert pickle.dumps((first, second)) == before
    with pytest.raises(InputError, match="same settings"):
        first + DIDORegressor(l2=1)


def test_patterns_are_capped_and_no_window_is_lost(rng, monkeypatch):
    monkeypatch.setattr(history, "MAX_PATTERNS", 8)
    x, y = random_windows(rng, 300, 6)
    model = DIDORegressor()
    for window in with_holes(rng, x, y)[1]:
        model.learn_one(*window)
    assert len(model._history.to_state().patterns) <= 8
    assert model.predict_one({}) == pytest.approx(y[:, 0].mean())


def test_a_predictor_never_seen_is_left_out(rng):
    x, y = random_windows(rng, 30, 2)
    model = learn(DIDORegressor(), x, y)
    assert model.predict_one(features(x[0]) | {"new": 3.0}) == model.predict_one(features(x[0]))


def test_a_bolus_teaches_the_mean_and_not_the_spread(rng):
    x, y = random_windows(rng, 80, 2)
    model = DIDORegressor()
    for points, (mu, _) in zip(x[:40], y[:40], strict=True):
        model.learn_one(features(points), Gaussian(mu, None))
    assert np.isnan(model.predict_dist_one(features(x[0])).sigma)
    learn(model, x[40:], y[40:])
    design = np.concatenate([x[:, :, 0] - x[:, :, 0].mean(0), x[40:, :, 1] - x[40:, :, 1].mean(0)])
    target = np.concatenate([y[:, 0] - y[:, 0].mean(), y[40:, 1] - y[40:, 1].mean()])
    assert alpha_of(model) == pytest.approx(np.linalg.lstsq(design, target)[0])
    assert model.predict_dist_one({}).sigma == pytest.approx(y[40:, 1].mean())


class Unchecked:
    mu, sigma = 1.0, -1.0


@pytest.mark.parametrize("bad", [np.inf, -np.inf, 1e200, Unchecked(), "72"])
def test_refused_input_leaves_the_state_as_it_was(rng, bad):
    model = learn(DIDORegressor(), *random_windows(rng, 10, 2))
    before = pickle.dumps(model)
    with pytest.raises(InputError, match="predictor 1"):
        model.learn_one({0: 1.0, 1: bad}, 1.0)
    with pytest.raises(InputError):
        model.learn_one({0: 1.0, 1: 1.0}, bad)
    with pytest.raises(InputError):
        model.learn_many(pd.DataFrame({0: [1.0, bad]}), pd.Series([1.0, 2.0]))
    model.learn_one({0: 1.0}, None)
    model.learn_one({0: 1.0}, np.nan)
    assert pickle.dumps(model) == before


def test_a_negative_sigma_is_clipped_and_contributions_add_up():
    model = DIDORegressor()
    model.learn_one({"a": Gaussian(0, 2)}, Gaussian(0, 0.5))
    model.learn_one({"a": Gaussian(1, 3)}, Gaussian(1, 1.5))
    explanation = model.explain_one({"a": Gaussian(2, 0)})
    assert explanation.clipped
    assert explanation.prediction == Gaussian(2, 0)
    assert explanation.contributions == {"a": (1.5, -2.5)}


def test_a_predictor_that_is_long_gone_does_not_freeze_the_coefficients(rng):
    model = DIDORegressor(half_life=10)
    for a, b in rng.normal(size=(50, 2)):
        model.learn_one({"a": a, "b": b}, a + b)
    for a in rng.normal(size=200):
        model.learn_one({"a": a}, 3 * a)
    assert model.coefficients == pytest.approx({"a": 3}, abs=1e-4)


def test_a_changed_penalty_applies_at_once():
    model = DIDORegressor()
    for a in range(5):
        model.learn_one({"a": a}, 2 * a)
    assert model.coefficients == pytest.approx({"a": 2})
    model.l2 = 1.0
    assert model.coefficients == pytest.approx({"a": 1})


def test_a_bolus_equals_its_pickled_copy():
    assert pickle.loads(pickle.dumps(Gaussian(5, None))) == Gaussian(5, None)
