"""Who a message is about."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

# Beside the stay in progress, a message is about the same patient, the next one, or the last one.
Standing: TypeAlias = Literal["same", "next", "last"]
_DEVICES_IN_A_BED = 32


class Patient(NamedTuple):
    id: str = ""
    authority: str = ""

    def is_same(self, other: Patient) -> bool:
        """An id that only gains or loses its assigning authority is the same one."""
        if not self.id or self.id != other.id:
            return False
        return self.authority == other.authority or not self.authority or not other.authority

    def is_among(self, others: Iterable[Patient]) -> bool:
        return any(map(self.is_same, others))

    def completed_by(self, named: Patient) -> Patient:
        return named if not self.id or (named.authority and self.is_same(named)) else self


def is_same_place(one: str, other: str) -> bool:
    """Locations are compared by unit, room and bed, and by facility where both give one.

    >>> is_same_place("ICU^1^13", "ICU^1^13^NORTH"), is_same_place("ICU^1^13^A", "ICU^1^13^B")
    (True, False)
    """
    (bed, facility), (other_bed, other_facility) = place_of(one), place_of(other)
    is_same_facility = facility == other_facility or not facility or not other_facility
    return bool(bed) and bed == other_bed and is_same_facility


@lru_cache(maxsize=1 << 15)
def place_of(location: str) -> tuple[str, str]:
    parts = [part.partition("&")[0].strip('" ').casefold() for part in location.split("^")]
    return "^".join(parts[:3]).rstrip("^"), "".join(parts[3:4])


@dataclass
class Device:
    patient: Patient
    is_behind: bool = False  # another device has moved on to the next patient
    is_discharged: bool = False  # and it has not been heard since


@dataclass
class Devices:
    """The devices that report on one bed. Each may have an id of its own for the patient."""

    known: dict[str, Device] = field(default_factory=dict)

    def current_ids(self) -> list[Patient]:
        return [device.patient for device in self.known.values() if not device.is_behind]

    def standing(self, name: str, named: Patient, former: Iterable[Patient]) -> Standing:
        device = self.known.get(name)
        if device and named.is_same(device.patient):
            return "last" if device.is_behind else "same"
        if named.is_among(self.current_ids()):
            return "same"
        if device is None:
            return "last" if self.known and named.is_among(former) else "same"
        if device.is_behind:
            return "same"  # it has caught up
        return "next" if named.id or device.is_discharged else "same"

    def note(self, name: str, named: Patient, standing: Standing) -> None:
        if standing == "next":
            self.known.pop(name, None)
            for other in self.known.values():
                other.is_behind = not named.is_same(other.patient)
        if named.id and (name in self.known or len(self.known) < _DEVICES_IN_A_BED):
            earlier = self.known.get(name)
            if earlier and named.is_same(earlier.patient):
                named = earlier.patient.completed_by(named)
            self.known[name] = Device(named, is_behind=standing == "last")

    def discharge(self) -> None:
        for device in self.known.values():
            device.is_discharged = True
