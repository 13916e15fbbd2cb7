"""All beds, as a deterministic function of the journal. It does no I/O and reads no clock."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from streamdido.live import limits
from streamdido.live.ward import checkpoint, events
from streamdido.live.ward.bed import VACATED_SECONDS, Bed
from streamdido.live.ward.outputs import Note, Output, describe, output_of
from streamdido.live.ward.stored import WardState
from streamdido.pipeline.memory import StayMemory
from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.record import Prediction
from streamdido.pipeline.rows import Row
from streamdido.pipeline.settings import Pipeline
from streamdido.stays.boluses import Measurement
from streamdido.stays.census import Census
from streamdido.stays.events import Timing
from streamdido.stays.screen import LATE_CO_SECONDS
from streamdido.stays.stay import Cause, Dropped, Due, Ended, Entered, Revised, Setup, Started, Stay
from streamdido.windows.model import Window
from streamdido.windows.samples import track_of


class Ward:
    def __init__(self, pipeline: Pipeline, saved: bytes) -> None:
        state = checkpoint.decode(saved)
        self.predictor = Predictor(pipeline, state.model, state.anchors)
        self.predictor.frozen = state.timing.frozen
        self.rules = self.predictor.rules
        self.beds, self.vacated, histories, self.accuracy = checkpoint.unpack(state)
        stays = {name: bed.stay for name, bed in self.beds.items()}
        setup = Setup(self.rules, limits.SAMPLES_PER_BED, limits.TRACKS_PER_BED, LATE_CO_SECONDS)
        self.census = Census(setup, state.timing, stays, histories, state.owners, state.stays)
        self.files, self.offsets = state.files, state.offsets
        # For the caller to take:
        self.outputs: list[Output] = []
        self.measurements: list[Row] = []
        self.notes: list[Note] = []
        # Since this process started, for the metrics:
        self.dropped: Counter[str] = Counter()
        self.statuses: Counter[str] = Counter()

    def apply(self, event: events.Event) -> None:
        """The way from a message to its records. The census knows whose it is, and what is due."""
        if isinstance(event, events.Bookkeeping):
            self._keep_books(event)
            return
        failure = None
        for change in self.census.apply(event):
            try:
                match change:
                    case Started(stay, cause):
                        self._admit(stay, cause)
                    case Due(stay, until):
                        bed = self.beds[stay.bed]
                        for window in self._close(bed, until):
                            record = self.predictor.step(bed.calibration, window)
                            self._publish(bed, window, record)
                    case Entered(stay, co):
                        self._note("bolus entered", stay, co=co)
                    case Revised(stay, measurement):
                        self._revise(self.beds[stay.bed], measurement)
                    case Dropped(stay, reason, samples):
                        self._count_dropped(stay, reason, len(samples))
                    case Ended(stay, cause):
                        self._vacate(self.beds.pop(stay.bed), cause)
            except Exception as error:  # a bug in one stay must not cost the next its start
                failure = error
        if failure:
            raise failure

    def change_model(self, predictor: Predictor) -> None:
        """The same beds under another model, which brings its own state of each stay."""
        predictor.frozen, self.predictor = self.predictor.frozen, predictor
        for bed in self.beds.values():
            bed.calibration.log.clear()  # the other model could not be rewound to it

    def checkpoint(self) -> bytes:
        return b"".join(self.checkpoint_in_steps())

    def checkpoint_in_steps(self) -> Iterator[bytes]:
        """The caller may pause after each piece, but must apply no event until the last."""
        census, state = self.census, WardState(self.predictor.state())
        state.timing, state.owners, state.stays = census.timing, census.owners, census.started
        state.files, state.offsets = self.files, self.offsets
        working = checkpoint.Working(self.beds, self.vacated, census.histories, self.accuracy)
        return checkpoint.encode_in_steps(state, working, self.predictor)

    def _admit(self, stay: Stay, cause: Cause) -> None:
        self.vacated.pop(stay.bed, None)
        self.beds[stay.bed] = Bed(stay, StayMemory(stay.case))
        self._note("stay started", stay, cause=cause)

    def _close(self, bed: Bed, until: float) -> list[Window]:
        stay = bed.stay
        windows, gated, co_channels = stay.held.close(until, self.rules)
        for (signal, reason), count in gated.items():
            self._count_dropped(stay, reason, count, f"{signal}: ")
        for measurement in stay.boluses.note_closed(stay.case, windows, co_channels, self.rules):
            self._list(stay, measurement, "bolus used")
        bed.calibration.simulated = stay.simulated
        return windows

    def _publish(self, bed: Bed, window: Window, record: Prediction) -> None:
        self.statuses[record.status] += 1
        self.accuracy.add(record, self.predictor)
        self.outputs.append(
            output_of(bed.stay, record, window, bed.display.dropped, self.predictor)
        )
        bed.show(window, record, self.rules.signals)

    def _count_dropped(self, stay: Stay | None, reason: str, count: int, of: str = "") -> None:
        self.dropped[reason] += count
        if stay:
            self.beds[stay.bed].display.count_dropped(of + reason, count)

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
                bed.calibration = StayMemory(stay.case, stay.simulated)
                self._note("calibration dropped", stay, measurement=measurement.id)
            bed.display.amend_trend(start + self.rules.seconds, co.mean if co else None)
            if rested := measurement.rested_on():
                bed.display.disown(since=rested[0])
            self.accuracy.unscore(stay.case, start)
        self._list(stay, measurement, "bolus used" if is_new else f"bolus {measurement.state}")

    def _vacate(self, bed: Bed, cause: Cause) -> None:
        self.predictor.discharge(bed.calibration)
        bed.stay.clear()
        self.vacated[bed.stay.bed] = bed
        since = bed.stay.heard - VACATED_SECONDS
        while (oldest := next(iter(self.vacated.values())).stay).heard < since:
            del self.vacated[oldest.bed]
        if len(self.vacated) > limits.BEDS:
            del self.vacated[oldest.bed]
        self._note("stay ended", bed.stay, cause=cause)

    def _keep_books(self, event: events.Bookkeeping) -> None:
        match event:
            case Timing():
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
        self.measurements.append(describe(stay, measurement))
        source = track_of(measurement.label)
        self._note(message, stay, measurement=measurement.id, source=source)

    def _note(self, message: str, stay: Stay, **fields: str | float) -> None:
        self.notes.append(Note(message, {"bed": stay.bed, "case": stay.case, **fields}))
