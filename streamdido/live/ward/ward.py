"""All beds, as a deterministic function of the journal. It does no I/O and reads no clock."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

from streamdido.live import limits
from streamdido.live.ward import checkpoint, events, stored
from streamdido.live.ward.bed import VACATED_SECONDS, Bed, Calibration
from streamdido.live.ward.outputs import Note, Output, describe, output_of
from streamdido.pipeline.memory import StayMemory
from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.record import Prediction
from streamdido.pipeline.rows import Row
from streamdido.pipeline.settings import Pipeline
from streamdido.stays import changes
from streamdido.stays.episode import Episode, Listed, Revision
from streamdido.stays.events import Timing
from streamdido.stays.identity import stay_of
from streamdido.stays.stay import Cause, Setup, Stay
from streamdido.stays.tracker import StayTracker
from streamdido.windows.model import Window
from streamdido.windows.samples import track_of


class Ward:
    def __init__(self, pipeline: Pipeline, saved: bytes) -> None:
        state = checkpoint.decode(saved, pipeline.window.seconds)
        self.predictor = Predictor(pipeline, state.model, state.anchors)
        self.predictor.frozen = state.timing.frozen
        self.rules = self.predictor.rules
        working = checkpoint.unpack(state)
        self.beds, self.vacated, self.accuracy = working.beds, working.vacated, working.accuracy
        self.calibrations = working.calibrations  # by episode
        self.tracker = StayTracker(
            Setup(self.rules, limits.SAMPLES_PER_BED, limits.TRACKS_PER_BED, is_live=True),
            state.timing,
            {name: bed.stay for name, bed in self.beds.items()},
            working.histories,
            state.owners,
            state.stays,
            working.registry,
            state.heard,
        )
        self.files, self.offsets = state.files, state.offsets
        # For the caller to take:
        self.outputs: list[Output] = []
        self.measurements: list[Row] = []
        self.notes: list[Note] = []
        # Since this process started, for the metrics:
        self.dropped: Counter[str] = Counter()
        self.statuses: Counter[str] = Counter()
        if state.version < stored.VERSION:  # which kept some measurements out of the store
            episodes = self.tracker.registry.episodes.values()
            self.measurements += (
                describe(one) for each in episodes for one in each.listed.values()
            )
            self._follow(self.tracker.revise_all())

    def apply(self, event: events.Event) -> None:
        """The way from a message to its records. The tracker knows whose it is, and what is due."""
        if isinstance(event, events.Bookkeeping):
            self._keep_books(event)
        else:
            self._follow(self.tracker.apply(event))

    def change_model(self, predictor: Predictor) -> None:
        """The same beds under another model, which brings its own state of each stay."""
        predictor.frozen, self.predictor = self.predictor.frozen, predictor
        for key, calibration in self.calibrations.items():
            calibration.memory.log.clear()  # the other model could not be rewound to it
            self.tracker.registry.episodes[key].windows.clear()

    def checkpoint(self) -> bytes:
        return b"".join(self.checkpoint_in_steps())

    def checkpoint_in_steps(self) -> Iterator[bytes]:
        """The caller may pause after each piece, but must apply no event until the last."""
        tracker, state = self.tracker, stored.WardState(self.predictor.state())
        state.timing, state.owners, state.stays = tracker.timing, tracker.owners, tracker.started
        state.files, state.offsets, state.heard = self.files, self.offsets, tracker.heard
        working = checkpoint.Working(
            self.beds,
            self.vacated,
            tracker.histories,
            tracker.registry,
            self.calibrations,
            self.accuracy,
        )
        return checkpoint.encode_in_steps(state, working, self.predictor)

    def _follow(self, changed: Iterable[changes.Change]) -> None:
        failure = None
        for change in changed:
            try:
                match change:
                    case changes.Started(stay, cause):
                        self._admit(stay, cause)
                    case changes.Resumed():
                        self._resume(change)
                    case changes.Closed(windows=windows):
                        for window in windows:
                            self._publish(change, window, self._predict(change, window))
                    case changes.Entered(stay, co):
                        self._note("bolus entered", stay.case, co=co)
                    case changes.Revised(episode, revision):
                        self._revise(episode, revision)
                    case changes.Dropped(stay, reason, samples):
                        self._count_dropped(stay, reason, len(samples))
                    case changes.Gated(stay, counts):
                        for (signal, reason), count in counts.items():
                            self._count_dropped(stay, reason, count, f"{signal}: ")
                    case changes.Ended(stay, cause):
                        self._vacate(self.beds.pop(stay.bed), cause)
                    case changes.Expired(key):
                        self.predictor.discharge(self.calibrations.pop(key).memory)
            except Exception as error:  # a bug in one stay must not cost the next its start
                failure = error
        if failure:
            raise failure

    def _admit(self, stay: Stay, cause: Cause) -> None:
        self.vacated.pop(stay.bed, None)
        self.beds[stay.bed] = Bed(stay)
        self.calibrations[stay.case] = Calibration(StayMemory(stay.case))
        self._note("stay started", stay.case, cause=cause)

    def _resume(self, change: changes.Resumed) -> None:
        earlier, own = self.calibrations[change.episode.key], self.calibrations.pop(change.joined)
        for window in change.windows:
            self.predictor.step(earlier.memory, window)
        self.predictor.join(earlier.memory, own.memory)
        self.beds[change.stay.bed].display.trend[:0] = earlier.trend
        self._note("stay resumed", change.stay.case, resumes=change.episode.key)

    def _predict(self, change: changes.Closed, window: Window) -> Prediction:
        stay, predictor = change.stay, self.predictor
        calibration = self.calibrations[change.episode]
        memory = calibration.memory
        memory.simulated |= stay.simulated
        if window.start < change.learned_until:  # the rest of an earlier stay's last window
            if memory.last_co is not None and window.start < memory.last_co_start:
                memory = StayMemory("", stay.simulated)  # no record may rest on a later CO
            record = predictor.predict(memory, window, predictor.guard.examine(memory, window))
        else:
            record = predictor.step(memory, window)
            calibration.note(record)
            self.accuracy.add(change.episode, record, predictor)
        if stay.case != change.episode:
            record.resume_as(stay.case, since=self.rules.start_of(stay.first))
        if record.status == "uncalibrated" and change.doubt:
            record.reason = f"{record.reason}; {change.doubt}"
        return record

    def _publish(self, change: changes.Closed, window: Window, record: Prediction) -> None:
        bed = self.beds[change.stay.bed]
        self.statuses[record.status] += 1
        self.outputs.append(output_of(change, record, window, bed.display.dropped, self.predictor))
        bed.show(window, record, self.rules.signals)

    def _count_dropped(self, stay: Stay | None, reason: str, count: int, of: str = "") -> None:
        self.dropped[reason] += count
        if stay:
            self.beds[stay.bed].display.count_dropped(of + reason, count)

    def _revise(self, episode: Episode, revision: Revision) -> None:
        calibration, bed = self.calibrations[episode.key], self.beds.get(episode.bed)
        if not (bed and stay_of(episode, {episode.bed: bed.stay})):
            bed = None
        taken_back = [new for old, new in revision.listed if old and new.verdict != "counts"]
        for start, co in revision.windows.items():
            is_amended = self.predictor.amend(calibration.memory, start, co)
            if not is_amended and any(one.window == start for one in taken_back):
                # No calibration is better than one that is known to be wrong.
                self.predictor.discharge(calibration.memory)
                calibration.memory = StayMemory(episode.key, calibration.memory.simulated)
                episode.windows.clear()
                self._note("calibration dropped", taken_back[0].case, measurement=taken_back[0].id)
            self.accuracy.rescore(episode.key, start, calibration.forecasts.get(start), co)
            if bed:
                bed.display.amend_trend(start + self.rules.seconds, co.mean if co else None)
        for old, new in revision.listed:
            if bed and (rested := new.rested_on()) and not (old and old.rested_on()):
                bed.display.disown(since=rested[0])
            self._list(old, new)
        calibration.keep(episode.windows)

    def _list(self, old: Listed | None, new: Listed) -> None:
        self.measurements.append(row := describe(new))
        was = old and (old.verdict, old.window is None)
        is_routine = new.verdict in ("streams", "repeated_bolus")
        if is_routine or was == (new.verdict, new.window is None):
            return
        fields = {"measurement": new.id, "source": track_of(new.label)}
        if row["state"] == "held_back":
            self._note("bolus held back", new.case, reason=new.verdict, **fields)
        elif row["state"] != "active":
            self._note(f"bolus {row['state']}", new.case, **fields)
        elif new.window is not None:
            self._note("bolus used", new.case, **fields)

    def _vacate(self, bed: Bed, cause: Cause) -> None:
        if calibration := self.calibrations.get(bed.stay.episode.key):
            calibration.trend = bed.display.trend[:]
        bed.stay.clear()
        self.vacated[bed.stay.bed] = bed
        since = bed.stay.heard - VACATED_SECONDS
        while (oldest := next(iter(self.vacated.values())).stay).heard < since:
            del self.vacated[oldest.bed]
        if len(self.vacated) > limits.BEDS:
            del self.vacated[oldest.bed]
        self._note("stay ended", bed.stay.case, cause=cause)

    def _keep_books(self, event: events.Bookkeeping) -> None:
        match event:
            case Timing():
                self.tracker.timing = event
                if self.predictor.frozen != event.frozen:
                    self.predictor.frozen = event.frozen
            case events.FileRead(name, None):
                self.files.pop(name, None)
            case events.FileRead(name, int(size)):
                self.files[name] = size
            case events.Consumed(source, offset):
                self.offsets[source] = offset
            case events.Renumber(floor):
                self.tracker.started = max(self.tracker.started, floor)
            case events.Forget(before, now):
                self._follow(self.tracker.forget(before, now))
                self.vacated = {n: b for n, b in self.vacated.items() if b.stay.heard >= before}
            case events.StoredWithdrawal(row):
                self.measurements.append(row)
                self.accuracy.rescore(row["episode"], row["window"], None, None)
                self._note("bolus withdrawn", row["case"], measurement=row["id"])

    def _note(self, message: str, case: str, **fields: str | float) -> None:
        self.notes.append(Note(message, {"bed": case.rpartition("#")[0], "case": case, **fields}))
