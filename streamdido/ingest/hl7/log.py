"""A saved log of HL7 messages, as one recording for each stay that the live service would see."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from streamdido.errors import InputError
from streamdido.ingest.hl7.events import events_of
from streamdido.ingest.hl7.framing import messages_in
from streamdido.ingest.hl7.messages import HL7Parser
from streamdido.ingest.options import ReadOptions, zone
from streamdido.ingest.recording import Recording
from streamdido.ingest.samples import StreamNames
from streamdido.pipeline.hl7_settings import HL7Settings
from streamdido.pipeline.settings import GateSettings, WindowSettings
from streamdido.signals.catalogue import RESPONSE
from streamdido.signals.matching import Matcher
from streamdido.stays.census import Census
from streamdido.stays.events import Observed
from streamdido.stays.stay import Dropped, Setup, Started, Stay
from streamdido.windows.samples import track_of

_NOT_USED = "not one of the pipeline's signals"
_WARNINGS = {
    "wild_time": "{} message(s) far in time from all others left out",
    "late": "{} message(s) from a stay that had ended, or with a CO over two hours old, left out; "
    "a log must be in the order in which its messages were sent",
    "other_patient": "{} message(s) from a device that was still on the last patient left out",
}


def read_log(
    blocks: Iterator[bytes],
    stem: str,
    matcher: Matcher,
    options: ReadOptions,
    settings: HL7Settings,
) -> list[Recording]:
    parser = HL7Parser(StreamNames(matcher), settings, zone(options.timezone))
    lines = (line for block in blocks for line in block.decode().split("\n"))
    log = _Log(matcher)
    latest = None
    for number, text in enumerate(messages_in(lines), start=1):
        try:
            message = parser.parse(text, latest)
        except InputError as error:
            raise InputError(f"message {number} {error}") from None
        latest = message.samples[-1][1] if message.samples else latest
        log.rows_left_out += message.dropped
        log.unknown |= dict.fromkeys(message.unknown, _NOT_USED)
        for event in events_of(message, settings):
            if isinstance(event, Observed):
                log.census.name_bed(event)
            log.census.apply(event)
        log.note_changes()
    for bed in list(log.census.stays):
        log.census.end(bed, "end_of_log")
    log.note_changes()
    return log.recordings(stem)


class _Log:
    """No window is ever closed, so each stay ends up holding all of its samples."""

    def __init__(self, matcher: Matcher) -> None:
        co = matcher.signals[RESPONSE]
        no_value = frozenset(GateSettings().no_value)
        self.census = Census(Setup(WindowSettings().seconds, no_value, (co.low, co.high)))
        self.unknown: dict[str, str] = {}
        self.rows_left_out: Counter[str] = Counter()
        self._matcher = matcher
        self._series: list[list[Stay]] = []  # stays that only breaks in time set apart
        self._latest: dict[str, list[Stay]] = {}  # by bed
        self._messages_left_out: Counter[str] = Counter()
        self._dropped: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)

    def note_changes(self) -> None:
        for change in self.census.take_changes():
            match change:
                case Started():
                    self._add(change)
                case Dropped(stay, reason, samples):
                    self._messages_left_out[reason] += len({time for _, time, _ in samples})
                    for label, _, _ in samples:
                        self._dropped[stay.case if stay else "", track_of(label)][reason] += 1

    def recordings(self, stem: str) -> list[Recording]:
        stays = (stay for series in self._series for stay in series)
        found = [self._recording(stay, stem) for stay in stays if stay.held.size]
        if len(found) > 1:
            for number, recording in enumerate(found, start=1):
                recording.case = f"{stem}-{number}"
        found = found or [Recording(stem, ignored=self.unknown)]
        found[0].warnings += self._warnings()
        return found

    def _add(self, started: Started) -> None:
        bed = started.stay.bed
        if started.cause in ("first_data", "new_id"):
            self._latest[bed] = []
            self._series.append(self._latest[bed])
        self._latest[bed].append(started.stay)

    def _recording(self, stay: Stay, stem: str) -> Recording:
        channels = stay.held.take_channels(math.inf)
        for channel in channels:
            channel.stated_unit = self._matcher.signals[channel.match.signal].unit
            channel.dropped = self._dropped[stay.case, channel.track]
        return Recording(stem, channels, self.unknown, simulated=stay.simulated)

    def _warnings(self) -> Iterator[str]:
        for reason, text in _WARNINGS.items():
            if count := self._messages_left_out[reason]:
                yield text.format(count)
        if self.rows_left_out:
            counts = ", ".join(f"{count} {reason}" for reason, count in self.rows_left_out.items())
            is_marked = self.rows_left_out.keys() & {"demo", "test", "invalid"}
            remedy = " (hl7.admit in the pipeline file admits marked rows)" if is_marked else ""
            yield f"rows left out: {counts}{remedy}"
