"""All beds, as a deterministic function of the journal. It does no I/O and reads no clock."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any, NamedTuple

import msgspec

from streamdido.ingest.hl7.log import is_discharged
from streamdido.ingest.recording import SAME_STAY_SECONDS
from streamdido.live import limits
from streamdido.live.ward.accuracy import Accuracy
from streamdido.live.ward.bed import Bed, Span
from streamdido.live.ward.events import Bolus, Discharge, Event, FileRead, Observed, Silence, Timing
from streamdido.live.ward.notes import Note
from streamdido.pipeline.predictor import Predictor, PredictorState, Stay
from streamdido.pipeline.rows import prediction_row
from streamdido.pipeline.settings import Pipeline
from streamdido.signals.catalogue import RESPONSE
from streamdido.signals.matching import Match
from streamdido.windows import samples
from streamdido.windows.gate import left_on_screen
from streamdido.windows.open_windows import Clock, OpenWindows, OpenWindowsState

_CO_LABEL = f"{RESPONSE}|"
_ENTERED_CO = samples.label("entered", Match(RESPONSE, 0, cadence="bolus"))
# A thermodilution is confirmed, and so sent, some minutes after the time it carries.
_BOLUS_DELAY_SECONDS = 900.0
VACATED_SECONDS = 7200.0
_SPANS_KEPT = 3
_BEDS_REMEMBERED = 4 * limits.BEDS


class Output(NamedTuple):
    id: int
    bed: str
    case: str
    record: str  # JSON
    detail: str  # JSON, for the ward page


class WardState(msgspec.Struct, forbid_unknown_fields=True):
    model: PredictorState
    anchors: dict[str, Any] = {}
    beds: dict[str, Bed] = {}
    vacated: dict[str, Bed] = {}  # so that a bed does not just vanish from the ward page
    windows: dict[str, OpenWindowsState] = {}
    spans: dict[str, list[Span]] = {}
    owners: dict[str, str] = {}
    files: dict[str, int] = {}
    accuracy: Accuracy = msgspec.field(default_factory=Accuracy)
    timing: Timing = msgspec.field(default_factory=Timing)
    stays: int = 0
    last_id: int = 0


class Ward:
    def __init__(self, pipeline: Pipeline, state: WardState) -> None:
        self.predictor = Predictor(pipeline, state.model, state.anchors)
        self.state, self.beds, self.rules = state, state.beds, self.predictor.rules
        self.outputs: list[Output] = []  # for the caller to take
        self.notes: list[Note] = []  # likewise
        self.files, self.accuracy = state.files, state.accuracy
        # Since this process started, for the metrics:
        self.taken = 0
        self.dropped: Counter[str] = Counter()
        self.statuses: Counter[str] = Counter()
        self._open = {name: OpenWindows(held) for name, held in state.windows.items()}
        self._markers = frozenset(self.rules.no_value)
        state.windows = {}

    def checkpoint(self) -> bytes:
        windows = {name: held.state() for name, held in self._open.items()}
        model, anchors = self.predictor.state(), self.predictor.stay_states()
        return msgspec.msgpack.encode(
            msgspec.structs.replace(self.state, model=model, anchors=anchors, windows=windows)
        )

    def bed_name(self, location: str, sender: str, claim: bool = True) -> str:
        """The first sender to use a name keeps it. Two wards may each have a bed 1."""
        owners = self.state.owners
        if not sender or (owners.setdefault if claim else owners.get)(location, sender) == sender:
            return location
        return f"{location}@{sender}"

    def pause_of(self, name: str) -> float:
        """The seconds to add to every time-out of a bed that reports seldom; else 0."""
        return 0.0

    def status_of(self, name: str) -> str | None:
        """The status of an occupied bed's latest record."""
        latest = self.beds[name].latest
        return latest.status if latest else None

    def heard_at(self, name: str) -> float:
        """The wall-clock time at which an occupied bed's own time last moved on."""
        return self.beds[name].heard

    def is_sign_of_life(self, event: Observed) -> bool:
        """A monitor with no patient on it sends only markers for "no value"."""
        return any(value not in self._markers for _, _, value in event.samples)

    def apply(self, event: Event) -> None:
        match event:
            case Observed():
                self._observe(event)
            case Discharge():
                self._discharge(event)
            case Bolus(name, case, co) if name in self.beds and self.beds[name].stay.case == case:
                held, bed = self._open[name], self.beds[name]
                held.withdraw(_ENTERED_CO)  # a second entry corrects the first
                held.add([(_ENTERED_CO, max(bed.now, held.closed_until), co)])
                bed.pending_bolus = co
                self.taken += 1
            case Silence(name, True) if name in self.beds:
                self._end_stay(self.beds[name])
            case Silence(name, False) if name in self.beds:
                bed, seconds = self.beds[name], self.rules.seconds
                if (latest := self._open[name].latest_before(bed.now + seconds)) is not None:
                    self._close(bed, latest + seconds)
            case FileRead(name, None):
                self.state.files.pop(name, None)
            case FileRead(name, int(size)):
                self.state.files[name] = size
            case Timing():
                self.state.timing = event

    def _discharge(self, event: Discharge) -> None:
        beds, qualified = list(self.beds.values()), f"{event.bed}@{event.sender}"
        # A monitor speaks for its own bed of that name, and an admission system for any.
        own = event.bed if self.state.owners.get(event.bed) == event.sender else qualified
        is_monitor = own == event.bed or own in self.beds or own in self.state.spans
        for bed in [bed for bed in beds if bed.name == own] if is_monitor else beds:
            place = bed.name if bed.name == event.bed else bed.location
            known = event.patient if event.patient in bed.device_patients.values() else bed.patient
            resent = event.time is not None and event.time < bed.first
            if event.anywhere and known == event.patient:
                resent = False  # that system's clock may differ from the monitor's
            if not resent and is_discharged(place, known, event.bed, event.patient, event.anywhere):
                self._end_stay(bed, event.time if is_monitor or not event.anywhere else None)

    def _observe(self, event: Observed) -> None:
        new, timing = event.samples, self.state.timing
        patient = event.patient
        if bed := self.beds.get(event.bed):
            bed.in_doubt |= event.opens_file or bool(event.sender and bed.patient and not patient)
            if event.device and bed.device_patients.get(event.device, patient) == patient:
                patient = ""  # no news from this device, whatever the others call the patient
        moment = samples.moment_of(new)
        if not self.is_sign_of_life(event):
            self.dropped["no_value"] += len(new)
            if bed and patient not in ("", bed.patient) and moment >= bed.first:
                self._end_stay(bed)  # the next patient is admitted, and not yet connected
            return
        bed = self._bed_for(event, patient, moment)
        if bed is None:
            self.dropped["late"] += len(new)
            return
        if event.device and event.patient:
            bed.device_patients[event.device] = event.patient
        bed.stay.simulated |= event.simulated
        self._hold(bed, new, moment)
        before = bed.clock.now
        bed.clock.tick(moment, timing.lateness)
        now = bed.clock.now
        if now is None or now != before:
            bed.heard = event.arrived
        if now is None or now == before:
            return
        if before is None:
            bed.first, bed.co_not_before = now, min(bed.co_not_before, now)
            self._drop(
                bed, "wild_time", self._open[bed.name].discard(-math.inf, now - timing.stay_gap)
            )
        elif now - before > (gap := SAME_STAY_SECONDS if bed.in_doubt else timing.stay_gap):
            bed = self._resume_after_gap(bed, event.patient, before, gap)
        bed.in_doubt &= moment > now + timing.lateness
        if self._open[bed.name].is_due(now - timing.lateness, self.rules.seconds):
            self._close(bed, now - timing.lateness)

    def _bed_for(self, event: Observed, patient: str, moment: float) -> Bed | None:
        """The stay that a message belongs to, started if need be. None if that stay has ended."""
        bed, gap = self.beds.get(event.bed), self.state.timing.stay_gap
        same_patient = bed is not None and patient in ("", bed.patient)
        if bed and same_patient and moment >= bed.first:
            bed.stepped_back = None
            return bed
        for span in self.state.spans.get(event.bed, ()):
            until = span.last
            if bed and not same_patient and patient == span.patient:
                until = max(until, bed.first)
            elif all(map(_is_co, event.samples)):
                until = max(until, span.discharged)
            if span.first <= moment <= until and patient in ("", span.patient):
                return None
        if bed and same_patient:
            if bed.clock.now is None or moment >= bed.first - gap:
                return bed
            # Two such messages in a row: the clock was set back, or had been wrong.
            earlier, bed.stepped_back = bed.stepped_back, moment
            if earlier is None or not 0 < moment - earlier <= gap:
                return None
        if bed:
            self._end_stay(bed)
        if event.sender and not event.location:
            self.state.owners.setdefault(event.bed, event.sender)
        bed = self._start_stay(event.bed, event.location or event.bed, event.patient, moment)
        if event.bed in self.state.spans:
            others = (sample[1] for sample in event.samples if not _is_co(sample))
            bed.co_not_before = min(others, default=moment)
        return bed

    def _hold(self, bed: Bed, new: list[samples.Sample], moment: float) -> None:
        held, offered = self._open[bed.name], len(new)
        if held.size + offered > limits.SAMPLES_PER_BED:
            self._drop(
                bed, "wild_time", held.discard(bed.now + self.state.timing.stay_gap, math.inf)
            )
        if held.size + offered > limits.SAMPLES_PER_BED or not held.has_room(
            new, limits.TRACKS_PER_BED
        ):
            self._drop(bed, "overflow", offered)
            return
        timely = []
        for sample in new:
            label, time, value = sample
            if time < bed.not_before:
                continue
            is_co = _is_co(sample)
            if is_co and time < bed.co_not_before:
                continue
            if is_co and bed.newest_co < time <= moment:
                bed.newest_co = min(time, bed.now)
                if moment - _BOLUS_DELAY_SECONDS <= time < held.closed_until <= moment:
                    sample = (label, held.closed_until, value)
            timely.append(sample)
        late = held.add(timely) + offered - len(timely)
        self._drop(bed, "late", late)
        self.taken += offered - late

    def _start_stay(self, name: str, location: str, patient: str, moment: float) -> Bed:
        self.state.stays += 1
        self.state.vacated.pop(name, None)
        bed = Bed(name, location, Stay(f"{name}#{self.state.stays}"), patient, moment)
        self.beds[name], self._open[name] = bed, OpenWindows()
        if spans := self.state.spans.get(name):
            bed.not_before = min(math.nextafter(spans[-1].last, math.inf), moment)
            self._open[name].carry.repeats = dict(spans[-1].repeats)
        return bed

    def _resume_after_gap(self, bed: Bed, patient: str, before: float, gap: float) -> Bed:
        now = bed.now
        boundary = now - min(gap / 2, _BOLUS_DELAY_SECONDS)
        moved = self._open[bed.name].split(boundary, math.inf)
        clock, bed.clock = bed.clock, Clock(before, before)
        self._end_stay(bed)
        resumed = self._start_stay(bed.name, bed.location, patient, now)
        resumed.clock, resumed.heard = clock, bed.heard
        resumed.stay.simulated = bed.stay.simulated
        moved.carry = self._open[bed.name].carry
        self._open[bed.name] = moved
        resumed.co_not_before = now - self.state.timing.lateness
        self._drop(resumed, "late", moved.discard(-math.inf, resumed.co_not_before, _CO_LABEL))
        return resumed

    def _end_stay(self, bed: Bed, discharged: float | None = None) -> None:
        held, timing = self._open[bed.name], self.state.timing
        # No next message will bear out the last one's time, so it is believed within the gap.
        reached = max(bed.clock.previous or bed.now, bed.now)
        if discharged is not None and discharged >= bed.now:
            reached = min(reached, discharged)
        if reached >= bed.now + timing.stay_gap:
            reached = bed.now
        last = held.end_of_run(reached, timing.lateness)
        horizon = math.nextafter(held.end_of_run(last, self.rules.seconds), math.inf)
        self._drop(bed, "wild_time", held.discard(horizon, math.inf))
        if bed.clock.now is not None and last == bed.first:
            self._drop(bed, "wild_time", held.discard(-math.inf, math.inf))  # it began with one
        self._close(bed, math.inf)
        self.predictor.discharge(bed.stay)
        del self.beds[bed.name], self._open[bed.name]
        repeats = left_on_screen(held.carry.repeats, last)
        left = min(discharged or last, last + timing.stay_gap)
        self._remember(bed, Span(bed.patient, bed.first, last, repeats, left))

    def _remember(self, bed: Bed, span: Span) -> None:
        vacated = self.state.vacated
        vacated[bed.name] = bed
        while (oldest := next(iter(vacated.values()))).heard < bed.heard - VACATED_SECONDS or len(
            vacated
        ) > limits.BEDS:
            del vacated[oldest.name]
        spans = self.state.spans.pop(bed.name, [])[1 - _SPANS_KEPT :]
        self.state.spans[bed.name] = [*spans, span]
        if len(self.state.spans) > _BEDS_REMEMBERED:
            forgotten = next(name for name in self.state.spans if name not in self.beds)
            del self.state.spans[forgotten]
            self.state.owners.pop(forgotten, None)

    def _close(self, bed: Bed, until: float) -> None:
        windows, gated = self._open[bed.name].close(until, self.rules)
        for (signal, reason), count in gated.items():
            self.dropped[reason] += count
            bed.dropped[f"{signal}: {reason}"] = bed.dropped.get(f"{signal}: {reason}", 0) + count
        for window in windows:
            record = self.predictor.step(bed.stay, window)
            self.statuses[record.status] += 1
            self.state.accuracy.add(record, self.predictor)
            self.state.last_id += 1
            bed.show(record, [name for name in self.rules.signals if name not in window.measures])
            row = prediction_row(record, self.predictor.pipeline)
            row |= {"bed": bed.name, "id": self.state.last_id}
            inputs = {
                name: [_short(measure.mean), _short(measure.sd), measure.n]
                for name, measure in window.measures.items()
            }
            detail = {"inputs": inputs, "dropped": bed.dropped}
            self.outputs.append(Output(row["id"], bed.name, record.case, _json(row), _json(detail)))
            bed.dropped = {}

    def _drop(self, bed: Bed, reason: str, count: int) -> None:
        if count:
            self.dropped[reason] += count
            bed.dropped[reason] = bed.dropped.get(reason, 0) + count


def _is_co(sample: samples.Sample) -> bool:
    return sample[0].startswith(_CO_LABEL)


def _short(value: float | None) -> float | None:
    return value and round(value, 2)


def _json(value: Any) -> str:
    return msgspec.json.encode(value).decode()
