"""The state machine: which stay each message belongs to, and when its windows are due."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from streamdido.stays import rules
from streamdido.stays.events import (
    Admission,
    BedEvent,
    Bolus,
    ByHand,
    Discharge,
    EndStay,
    Observed,
    Silence,
    Timing,
    Withdrawal,
)
from streamdido.stays.intake import Intake
from streamdido.stays.patients import Patient
from streamdido.stays.stay import (
    Cause,
    Change,
    Dropped,
    Due,
    Ended,
    Entered,
    History,
    Setup,
    Span,
    Started,
    Stay,
)
from streamdido.times import HOUR
from streamdido.windows.samples import Sample, middle_of

_SPANS_KEPT = 3
_BEDS_REMEMBERED = 20_000
_MESSAGES_WAITING = 32


@dataclass
class Census:
    """All beds."""

    setup: Setup
    timing: Timing = field(default_factory=Timing)
    stays: dict[str, Stay] = field(default_factory=dict)  # in progress, by bed
    histories: dict[str, History] = field(default_factory=dict)
    owners: dict[str, str] = field(default_factory=dict)  # the sender that has each bed's name
    started: int = 0
    taken: int = 0  # samples
    _changes: list[Change] = field(default_factory=list)

    def apply(self, event: BedEvent) -> list[Change]:
        """What it did to the stays, in order."""
        if isinstance(event, Observed):
            self._observe(event)
        elif isinstance(event, Discharge | Admission):
            self._vacate(event)
        elif stay := self.stays.get(event.bed):  # it may have ended since the event was made
            self._act_on(stay, event)
        changes, self._changes = self._changes, []
        return changes

    def name_bed(self, message: Observed) -> bool:
        """Put the bed's name here in place of its sender's. Say if it shows a sign of life.

        The first sender to use a name keeps it. Two wards may each have a bed 1.
        """
        is_alive = rules.is_sign_of_life(message, self.setup.windows.no_value)
        if is_alive and message.sender:
            self.owners.setdefault(message.bed, message.sender)
        if (name := self._name_for(message.bed, message.sender)) != message.bed:
            message.location, message.bed = message.bed, name
        return is_alive

    def ids_of(self, stay: Stay) -> list[Patient]:
        return [stay.patient, *self.histories[stay.bed].devices.current_ids()]

    def gap_of(self, bed: str) -> float:
        """The silence that ends a bed's stay."""
        stay = self.stays.get(bed)
        return rules.longest_gap(self.timing, stay.pace.likely_pause if stay else 0.0)

    def forget(self, before: float) -> None:
        """Erase what is remembered of ended stays that were last heard before a wall-clock time."""
        for bed, history in self.histories.items():
            history.spans = [span for span in history.spans if span.heard >= before]
            if not history.spans and bed not in self.stays:
                self.histories[bed] = History()

    def _act_on(self, stay: Stay, event: ByHand | Silence) -> None:
        match event:
            case Bolus(_, stay.case, co, time):
                self._changes.append(Entered(stay, co))
                if self._settle(stay.bed) is stay:  # on a chart it goes with the reading just sent
                    self._intake(stay).enter(co, time)
                    self.taken += 1
            case Withdrawal(_, wanted):
                for one in stay.measurements(self.setup.windows):
                    if one.id == wanted and one.state == "active":
                        self._intake(stay).take_back(one.sample, "withdrawn")
            case EndStay(_, stay.case):
                self._leave(stay.bed, "by_hand")
            case Silence(ends_stay=True):
                self._end(self._settle(stay.bed), "silence")
            case Silence():
                stay, window = self._settle(stay.bed), self.setup.windows.seconds
                if (latest := stay.held.latest_before(stay.now + window)) is not None:
                    self._changes.append(Due(stay, latest + window))

    def _observe(self, message: Observed) -> None:
        stay, history = self.stays.get(message.bed), self.histories.get(message.bed) or History()
        moment, standing = rules.time_of(message), rules.standing(stay, history, message)
        is_alive = rules.is_sign_of_life(message, self.setup.windows.no_value)
        is_afterword = bool(stay and rules.is_afterword(stay, message, is_alive=is_alive))
        if stay and message.opens_file:
            stay.in_new_file = True

        if rules.is_resend(stay, history.spans, message, moment):
            self._drop(None, "late" if is_alive else "no_value", message.samples)
            history.note_sent(message.samples, self.setup, inherited_before=math.inf)
            return
        if standing == "last" or (standing == "next" and is_afterword):
            self._drop(stay, "other_patient", message.samples)
            history.note_sent(message.samples, self.setup, inherited_before=math.inf)
            return
        if message.device:
            history.devices.note(message.device, rules.named_in(message), standing)
        cause: Cause = "first_data"
        if stay and standing == "next":
            self._end(self._settle(message.bed), "new_id")
            stay, cause = None, "new_id"

        if not is_alive:
            self._drop(None, "no_value", message.samples)
            if stay:
                self._intake(stay).obey(message)
        elif stay is None:
            self._start([message], cause, history)
        elif is_afterword:
            self._hold(stay, message, sent=stay.now)
        else:
            self._follow(stay, message)

    def _start(self, messages: list[Observed], cause: Cause, history: History) -> None:
        first = messages[0]
        bed, self.started = first.bed, self.started + 1
        stay = self.stays[bed] = Stay(
            case=f"{bed}#{self.started}",
            bed=bed,
            location=first.location or bed,
            patient=rules.named_in(first),
            first=rules.time_of(first),
            heard=first.arrived,
            is_stray_co=bool(history.spans) and not first.patient and rules.is_only_co(first),
        )
        stay.not_before, stay.co_not_before = rules.starts_after(history.spans, first)
        if first.sender and not first.location:
            self.owners.setdefault(bed, first.sender)
        self._remember(bed, history)
        self._changes.append(Started(stay, cause))
        for message in messages:
            self._follow(self.stays[bed], message)

    def _follow(self, stay: Stay, message: Observed) -> None:
        lead, moment, _ = middle_of(message.samples)
        if not stay.first <= moment < stay.now:  # a resend says nothing of the pace
            stay.pace.note(lead, sorted([t for label, t, _ in message.samples if label == lead]))
        stay.waiting.append(message)
        self._judge(stay, stay.pace.pause, may_decide=stay.pace.is_known)

    def _judge(self, stay: Stay, pause: float, *, may_decide: bool) -> None:
        """Place the waiting messages. A jump in time waits on, until a later message decides it."""
        messages, stay.waiting = stay.waiting, []
        for at, message in enumerate(messages):
            moment = rules.time_of(message)
            if rules.jump(stay, message, moment, self.timing, pause):
                stay.waiting.append(message)
            elif cause := rules.short_break(stay, message, moment, pause):
                self._restart(stay, cause, messages[at:])
                return
            else:
                if stay.waiting and may_decide:  # the bed has gone on from where it was
                    self._drop_waiting(stay, keep=0)
                self._place(stay, message, moment)
        if stay.waiting:
            self._drop_waiting(stay, keep=_MESSAGES_WAITING)
            if may_decide:
                self._believe_jump(stay, pause)

    def _believe_jump(self, stay: Stay, pause: float) -> None:
        """Start a stay with the first waiting message that the latest bears out, if any."""
        for at, message in enumerate(stay.waiting):
            cause = rules.jump(stay, message, rules.time_of(message), self.timing, pause)
            if cause and rules.bears_out(message, stay.waiting[-1]):
                stay.waiting, following = stay.waiting[:at], stay.waiting[at:]
                self._restart(stay, cause, following)
                return

    def _place(self, stay: Stay, message: Observed, moment: float) -> None:
        if moment > stay.reached:
            stay.heard = max(stay.heard, message.arrived)
        if stay.not_before <= moment < stay.first:
            stay.first = moment
            if message.patient:  # it cannot be a delayed one of the last patient's
                stay.co_not_before = min(stay.co_not_before, moment)
        stay.in_new_file = False
        stay.is_stray_co = stay.is_stray_co and rules.is_only_co(message)
        self._hold(stay, message, sent=moment)
        was_unsure = stay.clock.now is None
        stay.clock.tick(moment, self.timing.lateness + stay.pace.pause)
        if stay.clock.now is None:
            return
        if was_unsure:  # no window has closed yet, so nothing else keeps out a stray old sample
            earliest = stay.first - rules.longest_gap(self.timing, stay.pace.likely_pause)
            self._drop(stay, "wild_time", stay.held.discard(-math.inf, earliest))
        until = stay.now - self.timing.lateness
        if stay.held.is_due(until, self.setup.windows.seconds):
            self._changes.append(Due(stay, until))

    def _hold(self, stay: Stay, message: Observed, sent: float) -> None:
        held, setup = stay.held, self.setup
        stay.simulated |= message.simulated
        if message.patient and (message.patient, message.authority) != stay.patient:
            stay.patient = stay.patient.completed_by(rules.named_in(message))
        if held.size + len(message.samples) > setup.max_samples:
            self._drop(stay, "wild_time", held.discard(stay.now + self.timing.stay_gap, math.inf))
        if held.has_room(message.samples, setup.max_samples, setup.max_tracks):
            self.taken += self._intake(stay).take(message, sent)
        else:
            self._drop(stay, "overflow", message.samples)

    def _intake(self, stay: Stay) -> Intake:
        return Intake(stay, self.histories[stay.bed], self.setup, self._changes)

    def _settle(self, bed: str) -> Stay:
        """No next message is to be expected soon, so a charted bed's last one is believed."""
        stay = self.stays[bed]
        pause = stay.pace.likely_pause
        self._judge(stay, pause, may_decide=True)
        if self.stays[bed] is not stay:
            return self._settle(bed)
        if pause and stay.reached - stay.now <= stay.allowed_pause + HOUR:
            stay.clock.now = stay.reached
        return stay

    def _vacate(self, event: Discharge | Admission) -> None:
        # A monitor speaks for its own bed of that name, and an admission system for any.
        own = self._name_for(event.bed, event.sender)
        is_monitor = self.owners.get(event.bed) == event.sender or (
            own != event.bed and own in self.histories
        )
        for stay in [stay for bed, stay in self.stays.items() if bed == own or not is_monitor]:
            ids = self.ids_of(stay)
            if isinstance(event, Admission):
                if rules.is_displaced(stay, ids, event):
                    self._leave(stay.bed, "admission")
            elif rules.is_discharged(stay, ids, event):
                shares_clock = is_monitor or not event.anywhere
                self._leave(stay.bed, "discharge", event.time if shares_clock else None)

    def _leave(self, bed: str, cause: Cause, discharged: float | None = None) -> None:
        """The patient is known to have left, whatever the bed's devices go on sending."""
        self.histories[bed].devices.discharge()
        self._end(self._settle(bed), cause, discharged)

    def _restart(self, stay: Stay, cause: Cause, messages: list[Observed]) -> None:
        if stay.clock.now is None and cause in ("gap", "clock_set_back"):
            # Its only time was never borne out, so that was the wild one.
            self._drop(stay, "wild_time", stay.held.discard(-math.inf, math.inf))
            self._drop_waiting(stay, keep=0)
            self._changes += Due(stay, math.inf), Ended(stay, cause)
        else:
            self._end(stay, cause)
        self._start(messages, cause, self.histories[stay.bed])

    def _end(self, stay: Stay, cause: Cause, discharged: float | None = None) -> None:
        held, history = stay.held, self.histories[stay.bed]
        last = rules.end_of(stay, self.timing, discharged)
        horizon = math.nextafter(held.end_of_run(last, self.setup.windows.seconds), math.inf)
        self._drop(stay, "wild_time", held.discard(horizon, math.inf))
        self._drop_waiting(stay, keep=0)
        for screen in history.screens.values():
            screen.hand_over()
        left = min(discharged or last, last + self.timing.stay_gap)
        span = Span(stay.patient, stay.first, last, left, stay.heard)
        history.spans = [*history.spans[1 - _SPANS_KEPT :], span]
        del self.stays[stay.bed]
        self._changes += Due(stay, math.inf), Ended(stay, cause)

    def _name_for(self, location: str, sender: str) -> str:
        is_own = not sender or self.owners.get(location, sender) == sender
        return location if is_own else f"{location}@{sender}"

    def _remember(self, bed: str, history: History) -> None:
        self.histories.pop(bed, None)
        self.histories[bed] = history  # the bed that was last admitted to comes last
        if len(self.histories) > _BEDS_REMEMBERED + len(self.stays):
            forgotten = next(name for name in self.histories if name not in self.stays)
            del self.histories[forgotten]
            self.owners.pop(forgotten, None)

    def _drop_waiting(self, stay: Stay, keep: int) -> None:
        while len(stay.waiting) > keep:
            self._drop(stay, "wild_time", stay.waiting.pop(0).samples)

    def _drop(self, stay: Stay | None, reason: str, samples: list[Sample]) -> None:
        if samples:
            self._changes.append(Dropped(stay, reason, samples))
