"""No plausible wrong number. The patients are simulated."""

import numpy as np
import pandas as pd
import pytest

from streamdido import load_pipeline, replay
from streamdido.pipeline.memory import StayMemory
from streamdido.pipeline.predictor import Predictor
from tests.support import PERSONAL, SECOND_BEDSIDE, pipeline_file, windows_of

STEADY = {"sbp": 120, "dbp": 60, "mbp": 80, "hr": 80}
DAMPED = {"sbp": 91, "dbp": 74}
RINGING = {"sbp": 145, "dbp": 52}
BLED = {"sbp": 62, "dbp": 32, "mbp": 42}
COLLAPSED = {"sbp": 35, "dbp": 20, "mbp": 25, "hr": 30}


def patient(*phases, step=10, boluses=None):
    """An hour at STEADY with a bolus, then phases of (minutes, what differs)."""
    rng = np.random.default_rng(0)
    rows = [
        STEADY | changes
        for minutes, changes in [(60, {}), *phases]
        for _ in range(minutes * 60 // step)
    ]
    frame = pd.DataFrame(rows, dtype=float)
    noise = rng.normal(0, 1, (len(frame), len(STEADY)))
    moving = frame.pop("frozen").isna().to_numpy() if "frozen" in frame else np.ones(len(frame))
    frame[list(STEADY)] += noise * moving[:, None]
    frame["time"] = frame.index * float(step)
    frame["co"] = (frame["time"] / 60).map({0: 5.0} | (boluses or {}))
    return frame


def after_the_first_hour(frame, pipeline="bedside"):
    records = replay(frame, pipeline=pipeline)
    return records[records["start"] >= 3600]


def having(records, flag):
    return [flag in flags for flags in records["flags"]]


@pytest.mark.parametrize("pipeline", ["bedside", PERSONAL])
@pytest.mark.parametrize("step", [10, 300])
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (COLLAPSED, "under 30 mmHg"),
        ({"sbp": 52, "dbp": 26, "mbp": 35}, "too far from this patient's calibration"),
        ({"sbp": 260, "dbp": 150, "mbp": 187}, "too far from this patient's calibration"),
        (DAMPED, "seems damped"),
    ],
)
def test_inputs_that_cannot_be_believed_get_a_reason_and_no_number(changes, reason, step, pipeline):
    records = after_the_first_hour(patient((120, changes), (10, {}), step=step), pipeline)
    assert records["status"].tolist() == ["unreliable"] * 24 + ["ok"] * 2
    assert records["reason"][:24].str.contains(reason).all()
    assert records[["mean", "sd", "lower", "upper"]][:24].isna().all(axis=None)


@pytest.mark.parametrize("steps", [6, 36])
def test_a_line_that_damps_slowly_is_caught_too(steps):
    shares = np.linspace(0, 1, steps)
    phases = [(5, {"sbp": 120 - 29 * share, "dbp": 60 + 14 * share}) for share in shares]
    assert after_the_first_hour(patient(*phases))["status"].iloc[-1] == "unreliable"


def test_one_wider_reading_does_not_end_the_damping():
    frame = patient((10, DAMPED), (5, {"sbp": 95, "dbp": 72}), (600, DAMPED), step=300)
    assert set(after_the_first_hour(frame)["status"]) == {"unreliable"}


def test_a_narrow_pulse_with_a_racing_heart_is_no_damping():
    frame = patient((30, {"sbp": 98, "dbp": 72, "hr": 125}))
    records = after_the_first_hour(frame)
    assert set(records["status"]) == {"ok"}
    assert all(having(records, "narrow_pulse"))


def test_on_an_hourly_chart_a_pulse_that_stays_narrow_is_withheld_and_then_flagged():
    records = after_the_first_hour(patient((360, DAMPED), step=3600))
    assert records["status"].tolist() == ["unreliable"] * 3 + ["ok"] * 3
    assert all(having(records, "narrow_pulse")[3:])


@pytest.mark.parametrize("changes", [DAMPED, COLLAPSED])
@pytest.mark.parametrize("minute", [1, 2, 3])
def test_a_fault_that_begins_inside_a_window(changes, minute):
    frame = patient((minute, {}), (15 - minute, changes))
    assert set(after_the_first_hour(frame)["status"]) == {"unreliable"}


def test_a_co_during_an_artefact_does_not_make_it_the_calibration():
    records = after_the_first_hour(patient((5, COLLAPSED), (10, {}), boluses={61: 5.0}))
    assert records["status"].tolist() == ["unreliable", "ok", "ok"]
    assert records["mean"][1:].tolist() == pytest.approx([5, 5], rel=0.02)


def test_a_wild_co_is_flagged_also_without_vital_signs_beside_it():
    frame = patient((15, {}), boluses={61: 15})
    frame.loc[frame["time"].between(3600, 3899), list(STEADY)] = np.nan
    records = after_the_first_hour(frame)
    assert having(records, "surprising_co") == [True, False, False]
    assert having(records, "after_surprising_co") == [False, True, True]


@pytest.mark.parametrize(("step", "fine"), [(10, 2), (120, 2), (300, 3)])
def test_a_monitor_frozen_for_a_quarter_of_an_hour(step, fine):
    records = after_the_first_hour(patient((30, {"frozen": 1}), (6, {}), step=step))[:7]
    assert records["status"].tolist() == ["ok"] * fine + ["unreliable"] * (6 - fine) + ["ok"]


def test_a_paced_heart_is_not_frozen():
    assert set(after_the_first_hour(patient((60, {})).assign(hr=80.0))["status"]) == {"ok"}


@pytest.mark.parametrize(
    ("changes", "flag"),
    [({"hr": 160}, "heart_rate_jump"), ({"hr": 40}, "heart_rate_jump"), (RINGING, "ringing_line")],
)
def test_a_change_that_may_be_real_is_flagged_until_it_ends_or_a_co_takes_it_in(changes, flag):
    passing = after_the_first_hour(patient((90, changes), (10, {})))
    assert having(passing, flag)[:18] == [True] * 18
    assert set(passing["status"]) == {"ok"}
    assert not any(having(passing, flag)[18:])
    measured = after_the_first_hour(patient((30, changes), boluses={70: 5.5}))
    assert having(measured, flag) == [True] * 3 + [False] * 3


def test_a_real_fall_stays_ok_and_unflagged():
    low = {"sbp": 88, "dbp": 50, "mbp": 63, "hr": 108}
    fall = [(1, {k: v + (low[k] - v) * n / 20 for k, v in STEADY.items()}) for n in range(20)]
    records = after_the_first_hour(patient(*fall, (30, low)))
    assert set(records["status"]) == {"ok"}
    assert set(records["flags"].sum()) == {"sd_from_prior", "interval_from_prior"}


@pytest.mark.parametrize("lacking", [[], ["mbp"]])
def test_the_flow_follows_a_low_pressure_down_and_the_interval_widens(lacking):
    lower = {"sbp": 84, "dbp": 44, "mbp": 57}
    frame = patient((5, {}), (5, lower), (5, BLED)).drop(columns=lacking)
    records = after_the_first_hour(frame)
    steady, compensated, failing = records["mean"]
    assert compensated > 0.93 * steady
    assert failing / compensated == pytest.approx(42 / 55, abs=0.03)
    before = after_the_first_hour(frame, SECOND_BEDSIDE)
    wider = np.log(records["upper"] / records["mean"]) / np.log(before["upper"] / before["mean"])
    assert wider.iloc[0] == pytest.approx(1, abs=0.01)
    assert wider.iloc[2] > 1.15


@pytest.mark.parametrize("lacking", [[], ["mbp"]])
@pytest.mark.parametrize(("mean", "status"), [(28, "unreliable"), (32, "ok")])
def test_under_30_mmhg_there_is_no_number_whatever_the_calibration(mean, status, lacking):
    frame = patient((10, {"sbp": mean + 14, "dbp": mean - 7, "mbp": mean}))
    frame.loc[frame["time"] < 3600, ["sbp", "dbp", "mbp"]] *= 0.6
    assert set(after_the_first_hour(frame.drop(columns=lacking))["status"]) == {status}


@pytest.mark.parametrize(("co", "changes"), [(19, {"sbp": 150, "hr": 110}), (0.55, BLED)])
def test_an_answer_outside_the_range_of_co_is_not_shown(co, changes):
    records = after_the_first_hour(patient((10, changes), boluses={0: co}))
    assert records["mean"].isna().all()
    assert records["reason"].str.contains("outside 0.5 to 20").all()


@pytest.mark.parametrize("wild", [15, 1.5])
def test_a_co_far_outside_its_interval_is_flagged_and_so_is_what_rests_on_it(wild):
    records = after_the_first_hour(patient((30, {}), boluses={60: 5.3, 70: wild}))
    assert having(records, "surprising_co") == [False, False, True, False, False, False]
    assert having(records, "after_surprising_co") == [False] * 3 + [True] * 3


def test_an_ageing_co_is_flagged_and_then_stale_but_keeps_its_number():
    records = replay(patient((25 * 60, {}), step=60), pipeline="bedside")[1:]
    hours = records["co_age"] / 3600
    assert having(records, "old_co") == (hours >= 8).tolist()
    assert records["status"].tolist() == np.where(hours >= 24, "stale", "ok").tolist()
    assert records["mean"].between(4.5, 5.5).all()


@pytest.mark.parametrize(
    ("minutes", "changes", "co", "teaches"),
    [
        (20, {"hr": 95}, 5.5, True),
        (20, {"hr": 95}, 15, False),
        (20, COLLAPSED, 2, False),
        (20, DAMPED, 5.5, False),
        (20, {"frozen": 1}, 5.5, False),
        (20, {"hr": 160}, 5.5, False),
        (20, RINGING, 5.5, False),
        (480, {"hr": 95}, 5.5, False),
    ],
)
def test_doubtful_windows_teach_other_patients_nothing(tmp_path, minutes, changes, co, teaches):
    for name, boluses in [("without", {}), ("with", {55 + minutes: co})]:
        frame = patient((minutes, changes), step=60, boluses=boluses)
        replay(frame, pipeline="bedside", save_model=tmp_path / name)
    assert ((tmp_path / "with").read_text() != (tmp_path / "without").read_text()) == teaches


def learned(frame):
    predictor, stay = Predictor(load_pipeline("bedside")), StayMemory("A")
    records = [predictor.step(stay, window) for window in windows_of(frame)]
    return records, predictor.model.subject_state("A")


def test_a_doubtful_window_is_not_passed_on_with_a_later_good_one():
    records, state = learned(patient((10, {"hr": 160}), (20, {}), boluses={66: 5.5, 86: 5.2}))
    assert "heart_rate_jump" in records[13].flags
    assert (state.own.errors, state.shared.errors, state.pooled.errors) == (2, 1, 1)
    assert np.max(state.shared.sums) < 0.5 * np.max(state.own.sums)


def test_a_co_in_an_unreliable_window_moves_the_level_and_no_slope():
    (_, before), (records, after) = (
        learned(patient((10, DAMPED), boluses=boluses)) for boluses in ({}, {66: 6.0})
    )
    assert records[-1].status == "unreliable"
    assert after.known != before.known
    assert after.own.sums == before.own.sums


def test_the_limits_are_settings(tmp_path):
    frame = patient((10, DAMPED))
    lenient = pipeline_file(
        tmp_path,
        ("damped_pulse = 0.55", "damped_pulse = 0"),
        ("stale_hours = 24", "stale_hours = 1"),
        base="bedside",
    )
    assert set(after_the_first_hour(frame, lenient)["status"]) == {"stale"}
    strict = pipeline_file(tmp_path, ("[gate]", "[limits]\nenabled = true\n[gate]"))
    assert set(after_the_first_hour(frame, strict)["status"]) == {"unreliable"}
    assert set(after_the_first_hour(frame, "paper")["status"]) == {"warming_up"}
