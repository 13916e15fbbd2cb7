"""Late, repeated, corrected and withdrawn COs."""

import pytest

from streamdido.live.ward.outputs import describe
from streamdido.stays.events import Bolus, Withdrawal
from tests.live.running import T0, lines
from tests.stays.wards import (
    END,
    NO_CO,
    STAY,
    column,
    events,
    hl7,
    later,
    log_windows,
    measurements,
    records,
    restarted,
    run,
    without_co,
)


def test_an_entered_bolus_belongs_to_its_stay_and_can_be_corrected():
    entered = [
        Bolus("OR-3", "OR-3#1", 19.0),
        Bolus("OR-3", "OR-3#1", 9.0),
        Bolus("OR-3", "OR-3#0", 2.0),
    ]
    record = records(run([*STAY[:45], *entered, *STAY[45:]]))[1]
    assert (record["observed_mean"], record["observed_sd"]) == (9.0, None)


LONG = without_co(lines(hours=3.5, every=30))  # a line a minute


def co(minute, value, **fields):
    return {"bed": "OR-3", "time": T0 + 60 * minute + 1, "co": value} | fields


def feed(*inserted, until=90, rows=LONG):
    """Vital signs as HL7, with each (minute, item) sent at that minute."""
    timed = [((row["time"] - T0) / 60, row) for row in rows[:until]]
    ordered = sorted([*timed, *inserted], key=lambda pair: pair[0])
    return [hl7(item) if isinstance(item, dict) else item for _, item in ordered]


def on_time(*results):
    return [(minute, co(minute, value)) for minute, value in results]


def means(ward, after, bed="OR-3"):
    found = [r["mean"] for r in records(ward) if r["start"] >= T0 + 60 * after and r["bed"] == bed]
    assert any(found)
    return [mean and round(mean, 8) for mean in found]


def listed(ward):
    rows = sorted(map(describe, measurements(ward)), key=lambda row: (row["time"], -row["co"]))
    return [(round(row["co"], 9), row["state"]) for row in rows if row["state"] != "held_back"]


def withdraw(ward, value):
    (wanted,) = [one.id for one in measurements(ward) if one.co == value]
    return run([Withdrawal("OR-3", wanted)], ward)


def log_cos(tmp_path, messages):
    windows = log_windows(tmp_path, messages).dropna(subset="co_mean")
    return list(zip((windows["start"] - T0) / 60, windows["co_mean"], strict=True))


GOOD = on_time((2, 5.0), (41, 5.6))
NEVER_GOT_IT = run(feed(*GOOD))


@pytest.mark.parametrize("withdrawn_at", [22, 30, 60])
@pytest.mark.parametrize("how", ["entered", "sent", "held on the screen"])
def test_after_a_withdrawal_it_is_as_if_the_value_had_never_come(how, withdrawn_at):
    wrong = {
        "entered": [(21, Bolus("OR-3", "OR-3#1", 15.0))],
        "sent": on_time((21, 15.0)),
        "held on the screen": on_time(*((21 + n / 2, 15.0) for n in range(38))),
    }[how]
    messages = feed(*GOOD, *wrong)
    at = messages.index(hl7(LONG[withdrawn_at]))
    ward = run(messages[:at])
    for one in [one for one in measurements(ward) if one.co == 15]:
        run([Withdrawal("OR-3", one.id)], ward)
    ward = run(messages[at:], restarted(ward))
    assert means(ward, withdrawn_at) == means(NEVER_GOT_IT, withdrawn_at)
    assert {state for value, state in listed(ward) if value == 15} == {"withdrawn"}


def test_other_beds_no_longer_learn_from_a_withdrawn_value():
    other = later(lines("OR-4", seed=2, hours=1), 5400)
    spoiled = run(feed(*GOOD, *on_time((61, 6.5))))
    unmended, mended = restarted(spoiled), withdraw(restarted(spoiled), 6.5)
    expected = means(run(other, restarted(NEVER_GOT_IT)), 100, "OR-4")
    assert means(run(other, mended), 100, "OR-4") == expected
    assert means(run(other, unmended), 100, "OR-4") != expected


def test_a_withdrawal_gives_a_window_its_continuous_co_back():
    entered = run([*STAY[:100], Bolus("OR-3", "OR-3#1", 15.0), *STAY[100:200]])
    assert listed(entered) == [(15.0, "active")]  # a stream's samples are no measurements
    ward = run(STAY[200:], withdraw(entered, 15.0))
    assert means(ward, 35) == means(run(STAY), 35)


def test_a_value_that_was_shown_a_few_times_goes_with_one_withdrawal():
    ward = run(feed(*on_time((2, 5.0), (24, 15.0), (24.3, 15.0), (24.6, 15.0)), until=30))
    run([Withdrawal("OR-3", measurements(ward)[-1].id)], ward)
    assert ward.calibrations["OR-3#1"].memory.last_co == 5.0


def test_a_withdrawal_names_the_windows_that_rested_on_it():
    ward = withdraw(run(feed(*on_time((2, 5.0), (21, 15.0)), until=43)), 15.0)
    rested = ward.measurements[-1]["rested_on"]
    assert [r["start"] for r in records(ward) if r["last_co"] == 15] == [
        *range(int(rested["first_start"]), int(rested["last_start"]) + 1, 300)
    ]


def test_a_measurement_keeps_its_id_when_its_window_closes():
    messages = feed(*on_time((2, 5.0), (3, 5.2)), until=10)
    ward = run(messages[:6])
    (series,) = measurements(ward)
    assert {row["id"] for row in run(messages[6:], ward).measurements} == {series.id}
    assert (series.window, ward.measurements[-1]["window"]) == (None, T0)


@pytest.mark.parametrize("sent_at", [22, 35, 60])
@pytest.mark.parametrize(("status", "value"), [("C", 5.1), ("W", 15.0), ("D", 15.0), ("D", '""')])
def test_hl7_corrects_and_withdraws(tmp_path, status, value, sent_at):
    amendment = hl7(co(21, value), status=status)
    resent = [(sent_at + 1, hl7(co(21, 15.0))), (sent_at + 2, amendment)]
    messages = feed(*GOOD, *on_time((21, 15.0)), (sent_at, amendment), *resent)
    right = feed(*GOOD, *on_time((21, 5.1))) if status == "C" else feed(*GOOD)
    ward = run(messages)
    assert means(ward, sent_at) == means(run(right), sent_at)
    expected = [(15.0, "replaced"), (5.1, "active")] if status == "C" else [(15.0, "withdrawn")]
    assert [one for one in listed(ward) if one[0] not in (5.0, 5.6)] == expected
    assert log_cos(tmp_path, messages) == log_cos(tmp_path, right)


def test_a_result_can_be_deleted_and_sent_anew(tmp_path):
    deleted = hl7(co(21, 15.0), status="D")
    messages = feed(*on_time((21, 15.0)), (30, deleted), (31, co(21, 5.1)), (32, deleted))
    assert listed(run(messages)) == [(15.0, "withdrawn"), (5.1, "active")]
    assert log_cos(tmp_path, messages) == [(20, 5.1)]


def test_a_result_that_was_out_of_range_can_be_corrected():
    messages = feed(*on_time((21, 51.0)), (40, hl7(co(21, 5.1), status="C")))
    assert listed(run(messages)) == [(5.1, "active")]


def test_a_vital_sign_can_be_corrected_while_its_window_is_open():
    row = {"bed": "OR-3", "time": T0 + 1, "hr": 170}
    ward = run([*feed((0, row), (1, hl7(row | {"hr": 70}, status="C")), until=5), END])
    assert ward.outputs == run([*feed((0, row | {"hr": 70}), until=5), END]).outputs


@pytest.mark.parametrize("delay", [8, 45, 119])
def test_a_late_co_counts_once_at_the_time_it_was_measured(tmp_path, delay):
    late = [(21 + delay + again, co(21, 6.0)) for again in (0, 0, 10, 20)]
    messages, timely = feed(*GOOD, *late, until=180), feed(*GOOD, *on_time((21, 6.0)), until=180)
    ward = run(messages)
    assert means(ward, 21 + delay) == means(run(timely), 21 + delay)
    assert sorted(listed(ward)) == [(5.0, "active"), (5.6, "active"), (6.0, "active")]
    assert log_cos(tmp_path, messages) == log_cos(tmp_path, timely)


def test_a_late_co_may_ride_in_a_timely_message():
    messages = events(NO_CO)
    for event in messages[45:]:
        event.samples += events([co(4, 6.0)])[0].samples
    ward = run(messages)
    assert listed(ward) == [(6.0, "active")]
    assert column(ward, "co_age") == [None, *range(300, 3300, 300)]


def test_a_late_series_is_averaged_as_a_timely_one_is():
    series = [(21, 5.0), (22, 5.5), (23, 6.3)]
    ward = run(feed(*((40, co(*result)) for result in series)))
    assert means(ward, 40) == means(run(feed(*on_time(*series))), 40)


def test_a_co_over_two_hours_late_or_out_of_range_is_dropped():
    ward = run(feed((145, co(21, 6.0)), (146, co(100, 60.0)), until=155))
    assert (listed(ward), ward.dropped["late"], ward.dropped["out_of_range"]) == ([], 1, 1)
    assert {one.verdict for one in measurements(ward)} == {"late", "out_of_range"}


def test_resent_old_messages_hold_no_late_co():
    held = [row | {"co": 5.0 + n // 100} for n, row in enumerate(NO_CO)]
    for rows in (STAY, held):
        assert run([*rows, *rows[::7]]).measurements == run(rows).measurements


@pytest.mark.parametrize("every", [10, 15])
def test_a_co_that_a_gateway_repeats_under_new_times_counts_once(tmp_path, every):
    messages = feed(
        *on_time(*((minute, 5.0 if minute < 60 else 6.0) for minute in range(2, 90, every)))
    )
    assert listed(run(messages)) == [(5.0, "active"), (6.0, "active")]
    assert log_cos(tmp_path, messages) == [(0, 5.0), (60, 6.0)]


@pytest.mark.parametrize("every", [25, 30])
def test_a_slower_gateway_is_known_by_its_timer(tmp_path, every):
    messages = feed(*on_time(*((2 + every * n, 5.0) for n in range(4))), until=100)
    assert listed(run(messages)) == [(5.0, "active")] * 2
    assert len(log_cos(tmp_path, messages)) == 2
    by_hand = feed(*on_time((2, 5.0), (2 + every, 5.0), (9 + 2 * every, 5.0)))
    assert listed(run(by_hand)) == [(5.0, "active")] * 3


def test_an_equal_co_that_carries_its_own_time_is_new(tmp_path):
    messages = feed((5, co(2, 5.0)), (15, co(12, 5.0)), until=25)
    assert listed(run(messages)) == [(5.0, "active")] * 2
    assert log_cos(tmp_path, messages) == [(0, 5.0), (10, 5.0)]


def test_a_correction_may_come_before_what_it_corrects(tmp_path):
    messages = feed((2, hl7(co(2, 5.1), status="C")), (3, co(2, 15.0)), until=10)
    assert listed(run(messages)) == [(15.0, "replaced"), (5.1, "active")]
    assert log_cos(tmp_path, messages) == [(0, 5.1)]


@pytest.mark.parametrize("status", "RC")
def test_a_corrected_co_that_is_then_repeated_counts_once(status):
    repeats = [(minute, hl7(co(minute, 5.1), status=status)) for minute in (12, 22)]
    corrected = (8, hl7(co(2, 5.1), status="C"))
    ward = run(feed(*on_time((2, 15.0)), corrected, *repeats, until=30))
    assert listed(ward) == [(15.0, "replaced"), (5.1, "active")]


def test_the_same_value_an_hour_later_is_a_new_measurement():
    assert listed(run(feed(*on_time((2, 5.0), (62, 5.0))))) == [(5.0, "active")] * 2


def test_where_the_model_cannot_be_mended_the_calibration_goes():
    ward = run(feed(*GOOD, until=50))
    ward.calibrations["OR-3#1"].memory.log.clear()  # as after an upgrade
    run(feed(until=60)[50:], withdraw(ward, 5.6))
    assert (records(ward)[-1]["status"], records(ward)[-1]["last_co"]) == ("uncalibrated", None)
