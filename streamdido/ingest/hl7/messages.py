"""HL7 v2 observation messages (ORU^R01, IHE PCD-01), from a feed or a saved log.

Only what prediction needs is read. Names are never looked at, so they cannot be stored or logged.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal

from streamdido.errors import InputError
from streamdido.ingest.samples import Stream, StreamNames
from streamdido.pipeline.hl7_settings import HL7Settings
from streamdido.windows.samples import Sample

_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(?:([-+])(\d\d)(\d\d))?")
_PHILIPS_CODE = re.compile(r"([0-9a-f]{4})-([0-9a-f]{4})", re.I)
_NO_PATIENT = re.compile(r'|""|unknown|9{6,}|0+', re.I)
_INVALID_STATUSES = frozenset("XDWIN")
_FLAGS = {"DEMO": "demo", "TEST": "test"} | dict.fromkeys(
    ("INV", "NAV", "BUSY", "QUES", "CAL", "EARLY"), "invalid"
)
_ENDS_STAY = ("A02", "A03", "A11")
_FROM_CO_MODULE = ("co", "svr", "svv")


@dataclass
class Header:
    """The MSH segment; `field(n)` is MSH-n."""

    fields: list[str]
    separator: str
    component: str
    repetition: str

    def field(self, number: int) -> str:
        return self.fields[number - 1] if number <= len(self.fields) else ""


@dataclass
class Message:
    header: Header
    kind: Literal["observations", "discharge", "other"] = "other"
    sender: str = ""
    bed: str = ""
    patient: str = ""
    has_location: bool = False  # else `bed` is the device or the sender
    is_transfer: bool = False
    sent: float | None = None  # of a discharge
    is_demo: bool = False  # it holds rows marked demo or test, and they were admitted
    samples: list[Sample] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    unknown: list[str] = field(default_factory=list)


class HL7Parser:
    def __init__(self, names: StreamNames, settings: HL7Settings, zone: tzinfo) -> None:
        self._names, self._admitted, self._zone = names, set(settings.admit), zone
        self._identify = lru_cache(maxsize=4096)(self._identify_uncached)

    def parse(self, text: str, now: float | None) -> Message:
        """`now` dates a message that has no time, and settles a local time that happens twice."""
        first, *segments = text.lstrip().replace("\n", "\r").split("\r")
        message = Message(parse_header(first))
        header = message.header
        separator, component = header.separator, header.component
        parts = (header.field(number).strip(component) for number in (3, 4))
        message.sender = component.join(filter(None, parts))
        kind, event, *_ = (*header.field(9).split(component), "")
        if kind == "ORU" and event in ("R01", ""):
            message.kind = "observations"
        elif kind == "ADT" and event in _ENDS_STAY:
            message.kind = "discharge"
        else:
            return message
        clock = _Clock(header.field(7).partition(component)[0], self._zone, now)
        rows: list[tuple[list[str], str]] = []
        group_time = ""
        for segment in segments:
            name = segment[:3]
            if name == "OBX":
                rows.append((segment.split(separator), group_time))
            elif name in ("OBR", "PID", "PV1"):
                fields = segment.split(separator) + [""] * 8
                if name == "OBR":
                    group_time = fields[7]
                elif name == "PV1":
                    # A transfer ends the stay at the bed that the patient left.
                    bed = fields[6 if event == "A02" else 3].strip()
                    bed = bed if bed.strip(component + '"') else ""
                    if rows and message.has_location and bed != message.bed:
                        raise InputError("holds several beds' data; send one message for each")
                    message.bed, message.has_location = bed, bool(bed)
                else:
                    _set_patient(message, fields[3], has_rows=bool(rows))
        if message.kind == "observations":
            self._read_rows(message, rows, clock)
        else:
            message.is_transfer, message.sent = event == "A02", clock.read("")
        return message

    def _read_rows(
        self, message: Message, rows: list[tuple[list[str], str]], clock: _Clock
    ) -> None:
        header = message.header
        in_training = header.field(11)[:1] in ("D", "T") and "test" not in self._admitted
        found: list[tuple[Stream, str, float, float]] = []
        for fields, group_time in rows:
            if len(fields) < 6 or fields[2] not in ("NM", "SN", "") or fields[5] in ("", '""'):
                continue
            fields += [""] * (19 - len(fields))
            stream = self._identify(fields[3], fields[6], header.component)
            if isinstance(stream, str):
                message.unknown.append(stream)
                continue
            reason = "test" if in_training else self._objection(fields, header.repetition)
            value = _number(fields[5].lstrip(header.component))
            time = clock.read((fields[14] or group_time).partition(header.component)[0])
            if reason is None and stream.factor is None:
                reason = "unknown_unit"
            if reason or value is None or time is None:
                message.dropped[reason or ("unreadable" if value is None else "bad_time")] += 1
                continue
            found.append((stream, fields[4], time, stream.convert(value)))
            if self._admitted:
                marked = "DEMO" in fields[8] or "TEST" in fields[8]
                message.is_demo |= marked or header.field(11)[:1] in ("D", "T")
            message.bed = message.bed or fields[18] or message.sender
        message.samples = _one_source_each(found)

    def _objection(self, fields: list[str], repetition: str) -> str | None:
        if not fields[8] and fields[11] not in _INVALID_STATUSES:
            return None
        marks = {_FLAGS.get(flag.strip()) for flag in fields[8].upper().split(repetition)}
        marks.add("invalid" if fields[11] in _INVALID_STATUSES else None)
        return min((mark for mark in marks if mark and mark not in self._admitted), default=None)

    def _identify_uncached(self, code: str, unit: str, component: str) -> Stream | str:
        """The stream that an OBX-3 and OBX-6 stand for, or the code's name if it is unknown."""
        parts = code.split(component) + [""] * 6
        units = [_mdc_number(text) for text in unit.split(component)[:2]]
        if "/" in parts[1] and not parts[2]:  # Vital Recorder: montype^device/track
            return self._names.find(parts[1], units, montype=parts[0]) or parts[1][:80]
        names = [_code_name(*parts[at : at + 3]) for at in (0, 3) if parts[at]] or ["(no code)"]
        for name in names:
            if stream := self._names.find(name, units):
                return stream
        return f"{names[0]} {parts[1]}".strip()[:80]


class _Clock:
    def __init__(self, sent: str, zone: tzinfo, now: float | None) -> None:
        found = _TIME.fullmatch(sent.strip())
        self._sent, self._now = sent, now
        self._zone = _offset(found) if found and found[7] else zone
        self._read: dict[str, float | None] = {}

    def read(self, text: str) -> float | None:
        """A time that is there but unreadable is not replaced by a later one."""
        text = text or self._sent
        if text not in self._read:
            self._read[text] = self._parse(text.strip()) if text else self._now
        return self._read[text]

    def _parse(self, text: str) -> float | None:
        found = _TIME.fullmatch(text)
        if not found:
            return None
        try:
            year, month, day, hour, minute = map(int, found.groups()[:5])
            zone = _offset(found) if found[7] else self._zone
            moment = datetime(year, month, day, hour, minute, tzinfo=zone)
            seconds = moment.timestamp()
            if self._now is not None and not isinstance(zone, timezone):
                again = moment.replace(fold=1).timestamp()
                seconds = again if abs(again - self._now) < abs(seconds - self._now) else seconds
        except (ValueError, OverflowError):
            return None
        return seconds + float(found[6] or 0)


def parse_header(segment: str) -> Header:
    if not segment.startswith("MSH") or len(segment) < 8 or segment[3].isalnum():
        raise InputError("is not an HL7 message: it does not start with an MSH segment")
    fields = segment.split(segment[3])
    marks = fields[1] + "^~"[len(fields[1]) :]
    return Header(fields, segment[3], marks[0], marks[1])


def decode(raw: bytes) -> str:
    """Codes and numbers are ASCII in every character set, so a wrong guess harms nothing."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def split_messages(lines: Iterable[str]) -> Iterator[str]:
    """Messages that follow each other, with or without MLLP's framing bytes."""
    segments: list[str] = []
    for line in lines:
        line = line.strip("\x0b\x1c\0 \ufeff")
        if line.startswith("MSH") and segments:
            yield "\r".join(segments)
            segments = []
        if line:
            segments.append(line)
    if segments:
        yield "\r".join(segments)


def _set_patient(message: Message, identifiers: str, has_rows: bool) -> None:
    header = message.header
    patient = identifiers.partition(header.repetition)[0].partition(header.component)[0].strip()
    patient = "" if _NO_PATIENT.fullmatch(patient) else patient
    if has_rows and patient != message.patient:
        raise InputError("holds the observations of several patients; send one message for each")
    message.patient = patient


def _one_source_each(found: list[tuple[Stream, str, float, float]]) -> list[Sample]:
    """A CO module repeats the monitor's MBP and HR under the same codes; those rank second."""
    modules = {_module(place) for stream, place, *_ in found if stream.signal == "co"} - {""}
    samples: dict[tuple[str, float], float] = {}
    for stream, place, time, value in found:
        is_copy = modules and stream.signal not in _FROM_CO_MODULE and _module(place) in modules
        samples.setdefault((stream.second_label if is_copy else stream.label, time), value)
    return [(label, time, value) for (label, time), value in samples.items()]


def _module(containment: str) -> str:
    parts = containment.split(".")
    return ".".join(parts[:2]) if len(parts) > 2 else ""


def _code_name(code: str, text: str, system: str) -> str:
    system = system.strip().upper()
    if system in ("MDC", "MDIL") or (not system and text.startswith("MDC_")):
        return f"MDC/{_mdc_number(code)}"
    if system in ("LN", "LOINC"):
        return f"LOINC/{code}"
    return f"{system}/{code}" if system else code


def _mdc_number(code: str) -> str:
    """Philips writes MDC's partition and term in hexadecimal."""
    found = _PHILIPS_CODE.fullmatch(code)
    return str(int(found[1] + found[2], 16)) if found else code


def _number(text: str) -> float | None:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _offset(found: re.Match[str]) -> timezone:
    minutes = min(int(found[8]) * 60 + int(found[9]), 23 * 60)
    return timezone(timedelta(minutes=minutes if found[7] == "+" else -minutes))
