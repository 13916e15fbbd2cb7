"""The rules for where a stay starts and ends. Each only answers a question; `census` acts."""

from __future__ import annotations

import math
from collections.abc import Sequence

from streamdido.stays.events import Admission, Discharge, FeedEvent, Observed, Timing
from streamdido.stays.patients import Patient, Standing
from streamdido.stays.stay import Cause, History, Span, Stay
from streamdido.times import HOUR
from streamdido.windows.samples import is_co, middle_of

# Vital Recorder ends a case after five minutes without a patient, so a shorter gap is a new hour.
SAME_STAY_SECONDS = 120.0
# An hourly chart may stay empty for a shift.
_READINGS_MISSED = 8
LONGEST_PAUSE = 12 * HOUR


def named_in(event: FeedEvent) -> Patient:
    return Patient(event.patient, event.authority)


def time_of(message: Observed) -> float:
    return middle_of(message.samples)[1] if message.samples else message.withdrawn[0][1]


def is_sign_of_life(message: Observed, no_value: Sequence[float]) -> bool:
    """A monitor with no patient on it sends only markers for "no value"."""
    return any(value not in no_value for _, _, value in message.samples)


def is_only_co(message: Observed) -> bool:
    return all(is_co(label) for label, _, _ in message.samples)


def is_afterword(stay: Stay, message: Observed, *, is_alive: bool) -> bool:
    """A late CO or a withdrawal speaks of the past: it says nothing of who is in the bed now."""
    has_no_vitals = not is_alive or is_only_co(message)
    return has_no_vitals and (not message.samples or time_of(message) <= stay.now)


def standing(stay: Stay | None, history: History, message: Observed) -> Standing:
    """A new id is the next patient. A message without one is about whoever is in the bed."""
    named = named_in(message)
    if message.device:
        left = history.devices.left_with_discharge(message.device)
        if left and named.id and is_only_co(message):  # so the vital signs are another device's
            return "last" if named.is_same(left) else "same"
        former = (span.patient for span in history.spans)
        return history.devices.standing(message.device, named, former)
    return "next" if stay and named.id and not named.is_same(stay.patient) else "same"


def runs_on_from_last_stay(stay: Stay, message: Observed, since: float) -> bool:
    """No device is moved to the next patient without a pause. That tells on one with no id.

    It is believed only if the stay's vital signs and its lack of an id are its own too.
    """
    if not message.device or message.patient or since >= stay.co_not_before:
        return False
    return bool(stay.patient.id) or is_only_co(message)


def is_resend(stay: Stay | None, spans: Sequence[Span], message: Observed, moment: float) -> bool:
    """Data from within a stay that has ended starts no new one."""
    if not spans:
        return False
    named = Patient() if message.device else named_in(message)
    names_another = bool(stay and named.id and not named.is_same(stay.patient))
    if stay and moment >= stay.first and not names_another:
        return False
    for span in spans:
        until = span.last
        if stay and names_another:
            if stay.clock.now is not None:  # else its start may be a wild time
                until = max(until, stay.first)
        elif is_only_co(message):
            until = max(until, span.discharged)
        if span.first <= moment <= until and (not named.id or named.is_same(span.patient)):
            return True
    return False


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


def short_break(stay: Stay, message: Observed, moment: float, pause: float) -> Cause | None:
    """A break of minutes is enough if the monitor was cleared in it, or began a new file.

    So is the wait for vital signs after a CO that came to an empty bed and may be anybody's.
    """
    if stay.is_stray_co and moment > stay.first + SAME_STAY_SECONDS and not is_only_co(message):
        return "stray_co"
    if has_lost_id(stay, message, moment):
        return "lost_id"
    if stay.in_new_file and moment > stay.reached + SAME_STAY_SECONDS + pause:
        return "new_file"
    return None


def is_discharged(stay: Stay, ids: Sequence[Patient], event: Discharge) -> bool:
    """A late or resent discharge must not end the next patient's stay."""
    named, is_this_bed = named_in(event), event.bed in (stay.bed, stay.location)
    if event.anywhere and named.is_among(ids):
        return True  # whenever it is dated: that system's clock may differ from the monitor's
    if named.id and stay.patient.id:
        is_this_bed = named.is_among(ids) and (is_this_bed or not event.bed)
    return is_this_bed and not _is_before(event, stay)


def is_displaced(stay: Stay, ids: Sequence[Patient], event: Admission) -> bool:
    """Whoever is in the bed has left, unless they are known to be the one admitted."""
    is_this_bed = event.bed in (stay.bed, stay.location)
    return is_this_bed and not named_in(event).is_among(ids) and not _is_before(event, stay)


def end_of(stay: Stay, timing: Timing, discharged: float | None) -> float:
    """The time of a stay's last sample. Nothing will bear out its last message, so it counts."""
    reached = stay.reached
    if discharged is not None and discharged >= stay.now:
        reached = min(reached, discharged)
    return stay.held.end_of_run(reached, timing.lateness + stay.pace.pause)


def starts_after(spans: Sequence[Span], message: Observed) -> tuple[float, float]:
    """From when a new stay's samples, and its COs, cannot be the previous patient's."""
    if not spans:
        return -math.inf, -math.inf
    moment = time_of(message)
    vitals = (time for label, time, _ in message.samples if not is_co(label))
    return min(math.nextafter(spans[-1].last, math.inf), moment), min(vitals, default=moment)


def _is_before(event: Discharge | Admission, stay: Stay) -> bool:
    return event.time is not None and event.time < stay.first
