"""The rules of time: resends, wild times, gaps, and clocks that are set back."""

import random
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from streamdido.stays.events import Discharge, Observed
from tests.live.running import COMPARED, T0
from tests.stays.wards import (
    END,
    NO_CO,
    STAY,
    causes,
    column,
    events,
    later,
    records,
    run,
    sent,
    stays,
)

UNDISTURBED = records(run([*STAY, END]))


def test_resent_and_slightly_shuffled_samples_count_once():
    rng = random.Random(0)
    shuffled = sorted(STAY + STAY[::3], key=lambda line: line["time"] + rng.uniform(0, 50))
    assert records(run([*shuffled, *STAY[100:], END, *STAY[300:]])) == UNDISTURBED


def test_late_samples_are_counted():
    ward = run([*STAY, {"bed": "OR-3", "time": T0 + 11, "hr": 200, "sbp": 100}, END])
    assert records(ward) == UNDISTURBED
    assert ward.dropped["late"] == 2


@pytest.mark.parametrize("wild", [0, T0 - 86400, T0 + 86400, 4e9])
@pytest.mark.parametrize("place", [0, 1, 100])
def test_one_wild_timestamp_changes_nothing(wild, place):
    disturbed = [*STAY[:place], STAY[0] | {"time": wild}, *STAY[place:], END]
    ward = run(disturbed)
    assert pd.DataFrame(records(ward))[COMPARED].equals(pd.DataFrame(UNDISTURBED)[COMPARED])
    assert ward.dropped["late"] + ward.dropped["wild_time"] == 5


def test_a_timestamp_minutes_ahead_closes_no_window_early():
    ahead = {"bed": "OR-3", "time": STAY[50]["time"] + 401, "hr": 70}
    assert run([*STAY[:50], ahead, *STAY[50:]]).dropped["late"] == 0


def test_a_clock_that_is_wrong_for_a_while_does_not_stall_the_bed():
    wrong = [line | {"time": line["time"] + 86400} for line in STAY[100:105]]
    ward = run([*STAY[:100], *wrong, *STAY[105:], END])
    assert records(ward)[-1]["start"] == UNDISTURBED[-1]["start"]
    assert records(ward)[-1]["status"] == "ok"


def test_a_clock_that_was_wrong_does_not_stall_a_named_patient():
    wrong = [line | {"time": line["time"] + 86400} for line in STAY[100:105]]
    ward = run([*sent([*STAY[:100], *wrong, *STAY[105:]], patient="A"), END])
    assert records(ward)[-1]["start"] == UNDISTURBED[-1]["start"]


def test_a_time_minutes_ahead_does_not_reach_into_the_next_stay():
    ahead = STAY[100] | {"time": STAY[100]["time"] + 1500}
    ward = run([*STAY[:100], ahead, *STAY[100:120], END, *STAY[120:], END])
    assert stays(ward) == [4, 8]
    assert (ward.dropped["wild_time"], ward.dropped["late"]) == (5, 0)


def batched(items, size):
    every = events(items)
    return [
        Observed("OR-3", [sample for event in every[at : at + size] for sample in event.samples])
        for at in range(0, len(every), size)
    ]


@pytest.mark.parametrize("size", [6, 120])
def test_long_messages_lose_nothing_at_either_end_of_a_stay(size):
    later = [line | {"time": line["time"] + 3600} for line in STAY]
    ward = run([*batched(STAY, size), END, *batched(later, size), END])
    assert (ward.dropped["late"], ward.dropped["wild_time"]) == (0, 0)


def test_a_discharge_from_a_clock_that_is_ahead_does_not_block_the_bed():
    discharge = Discharge("OR-3", time=STAY[119]["time"] + 600)
    assert run([*STAY[:120], discharge, *STAY[120:], END]).dropped["late"] == 0


@pytest.mark.parametrize("opener", [{"time": T0 + 2000, "hr": -999}, {"time": 5, "hr": 70}])
def test_a_new_file_after_a_pause_is_a_new_stay_whatever_its_first_record(opener):
    first = sent([{"bed": "OR-3", **opener}], opens_file=True)
    assert stays(run([*STAY[:120], *first, *STAY[210:], END])) == [4, 5]


def test_a_clock_that_is_set_back_far_starts_a_new_stay_and_loses_nothing():
    ward = run([*STAY, *later(STAY, -86400), END])
    assert (stays(ward), causes(ward)) == ([12, 12], ["clock_set_back", "discharge"])
    assert ward.dropped["late"] + ward.dropped["wild_time"] == 0


@pytest.mark.parametrize(
    ("pause", "expected"), [(1790, ["discharge"]), (1810, ["gap", "discharge"])]
)
@pytest.mark.parametrize("apart", [False, True], ids=["one message", "a message a signal"])
def test_a_gap_ends_the_stay_of_a_stream(pause, expected, apart):
    rows = NO_CO[:60] + later(NO_CO[60:120], pause - 10)
    if apart:
        names = ("sbp", "dbp", "mbp", "hr")
        rows = [{key: row[key] for key in ("bed", "time", name)} for row in rows for name in names]
    ward = run([*rows, END])
    assert causes(ward) == expected
    assert ward.dropped["late"] + ward.dropped["wild_time"] == 0


def test_dropouts_do_not_make_a_stream_look_charted():
    rows = [*NO_CO[:60], NO_CO[150], NO_CO[250], *later(NO_CO[250:], 2400)]
    assert causes(run(rows)) == ["gap"]


def test_a_lone_message_hours_before_a_stream_calibrates_nobody():
    ward = run([*later(STAY[:1], -7200), *NO_CO, END])
    assert set(column(ward, "last_co")) == {None}
    assert stays(ward) == [12]


@pytest.mark.parametrize("every", [10, 300, 1800])
@pytest.mark.parametrize("form", ["json", "hl7"])
def test_local_times_get_through_the_hour_that_autumn_repeats(every, form):
    rome, start = ZoneInfo("Europe/Rome"), datetime(2024, 10, 26, 23, 30, tzinfo=UTC).timestamp()
    times = [start + seconds for seconds in range(0, 3 * 3600, every)]
    local = [datetime.fromtimestamp(time, rome).replace(tzinfo=None) for time in times]
    feed = [{"bed": "OR-3", "time": moment.isoformat(), "hr": 70} for moment in local]
    if form == "hl7":
        header = "MSH|^~\\&|M||||{:%Y%m%d%H%M%S}||ORU^R01|1|P|2.6\rOBX|1|NM|147842^^MDC||70"
        feed = [header.format(moment) for moment in local]
    assert [event.samples[0][1] for event in events(feed, zone=rome)] == times


def test_a_wild_time_under_the_last_id_does_not_lock_the_patient_out():
    wild = sent(later(STAY[:1], 1e6), patient="A")
    ward = run([*sent(STAY[:60], patient="B"), *wild, *sent(STAY[60:], patient="B"), END])
    assert records(ward)[-1]["start"] == UNDISTURBED[-1]["start"]


def test_two_wild_times_with_a_resend_between_them_start_no_stay():
    first, second = later(STAY[100:102], 1e6)
    assert records(run([*STAY[:100], first, STAY[99], second, *STAY[100:], END])) == UNDISTURBED
