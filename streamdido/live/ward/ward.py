"""All beds, as a deterministic function of the journal. It does no I/O and reads no clock."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

from streamdido.live import limits
from streamdido.live.ward import checkpoint, events
from streamdido.live.ward.bed import VACATED_SECONDS, Bed
from streamdido.live.ward.checkpoint import WardState
from streamdido.live.ward.outputs import MeasurementRow, Note, Output, output_of, row_of
from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.settings import Pipeline
from streamdido.pipeline.stay import Stay as Calibration
from streamdido.signals.catalogue import RESPONSE
from streamdido.stays import rules
from streamdido.stays.boluses import Measurement
from streamdido.stays.census import Census
from streamdido.stays.screen import LATE_CO_SECONDS
from streamdido.stays.stay import Cause, Change, Dropped, Due, Ended, Revised, Setup, Started, Stay
from streamdido.windows.model import Window
from streamdido.windows.samples import track_of


class Ward:
    def __init__(self, pipeline: Pipeline, state: WardState) -> None:
        self.predictor = Predictor(pipeline, state.model, state.anchors)
        self.predictor.frozen = state.timing.frozen
        self.rules = self.predictor.rules
        self.beds, self.vacated, histories, self.accuracy = checkpoint.unpack(state)
        stays = {name: bed.stay for name, bed in self.beds.items()}
        setup = Setup.of(
            self.rules,
            max_samples=limits.SAMPLES_PER_BED,
            max_tracks=limits.TRACKS_PER_BED,
            co_delay=LATE_CO_SECONDS,
        )
        self.census = Census(setup, state.timing, stays, histories, state.owners, state.stays)
        self.files, self.offsets = state.files, state.offsets
        # For the caller to take:
        self.outputs: list[Output] = []
        self.measurements: list[MeasurementRow] = []
        self.notes: list[Note] = []
        # Since this process started, for the metrics:
        self.dropped: Counter[str] = Counter()
        self.statuses: Counter[str] = Counter()

    def apply(self, event: events.Event) -> None:
        """The census finds what an event does to stays, and each change is then followed up."""
        if isinstance(event, events.BedEvent):
            self.census.apply(event)
        elif isinstance(event, events.ByHand):
            self._by_hand(event)
        else:
            self._keep_books(event)
        if changes := self.census.take_changes():
            self._follow_up(iter(changes))

    def checkpoint(self) -> bytes:
        return b"".join(self.checkpoint_in_steps())

    def checkpoint_in_steps(self) -> Iterator[bytes]:
        """The caller may pause after each piece, but must apply no event until the last."""
        census, state = self.census, WardState(self.predictor.state())
        state.timing, state.owners, state.stays = census.timing, census.owners, census.started
        state.files, state.offsets = self.files, self.offsets
        working = checkpoint.Working(self.beds, self.vacated, census.histories, self.accuracy)
        return checkpoint.encode_in_steps(state, working, self.predictor)

    @property
    def taken(self) -> int:
        """Samples, since this process started."""
        return self.census.taken

    def stays(self) -> list[tuple[str, str, str, str]]:
        """The bed, case, and hashed patient and authority of each stay in progress."""
        return [(stay.bed, stay.case, *stay.patient) for stay in self.census.stays.values()]

    def measurements_of(self, name: str) -> list[Measurement]:
        """Of an occupied bed's stay, also those whose window is still open."""
        return self.beds[name].stay.measurements(self.rules)

    def pause_of(self, name: str) -> float:
        """How much longer than others a charted bed may be quiet without being silent."""
        return 2 * self.beds[name].stay.pace.likely_pause if name in self.beds else 0.0

    def gap_of(self, name: str) -> float:
        """The silence that ends a bed's stay."""
        pause = self.beds[name].stay.pace.likely_pause if name in self.beds else 0.0
        return rules.longest_gap(self.census.timing, pause)

    def status_of(self, name: str) -> str | None:
        """The status of an occupied bed's latest record."""
        latest = self.beds[name].display.latest
        return latest.status if latest else None

    def heard_at(self, name: str) -> float:
        return self.beds[name].stay.heard

    def _follow_up(self, changes: Iterator[Change]) -> None:
        try:
            for change in changes:
                match change:
                    case Started(stay, cause):
                        self._admit(stay, cause)
                    case Due(stay, until):
                        self._close(self.beds[stay.bed], until)
                    case Revised(stay, measurement):
                        self._revise(self.beds[stay.bed], measurement)
                    case Ended(stay, cause):
                        self._vacate(self.beds.pop(stay.bed), cause)
                    case Dropped(stay, reason, samples):
                        self.dropped[reason] += len(samples)
                        if stay:
                            self.beds[stay.bed].display.count_dropped(reason, len(samples))
        except Exception:
            self._follow_up(changes)  # a bug in one stay's window must not cost the next its start
            raise

    def _admit(self, stay: Stay, cause: Cause) -> None:
        self.vacated.pop(stay.bed, None)
        self.beds[stay.bed] = Bed(stay, Calibration(stay.case))
        self._note("stay started", stay, cause=cause)

    def _close(self, bed: Bed, until: float) -> None:
        stay = bed.stay
        windows, gated, co_channels = stay.held.close(until, self.rules)
        for (signal, reason), count in gated.items():
            self.dropped[reason] += count
            bed.display.count_dropped(f"{signal}: {reason}", count)
        for measurement in stay.boluses.note_closed(stay.case, windows, co_channels, self.rules):
            self._list(stay, measurement, "bolus used")
        bed.calibration.simulated = stay.simulated
        for window in windows:
            self._predict(bed, window)

    def _predict(self, bed: Bed, window: Window) -> None:
        record, display = self.predictor.step(bed.calibration, window), bed.display
        self.statuses[record.status] += 1
        self.accuracy.add(record, self.predictor)
        display.add_to_trend(record)
        # A CO charted between two readings is no loss of signal.
        if window.measures.keys() != {RESPONSE} or not bed.stay.pace.likely_pause:
            display.show(record, [s for s in self.rules.signals if s not in window.measures])
        self.outputs.append(output_of(bed.stay, record, window, display.dropped, self.predictor))
        display.dropped = {}

    def _revise(self, bed: Bed, measurement: Measurement) -> None:
        stay, start, is_new = bed.stay, measurement.window, measurement.state == "active"
        if start is not None:
            co = stay.boluses.co_of(start)
            is_amended = self.predictor.amend(bed.calibration, start, co)
            if is_new and not is_amended:
                stay.boluses.measurements.remove(measurement)
                self.dropped["late"] += 1
                return
            if not is_amended:  # no calibration is better than one that is known to be wrong
                self.predictor.discharge(bed.calibration)
                bed.calibration = Calibration(stay.case, stay.simulated)
                self._note("calibration dropped", stay, measurement=measurement.id)
            bed.display.amend_trend(start + self.rules.seconds, co.mean if co else None)
            if rested := measurement.rested_on():
                bed.display.disown(since=rested[0])
            self.accuracy.unscore(stay.case, start)
        self._list(stay, measurement, "bolus used" if is_new else f"bolus {measurement.state}")

    def _vacate(self, bed: Bed, cause: Cause) -> None:
        self._close(bed, math.inf)
        self.predictor.discharge(bed.calibration)
        bed.stay.clear()
        self.vacated[bed.stay.bed] = bed
        since = bed.stay.heard - VACATED_SECONDS
        while (oldest := next(iter(self.vacated.values())).stay).heard < since:
            del self.vacated[oldest.bed]
        if len(self.vacated) > limits.BEDS:
            del self.vacated[oldest.bed]
        self._note("stay ended", bed.stay, cause=cause)

    def _by_hand(self, event: events.ByHand) -> None:
        """The stay may have ended since the request was checked; then nothing happens."""
        if (stay := self.census.stays.get(event.bed)) is None:
            return
        match event:
            case events.Bolus(_, stay.case, co, time):
                self.census.enter(stay, co, time)
                self._note("bolus entered", stay, co=co)
            case events.EndStay(_, stay.case):
                self.census.end(event.bed, "by_hand")
            case events.Withdrawal(_, wanted):
                for one in self.measurements_of(event.bed):
                    if one.id == wanted and one.state == "active":
                        self.census.intake(stay).take_back(one.sample, "withdrawn")

    def _keep_books(self, event: events.Bookkeeping) -> None:
        match event:
            case events.Timing():
                self.census.timing = event
                if self.predictor.frozen != event.frozen:
                    self.predictor.frozen = event.frozen
            case events.FileRead(name, None):
                self.files.pop(name, None)
            case events.FileRead(name, int(size)):
                self.files[name] = size
            case events.Consumed(source, offset):
                self.offsets[source] = offset
            case events.Renumber(floor):
                self.census.started = max(self.census.started, floor)
            case events.Forget(before):
                self.census.forget(before)
                self.vacated = {n: b for n, b in self.vacated.items() if b.stay.heard >= before}

    def _list(self, stay: Stay, measurement: Measurement, message: str) -> None:
        self.measurements.append(row_of(stay, measurement))
        source = track_of(measurement.label)
        self._note(message, stay, measurement=measurement.id, source=source)

    def _note(self, message: str, stay: Stay, **fields: str | float) -> None:
        self.notes.append(Note(message, {"bed": stay.bed, "case": stay.case, **fields}))
