"""Where each signal stands: in a column of a wide table, or under its name in a long one."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdido.errors import InputError
from streamdido.ingest.arrays import grouped, present, take
from streamdido.ingest.profiles.guide import LEFT_OUT, Guide
from streamdido.ingest.profiles.profile import listed
from streamdido.ingest.table.cells import distinct, is_missing, split_pressures
from streamdido.ingest.table.columns import Cells, Column, Layout
from streamdido.signals import matching
from streamdido.signals.catalogue import ARTERIAL, SIMULATED_DEVICE
from streamdido.signals.labels import can_stand_in, is_contradicted, is_on_a_line
from streamdido.signals.matching import PARTS, Match, split_unit
from streamdido.signals.resemblance import may_be_a_cuff
from streamdido.signals.units import fold, is_unit, spellings
from streamdido.windows.model import Indices, Mask

_JOINT = "//"  # between the parts of a code


class Series(NamedTuple):
    name: str
    unit: str
    match: Match
    column: Column
    rows: Indices
    device: str
    is_part: bool  # of cells such as 125/54


class _Label(NamedTuple):
    """What is said of a value: in a long table by its row, in a wide one mostly by its column."""

    device: str
    name: str
    unit: str
    site: str
    others: tuple[str, ...] = ()  # further names, from other columns or parts of a code


class SeriesFinder:
    """Groups values by their label, and notes the names that are no signal."""

    def __init__(self, guide: Guide) -> None:
        self.matcher = guide.matcher
        self._cuff_or_line = set(map(fold, listed(guide.profile.cuff_or_line)))
        self.others: dict[str, None] = {}
        self.elsewhere: dict[str, str] = {}  # by signal: why a track of it is not used

    def pick(self, layout: Layout, cells: Cells) -> Mask:
        held = np.zeros(len(cells[layout.columns[0]]), bool)
        for series in self.find(layout, cells):
            held[series.rows] = True
        return held

    def find(self, layout: Layout, cells: Cells) -> Iterator[Series]:
        first_spelling: dict[str, str] = {}
        for column in layout.signals or [layout.roles["value"]]:
            groups: dict[_Label, list[Indices]] = {}
            for said, rows in _groups(column, layout, cells):
                if label := self._named(said) if layout.is_long else said:
                    groups.setdefault(label, []).append(rows)
            for label, parts in groups.items():
                rows = np.sort(np.concatenate(parts)) if parts[1:] else parts[0]
                for name, own, is_part in self._tracks(label, rows, cells[column], layout):
                    if layout.is_long:
                        name = first_spelling.setdefault(fold(name), name)
                    if match := self.matcher.match(name):
                        unit = label.unit
                        if is_missing(unit):
                            unit = self._unit(column, match, layout, cells)
                        yield Series(name, unit, match, column, own, label.device, is_part)

    def _named(self, label: _Label) -> _Label | None:
        """A row's label under the first of its names that is known, if the others bear it out."""
        given = [name for name in (label.name, *label.others) if name] or [""]
        parts = [part for name in given if _JOINT in name for part in name.split(_JOINT)]
        names = list(dict.fromkeys(filter(None, [*given, *parts])))
        unit = next(filter(is_unit, parts), "") if is_missing(label.unit) else label.unit
        label = label._replace(name=given[0], unit=unit, others=())
        in_full = f"{names[0]} ({', '.join(names[1:])})" if names[1:] else label.name
        if in_full in self.matcher.mapping.values():
            return label._replace(name=in_full)
        matches = {name: match for name in names if (match := self.matcher.match(name))}
        if not matches:  # it may yet be known with its device, or hold cells like 125/54
            return label._replace(name=next(filter(self.matcher.parts, given), label.name))
        name = min(matches, key=lambda name: not matches[name].is_mapped)
        if self._is_borne_out(name, matches[name], [n for n in names if n != name], label):
            return label._replace(name=name)
        shown, signal = in_full if name == label.name else label.name, matches[name].signal
        self.others[shown] = None
        if signal in ARTERIAL:
            self.elsewhere[signal] = (
                f"{shown!r} is not used, as it may be a cuff's or another site's; if it is an "
                f"arterial line's, give --map {signal}={shown!r}"
            )
        return None

    def _is_borne_out(self, name: str, match: Match, others: list[str], label: _Label) -> bool:
        signal, is_shared = match.signal, fold(name.removesuffix(".0")) in self._cuff_or_line
        if match.is_mapped and not is_shared:
            return True
        if is_contradicted(signal, others):
            return False
        if self.matcher.is_listed(match) and not is_shared:
            return True
        is_pressure, said = signal in ARTERIAL, [*others, label.site]
        if is_pressure and may_be_a_cuff(name) and LEFT_OUT in map(self.matcher.why_not, others):
            return False
        if name == label.name or match.is_mapped:
            needs_a_line = is_pressure and self._cuff_or_line and not match.is_mapped
            return not needs_a_line or is_on_a_line(name, said)
        units = spellings(self.matcher.signals[signal].unit)
        is_in_another_unit = is_unit(label.unit) and fold(label.unit) not in units
        return can_stand_in(name, match, said) and not is_in_another_unit

    def _tracks(
        self, label: _Label, rows: Indices, cells: pa.Array, layout: Layout
    ) -> Iterator[tuple[str, Indices, bool]]:
        """The tracks among a label's rows: as a rule one, but 125/54 (78) holds three."""
        parts = self.matcher.parts(label.name)
        pressures = split_pressures(take(cells, rows)) if parts else {}
        if not pressures:
            yield self._track(label, layout), rows, False
            return
        for name in parts:
            own = rows[present(pressures["mbp"])] if name.startswith(PARTS["mbp"]) else rows
            if own.size:
                yield self._track(label._replace(name=name), layout), own, True

    def _unit(self, column: Column, match: Match, layout: Layout, cells: Cells) -> str:
        """Of a whole column of values."""
        if layout.is_long:
            return next(filter(is_unit, [column.unit, split_unit(column.name)[1]]), "")
        beside = layout.unit_columns.get(column)
        texts = [t for t in distinct(cells[beside])[0] if t != beside.name] if beside else []
        factors = spellings(self.matcher.signals[match.signal].unit)
        units = list({factors.get(fold(t), t): t for t in texts if not is_missing(t)}.values())
        if len(units) > 1:
            raise InputError(
                f"{column.name!r} is in both {units[0]!r} and {units[1]!r}; convert it to one "
                "unit, or save the table with a row for each value"
            )
        return next((unit for unit in [*units, column.unit] if not is_missing(unit)), "")

    def _track(self, label: _Label, layout: Layout) -> str:
        """The name by which the label is a signal. If it is none, that is noted."""
        device, name, _, site, _ = label
        names = [f"{device}/{name}"] if device else [name]
        is_other = fold(device) == fold(SIMULATED_DEVICE) or matching.is_look_alike_site(device)
        # In the vitaldb package's layout the device is part of the track's name.
        if device and not is_other and layout.roles["device"].name != "dname":
            names.append(name)
        if (with_site := f"{names[-1]} ({site})") in self.matcher.mapping.values():
            return with_site
        for track in names:
            match = self.matcher.match(track)
            if match and _is_elsewhere(match.signal, name, site):
                self.elsewhere[match.signal] = f"{track!r} is not used, as it is from {site!r}"
                self.others[with_site] = None
                return ""
            if match:
                return track
        self.others[names[0]] = None
        return ""


def _groups(column: Column, layout: Layout, cells: Cells) -> Iterator[tuple[_Label, Indices]]:
    """The rows with a value in the column, for each distinct label."""
    held = np.flatnonzero(present(cells[column]))
    roles = {role: c for role, c in layout.roles.items() if role in _Label._fields}
    fields = {c: distinct(take(cells[c], held)) for c in (*roles.values(), *layout.other_names)}
    combined = np.zeros(held.size, np.intp)
    for texts, codes in fields.values():
        combined = combined * len(texts) + codes
    for rows in grouped(combined) if fields else [np.arange(held.size)]:
        said = {c: texts[codes[rows[0]]] for c, (texts, codes) in fields.items()}
        own = {"name": column.name} | {role: said[c] for role, c in roles.items()}
        device, name, unit, site = (own.get(role, "") for role in _Label._fields[:4])
        others = tuple(said[c] for c in layout.other_names)
        yield _Label(device, name, unit, site, others), held[rows]


def _is_elsewhere(signal: str, name: str, site: str) -> bool:
    """A pulmonary catheter gives the wrong pressures, but the right CO."""
    if signal == "hr":
        return bool(re.search("pleth|spo2|pulse", fold(site))) and "ecg" not in fold(site + name)
    is_other = matching.is_other_pressure(site) or matching.is_other_site(site)
    return signal in ARTERIAL and is_other and not is_on_a_line(name, [])
