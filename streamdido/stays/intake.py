"""Whose log a CO goes into, and what is clear about it on arrival."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from streamdido.signals.catalogue import RESPONSE
from streamdido.stays import rules
from streamdido.stays.co_log import (
    IN_A_ROW_SECONDS,
    OWN_TIME_SECONDS,
    Edit,
    Verdict,
    results_of,
)
from streamdido.stays.episode import Episode
from streamdido.stays.events import Observed, Timing
from streamdido.stays.identity import RESUME_SECONDS, Registry, stay_of
from streamdido.stays.measurements import LATE_CO_SECONDS
from streamdido.stays.patients import Patient, is_same_place
from streamdido.stays.stay import BedHistory, Screen, Setup, Stay
from streamdido.windows.samples import Sample, is_co, track_of

_PAUSE_SECONDS = 90.0
_VALUES_ON_A_SCREEN = 10


class Addressee(NamedTuple):
    episode: Episode
    came_by_id: bool = False
    verdict: Verdict | None = None  # on all that the message holds
    sender: str = ""  # if that is not the bed's own


def bed_of(message: Observed, stays: Mapping[str, Stay]) -> str:
    """A CO that names its patient is about the bed at its location, whoever has sent it."""
    if message.bed in stays or not message.patient:
        return message.bed
    if (location := message.location or message.bed) in stays:
        return location
    return next((bed for bed in stays if is_same_place(bed, location)), location)


def addressee_of(
    message: Observed,
    bed: str,
    history: BedHistory,
    stays: Mapping[str, Stay],
    registry: Registry,
    timing: Timing,
) -> Addressee | None:
    """Of a message without vital signs, if anybody yet. `history` is of the bed that it names."""
    stay, named, time = stays.get(bed), rules.named_in(message), rules.time_of(message)
    ids, location = registry.ids_of(named), message.location or message.bed
    former = [one for one in history.ended if one.patient.is_among(ids)]
    is_here = stay is not None and (not named.id or _is_about(stay, message, history, registry))
    if stay and is_here and time >= stay.co_from:
        is_after = time > stay.reached + rules.longest_gap(timing, stay.pace.likely_pause)
        return None if is_after and not named.id else Addressee(stay.episode, bool(named.id))
    for ended in reversed(former if named.id else history.ended):
        if ended.first <= time <= ended.last and ended.episode in registry.episodes:
            return Addressee(registry.episodes[ended.episode])

    known = registry.episodes_of(named) if named.id else []
    reachable = [
        one
        for one in known
        if one.trust == "believed" or (one.trust == "unvouched" and len(known) == 1)
        if timing.trusts_ids
        or (named.authority and one.patient.authority)
        or former
        or is_same_place(one.location, location)
        if one.stays[0][1] - OWN_TIME_SECONDS <= time
        if stay_of(one, stays) or time <= one.last + RESUME_SECONDS
    ]
    if reachable:
        latest = max(reachable, key=lambda one: (bool(stay_of(one, stays)), one.last))
        # A device that has not been moved on names the last patient while it measures the next.
        assigned = registry.assigned_to(location)
        is_taken = (stay and not stay.filed_as.is_among(ids)) or (
            assigned and not assigned.patient.is_among(ids)
        )
        is_stale = former and is_taken and (message.device or message.sender in history.senders)
        return Addressee(latest, came_by_id=True, verdict="other_patient" if is_stale else None)
    if stay is None:
        return None
    return Addressee(stay.episode, verdict="previous_patient" if is_here else "other_patient")


def _is_about(stay: Stay, message: Observed, history: BedHistory, registry: Registry) -> bool:
    """Whether the patient whom it names is the one in the bed."""
    named, assigned = rules.named_in(message), registry.assigned_to(stay.location)
    ids, is_own_sender = registry.ids_of(named), message.bed == stay.bed
    is_monitor = is_own_sender and (not message.device or message.device in history.devices.known)
    if any(one.is_among(ids) for one in ids_in(stay, history)):
        # Whatever its label is worth, the bed's monitor measures whoever lies there.
        trust = stay.episode.trust
        return is_monitor or trust == "believed" or (is_own_sender and trust == "unvouched")
    if stay.filed_as.id:
        return False
    if assigned:
        return assigned.patient.is_among(ids)
    left = (one for one in history.ended if one.is_disputed)
    has_left = any(named.is_among((one.patient, one.co_id)) for one in left)
    is_elsewhere = any(one.bed != stay.bed for one in registry.episodes_of(named))
    return is_own_sender and not stay.patient.id and not has_left and not is_elsewhere


def left_behind(to: Addressee, message: Observed, history: BedHistory) -> Addressee:
    """The monitor of a bed that the patient has left may go on showing their old CO."""
    shown = {value for screen in history.screens.values() for value in screen.values}
    is_repeat = all(value in shown for _, _, value in message.samples)
    verdict = to.verdict or ("repeated_bolus" if is_repeat else None)
    return to._replace(sender=f"{message.sender} {message.bed}", verdict=verdict)


def ids_in(stay: Stay, history: BedHistory) -> list[Patient]:
    return [stay.patient, *history.devices.current_ids()]


def take_cos(
    message: Observed,
    cos: Sequence[Sample],
    to: Addressee,
    stay: Stay | None,
    history: BedHistory,
    setup: Setup,
    sent: float,
) -> bool:
    """Log a message's COs and its edits of them. False if no measurement can have changed.

    `stay` is the one that it came for, if any, and `sent` the patient's time when it left.
    """
    log, edits = to.episode.log, len(to.episode.log.edits)
    is_news = False
    for label, time, value in message.withdrawn if to.verdict != "other_patient" else ():
        if is_co(label):
            log.withdraw(label, time, value)
    for (label, time), values in _by_track_and_time(cos, setup).items():
        # A gateway that repeats a corrected result under new times repeats its status too.
        is_corrected = (label, time) in [sample[:2] for sample in message.corrected]
        verdict, replaces = to.verdict, is_corrected and bool(log.results_at(label, time))
        is_late = setup.is_live and time < sent - LATE_CO_SECONDS
        if verdict is None and stay and _is_previous_patients(stay, history, message, label, time):
            verdict = "previous_patient"
        elif verdict is None and is_late and not log.results_at(label, time):
            verdict = "late"
        shown = results_of(label, time, values, to.episode.stay_at(time))
        for result in shown:
            result.verdict, result.came_by_id = verdict, to.came_by_id
            result.sender = to.sender or message.device
            result.has_own_time = time < sent - OWN_TIME_SECONDS
        new = log.add(shown)
        is_news |= bool(new) and not log.is_routine(new[0])
        if is_corrected and to.verdict != "other_patient" and (new or replaces):
            log.edit(Edit(label, time, tuple(values), "corrected"))
    return is_news or len(log.edits) > edits


def note_screens(
    history: BedHistory, samples: Sequence[Sample], setup: Setup, sender: str = ""
) -> None:
    """A CO may be on the screen for the next patient, whether or not it could be used."""
    signal, screens = setup.windows.signals[RESPONSE], history.screens
    for label, time, value in samples:
        if is_co(label) and signal.low <= value <= signal.high:
            screen = screens.get(track := track_of(label) + sender)
            if screen is None:
                if len(screens) >= setup.max_tracks:
                    del screens[next(iter(screens))]
                screen = screens[track] = Screen([value], time, time)
            if time == screen.last and value not in screen.values:  # a series, shown as a whole
                screen.values = [*screen.values[-_VALUES_ON_A_SCREEN:], value]
            elif value != screen.values[-1] and (
                len(screen.values) < 3 or value not in screen.values
            ):
                screen.values = [screen.values[-1], value]
            if time > screen.last + _PAUSE_SECONDS or time < screen.since - IN_A_ROW_SECONDS:
                screen.since = screen.last = time
            screen.last = max(screen.last, time)


def note_old_values(new: Episode, history: BedHistory, registry: Registry, setup: Setup) -> None:
    """What the bed's screens may still show, and the patient's own CO module if it came along."""
    if history.ended:
        left = [value for screen in history.screens.values() for value in screen.values]
        if last := registry.episodes.get(history.ended[-1].episode):
            left += last.last_values(setup.windows)  # the later ones may have been deleted
        new.log.note_on_screen(dict.fromkeys(left), "previous_patient")
    for earlier in registry.episodes_of(new.patient):
        new.log.note_on_screen(earlier.last_values(setup.windows), "repeated_bolus")


def _is_previous_patients(
    stay: Stay, history: BedHistory, message: Observed, label: str, time: float
) -> bool:
    """No device is moved to the next patient without a pause, which shows if it has no id."""
    if time < stay.co_from:
        return True
    screen = history.screens.get(track_of(label))
    if not message.device or message.patient or screen is None or not history.ended:
        return False
    runs_on = screen.since < stay.co_from and time <= screen.last + _PAUSE_SECONDS
    return runs_on and (bool(stay.patient.id) or rules.is_only_co(message))


def _by_track_and_time(
    samples: Sequence[Sample], setup: Setup
) -> dict[tuple[str, float], list[float]]:
    found: dict[tuple[str, float], list[float]] = {}
    for label, time, value in samples:
        if value not in setup.windows.no_value:
            found.setdefault((label, time), []).append(value)
    return found
