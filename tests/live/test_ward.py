"""Time and patients, on the deterministic core."""

import json
import random
from datetime import UTC

import msgspec
import pandas as pd
import pytest

from streamdido import load_pipeline, replay
from streamdido.live.feeds.payloads import Parsed, Payloads
from streamdido.live.ward.events import Bolus, Discharge, Observed, Silence
from streamdido.live.ward.ward import Ward, WardState
from streamdido.pipeline.predictor import Predictor
from tests.live.running import COMPARED, T0, lines

PIPELINE = load_pipeline("bedside")
PAYLOADS = Payloads(PIPELINE, {}, UTC)
END = Discharge("OR-3")


def events(items):
    parsed = Parsed()
    for item in items:
        if isinstance(item, dict):
            PAYLOADS.add_json_line(parsed, json.dumps(item).encode())
        else:
            parsed.events.append(item)
    return parsed.events


def run(items):
    ward = Ward(PIPELINE, WardState(Predictor(PIPELINE).state()))
    for event in events(items):
        ward.apply(event)
    return ward


def records(ward):
    return [json.loads(output.record) for output in ward.outputs]


def stays(ward):
    return pd.DataFrame(records(ward)).groupby("case", sort=False)["start"].count().tolist()


STAY = lines(hours=1)
UNDISTURBED = records(run([*STAY, END]))


def test_a_bed_gives_what_replay_gives():
    expected = replay(pd.DataFrame(STAY), pipeline="bedside")[COMPARED]
    pd.testing.assert_frame_equal(pd.DataFrame(UNDISTURBED)[COMPARED], expected, check_exact=True)


def test_a_window_closes_after_the_allowance_for_lateness():
    assert [len(run(STAY[:n]).outputs) for n in (36, 37)] == [0, 1]
    assert STAY[36]["time"] == T0 + 360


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


@pytest.mark.parametrize("cause", ["patient", "discharge", "gap", "silence"])
def test_a_new_stay_inherits_nothing_and_shares_no_window(cause):
    first = [line | {"patient": "A"} for line in STAY[:165]]  # ends in mid-window
    later = 7200 if cause == "gap" else 0
    second = [
        {name: value for name, value in line.items() if name != "co"}
        | {"time": line["time"] + later, "patient": "B" if cause == "patient" else "A"}
        for line in STAY[165:]
    ]
    between = {"discharge": [END], "silence": [Silence("OR-3", True)]}.get(cause, [])
    ward = run([*first, *between, *second[:50], *first[-5:], *second[50:], END])
    assert stays(ward) == [6, 7]
    assert {record["status"] for record in records(ward)[6:]} == {"uncalibrated"}
    assert [json.loads(o.detail)["inputs"]["hr"][2] for o in ward.outputs[5:7]] == [15, 15]
    assert not ward.beds
    assert not ward.predictor.stay_states()


def test_a_late_discharge_does_not_end_the_next_patients_stay():
    ward = run([*(line | {"patient": "B"} for line in STAY), Discharge("OR-3", "A")])
    assert list(ward.beds) == ["OR-3"]


def test_the_last_patients_bolus_on_the_screen_is_not_the_new_ones():
    held = [{k: v for k, v in line.items() if k != "co"} | {"Intellivue/CO": 5.0} for line in STAY]
    ward = run([line | {"patient": "AB"[n >= 180]} for n, line in enumerate(held)])
    assert [r["observed_mean"] for r in records(ward)] == [5.0] + [None] * 10


def test_a_bolus_sent_after_its_window_closed_counts_once():
    feed = events({k: v for k, v in line.items() if k != "co"} for line in STAY)
    (bolus,) = events([{"bed": "OR-3", "time": T0 + 290, "co": 6.0}])[0].samples
    for event in feed[45:]:
        event.samples.append(bolus)
    assert [r["observed_mean"] for r in records(run(feed))] == [None, 6.0] + [None] * 9


def test_an_entered_bolus_belongs_to_its_stay_and_can_be_corrected():
    entered = [
        Bolus("OR-3", "OR-3#1", 19.0),
        Bolus("OR-3", "OR-3#1", 9.0),
        Bolus("OR-3", "OR-3#0", 2.0),
    ]
    record = records(run([*STAY[:45], *entered, *STAY[45:]]))[1]
    assert (record["observed_mean"], record["observed_sd"]) == (9.0, None)


def test_a_monitor_without_a_patient_starts_no_stay():
    assert not run({"bed": "OR-3", "time": T0 + t, "hr": 0, "sbp": -999} for t in range(9)).beds


def test_two_senders_do_not_share_a_bed():
    ward = run([])
    assert [ward.bed_name("1", sender) for sender in ("A", "B", "A", "")] == ["1", "1@B", "1", "1"]


def test_a_flood_within_one_window_is_bounded(monkeypatch):
    monkeypatch.setattr("streamdido.live.limits.SAMPLES_PER_BED", 100)
    (one,) = events([STAY[0]])
    assert run(Observed("OR-3", one.samples) for _ in range(100)).dropped["overflow"] == 400


@pytest.mark.parametrize("place", [1, 100, 200])
def test_a_checkpoint_holds_everything(place):
    first = run(STAY[:place])
    second = Ward(PIPELINE, msgspec.msgpack.decode(first.checkpoint(), type=WardState))
    for event in events([*STAY[place:], END]):
        second.apply(event)
    assert records(first) + records(second) == UNDISTURBED


def sent(items, **fields):
    return [msgspec.structs.replace(event, **fields) for event in events(items)]


def test_data_that_is_all_late_does_not_keep_a_bed_current():
    ward = run([*sent(STAY, arrived=1.0), *sent(STAY[100:], arrived=2.0)])
    assert ward.beds["OR-3"].heard == 1


@pytest.mark.parametrize("opener", [{"time": T0 + 2000, "hr": -999}, {"time": 5, "hr": 70}])
def test_a_new_file_after_a_pause_is_a_new_stay_whatever_its_first_record(opener):
    first = sent([{"bed": "OR-3", **opener}], opens_file=True)
    assert stays(run([*STAY[:120], *first, *STAY[210:], END])) == [4, 5]


@pytest.mark.parametrize(("resumed", "expected"), [(120, [12]), (210, [4, 5])])
def test_a_lost_id_ends_a_stay_only_after_a_pause(resumed, expected):
    known, unknown = sent(STAY[:120], sender="M", patient="A"), sent(STAY[resumed:], sender="M")
    assert stays(run([*known, *unknown, END])) == expected


def test_merged_devices_may_each_have_their_own_id_for_the_patient():
    def device(name, ids):
        return [
            msgspec.structs.replace(event, device=name, patient=ids[n >= 180])
            for n, event in enumerate(events(STAY))
        ]

    pairs = zip(device("CO monitor", "11"), device("monitor", "AB"), strict=True)
    assert stays(run([*(event for pair in pairs for event in pair), END])) == [7, 6]


def test_who_a_discharge_is_about():
    beds = sent(STAY[:9], sender="A") + sent(STAY[:9], bed="OR-3@B", location="OR-3", patient="P")

    def left(**fields):
        return list(run([*beds, Discharge(**fields)]).beds)

    assert left(bed="OR-3", sender="A") == ["OR-3@B"]
    assert left(bed="OR-3", sender="B") == ["OR-3"]
    assert left(bed="Theatre 3", patient="P", sender="HIS", time=0, anywhere=True) == ["OR-3"]
    assert left(bed="OR-3", sender="A", time=T0 - 60) == ["OR-3", "OR-3@B"]  # an old one, resent


NO_CO = [{name: value for name, value in line.items() if name != "co"} for line in STAY]


def test_a_bolus_from_between_two_stays_calibrates_neither():
    (bolus,) = events([{"bed": "OR-3", "time": STAY[179]["time"] + 30, "co": 9.0}])[0].samples
    second = sent(NO_CO[200:], patient="B")
    for event in second:
        event.samples.append(bolus)
    ward = run([*sent(NO_CO[:180], patient="A"), *second, END])
    assert {record["observed_mean"] for record in records(ward)} == {None}


def test_a_bolus_sent_after_its_discharge_starts_no_stay():
    last = STAY[179]["time"]
    bolus = {"bed": "OR-3", "time": last + 30, "co": 9.0}
    ward = run([*NO_CO[:180], Discharge("OR-3", time=last + 60), bolus, *NO_CO[200:], END])
    assert {record["observed_mean"] for record in records(ward)} == {None}


def test_a_bolus_from_a_stays_last_seconds_is_not_the_next_ones():
    shown = [line | {"co": 9.0} for line in NO_CO]
    ward = run([*NO_CO[:177], *shown[177:180], END, *shown[240:], END])
    assert [r["observed_mean"] for r in records(ward)[5:]] == [9.0] + [None] * 4


def test_a_new_id_ends_the_stay_before_the_patient_is_connected():
    blank = {"bed": "OR-3", "patient": "B", "time": STAY[100]["time"], "hr": -999}
    assert not run([*sent(STAY[:100], patient="A"), blank]).beds


def test_a_clock_that_was_wrong_does_not_stall_a_named_patient():
    wrong = [line | {"time": line["time"] + 86400} for line in STAY[100:105]]
    ward = run([*sent([*STAY[:100], *wrong, *STAY[105:]], patient="A"), END])
    assert records(ward)[-1]["start"] == UNDISTURBED[-1]["start"]


def test_a_time_minutes_ahead_does_not_reach_into_the_next_stay():
    ahead = STAY[100] | {"time": STAY[100]["time"] + 1500}
    ward = run([*STAY[:100], ahead, *STAY[100:120], END, *STAY[120:], END])
    assert stays(ward) == [4, 8]
    assert (ward.dropped["wild_time"], ward.dropped["late"]) == (5, 0)


def test_samples_too_far_apart_are_counted_as_such():
    ward = run(NO_CO[::30])
    assert {record["status"] for record in records(ward)} == {"no_signal"}
    assert ward.dropped["too_sparse"] == 4 * len(ward.outputs)
    assert ward.beds["OR-3"].sparse_windows == len(ward.outputs)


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


def test_a_co_from_within_a_long_gap_calibrates_nobody():
    second = events(line | {"time": line["time"] + 7200} for line in NO_CO)
    second[0].samples += events([{"bed": "OR-3", "time": T0 + 6600, "co": 9.0}])[0].samples
    assert {record["observed_mean"] for record in records(run([*NO_CO, *second, END]))} == {None}
