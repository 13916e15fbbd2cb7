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


class Addressee(NamedTuple):
    episode: Episode
    came_by_id: bool = False
    verdict: Verdict | None = None  # on all that the message holds


def addressee_of(
    message: Observed,
    history: BedHistory,
    stays: Mapping[str, Stay],
    registry: Registry,
    timing: Timing,
) -> Addressee | None:
    """Of a message without vital signs, if anybody yet. `history` is of the bed that it names."""
    stay, named, time = stays.get(message.bed), rules.named_in(message), rules.time_of(message)
    ids, location = registry.ids_of(named), message.location or message.bed
    known = registry.episodes_of(named) if named.id else []
    former = [one for one in history.ended if one.patient.is_among(ids)]

    if stay is None or not named.id:
        is_here = stay is not None
    elif stay.patient.id:
        is_here = any(one.is_among(ids) for one in ids_in(stay, history))
    else:  # the CO device alone has an id
        left = [one for one in history.ended if one.is_disputed]
        has_left = any(named.is_among((one.patient, one.co_id)) for one in left)
        is_here = not has_left and all(one.bed == stay.bed for one in known)
    if stay and is_here and time >= stay.co_from:
        if named.id and message.device and message.device not in history.devices.known:
            return Addressee(stay.episode, came_by_id=True)
        is_after = time > stay.reached + rules.longest_gap(timing, stay.pace.likely_pause)
        return None if is_after else Addressee(stay.episode)
    for ended in reversed(former if named.id else history.ended):
        if ended.first <= time <= ended.last and ended.episode in registry.episodes:
            return Addressee(registry.episodes[ended.episode])

    # A device that has not been moved on still names the last patient while it measures the next.
    is_stale = stay is not None and bool(former) and not is_here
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
    if reachable and not is_stale:
        latest = max(reachable, key=lambda one: (bool(stay_of(one, stays)), one.last))
        return Addressee(latest, came_by_id=True)
    if stay is None:
        return None
    return Addressee(stay.episode, verdict="previous_patient" if is_here else "other_patient")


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
            result.sender = message.device or (message.sender if to.came_by_id else "")
            result.has_own_time = time < sent - OWN_TIME_SECONDS
        new = log.add(shown)
        is_news |= bool(new) and not new[0].is_streaming
        if is_corrected and to.verdict != "other_patient" and (new or replaces):
            log.edit(Edit(label, time, tuple(values), "corrected"))
    return is_news or len(log.edits) > edits


def note_screens(history: BedHistory, samples: Sequence[Sample], setup: Setup) -> None:
    """A CO may be on the screen for the next patient, whether or not it could be used."""
    signal, screens = setup.windows.signals[RESPONSE], history.screens
    for label, time, value in samples:
        if is_co(label) and signal.low <= value <= signal.high:
            screen = screens.get(track := track_of(label))
            if screen is None:
                if len(screens) >= setup.max_tracks:
                    del screens[next(iter(screens))]
                screen = screens[track] = Screen([value], time, time)
            if value != screen.values[-1]:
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
