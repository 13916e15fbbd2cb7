"""Finding a patient's records by an id, of which the store holds only a keyed hash."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from streamdido.errors import InputError
from streamdido.files import read_text
from streamdido.live.store.records import Record
from streamdido.stays.identity import Registry
from streamdido.stays.patients import Patient


@dataclass
class StaySummary:
    bed: str
    case: str
    start: float | None = None  # of its first stored window
    end: float | None = None
    windows: int = 0
    in_progress: bool = False


def hashed(text: str, hash_id: Callable[[str], str]) -> Patient:
    """From `ID`, or from `ID^^^AUTHORITY` as in HL7's PID-3.

    >>> hashed(" 4711^^^HOSP&1.2.3&ISO^MR", str.lower)
    Patient(id='4711', authority='hosp')
    """
    number, *others = text.strip().split("^")
    if len(others) < 3:
        return Patient(hash_id(text.strip()))
    authority = next(filter(None, others[2].split("&")), "")
    return Patient(hash_id(number), authority and hash_id(authority))


def readings(text: str, hash_id: Callable[[str], str]) -> tuple[Patient, ...]:
    """How the id may have been stored: HL7 takes it apart, and JSON Lines keep it as it is."""
    return tuple(dict.fromkeys([hashed(text, hash_id), Patient(hash_id(text))]))


def with_merged(ids: Iterable[Patient], registry: Registry) -> tuple[Patient, ...]:
    return tuple(dict.fromkeys(one for patient in ids for one in registry.ids_of(patient)))


def read_list(path: Path, hash_id: Callable[[str], str]) -> dict[int, tuple[Patient, ...]]:
    """One id a line, by the line's number."""
    lines = (line.strip().strip('"') for line in read_text(path).splitlines())
    patients = {number: readings(line, hash_id) for number, line in enumerate(lines, 1) if line}
    if not patients:
        raise InputError(f"{path}: holds no patient id; write one on each line")
    return patients


def stays_in(records: Iterable[Record]) -> tuple[dict[str, StaySummary], set[Patient]]:
    """By case, and the ids that they are filed under."""
    stays: dict[str, StaySummary] = {}
    ids = set()
    for record in records:
        stay = stays.setdefault(record.case, StaySummary(record.bed, record.case, record.start))
        stay.end = record.end
        stay.windows += 1
        ids.add(Patient(record.patient, record.authority))
    return stays, ids


def check_one_patient(found: Iterable[Patient], asked: Sequence[Patient]) -> None:
    if len({one.authority for one in found if one.is_among(asked)} - {""}) > 1:
        raise InputError(
            "that id is known under several assigning authorities, and so for several patients; "
            "write it as ID^^^AUTHORITY"
        )
