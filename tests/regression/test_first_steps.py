"""What a river user tries first: scalers, other tables, sums of metrics and `debug_one`."""

import statistics

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from river import compose, evaluate, linear_model, metrics, preprocessing

import streamdido as sd
from streamdido.regression.debug import debug_table
from streamdido.wasserstein import barycenter, frechet_variance
from tests.support import batch_alpha, batch_prediction, features, learn, random_windows


@pytest.fixture
def windows():
    return random_windows(np.random.default_rng(0), 40, 3)


@pytest.fixture
def stream(windows):
    return [(features(x), sd.Gaussian(*y)) for x, y in zip(*windows, strict=True)]


@pytest.mark.parametrize(
    "step",
    [
        preprocessing.StandardScaler(),
        preprocessing.MinMaxScaler(),
        preprocessing.MaxAbsScaler(),
        preprocessing.RobustScaler(),
        preprocessing.AdaptiveStandardScaler(),
        preprocessing.Normalizer(),
    ],
    ids=lambda step: type(step).__name__,
)
def test_rivers_scalers_name_the_way_through(step, stream):
    with pytest.raises(TypeError, match=r"ScaleDistributions.*FlattenDistributions"):
        for x, y in stream:
            (step | sd.DIDORegressor()).learn_one(x, y)


@pytest.mark.parametrize("quantiles_from", [40, 20, 0])
def test_scaled_distributions_have_mean_0_and_frechet_variance_1(quantiles_from):
    samples = np.random.default_rng(0).gamma(2, np.linspace(1, 5, 40), (30, 40)).T + 1e6
    shapes = [sd.Gaussian] * quantiles_from + [sd.Quantiles] * (40 - quantiles_from)
    given = [shape.from_samples(some) for shape, some in zip(shapes, samples, strict=True)]
    scaler = sd.ScaleDistributions()
    for distribution in given:
        scaler.learn_one({"a": distribution})
    scaled = [scaler.transform_one({"a": distribution})["a"] for distribution in given]
    assert list(map(type, scaled)) == shapes
    assert barycenter(scaled).mu == pytest.approx(0, abs=1e-8)
    assert frechet_variance(scaled) == pytest.approx(1)


def test_numbers_are_scaled_as_river_scales_them():
    ours, theirs = sd.ScaleDistributions(), preprocessing.StandardScaler()
    for value in (3, 3, 4.5, -2, 10):
        assert ours.transform_one({"a": value}) == pytest.approx(theirs.transform_one({"a": value}))
        ours.learn_one({"a": value})
        theirs.learn_one({"a": value})


def test_scaling_keeps_what_is_unknown_and_learns_nothing_from_a_refused_window():
    scaler, rest = sd.ScaleDistributions(), {"gone": None, "name": "A"}
    for mean in (4, 8):
        scaler.learn_one({"a": sd.Gaussian(mean, None), "q": sd.Quantiles([0, mean]), **rest})
    with pytest.raises(sd.InputError, match="feature 'q': quantile grids"):
        scaler.learn_one({"a": sd.Gaussian(100, 1), "q": sd.Quantiles([1, 2, 3])})
    scaled = scaler.transform_one({"a": sd.Gaussian(10, None), **rest})
    assert scaled == {"a": sd.Gaussian(2, None), **rest}


def test_an_ordinary_river_model_learns_from_scaled_windows(stream):
    model = sd.ScaleDistributions() | sd.FlattenDistributions() | linear_model.LinearRegression()
    for x, y in stream * 20:
        model.learn_one(x, y.mu)
    assert np.mean([abs(model.predict_one(x) - y.mu) for x, y in stream]) < 0.3


@pytest.mark.parametrize(
    ("table", "series", "returned"),
    [
        (pd.DataFrame, list, pd.Series),
        (pl.DataFrame, pl.Series, pl.Series),
        (pa.table, lambda y: pa.chunked_array([y]), pa.ChunkedArray),
        (pa.table, pa.array, pa.ChunkedArray),
    ],
)
def test_many_takes_the_tables_that_river_takes(table, series, returned):
    a, b, y = np.random.default_rng(0).normal(size=(3, 20)).tolist()
    a[3] = y[5] = None
    model, one_by_one = sd.DIDORegressor(), sd.DIDORegressor()
    model.learn_many(table({"a": a, "b": b}), series(y))
    rows = [{"a": first, "b": second} for first, second in zip(a, b, strict=True)]
    for x, response in zip(rows, y, strict=True):
        one_by_one.learn_one(x, response)
    predicted = model.predict_many(table({"a": a, "b": b}))
    assert isinstance(predicted, returned)
    assert np.asarray(predicted) == pytest.approx([one_by_one.predict_one(x) for x in rows])


def test_many_takes_polars_columns_of_distributions(windows, stream):
    columns = {str(j): pl.Series([x[j] for x, _ in stream], dtype=pl.Object) for j in range(3)}
    model = sd.DIDORegressor()
    model.learn_many(pl.DataFrame(columns), pl.Series([y for _, y in stream], dtype=pl.Object))
    assert list(model.coefficients.values()) == pytest.approx(batch_alpha(*windows))


@pytest.mark.parametrize("table", [np.ones((2, 1)), {"a": [1, 2]}, pl.LazyFrame({"a": [1, 2]})])
def test_many_names_the_tables_that_it_takes(table):
    with pytest.raises(sd.InputError, match=f"pyarrow Table, got {type(table).__name__}"):
        sd.DIDORegressor().learn_many(table, [1, 2])


def test_metrics_of_both_kinds_add_up(stream):
    def score(metric):
        model = sd.PredictDistribution(sd.DIDORegressor())
        return evaluate.progressive_val_score(stream, model, metric).get()

    parts = [sd.WassersteinMSE(), sd.ScoreMeans(metrics.MAE()), sd.ScoreMeans(metrics.RMSE())]
    alone = [score(part.clone()) for part in parts]
    assert score(parts[0] + parts[1] + parts[2]) == alone


def test_a_sum_of_metrics_passes_weights_on():
    both = sd.WassersteinMSE() + sd.ScoreMeans(metrics.MAE())
    both.update(1, 3, 3.0)
    both.update(1, 1, 1.0)
    both.update(9, 1, 2.0)
    both.revert(9, 1, 2.0)
    assert both.get() == pytest.approx([3, 1.5])


@pytest.mark.parametrize("metric", [sd.WassersteinMSE, sd.WassersteinR2])
def test_scoring_a_mean_against_a_spread_warns_once(metric, stream, recwarn):
    model = sd.DIDORegressor(l2=0.1)
    evaluate.progressive_val_score(stream, sd.PredictDistribution(model.clone()), metric())
    for without_spread in (lambda y: y.mu, lambda y: sd.Gaussian(y.mu, None)):
        pairs = [(x, without_spread(y)) for x, y in stream]
        evaluate.progressive_val_score(pairs, model.clone(), metric())
    assert not recwarn
    with pytest.warns(sd.InputWarning, match=f"{metric.__name__}.*PredictDistribution") as caught:
        evaluate.progressive_val_score(stream, model, metric())
    assert len(caught) == 1


def test_debug_one_shows_the_fit_on_the_predictors_at_hand(windows):
    x, y = windows
    model = learn(sd.DIDORegressor(), x, y)
    _, *rows, last = model.debug_one(features(x[0, :2]) | {2: None}, decimals=9).splitlines()
    cells = {name: rest for name, *rest in map(str.split, rows)}
    *parts, total = (np.array(row[-2:], float) for row in cells.values())
    assert total == pytest.approx(batch_prediction(x[:, :2], y, x[0, :2]))
    assert sum(parts) == pytest.approx(total)
    assert [float(cells[name][-3]) for name in "01"] == pytest.approx(batch_alpha(x[:, :2], y))
    assert last == "Not used: 2"
    assert "Barycenter" in (compose.Discard(2) | model).debug_one(features(x[0]))
    assert "nothing has been learned" in sd.DIDORegressor().debug_one(features(x[0]))


def test_the_debug_table_says_what_is_unknown_or_clipped():
    model = sd.KalmanDIDORegressor(prior={"flow": 0.5})
    model.learn_one({"flow": 20.0}, sd.Gaussian(5, None))
    table = debug_table({"flow": 28.8}, model.explain_one({"flow": 28.8}), decimals=1)
    assert table.splitlines()[-1].split() == ["Prediction", "6.0", "unknown"]
    model = sd.DIDORegressor()
    for value in range(9):
        model.learn_one({"a": sd.Gaussian(value, 5)}, sd.Gaussian(value, 1))
    assert "nearest" in model.debug_one({"a": sd.Gaussian(4, 0)})


@pytest.mark.parametrize("container", [list, iter, np.array, pd.Series, pl.Series, pa.array])
def test_distributions_from_samples(container):
    known = [4.0, 1.0, 2.0, 9.0]
    fitted = sd.Gaussian.from_samples(container([*known, None]))
    assert (fitted.mu, fitted.sigma) == pytest.approx((4, statistics.pstdev(known)))
    assert sd.Quantiles.from_samples(container([*known, None]), 4) == sd.Quantiles(sorted(known))


def test_a_lone_sample_has_an_unknown_spread_and_a_constant_has_none():
    assert sd.Gaussian.from_samples([5.1]) == sd.Gaussian(5.1, None)
    assert sd.Gaussian.from_samples([0.1] * 3) == sd.Gaussian(0.1, 0)


@pytest.mark.parametrize("samples", [[], [np.nan], [1, np.inf], ["high"], [1, 1e200]])
def test_unusable_samples_are_refused(samples):
    with pytest.raises(sd.InputError, match="sample"):
        sd.Gaussian.from_samples(samples)
