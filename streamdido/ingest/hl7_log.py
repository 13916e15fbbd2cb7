"""A saved log of HL7 messages, as one recording for each stay in it."""

from __future__ import annotations

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streamdido.errors import InputError
from streamdido.ingest import samples
from streamdido.ingest.hl7 import HL7Parser, split_messages
from streamdido.ingest.options import ReadOptions, zone
from streamdido.ingest.recording import Recording
from streamdido.pipeline.settings import HL7Settings
from streamdido.signals.matching import Matcher


@dataclass
class _Stay:
    patient: str
    simulated: bool = False
    pairs: defaultdict[str, array[float]] = field(
        default_factory=lambda: defaultdict(lambda: array("d"))
    )


def read_log(
    blocks: Iterator[bytes],
    stem: str,
    matcher: Matcher,
    options: ReadOptions,
    settings: HL7Settings,
) -> list[Recording]:
    parser = HL7Parser(samples.StreamNames(matcher), settings, zone(options.timezone))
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
        if stay is None or message.patient not in ("", stay.patient):
            stay = in_bed[key] = _Stay(message.patient)
            stays.append(stay)
        stay.simulated |= message.is_demo
        for label, latest, value in message.samples:
            stay.pairs[label].extend((latest, value))

    recordings = [
        Recording(f"{stem}-{number}" if len(stays) > 1 else stem, ignored=unknown)
        for number in range(1, max(len(stays), 1) + 1)
    ]
    for recording, stay in zip(recordings, stays, strict=False):
        recording.simulated = stay.simulated
        for label, pairs in stay.pairs.items():
            channel = samples.channel(label, *np.array(pairs).reshape(-1, 2).T)
            channel.stated_unit = matcher.signals[channel.match.signal].unit
            recording.channels.append(channel)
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
