import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from river import base, evaluate
from sklearn.linear_model import LinearRegression

import streamdido as sd
from scripts import forecast_accuracy

FORECAST = {"response": "mbp", "horizon": 3, "lags": 2}


def recording(windows, first_mbp=60, without_mbp=(), empty=()):
    """MBP counts the windows, so each value says where it came from."""
    time = np.array([300.0 * n + 30 * k for n in windows for k in range(10)])
    number, wobble = time // 300, np.resize([-1, 1], time.size)
    frame = pd.DataFrame({"time": time, "mbp": first_mbp + number + wobble, "hr": 100 + number})
    frame.loc[np.isin(number, without_mbp), "mbp"] = np.nan
    frame.loc[np.isin(number, empty), ["mbp", "hr"]] = 0
    return frame


def means(pairs):
    return [({name: d.mu for name, d in x.items() if d}, y.mu) for x, y in pairs if y]


def rows_of(frame):
    return [(row.pop("time"), row) for row in frame.to_dict("records")]


def split(windows, **choices):
    X, y = sd.split_windows(windows, **choices)
    return list(zip(X.to_dict("records"), y, strict=True))


def test_a_forecast_pairs_the_present_and_the_past_with_the_future():
    dataset = sd.WindowDataset(recording(range(6)), pipeline="bedside", **FORECAST)
    assert means(dataset) == [
        ({"mbp": 60, "low": 55, "hr": 100}, 63),
        ({"mbp": 61, "low": 55, "hr": 101, "mbp_lag1": 60}, 64),
        ({"mbp": 62, "low": 55, "hr": 102, "mbp_lag1": 61, "mbp_lag2": 60}, 65),
    ]
    assert [context["t"] for *_, context in dataset.with_subjects()] == [0, 300, 600]
    assert dataset.n_features == 7


def test_without_a_horizon_the_response_is_no_predictor():
    frame, choices = recording(range(2)), {"response": "mbp", "lags": 1}
    expected = [({"hr": 100}, 60), ({"hr": 101, "mbp_lag1": 60}, 61)]
    for pipeline in ("paper", "bedside"):  # which computes a predictor from MBP
        assert means(sd.WindowDataset(frame, pipeline=pipeline, **choices)) == expected
        assert means(split(sd.read_windows(frame, pipeline=pipeline), **choices)) == expected


def test_co_becomes_a_predictor_of_its_own_future():
    frame = recording(range(3)).eval("co = mbp / 10")
    ((x, y),) = means(sd.WindowDataset(frame, horizon=2))
    assert (x["co"], y) == pytest.approx((6.0, 6.2))
    assert means(split(sd.read_windows(frame), horizon=2)) == [(x, y)]


@settings(max_examples=20)
@given(st.text("wwwwwhea", min_size=5, max_size=25), st.integers(1, 3), st.integers(0, 3))
def test_all_three_agree_and_no_pair_crosses_a_gap(kinds, horizon, lags):
    """A window is whole, has the heart rate alone, is empty, or is absent."""
    kinds = "wwww" + kinds
    at = {kind: [n for n, own in enumerate(kinds) if own == kind] for kind in "whe"}
    frame = recording(sorted(at["w"] + at["h"] + at["e"]), without_mbp=at["h"], empty=at["e"])

    def reaches(n, other):
        between = kinds[min(n, other) : max(n, other) + 1]
        return other in at["w"] and set(between) <= {"w", "h"}

    expected = []
    for n in (n for n in range(len(kinds)) if reaches(n, n + horizon)):
        back = {"mbp": n} | {f"mbp_lag{lag}": n - lag for lag in range(1, lags + 1)}
        x = {name: 60 + other for name, other in back.items() if reaches(n, other)}
        expected.append((x | {"hr": 100 + n}, 60 + n + horizon))
    choices = {"response": "mbp", "horizon": horizon, "lags": lags}
    assert means(sd.WindowDataset(frame, **choices)) == expected
    assert means(sd.iter_windows(rows_of(frame), **choices)) == expected
    assert means(split(sd.read_windows(frame), **choices)) == expected


def test_no_pair_crosses_cases_however_the_rows_are_arranged():
    first, adjoining = recording(range(6)), recording(range(6, 12), first_mbp=120)
    expected = means(sd.WindowDataset(first, adjoining, **FORECAST))
    assert [y for _, y in expected] == [63, 64, 65, 129, 130, 131]
    windows = sd.read_windows(first, adjoining, timestamps=True)
    assert means(split(windows, **FORECAST)) == expected
    assert means(split(windows[::-1], **FORECAST)) == expected[::-1]
    as_polars = pl.from_pandas(sd.read_windows(first, adjoining))
    assert means(split(as_polars, **FORECAST)) == expected
    same_name = pd.concat([sd.read_windows(first), sd.read_windows(recording(range(6), 120))])
    assert [y for _, y in means(split(same_name, **FORECAST))] == [63, 64, 65, 123, 124, 125]


class Witness(base.Regressor):
    """Notes how many windows ahead of each question its latest answer lay."""

    def __init__(self):
        self.latest, self.leads = 0, {}

    def learn_one(self, x, y, **context):
        self.latest = y.mu if y else self.latest

    def predict_one(self, x, **context):
        # Where y is None, river asks again later, and scores neither answer.
        self.leads.setdefault(x["mbp"].mu, self.latest - x["mbp"].mu)
        return x["mbp"]


@pytest.mark.parametrize(("delay", "lead"), [(3, 0), (2, 1), (None, 2)])
def test_with_rivers_delay_nothing_is_learned_before_it_is_known(delay, lead):
    frame = recording([*range(10), *range(12, 22)])
    dataset = sd.WindowDataset(frame, **FORECAST)
    for stream in (dataset, dataset.with_subjects(), sd.iter_windows(rows_of(frame), **FORECAST)):
        model = Witness()
        error = evaluate.progressive_val_score(stream, model, sd.WassersteinMSE(), delay=delay)
        assert (max(model.leads.values()), error.get()) == (lead, 9)


def test_a_streamed_pair_comes_when_its_response_is_known():
    rows = iter(rows_of(recording(range(9))))
    next(sd.iter_windows(rows, lateness=0, **FORECAST))
    assert 4 * 300 < next(rows)[0] < 5 * 300


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"response": "MAP"}, "MAP"),
        ({"horizon": -1}, "horizon is a whole number of windows"),
        ({"horizon": 0.5}, "horizon is a whole number of windows"),
        ({"lags": "3"}, "lags is a whole number of windows"),
    ],
)
def test_a_bad_choice_is_named(choice, cause):
    frame = recording(range(2))
    with pytest.raises(sd.InputError, match=cause):
        sd.WindowDataset(frame, **choice)
    with pytest.raises(sd.InputError, match=cause):
        next(sd.iter_windows(rows_of(frame), **choice))
    with pytest.raises(sd.InputError, match=cause):
        sd.split_windows(sd.read_windows(frame), **choice)


def test_a_forecast_needs_the_times_and_says_when_nothing_is_left():
    frame = recording(range(3))
    with pytest.raises(sd.InputError, match="no columns case and start and end"):
        sd.split_windows(sd.read_windows(frame).drop(columns="start"), **FORECAST)
    with pytest.warns(sd.InputWarning, match="the dataset is empty"):
        assert not list(sd.WindowDataset(frame, **FORECAST))


def test_the_forecast_tables_lr_is_two_least_squares_fits(tmp_path, capsys):
    pd.DataFrame(sd.simulate(1, hours=10))[::5].to_csv(path := tmp_path / "long.csv", index=False)
    pairs, ours = list(forecast_accuracy.complete_pairs([path], 3)), forecast_accuracy.PaperLR(7)
    for x, y, _ in pairs:
        ours.learn_one(x, y)
    table = [list(sd.FlattenDistributions().transform_one(x).values()) for x, _, _ in pairs]
    targets = [(y.mu, np.log(y.sigma**2)) for _, y, _ in pairs]
    mean, log_variance = LinearRegression().fit(table, targets).predict(table)[0]
    predicted = ours.predict_one(pairs[0][0])
    assert (predicted.mu, predicted.sigma**2) == pytest.approx((mean, np.exp(log_variance)), 1e-5)
    forecast_accuracy.main([path], 3)
    assert f"| All | {len(pairs) - 100 - 2} |" in capsys.readouterr().out


def test_a_stream_without_a_mean_pressure_gets_the_predictor_that_stands_in():
    frame = pd.DataFrame({"time": range(0, 300, 10), "sbp": 60, "dbp": 30, "hr": 90, "cco": 3})
    ((x, _),) = sd.WindowDataset(frame, pipeline="bedside")
    assert x["low"].mu == pytest.approx(40)
