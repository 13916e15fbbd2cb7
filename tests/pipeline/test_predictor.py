import numpy as np
import pandas as pd
import pytest

from streamdido import replay
from streamdido.pipeline.interval import Intervals
from tests.support import pipeline_file, simulated_frame

OUTPUTS = ["status", "mean", "sd", "lower", "upper", "predictors", "flags"]


@pytest.mark.parametrize("pipeline", ["paper", "bedside"])
def test_no_output_depends_on_its_own_co_or_on_later_data(pipeline):
    frame = simulated_frame(2, 3)
    changed = frame[frame["time"] < 9000].copy()
    changed.loc[changed["time"] >= 8700, "co"] += 3
    whole, part = (replay(f, pipeline=pipeline)[OUTPUTS] for f in (frame, changed))
    if pipeline == "bedside":  # this flag is about the measured CO, as `observed_mean` is
        part["flags"].iloc[-1].remove("surprising_co")
    pd.testing.assert_frame_equal(whole[:30], part)


def test_calibrate_every_hides_the_rest_from_the_model_but_not_from_the_record():
    frame = simulated_frame(2, 3)
    hidden = frame.assign(co=frame["co"].where(frame["time"] % 3600 < 300))
    records = replay(frame, pipeline="bedside", calibrate_every=3600)
    pd.testing.assert_frame_equal(records[OUTPUTS], replay(hidden, pipeline="bedside")[OUTPUTS])
    assert records["observed_mean"].notna().all()
    assert records["co_age"][1:15].tolist() == [*range(300, 3900, 300), 300, 600]


def test_the_interval_widens_as_the_last_co_ages():
    records = replay(simulated_frame(2, 3), pipeline="bedside", calibrate_every=1e9)
    ratios = (records["upper"] / records["lower"]).dropna()
    assert len(ratios) > 30
    assert (np.diff(ratios) > 0).all()


@pytest.mark.parametrize("error", [0.01, 0.3])
def test_intervals_find_their_coverage_whatever_the_error(error):
    rng, intervals, covered = np.random.default_rng(0), Intervals(), []
    for log_ratio in rng.standard_t(4, 2000) * error:
        covered.append(abs(log_ratio) <= intervals.half_width(3600, bolus=True))
        intervals.learn(5.0, 5 * np.exp(log_ratio), 3600, bolus=True)
    assert np.mean(covered) == pytest.approx(0.9, abs=0.015)


def test_a_new_patient_is_uncalibrated_until_their_first_co():
    second = simulated_frame(2, 1).ffill()
    second["co"] = np.where(second["time"] == 1000, 9.0, np.nan)
    records = replay(simulated_frame(1, 1), second, pipeline="bedside")
    assert records["status"][0] == "warming_up"
    assert records["status"][12:18].tolist() == ["uncalibrated"] * 4 + ["ok"] * 2
    assert records["mean"][16] == pytest.approx(9, rel=0.1)


def test_the_sd_is_flagged_while_only_boluses_were_seen():
    frame = simulated_frame(1, 1)
    frame["co"] = frame["co"].where((frame["time"] == 0) | (frame["time"] >= 1800))
    flagged = ["sd_from_prior" in flags for flags in replay(frame, pipeline="bedside")["flags"]]
    assert flagged == [False] + [True] * 6 + [False] * 5


def test_inputs_far_from_anything_learned_get_no_number():
    frame = simulated_frame(1, 2)
    frame.loc[frame["time"] >= 6900, "svr"] = 4900
    last = replay(frame).iloc[-1]
    assert np.isnan(last["mean"])
    assert "too far" in last["reason"]
    assert "unusual_inputs" in last["flags"]


def test_a_predictor_that_just_appeared_does_not_silence_the_others():
    frame = simulated_frame(1, 3)
    frame.loc[frame["time"] < 9900, "svv"] = np.nan
    last = replay(frame).iloc[-1]
    assert last["status"] == "ok"
    assert "svv" not in last["predictors"]
    assert "unlearned_predictors" in last["flags"]


@pytest.mark.parametrize(
    ("base", "change"),
    [
        ("paper", ('shape = "gaussian"', 'shape = "quantiles"')),
        ("bedside", ("[model]", '[model]\nshape = "quantiles"')),
    ],
)
def test_free_shapes_add_valid_quantiles_to_the_record(tmp_path, base, change):
    frame = simulated_frame(1, 2)
    gaussian = replay(frame, pipeline=base)
    free = replay(frame, pipeline=pipeline_file(tmp_path, change, base=base))
    quantiles = np.array(free["quantiles"].dropna().tolist())
    assert "quantiles" not in gaussian
    assert quantiles.shape[1] == 32
    assert (np.diff(quantiles) >= 0).all()
    assert quantiles.mean(axis=1) == pytest.approx(free["mean"].dropna().to_numpy())
    assert (free["mean"] - gaussian["mean"]).abs().max() < 0.3


def test_a_missing_derived_predictor_is_explained_by_its_signals():
    records = replay(simulated_frame(1, 0.5)[["time", "hr", "co"]], pipeline="bedside")
    assert records["reason"][0].endswith("no sbp, dbp, mbp")
