import numpy as np
import pandas as pd
import pytest

from streamdido import InputError, ReadOptions, load_pipeline, read_windows
from streamdido.offline.api import good_cases
from streamdido.windows.formula import Formula

pytestmark = pytest.mark.filterwarnings("ignore::streamdido.InputWarning")


def steady(seconds=600, step=2, **columns):
    time = np.arange(0, seconds, step)
    wobble = np.arange(time.size) % 3
    base = {"sbp": 120.0 + wobble, "dbp": 60.0 + wobble, "mbp": 80.0 + wobble, "hr": 70.0 + wobble}
    return pd.DataFrame({"time": time, **base, **columns})


def dropped(frame):
    (case,) = good_cases((frame,), load_pipeline(), None)
    return {track.signal: track.dropped for track in case.tracks if track.dropped}


def test_windows_are_half_open_and_on_the_sources_own_grid():
    frame = steady().assign(time=lambda f: f["time"] + 1_700_000_250.0)
    windows = read_windows(frame)
    assert windows["start"].tolist() == [1_700_000_100, 1_700_000_400, 1_700_000_700]
    assert windows["hr_n"].tolist() == [75, 150, 75]
    assert windows["hr_sd"][1] == pytest.approx(frame["hr"][75:225].std(ddof=0))


@pytest.mark.parametrize(
    ("times", "present"),
    [
        ([0, 60, 120], True),
        ([0, 130, 299], True),
        (list(range(120)), False),
        ([0, 2, 299, 299.5], False),
    ],
)
def test_a_predictor_needs_a_sample_in_three_of_five_parts(times, present):
    frame = pd.DataFrame({"time": times, "hr": 70.0})
    assert read_windows(frame)["hr_mean"].notna()[0] == present


def test_the_gate_counts_what_it_drops_by_reason():
    frame = steady()
    frame.loc[3, ["sbp", "dbp", "mbp"]] = 200, 196, 198  # a flush
    frame.loc[4, ["sbp", "dbp", "mbp"]] = 120, 60, 130
    frame.loc[5, ["sbp", "dbp", "mbp"]] = 120, 311, 80
    frame.loc[6, ["sbp", "dbp", "mbp"]] = np.nan, np.nan, 190  # a flush with the pulse blanked
    frame.loc[7:9, "hr"] = 0, -999, np.inf
    assert dropped(pd.concat([frame, frame[20:21][["time", "hr"]]])) == {
        "sbp": {"impossible_pressures": 3},
        "dbp": {"impossible_pressures": 2, "out_of_range": 1},
        "mbp": {"impossible_pressures": 4},
        "hr": {"no_value": 2, "out_of_range": 1, "duplicate": 1},
    }
    assert read_windows(frame)["mbp_mean"][0] == pytest.approx(
        frame["mbp"][:150].drop([3, 4, 5, 6]).mean()
    )


def test_a_cvp_of_zero_is_a_value_only_among_values_near_it():
    cvp = np.concatenate([np.tile([0, 1], 75), np.tile([0, 12], 75)])
    assert read_windows(steady(cvp=cvp))["cvp_mean"].tolist() == [0.5, 12]


def test_a_window_takes_one_track_the_preferred_that_covers_it():
    frame = steady().drop(columns="mbp")
    frame["EV1000/ART_MBP"] = 90.0
    frame["Solar8000/ART_MBP"] = np.where(frame["time"] < 400, 80.0, np.nan)
    assert read_windows(frame)["mbp_mean"].tolist() == [80, 90]
    mapped = read_windows(frame, options=ReadOptions(map={"mbp": "EV1000/ART_MBP"}))
    assert mapped["mbp_mean"].tolist() == [90, 90]


def test_a_lone_co_has_no_spread_and_an_equal_one_later_counts_again():
    frame = steady(3600, 60, co=np.nan)
    frame.loc[[2, 52], "co"] = 5.7
    measured = read_windows(frame).dropna(subset="co_mean")
    assert measured[["start", "co_mean"]].to_numpy().tolist() == [[0, 5.7], [3000, 5.7]]
    assert measured["co_sd"].isna().all()


@pytest.mark.parametrize("track", ["co", "Intellivue/CO"])
def test_a_repeated_bolus_is_measured_once(track):
    frame = steady(3600)
    frame[track] = np.where(frame["time"] < 1900, 5.0, 6.5)
    frame = frame[~frame["time"].between(700, 1300)]  # a dropout does not make it new
    measured = read_windows(frame).dropna(subset="co_mean")
    assert measured[["start", "co_mean", "co_n"]].to_numpy().tolist() == [[0, 5, 1], [1800, 6.5, 1]]
    assert measured["co_sd"].isna().all()


def test_a_continuous_monitors_repeats_are_samples():
    windows = read_windows(steady(900).assign(**{"EV1000/CO": 5.1}))
    assert windows[["co_mean", "co_sd", "co_n"]].to_numpy().tolist() == [[5.1, 0, 150]] * 3


def test_short_gaps_show_and_long_ones_yield_no_flood():
    parts = [steady(300).assign(time=lambda f, s=s: f["time"] + s) for s in (0, 900, 86400 * 30)]
    wild = pd.DataFrame({"time": [4e9], "hr": [70]})
    starts = read_windows(pd.concat([*parts, wild]))["start"]
    assert starts.tolist() == [0, 300, 600, 900, 86400 * 30, 4e9 // 300 * 300]


def test_derived_predictors_are_computed_sample_by_sample():
    rng = np.random.default_rng(0)
    frame = steady(300, sbp=rng.normal(125, 8, 150), hr=rng.normal(70, 9, 150))
    lz = (frame["sbp"] - frame["dbp"]) / (frame["sbp"] + frame["dbp"]) * frame["hr"]
    ecg = frame[["time", "hr"]].assign(time=frame["time"] + 0.4)  # on its own clock
    window = read_windows(pd.concat([frame.drop(columns="hr"), ecg]), pipeline="bedside").iloc[0]
    assert (window["lz_mean"], window["lz_sd"]) == pytest.approx((lz.mean(), lz.std(ddof=0)))


@pytest.mark.parametrize(
    "text", ["__import__('os')", "sbp.real", "sbp ** 9", "'a' * hr", "1 +", "2"]
)
def test_a_formula_is_arithmetic_on_signals_only(text):
    with pytest.raises(InputError):
        Formula(text)


@pytest.mark.parametrize(("track", "has_spread"), [("co", False), ("cco", True)])
def test_three_injections_are_one_bolus(track, has_spread):
    frame = steady(**{track: np.nan})
    frame.loc[[10, 60, 110], track] = [4.6, 5.0, 5.4]
    first = read_windows(frame).iloc[0]
    assert first["co_mean"] == pytest.approx(5)
    assert pd.notna(first["co_sd"]) == has_spread


def test_two_lines_make_no_impossible_triple():
    frame = steady().rename(columns={"sbp": "Solar8000/FEM_SBP", "dbp": "Solar8000/FEM_DBP"})
    frame["Solar8000/ART_MBP"] = frame.pop("mbp") + np.where(frame["time"] < 300, 0, 60)
    windows = read_windows(frame)
    assert windows[["sbp_mean", "mbp_mean"]].notna().to_numpy().tolist() == [
        [True] * 2,
        [False] * 2,
    ]
