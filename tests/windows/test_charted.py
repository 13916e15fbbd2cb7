"""Tracks that are charted every few minutes or hours."""

import numpy as np
import pandas as pd
import pytest

from streamdido import Gaussian, WindowDataset, iter_windows, read_windows, replay
from tests.support import PERSONAL, simulated_frame

SIMULATED = simulated_frame(1, 4)[["time", "sbp", "dbp", "mbp", "hr", "co"]]
DENSE = SIMULATED.assign(**SIMULATED.drop(columns="time").mask(SIMULATED["dbp"] > 200).ffill())


@pytest.mark.parametrize("minutes", [5, 15, 60])
def test_each_reading_is_a_window_with_a_mean_and_no_spread(minutes):
    chart = DENSE[:: minutes * 30]
    windows = read_windows(chart, pipeline="bedside")
    assert windows["start"].tolist() == chart["time"].tolist()
    assert windows["sbp_mean"].tolist() == chart["sbp"].tolist()
    assert windows["pp_mean"].tolist() == (chart["sbp"] - chart["dbp"]).tolist()
    assert windows.filter(like="_sd").isna().all(axis=None)


@pytest.mark.parametrize("pipeline", ["paper", "bedside", PERSONAL])
def test_readings_move_and_teach_the_mean_only_and_are_flagged(pipeline, tmp_path):
    chart = DENSE[["time", "sbp", "dbp", "mbp", "hr"]][::150].merge(DENSE[["time", "co"]], "right")
    records = replay(chart, pipeline=pipeline, save_model=tmp_path / "model.json")[20:]
    assert set(records["status"]) == {"ok"}
    assert all("charted_inputs" in flags for flags in records["flags"])
    assert all(abs(moves["hr"]["mean"]) > 0 for moves in records["contributions"][-3:])
    assert (records["mean"] - records["observed_mean"]).abs().mean() < 0.3
    assert set(replay(chart, model=tmp_path / "model.json")["status"]) == {"uncalibrated", "ok"}


@pytest.mark.parametrize("step", [2, 60])
def test_what_a_dropout_leaves_of_a_monitored_track_stays_absent(step):
    times = [*range(0, 601, step), 1000, 1700, *range(2100, 2400, step)]
    windows = read_windows(pd.DataFrame({"time": times, "hr": 70.0}))
    assert windows["hr_mean"].notna().tolist() == [True] * 2 + [False] * 5 + [True]


@pytest.mark.parametrize("repeats", [(0, 60), (0, 20, 40), (0, 60, 120)])
@pytest.mark.parametrize("minutes", [15, 60])
def test_a_reading_that_is_repeated_moments_later_is_one_window(repeats, minutes):
    starts = [n * minutes * 60 for n in range(10)]
    rows = [(start + after, 70 + after / 10) for start in starts for after in repeats]
    windows = read_windows(pd.DataFrame(rows, columns=["time", "hr"]))
    assert windows["start"].tolist() == starts
    assert set(windows["hr_mean"]) == {70 + np.mean(repeats) / 10}


def test_a_monitor_that_starts_late_in_a_window_gives_no_reading():
    windows = read_windows(pd.DataFrame({"time": range(180, 900, 60), "hr": 70.0}))
    assert windows["hr_mean"].notna().tolist() == [False, True, True]


def test_a_lone_value_among_artefacts_is_no_reading():
    frame = pd.DataFrame({"time": range(0, 900, 2), "hr": 0.0, "sbp": 120.0})
    frame.loc[::150, "hr"] = 70
    assert read_windows(frame)["hr_mean"].isna().all()


def test_a_track_may_go_from_monitored_to_charted():
    frame = pd.concat([DENSE[:1800], DENSE[1800::150]])
    assert read_windows(frame)["hr_mean"].isna().sum() == 4


def test_a_track_that_covers_the_window_is_preferred_to_a_charted_one():
    frame = DENSE[["time", "hr"]].assign(**{"Solar8000/HR": np.nan})
    frame.loc[::150, "Solar8000/HR"] = 200
    assert read_windows(frame)["hr_mean"].max() < 150


def test_signals_charted_at_different_minutes_still_give_a_derived_one():
    frame = pd.DataFrame(
        {"time": [0, 120], "sbp": [120, None], "dbp": [60, None], "hr": [None, 90]}
    )
    ((x, _),) = WindowDataset(frame.assign(co=[5, None]), pipeline="bedside")
    assert x["lz"] == Gaussian(30, None)


@pytest.mark.parametrize("seed", range(4))
def test_no_window_depends_on_later_ones_and_a_stream_agrees(seed):
    rng = np.random.default_rng(seed)
    steps = np.repeat(rng.choice([1, 30, 150, 400], 8), rng.integers(1, 12, 8))
    frame = DENSE.iloc[np.cumsum(steps) % len(DENSE)].assign(time=9e5 + np.cumsum(steps) * 2.0)
    frame = frame.rename(columns={"co": "cco"})  # else a short burst is a series of injections
    whole = read_windows(frame)
    for count in range(1, len(whole), 3):
        if whole["co_n"][count - 1] > 0:
            part = read_windows(frame[frame["time"] < whole["end"][count - 1]])
            pd.testing.assert_frame_equal(part, whole[:count])
    rows = [(row.pop("time"), row) for row in frame.to_dict("records")]
    assert [(x, y) for x, y in iter_windows(rows) if x and y] == list(WindowDataset(frame))
