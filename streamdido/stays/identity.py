"""Who a stay's patient is, and whether it may go on with an earlier stay's calibration.

The danger is a stale label: the patient has left, and the next one lies on a monitor that nobody
has cleared. So an id is believed only on evidence, and in doubt a bed stays uncalibrated.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from streamdido.stays.episode import Episode, Trust
from streamdido.stays.events import Admission, Discharge, Merge
from streamdido.stays.patients import Patient, is_same_place, place_of
from streamdido.stays.rules import named_in
from streamdido.stays.stay import SAME_STAY_SECONDS, BedHistory, EndedStay, Stay
from streamdido.times import HOUR
from streamdido.windows.model import Rules

RESUME_SECONDS = 24 * HOUR
_REMEMBERED, _EPISODES_WAITING = 20_000, 5000


@dataclass
class Assignment:
    """ADT has put a patient in a bed."""

    location: str
    patient: Patient
    time: float
    heard: float


class Alias(NamedTuple):
    former: Patient
    survivor: Patient
    heard: float


class Claim(NamedTuple):
    """How far a stay's id is believed, and the episode that it could resume."""

    trust: Trust
    earlier: Episode | None = None
    resumes: bool = False
    stale: Stay | None = None  # in another bed, with this id, and perhaps with the next patient

    @property
    def doubt(self) -> str:
        """Why it has not resumed that episode, for a person to read."""
        if self.trust == "in_another_bed":
            return "the monitor's id is also in another bed"
        if self.trust == "displaced":
            return "the monitor's id is not the one that ADT has put in this bed"
        return "if this is the same patient as before, resume their stay" if self.earlier else ""


@dataclass
class Registry:
    """What is known of patients, whichever bed they are in."""

    episodes: dict[str, Episode] = field(default_factory=dict)  # by key, until they expire
    assignments: dict[str, list[Assignment]] = field(default_factory=dict)  # by unit, room and bed
    aliases: dict[str, list[Alias]] = field(default_factory=dict)  # by each id of a merged patient
    _by_id: dict[str, set[Episode]] = field(default_factory=dict)

    def add(self, episode: Episode) -> None:
        self.episodes[episode.key] = episode
        if episode.patient.id:
            self._by_id.setdefault(episode.patient.id, set()).add(episode)

    def remove(self, episode: Episode) -> None:
        del self.episodes[episode.key]
        self._unlist(episode)

    def name(self, episode: Episode, patient: Patient) -> None:
        """The one way to change whose an episode is, so that it is found under its id."""
        self._unlist(episode)
        episode.patient = patient
        self.add(episode)

    def ids_of(self, patient: Patient) -> list[Patient]:
        """That one, and all that were merged with it."""
        ids = [patient]
        for known in ids:  # it grows on the way
            for former, survivor, _ in self.aliases.get(known.id, ()):
                if known.is_among((former, survivor)):
                    ids += [one for one in (former, survivor) if not one.is_among(ids)]
        return ids

    def episodes_of(self, patient: Patient) -> list[Episode]:
        """In the order in which they began."""
        ids = self.ids_of(patient)
        namesakes = {one for known in ids for one in self._by_id.get(known.id, ())}
        found = (one for one in namesakes if one.patient.is_among(ids))
        return sorted(found, key=lambda one: int(one.key.rpartition("#")[2]))

    def assigned_to(self, location: str) -> Assignment | None:
        known = self.assignments.get(place_of(location)[0], [])
        return next((one for one in known[::-1] if is_same_place(one.location, location)), None)

    def note_merge(self, event: Merge, heard: float) -> None:
        survivor = Patient(event.patient, event.authority)
        alias = Alias(Patient(event.former, event.former_authority), survivor, heard)
        if not alias.former.is_among(self.ids_of(survivor)):
            for one in (alias.former, survivor):
                self.aliases.setdefault(one.id, []).append(alias)
        _keep_latest(self.aliases)

    def note_move(self, event: Admission | Discharge, time: float, heard: float) -> None:
        """A patient is in one bed at most, and a bed has one patient."""
        named = named_in(event)
        ids, empties = self.ids_of(named), isinstance(event, Admission) or not named.id
        for bed, known in list(self.assignments.items()):
            known[:] = [
                one
                for one in known
                if not one.patient.is_among(ids)
                and not (empties and is_same_place(one.location, event.bed))
            ]
            if not known:
                del self.assignments[bed]
        if isinstance(event, Admission) and named.id:
            assignment = Assignment(event.bed, named, time, heard)
            self.assignments.setdefault(place_of(event.bed)[0], []).append(assignment)
        _keep_latest(self.assignments)

    def note_start(self, location: str, time: float) -> None:
        """What ADT said before a stay began, by whatever clock, vouches for no later stay."""
        if assigned := self.assigned_to(location):
            assigned.time = min(assigned.time, time)

    def expire(
        self, stays: Mapping[str, Stay], heard_before: float, ended: EndedStay | None
    ) -> Iterator[str]:
        """By the wall clock, by the time of a bed whose stay has `ended`, and by their number."""
        waiting = [one for one in self.episodes.values() if not stay_of(one, stays)]
        for number, one in enumerate(reversed(waiting)):
            is_old = ended and one.bed == ended.bed and one.last + RESUME_SECONDS < ended.last
            if is_old or one.heard < heard_before or number >= _EPISODES_WAITING:
                self.remove(one)
                yield one.key

    def forget(self, before: float) -> None:
        """What was said before a wall-clock time, unless it is of a patient who is still known."""
        known = self._by_id.keys()
        self.assignments = {
            bed: some
            for bed, some in self.assignments.items()
            if any(one.heard >= before or one.patient.id in known for one in some)
        }
        self.aliases = {
            number: some
            for number, some in self.aliases.items()
            if any(one.heard >= before or known & {one.former.id, one.survivor.id} for one in some)
        }

    def _unlist(self, episode: Episode) -> None:
        namesakes = self._by_id.get(episode.patient.id, set())
        namesakes.discard(episode)
        if not namesakes:
            self._by_id.pop(episode.patient.id, None)


def unbroken_from(stay: Stay, previous: EndedStay | None, registry: Registry) -> Episode | None:
    """Nobody can be swapped on a running arterial line, whatever has cut the stay."""
    episode = registry.episodes.get(previous.episode) if previous else None
    if previous is None or episode is None or previous.cause == "by_hand":
        return None
    if (
        episode.is_mixed
        or episode.bed != stay.bed
        or not stay.first - episode.last >= -SAME_STAY_SECONDS
    ):
        return None
    if stay.co_from - episode.last > SAME_STAY_SECONDS:
        return None
    if not stay.patient.id and not previous.patient.id:
        return episode if previous.cause == "silence" and not previous.is_disputed else None
    # ADT may be late, and speak of a change that an earlier break has hidden.
    is_same = stay.patient.is_among(registry.ids_of(previous.patient))
    return episode if is_same and (previous.is_steady or not previous.is_disputed) else None


def mixed_by(stay: Stay, history: BedHistory, registry: Registry) -> Episode | None:
    """A new id on a running line: the COs since the last break were not the old id's."""
    began = stay.first
    for previous in reversed(history.ended if stay.patient.id else ()):
        is_running = abs(began - previous.last) <= SAME_STAY_SECONDS
        if not is_running or stay.patient.is_among(registry.ids_of(previous.patient)):
            break
        if previous.broke_at > -math.inf:
            episode = registry.episodes.get(previous.episode)
            return episode if episode and episode.has_co_since(previous.broke_at) else None
        began = previous.first
    return None


def claim_of(
    stay: Stay,
    history: BedHistory,
    stays: Mapping[str, Stay],
    registry: Registry,
    *,
    trusts_ids: bool,
) -> Claim:
    """First what speaks against the id, and then the evidence for it."""
    ids = registry.ids_of(stay.patient)
    known = registry.episodes_of(stay.patient)
    others = [one for one in known if one is not stay.episode and one.trust != "displaced"]
    in_beds = filter(None, (stay_of(one, stays) for one in others))
    streaming = [one for one in in_beds if one.first <= stay.now < one.reached + SAME_STAY_SECONDS]
    before = [one for one in history.ended[::-1] if one.episode != stay.episode.key]
    before = [one for one in before if one.shows_label]
    previous = before[0] if before else None
    same = previous if previous and previous.patient.is_among(ids) else None  # the label is old
    break_began = (previous.last if previous else -math.inf) - SAME_STAY_SECONDS
    assigned = registry.assigned_to(stay.location)
    is_recent = assigned is not None and assigned.time >= break_began
    is_vouched = assigned is not None and is_recent and assigned.patient.is_among(ids)

    def is_comparable(other: Episode) -> bool:
        """Without its authority, an id may be another patient's in the next ward."""
        is_whole = bool(stay.patient.authority and other.patient.authority)
        return is_whole or trusts_ids or is_vouched or is_same_place(other.location, stay.location)

    for other in streaming:
        if not is_same_place(other.location, stay.location) and (
            same or is_comparable(other.episode)
        ):
            is_overlapping = other.reached > stay.first + SAME_STAY_SECONDS
            is_doubtful = other.episode.trust == "believed" and not other.is_steady(other.reached)
            stale = other if is_overlapping and is_doubtful and not same else None
            return Claim("in_another_bed", stale=stale)
    if assigned and not assigned.patient.is_among(ids):
        own = next((one for one in before if one.patient.is_among(ids)), None)
        if own and (own.is_disputed or assigned.time >= own.last - SAME_STAY_SECONDS):
            return Claim("displaced")
        if is_recent:  # or the monitor and ADT may just use different numbers
            return Claim("displaced" if others else "unvouched")

    believed = (one for one in others if one.trust == "believed" and not one.is_mixed)
    earlier = max(believed, key=lambda one: (one.has_values, _last_of(one, stays)), default=None)
    apart = stay.first - _last_of(earlier, stays) if earlier else math.inf
    if apart > RESUME_SECONDS or any(one.episode is earlier for one in streaming):
        earlier = None
    if same and not is_vouched and (not trusts_ids or same.cause == "by_hand"):
        return Claim("unvouched", earlier)
    # The same bed may come back under another name, as through a second gateway.
    is_back = earlier and earlier.bed != stay.bed and is_same_place(earlier.location, stay.location)
    if is_back and not (is_vouched or trusts_ids) and apart > SAME_STAY_SECONDS:
        return Claim("unvouched", earlier)
    if earlier and not is_vouched and apart < -SAME_STAY_SECONDS:  # in two beds at once
        return Claim("unvouched", earlier)
    return Claim("believed", earlier, resumes=earlier is not None and is_comparable(earlier))


def can_follow(stay: Stay, earlier: Episode, stays: Mapping[str, Stay], rules: Rules) -> bool:
    """Windows are learned in the order of time, and a CO of its own has no need of the earlier."""
    began = stay.first if earlier.bed == stay.bed else max(stay.first, stay.held.closed_until)
    return not stay.episode.has_learned and began >= rules.start_of(_last_of(earlier, stays))


def _last_of(episode: Episode, stays: Mapping[str, Stay]) -> float:
    return stay.reached if (stay := stay_of(episode, stays)) else episode.last


def stay_of(episode: Episode, stays: Mapping[str, Stay]) -> Stay | None:
    """The one in progress."""
    stay = stays.get(episode.bed)
    return stay if stay and stay.episode is episode else None


def _keep_latest(by_age: dict[str, list[Alias]] | dict[str, list[Assignment]]) -> None:
    while len(by_age) > _REMEMBERED:
        del by_age[next(iter(by_age))]
