"""Taking samples into their stay, and taking them back."""

from __future__ import annotations

import math

from streamdido.signals.catalogue import RESPONSE
from streamdido.signals.matching import Match
from streamdido.stays import rules
from streamdido.stays.boluses import State
from streamdido.stays.events import Observed
from streamdido.stays.screen import REPEAT_SECONDS
from streamdido.stays.stay import Change, Dropped, History, Revised, Setup, Stay
from streamdido.windows import samples
from streamdido.windows.gate import HELD_SECONDS
from streamdido.windows.samples import Sample, is_co, track_of, unlabel

ENTERED = samples.label("entered", Match(RESPONSE, 0, cadence="bolus"))
_VOID_KEPT = 64
# A CO that is dated so long before it was sent does not just carry the time of sending.
_OWN_TIME_SECONDS = 120.0


class Intake:
    """For one stay. What it does beyond holding samples, it adds to `changes`."""

    def __init__(self, stay: Stay, history: History, setup: Setup, changes: list[Change]) -> None:
        self._stay, self._history, self._setup, self._changes = stay, history, setup, changes
        self._windows = setup.windows

    def take(self, message: Observed, sent: float) -> int:
        """Return how many samples were taken. `sent` is the bed's time when the message left."""
        stay, setup = self._stay, self._setup
        self.obey(message)
        self._history.note_sent(message.samples, setup, inherited_before=stay.co_not_before)
        taken = len(message.samples)
        for sample in message.samples:
            if sample[1] < stay.not_before:
                reason: str | None = "late"
            elif sample in stay.void:
                reason = "withdrawn"
            elif is_co(sample[0]):
                reason = self._objection_to_co(sample, message, sent) or self._add_co(sample)
            else:
                reason = None if stay.held.add(sample) else "late"
            if reason:
                self._changes.append(Dropped(stay, reason, [sample]))
                taken -= 1
        return taken

    def enter(self, co: float, time: float | None) -> None:
        """A CO typed by hand. It replaces an entry for the same time.

        Without a time it takes the bed's, and replaces any entry whose window is still open.
        """
        stay = self._stay
        sample = (ENTERED, stay.now if time is None else time, co)
        earlier = self._standing_at(ENTERED, sample[1])
        if time is None:
            earlier = list(dict.fromkeys(earlier + stay.held.samples_of(ENTERED)))
        if earlier == [sample]:
            return
        for replaced in earlier:
            self.take_back(replaced, "replaced")
        if reason := self._add_co(sample):
            self._changes.append(Dropped(stay, reason, [sample]))

    def take_back(self, sample: Sample, state: State) -> None:
        stay, (label, time, value) = self._stay, sample
        self._void(sample)
        may_be_repeated = is_co(label) and unlabel(label)[1].cadence in ("held", "unknown")
        stay.held.remove(sample, repeats_within=REPEAT_SECONDS if may_be_repeated else 0.0)
        if may_be_repeated and (screen := self._history.screens.get(track_of(label))):
            screen.bar(value)
        near = stay.boluses.standing_at(label, time, within=HELD_SECONDS if may_be_repeated else 0)
        listed = [one for one in near if one.co == value]
        if not listed and is_co(label):
            listed = [stay.boluses.add(stay.case, sample)]  # its window is still open
        for measurement in listed:
            measurement.state = state
            measurement.used_until = stay.held.closed_until - self._windows.seconds
            self._changes.append(Revised(stay, measurement))

    def obey(self, message: Observed) -> None:
        """Its withdrawals and corrections. One whose own value is void is being resent."""
        for label, time, value in message.withdrawn:
            if (label, time, value) not in self._stay.void:
                for sample in self._standing_at(label, time):
                    self.take_back(sample, "withdrawn")
                if value is not None:
                    self._void((label, time, value))  # the result itself may be yet to come
        for correction in message.corrected:
            if correction not in self._stay.void:
                for sample in self._standing_at(*correction[:2]):
                    if sample != correction:
                        self.take_back(sample, "replaced")
                if is_co(correction[0]) and correction not in self._stay.corrections:
                    self._stay.corrections = [*self._stay.corrections[1 - _VOID_KEPT :], correction]

    def _is_superseded(self, sample: Sample) -> bool:
        stay = self._stay
        rivals = (one for one in stay.corrections if one[:2] == sample[:2] and one != sample)
        return any(one not in stay.void for one in rivals)

    def _standing_at(self, label: str, time: float) -> list[Sample]:
        closed = [(label, time, one.co) for one in self._stay.boluses.standing_at(label, time)]
        return list(dict.fromkeys(closed + self._stay.held.samples_of(label, at=time)))

    def _void(self, sample: Sample) -> None:
        self._stay.void = [*self._stay.void[1 - _VOID_KEPT :], sample]

    def _objection_to_co(self, sample: Sample, message: Observed, sent: float) -> str | None:
        stay, (label, time, value) = self._stay, sample
        is_closed = time < stay.held.closed_until
        if time < stay.co_not_before:
            return "previous_patient"
        if value in self._windows.no_value:
            return "no_value" if is_closed else None  # the gate counts it
        if stay.corrections and self._is_superseded(sample):
            return "withdrawn"
        track, match = unlabel(label)
        screen, is_stream = self._history.screen(track, self._setup), match.cadence == "continuous"
        run, is_result = screen.note_time(time)
        replaces = any(void[:2] == (label, time) for void in stay.void)
        # A gateway that repeats a corrected result under new times repeats its status too.
        is_past = screen.is_past(time, now=max(stay.now, sent))
        is_correction = replaces or (is_past and not is_stream and sample in message.corrected)
        is_lost = is_closed and not is_result  # so it cannot have counted, and bars nothing
        if not is_past:
            gated_within = 0 if is_closed else self._windows.seconds
            gated_within = math.inf if is_stream or is_lost else gated_within
            screen.show(time, value, gated_within, has_own_time=time < sent - _OWN_TIME_SECONDS)
        elif is_result or is_correction:
            screen.show_beside(value)

        if rules.runs_on_from_last_stay(stay, message, since=run.first):
            return "previous_patient"
        if time < sent - self._setup.co_delay and not replaces:
            return "late" if is_result else "repeated_bolus"
        if is_correction:
            return "late" if is_closed and stay.boluses.standing_at(label, time) else None
        if is_lost:
            return "late"
        return "repeated_bolus" if screen.is_barred(time, value) else None

    def _add_co(self, sample: Sample) -> str | None:
        """Give it to the window in which it was measured, open or closed, or say why not."""
        stay, (_, time, co) = self._stay, sample
        if stay.held.add(sample):
            return None
        signal = self._windows.signals[RESPONSE]
        if not signal.low <= co <= signal.high:
            return "out_of_range"
        window = stay.boluses.window_near(time, self._windows.seconds, stay.pace.likely_pause)
        if window is None:
            return "late"
        measurement = stay.boluses.add(stay.case, sample)
        measurement.window, measurement.used_from = window, stay.held.closed_until
        self._changes.append(Revised(stay, measurement))
        return None
