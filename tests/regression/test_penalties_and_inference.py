import numpy as np
import pytest
import statsmodels.api as sm
from sklearn import linear_model

from streamdido import DIDORegressor, InputError
from tests.support import alpha_of, features, learn, random_windows, stacked


def correlated(seed, n=80):
    x, y = random_windows(np.random.default_rng(seed), n, 6)
    x[:, 1] += 3 * x[:, 0]
    return x * np.array([1, 10, 0.1, 1000, 1, 5])[:, None], y


def standardised(x, y):
    design, target = stacked(x, y)
    scale = np.sqrt((design**2).sum(axis=0) / len(x))
    return design / scale, target, scale


@pytest.mark.parametrize(("l1", "l2"), [(0, 0.3), (0.02, 0), (0.3, 0), (0.1, 0.2), (50, 0)])
def test_penalties_match_scikit_learn_whatever_the_start(l1, l2):
    x, y = correlated(0)
    design, target, scale = standardised(x, y)
    # scikit-learn averages over rows, of which each window has two.
    peer = linear_model.ElasticNet(
        (l1 + l2) / 2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-13, max_iter=10**6
    )
    if not l1:
        peer = linear_model.Ridge(l2 * len(x), fit_intercept=False)
    warm = DIDORegressor(l1, l2)
    for n in range(len(x)):
        learn(warm, x[n : n + 1], y[n : n + 1]).predict_one(features(x[n]))
    assert alpha_of(warm) * scale == pytest.approx(peer.fit(design, target).coef_, abs=1e-7)
    assert alpha_of(warm).tolist() == alpha_of(learn(DIDORegressor(l1, l2), x, y)).tolist()


def test_the_path_lets_predictors_in_as_lars_does():
    x, y = correlated(1)
    path = learn(DIDORegressor(), x, y).regularisation_path(steps=400)
    _, _, coefficients = linear_model.lars_path(*standardised(x, y)[:2], method="lasso")
    assert path.order == np.argsort((coefficients != 0).argmax(axis=1)).tolist()
    assert all(values[0] == 0 for values in path.coefficients.values())


@pytest.mark.parametrize("setting", [{"l1": -1}, {"l2": np.nan}, {"half_life": 0}])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        DIDORegressor(**setting)


def test_with_constant_sigmas_it_is_ordinary_least_squares():
    x, y = correlated(2, n=40)
    x[:, :, 1], y[:, 1] = 2, 3
    model = learn(DIDORegressor(), x, y)
    ours, peer = model.summary(), sm.OLS(y[:, 0], sm.add_constant(x[:, :, 0])).fit()
    assert alpha_of(model) == pytest.approx(peer.params[1:])
    assert list(model.standard_errors.values()) == pytest.approx(peer.bse[1:])
    assert list(ours.p_values.values()) == pytest.approx(peer.pvalues[1:])
    assert np.array([*ours.confidence_intervals.values()]) == pytest.approx(peer.conf_int()[1:])
    assert (model.r2, ours.adjusted_r2) == pytest.approx((peer.rsquared, peer.rsquared_adj))
    expected = peer.params[1:] * x[:, :, 0].std(axis=0) / y[:, 0].std()
    assert list(ours.standardised_coefficients.values()) == pytest.approx(expected)
    assert "assume independent windows" in str(ours)


@pytest.mark.parametrize("l2", [0, 0.5])
def test_r2_is_its_definition(l2):
    x, y = correlated(3)
    model = learn(DIDORegressor(l2=l2), x, y)
    design, target = stacked(x, y)
    residual = target - design @ alpha_of(model)
    assert model.r2 == pytest.approx(1 - (residual**2).sum() / (target**2).sum())


def test_95_percent_intervals_cover_93_to_97_percent():
    rng, covered = np.random.default_rng(4), []
    for _ in range(600):
        summary = learn(DIDORegressor(), *random_windows(rng, 50, 4)).summary()
        bounds = zip(summary.confidence_intervals.values(), np.linspace(1, -0.5, 4), strict=True)
        covered += [low <= true <= high for (low, high), true in bounds]
    assert 0.93 <= np.mean(covered) <= 0.97


def test_undefined_errors_are_nan_and_not_zero():
    x, y = random_windows(np.random.default_rng(5), 30, 3)
    x[:, 2] = 2 * x[:, 1]
    errors = learn(DIDORegressor(), x, y).standard_errors
    assert errors[0] > 0
    assert np.isnan([errors[1], errors[2]]).all()
    penalised = learn(DIDORegressor(l2=1), x, y).summary()
    assert np.isnan(penalised.standard_errors[0])
    assert "penalised" in str(penalised)
    assert np.isnan(DIDORegressor().r2)
