"""What the commands do, from Python."""

import numpy as np
import pandas as pd
import pytest

import streamdido as sd
from streamdido import plots
from tests.support import simulated_frame


@pytest.fixture
def ward(tmp_path):
    frames = [simulated_frame(seed, 2)[::5].assign(case=f"<b>{seed}") for seed in range(3)]
    for number, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"{number}.csv", index=False)
    return tmp_path


def test_evaluate_gives_the_commands_figures_and_replays_records(cli, ward, page):
    done = sd.evaluate(ward, pipeline="bedside", splits=3, calibrate_every=600)
    options = ["--pipeline", "bedside", "--splits", 3, "--calibrate-every", "10min"]
    (results,) = cli("evaluate", ward, *options, "--out", "-").rows
    assert done.results == results
    scores = done.scores.set_index(["protocol", "method"])
    expected = results["protocols"]["held-out"]["methods"]["last_co"]["rmse"]
    assert scores.loc[("held-out", "last_co"), "rmse"] == expected
    replayed = sd.replay(ward, pipeline="bedside", calibrate_every=600)
    pd.testing.assert_frame_equal(done.records, replayed)

    done.to_html(ward / "report.html")
    for html in (done._repr_html_(), (ward / "report.html").read_text()):
        page.set_content(html)
        assert "patient's average CO" in page.inner_text("body")
        assert page.locator("b").count() == 0


def test_jobs_change_no_figure(ward):
    alone, spread = (sd.evaluate(ward, pipeline="bedside", splits=4, jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(alone.scores, spread.scores)


def test_too_little_data_gives_no_scores():
    done = sd.evaluate(simulated_frame(1, 0.2).drop(columns="co"), pipeline="bedside", splits=2)
    assert done.scores.empty
    assert repr(done).count("not enough data") == 3


@pytest.mark.parametrize("function", [sd.replay, sd.read_windows])
def test_timestamps_are_dates_or_durations(function):
    elapsed = simulated_frame(1, 0.2)
    dated = elapsed.assign(time=elapsed["time"] + 1_766_199_900)
    assert function(elapsed, timestamps=True)["end"][0] == pd.Timedelta(minutes=5)
    assert function(dated, timestamps=True)["start"][1] == pd.Timestamp("2025-12-20 03:10Z")
    with pytest.raises(sd.InputError, match="some sources have dates"):
        function(elapsed, dated, timestamps=True)


def test_records_with_timestamps_are_drawn_alike():
    frame = simulated_frame(1, 1).assign(time=lambda frame: frame["time"] + 1_766_199_900)
    seconds, stamped = (
        plots.plot_predictions(sd.replay(frame, pipeline="bedside", timestamps=choice))
        for choice in (False, True)
    )
    np.testing.assert_array_equal(seconds.lines[0].get_xydata(), stamped.lines[0].get_xydata())


@pytest.mark.parametrize("pipeline", ["paper", "bedside"])
def test_split_windows_teaches_what_the_dataset_does(pipeline):
    frame = simulated_frame(1, 3)
    frame.loc[600:900, "hr"] = frame.loc[1500:1800, "co"] = np.nan
    X, y = sd.split_windows(sd.read_windows(frame, pipeline=pipeline)[:-1])
    at_once, one_by_one = sd.DIDORegressor(half_life=20), sd.DIDORegressor(half_life=20)
    at_once.learn_many(X, y)
    for x, response in list(sd.WindowDataset(frame, pipeline=pipeline))[:-1]:
        one_by_one.learn_one(x, response)
    assert at_once.coefficients == pytest.approx(one_by_one.coefficients)
    assert at_once.predict_many(X).iloc[-1] == pytest.approx(one_by_one.predict_one(x))
