"""A saved log of HL7 messages, as one recording for each stay in it."""

from __future__ import annotations

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamdido.errors import InputError
from streamdido.ingest.hl7.messages import HL7Parser, split_messages
from streamdido.ingest.options import ReadOptions, zone
from streamdido.ingest.recording import SAME_STAY_SECONDS, STAY_GAP_SECONDS, Recording
from streamdido.ingest.samples import StreamNames
from streamdido.pipeline.hl7_settings import HL7Settings
from streamdido.signals.catalogue import RESPONSE
from streamdido.signals.matching import Matcher
from streamdido.windows import samples
from streamdido.windows.gate import HELD_SECONDS
from streamdido.windows.model import Channel


@dataclass
class _Stay:
    patient: str
    place: tuple[str, str]
    simulated: bool = False
    messages: array[float] = field(default_factory=lambda: array("d"))  # time, has an id, time...
    pairs: defaultdict[str, array[float]] = field(
        default_factory=lambda: defaultdict(lambda: array("d"))
    )


class _Part(NamedTuple):
    """The samples from `start` up to `stop`, and the times of their first and last message."""

    start: float
    first: float
    last: float
    stop: float


def read_log(
    blocks: Iterator[bytes],
    stem: str,
    matcher: Matcher,
    options: ReadOptions,
    settings: HL7Settings,
) -> list[Recording]:
    parser = HL7Parser(StreamNames(matcher), settings, zone(options.timezone))
    lines = (line for block in blocks for line in block.decode().replace("\x0b", "\n").split("\n"))
    stays: list[_Stay] = []
    in_bed: dict[tuple[str, str], _Stay] = {}
    dropped: Counter[str] = Counter()
    unknown: dict[str, str] = {}
    latest = None
    for number, text in enumerate(split_messages(lines), start=1):
        try:
            message = parser.parse(text, latest)
        except InputError as error:
            raise InputError(f"message {number} {error}") from None
        dropped += message.dropped
        unknown |= dict.fromkeys(message.unknown, "not one of the pipeline's signals")
        if message.kind == "discharge":
            in_bed = {
                key: stay
                for key, stay in in_bed.items()
                if not is_discharged(
                    key[0], stay.patient, message.bed, message.patient, not message.is_transfer
                )
            }
        if not message.samples:
            continue
        key = (message.bed, "" if settings.merge_senders else message.sender)
        stay = in_bed.get(key)
        if stay and message.patient not in ("", stay.patient):
            stay = None
            del in_bed[key]
        if all(value <= 0 for _, _, value in message.samples):
            continue  # no patient is connected
        if stay is None:
            stay = in_bed[key] = _Stay(message.patient, key)
            stays.append(stay)
        stay.messages.extend((samples.moment_of(message.samples), bool(message.patient)))
        stay.simulated |= message.is_demo
        for label, latest, value in message.samples:
            stay.pairs[label].extend((latest, value))

    recordings = _recordings(stays, stem, matcher, unknown)
    if dropped:
        counts = ", ".join(f"{count} {reason}" for reason, count in dropped.items())
        recordings[0].warnings.append(
            f"rows left out: {counts} (hl7.admit in the pipeline file admits marked rows)"
        )
    return recordings


def is_discharged(
    bed: str, patient: str, named_bed: str, named_patient: str, anywhere: bool
) -> bool:
    """Whether a discharge message is about this stay. A late one must not end the next stay."""
    if patient and named_patient:
        return patient == named_patient and (anywhere or named_bed in ("", bed))
    return bed == named_bed


def _recordings(
    stays: list[_Stay], stem: str, matcher: Matcher, unknown: dict[str, str]
) -> list[Recording]:
    recordings: list[Recording] = []
    strays = 0
    on_screen: dict[tuple[str, str], dict[str, float]] = {}
    for stay in stays:
        parts = list(_between_gaps(stay))
        lasting = [part for part in parts if part.first < part.last] or parts
        strays += len(parts) - len(lasting)
        for part in lasting:
            channels = _channels(stay, part, matcher)
            inherited = on_screen.get(stay.place)
            on_screen[stay.place] = _last_co(channels, part.last)
            if inherited is not None:
                _drop_inherited(channels, part.first, inherited)
            recordings.append(Recording(stem, channels, unknown, simulated=stay.simulated))
    if len(recordings) > 1:
        for number, recording in enumerate(recordings, start=1):
            recording.case = f"{stem}-{number}"
    recordings = recordings or [Recording(stem, ignored=unknown)]
    if strays:
        recordings[0].warnings.append(f"{strays} message(s) far in time from all others left out")
    return recordings


def _between_gaps(stay: _Stay) -> Iterator[_Part]:
    """The stays that the live service would see."""
    messages = np.array(stay.messages).reshape(-1, 2)
    times, has_id = messages[np.argsort(messages[:, 0], kind="stable")].T
    pauses, lost_id = np.diff(times), has_id[1:] < has_id[:-1]
    ends = np.flatnonzero(pauses > np.where(lost_id, SAME_STAY_SECONDS, STAY_GAP_SECONDS))
    edges = [-np.inf, *(times[ends] + pauses[ends] / 2), np.inf]
    firsts, lasts = times[[0, *(ends + 1)]], times[[*ends, -1]]
    return map(_Part, edges, firsts, lasts, edges[1:])


def _channels(stay: _Stay, part: _Part, matcher: Matcher) -> list[Channel]:
    channels = []
    for label, pairs in stay.pairs.items():
        rows = np.frombuffer(pairs).reshape(-1, 2)
        rows = rows[(rows[:, 0] >= part.start) & (rows[:, 0] < part.stop)]
        if rows.size:
            channels.append(channel := samples.channel(label, *rows.T))
            channel.stated_unit = matcher.signals[channel.match.signal].unit
    return channels


def _last_co(channels: list[Channel], end: float) -> dict[str, float]:
    """By track, the CO that was on the screen when a stay ended."""
    return {
        channel.track: float(channel.values[shown][-1])
        for channel in channels
        if channel.match.signal == RESPONSE
        and (shown := (channel.times >= end - HELD_SECONDS) & (channel.values > 0)).any()
    }


def _drop_inherited(channels: list[Channel], first: float, on_screen: dict[str, float]) -> None:
    """A monitor may go on showing the previous patient's CO, with or without its old time."""
    for channel in channels:
        if channel.match.signal == RESPONSE:
            channel.drop(channel.times < first, "previous_patient")
            unchanged = channel.values == on_screen.get(channel.track)
            before_news = np.logical_and.accumulate(unchanged | (channel.values <= 0))
            channel.drop(unchanged & before_news, "previous_patient")
