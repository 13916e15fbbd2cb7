"""Beds whose readings come every few minutes, or every hour."""

import pandas as pd
import pytest

from streamdido import replay
from streamdido.stays.changes import Dropped
from streamdido.stays.events import Bolus, Silence
from streamdido.stays.stay import Setup
from streamdido.stays.tracker import StayTracker
from tests.live.running import COMPARED, T0
from tests.stays.wards import (
    END,
    STAY,
    column,
    events,
    hl7,
    log_windows,
    records,
    run,
    stays,
    without_co,
)

IRREGULAR = [5, 5, 1, 15, 15, 15, 30, 60, 60, 120, 60, 15, 45, 60, 60, 300, 60, 60]
PACES = {"5 minutes": [5] * 18, "hourly": [60] * 18, "irregular": IRREGULAR}


def chart(intervals):
    """A CO with every fourth reading."""
    rows, time = [], T0
    for n, minutes in enumerate([0, *intervals]):
        time += 60 * minutes
        vitals = {"sbp": 115 + 3 * (n % 5), "dbp": 60 + n % 3, "mbp": 80 + n % 4, "hr": 70 + n % 7}
        rows.append({"bed": "OR-3", "time": time, **vitals} | ({} if n % 4 else {"co": 5 + n / 20}))
    return rows


QUIET = Silence("OR-3", ends_stay=False)


@pytest.mark.parametrize("pace", PACES)
@pytest.mark.parametrize("timed_out", [False, True])
def test_a_charted_bed_is_one_stay_and_gives_what_replay_gives(tmp_path, pace, timed_out):
    rows, feed = chart(PACES[pace]), []
    for row, minutes in zip(rows, [*PACES[pace], 60], strict=True):
        feed += [row, QUIET] if timed_out and minutes > 6 else [row]
    found = pd.DataFrame(records(run([*feed, END])))
    expected = replay(pd.DataFrame(rows), pipeline="bedside")
    compared = [name for name in COMPARED if name != "observed_sd"]  # which no reading has
    pd.testing.assert_frame_equal(found[compared], expected[compared])
    assert set(found["status"][1:]) == {"ok"}
    logged = log_windows(tmp_path, map(hl7, rows))
    assert (logged["case"].nunique(), logged["start"].tolist()) == (1, found["start"].tolist())


def test_each_reading_is_predicted_at_the_next_silence_and_the_stay_outlasts_the_pause():
    ward, intervals = run([]), IRREGULAR[3:]
    for count, (row, minutes) in enumerate(zip(chart(intervals), intervals, strict=False), 1):
        run([row, QUIET], ward)
        assert len(ward.outputs) == count
        assert ward.tracker.gap_of("OR-3") > 60 * minutes


def test_a_stream_is_allowed_no_pause():
    ward = run(STAY[:2])
    assert (ward.beds["OR-3"].stay.allowed_pause, ward.tracker.gap_of("OR-3")) == (0, 1800)


def test_signals_charted_in_messages_of_their_own():
    rows = [
        {"bed": "OR-3", "time": row["time"] + 30 * n, name: row[name]}
        for row in chart([60] * 8)
        for n, name in enumerate(list(row)[2:])
    ]
    ward = run([*rows, END])
    assert (stays(ward), set(column(ward, "status")[1:])) == ([9], {"ok"})


@pytest.mark.parametrize(("pace", "gap"), [(5, 90), (60, 600)])
def test_a_gap_far_beyond_the_beds_pace_ends_the_stay(pace, gap):
    assert stays(run([*chart([pace] * 6 + [gap] + [pace] * 6), END])) == [7, 7]


@pytest.mark.parametrize("wild", [0, T0 + 3 * 86400])
@pytest.mark.parametrize("place", [0, 1, 2, 9])
def test_a_wild_time_on_a_chart_changes_nothing(wild, place):
    rows = chart([60] * 12)
    ward = run([*rows[:place], rows[1] | {"time": wild}, *rows[place:], END])
    assert column(ward, "mean") == column(run([*rows, END]), "mean")


@pytest.mark.parametrize("after", [1, 2, 3])
@pytest.mark.parametrize("wait", [[], [QUIET]], ids=["at once", "later"])
def test_a_bolus_between_two_readings_is_paired_with_the_latest(after, wait):
    rows = without_co(chart([60] * 4))
    ward = run([*rows[:after], *wait, Bolus("OR-3", "OR-3#1", 6.0), *rows[after:], END])
    timely = run([*rows[: after - 1], rows[after - 1] | {"co": 6.0}, *rows[after:], END])
    assert records(ward)[3:] == records(timely)[3:]
    assert records(ward)[-1]["status"] == "ok"


@pytest.mark.parametrize(("wait", "age"), [([QUIET], 3 * 3600), ([], 3 * 3600 - 600)])
def test_a_late_co_gets_its_own_window_or_else_the_nearest_readings(wait, age):
    rows = without_co(chart([60] * 5))
    late = {"bed": "OR-3", "time": rows[2]["time"] + 600, "co": 6.0}
    ward = run([*rows[:4], *wait, late, *rows[4:], END])
    assert records(ward)[-1]["co_age"] == age


def test_a_co_charted_alone_is_not_shown_as_a_loss_of_signal():
    rows = chart([60] * 3)
    alone = {"bed": "OR-3", "time": rows[-1]["time"] + 1200, "co": 6.0}
    assert run([*rows, QUIET, alone, QUIET]).beds["OR-3"].display.latest.status == "ok"


@pytest.mark.parametrize("name", ["charted_mimic3", "charted_mimic4"])
def test_each_real_chart_is_one_stay(data, name):
    frame = pd.read_csv(data / "cohorts" / f"{name}.csv").rename(columns={"case": "bed"})
    rows = [{k: v for k, v in row.items() if v == v} for row in frame.to_dict("records")]
    tracker = StayTracker(Setup(run([]).rules))
    changes = [change for event in events(rows) for change in tracker.apply(event)]
    assert tracker.started == frame["bed"].nunique()
    dropped = {change.reason for change in changes if isinstance(change, Dropped)}
    assert dropped <= {"repeated_bolus"}
