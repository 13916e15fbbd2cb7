"""The rules for where a stay starts and ends. Each only answers a question; `tracker` acts."""

from __future__ import annotations

import math
from collections.abc import Sequence

from streamdido.stays.events import Admission, Discharge, Observed, Timing
from streamdido.stays.patients import Patient, Standing, is_same_place
from streamdido.stays.stay import SAME_STAY_SECONDS, BedHistory, Cause, EndedStay, Stay
from streamdido.times import HOUR
from streamdido.windows.samples import is_co, middle_of

# An hourly chart may stay empty for a shift.
_READINGS_MISSED = 8
LONGEST_PAUSE = 12 * HOUR


def named_in(event: Observed | Discharge | Admission) -> Patient:
    return Patient(event.patient, event.authority)


def time_of(message: Observed) -> float:
    return middle_of(message.samples)[1] if message.samples else message.withdrawn[0][1]


def is_sign_of_life(message: Observed, no_value: Sequence[float]) -> bool:
    """A monitor with no patient on it sends only markers for "no value", and perhaps an old CO."""
    return any(value not in no_value and not is_co(label) for label, _, value in message.samples)


def is_only_co(message: Observed) -> bool:
    return all(is_co(label) for label, _, _ in message.samples)


def standing(stay: Stay | None, history: BedHistory, message: Observed) -> Standing:
    """A new id is the next patient. A message without one is about whoever is in the bed."""
    named = named_in(message)
    if message.device:
        if stay and has_changed_label(stay, history, message):
            return "next"
        former = (ended.patient for ended in history.ended)
        return history.devices.standing(message.device, named, former)
    return "next" if stay and named.id and not named.is_same(stay.patient) else "same"


def has_changed_label(stay: Stay, history: BedHistory, message: Observed) -> bool:
    """After a break, one of the bed's devices has lost its id, or brings the stay's first."""
    if time_of(message) <= stay.reached + SAME_STAY_SECONDS + stay.pace.pause:
        return False
    device = history.devices.known.get(message.device)
    if device:
        return not message.patient and not device.is_behind
    return bool(message.patient) and not stay.patient.id


def is_resend(stay: Stay | None, ended: Sequence[EndedStay], message: Observed) -> bool:
    """Data from within a stay that has ended starts no new one."""
    if not ended:
        return False
    named, moment = Patient() if message.device else named_in(message), time_of(message)
    names_another = bool(stay and named.id and not named.is_same(stay.patient))
    if stay and moment >= stay.first and not names_another:
        return False
    # Until its clock is borne out, the start of the stay in progress may be a wild time.
    until = stay.first if stay and names_another and stay.clock.now is not None else -math.inf
    return any(
        one.first <= moment <= max(one.last, until) and (not named.id or named.is_same(one.patient))
        for one in ended
    )


def longest_gap(timing: Timing, pause: float) -> float:
    """A gap is measured against the bed's own pace."""
    return timing.stay_gap + min(_READINGS_MISSED * pause, LONGEST_PAUSE)


def jump(
    stay: Stay, message: Observed, moment: float, timing: Timing, pause: float
) -> Cause | None:
    """A time that cannot be this stay's. It is wild, unless the next message bears it out."""
    gap = longest_gap(timing, pause)
    if moment > stay.reached + gap:
        return "gap"
    if not pause and has_lost_id(stay, message, moment):  # a chart's next message is too far off
        return "lost_id"
    return "clock_set_back" if moment < stay.first - gap else None


def has_lost_id(stay: Stay, message: Observed, moment: float) -> bool:
    """A monitor that pauses, and then sends no id, has been cleared for the next patient."""
    is_unnamed = bool(message.sender and stay.patient.id and not message.patient)
    return is_unnamed and moment > stay.reached + SAME_STAY_SECONDS


def bears_out(earlier: Observed, later: Observed) -> bool:
    return 0 < abs(time_of(later) - time_of(earlier)) <= LONGEST_PAUSE


def follows_break(stay: Stay, message: Observed, moment: float) -> bool:
    """Whether the vital signs stopped for long enough to put somebody else on the monitor."""
    if moment <= stay.reached + SAME_STAY_SECONDS:
        return False
    began = first_vitals(message)
    return began > stay.held.end_of_run(stay.reached, SAME_STAY_SECONDS) + SAME_STAY_SECONDS


def short_break(stay: Stay, message: Observed, moment: float, pause: float) -> Cause | None:
    """A break of minutes is enough if the monitor was cleared in it, or began a new file.

    So it is if ADT has said that the patient is leaving.
    """
    if has_lost_id(stay, message, moment):
        return "lost_id"
    if stay.in_new_file and moment > stay.reached + SAME_STAY_SECONDS + pause:
        return "new_file"
    return "left" if stay.is_disputed and follows_break(stay, message, moment) else None


def has_left(stay: Stay | EndedStay, ids: Sequence[Patient], event: Discharge | Admission) -> bool:
    """Whether ADT says so. A late or resent message must not end the next patient's stay."""
    named = named_in(event)
    is_this_bed = event.bed == stay.bed or is_same_place(event.bed, stay.location)
    if isinstance(event, Admission):  # whoever was there has left, unless it is the same patient
        return is_this_bed and is_current(event, stay) and not named.is_among(ids)
    if event.anywhere and named.is_among(ids):
        return True  # whenever it is dated: that system's clock may differ from the monitor's
    if named.id and stay.patient.id:
        is_this_bed = named.is_among(ids) and (is_this_bed or not event.bed)
    return is_this_bed and is_current(event, stay)


def has_measured_since_leaving(stay: Stay, event: Discharge | Admission) -> bool:
    """ADT dates the change before a break, after which somebody has had a CO in this stay."""
    is_before = event.time is not None and event.time <= stay.broke_at
    return is_before and stay.episode.has_co_since(stay.broke_at)


def is_current(event: Discharge | Admission, stay: Stay | EndedStay) -> bool:
    return event.time is None or event.time >= stay.first


def end_of(stay: Stay, timing: Timing, discharged: float | None) -> float:
    """The time of a stay's last sample. Nothing will bear out its last message, so it counts."""
    reached = stay.reached
    if discharged is not None and discharged >= stay.now:
        reached = min(reached, discharged)
    return stay.held.end_of_run(reached, timing.lateness + stay.pace.pause)


def first_vitals(message: Observed) -> float:
    return min(time for label, time, _ in message.samples if not is_co(label))


def starts_after(history: BedHistory, message: Observed, timing: Timing) -> tuple[float, float]:
    """From when a new stay's samples, and its COs, cannot be the previous patient's."""
    if not (ended := history.ended):  # but a CO that came to the empty bed may be an old one
        allowed = SAME_STAY_SECONDS if history.early else timing.stay_gap
        return -math.inf, first_vitals(message) - allowed
    return min(math.nextafter(ended[-1].last, math.inf), time_of(message)), first_vitals(message)
