"""Where each signal stands: in a column of a wide table, or under its name in a long one."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdido.errors import InputError
from streamdido.ingest.arrays import grouped, present, take
from streamdido.ingest.table.cells import distinct, is_missing, split_pressures
from streamdido.ingest.table.columns import Cells, Column, Layout
from streamdido.signals import matching
from streamdido.signals.catalogue import ARTERIAL, SIMULATED_DEVICE
from streamdido.signals.matching import PARTS, Match, Matcher, split_unit
from streamdido.signals.resemblance import may_be_a_cuff
from streamdido.signals.units import fold, is_unit, spellings
from streamdido.windows.model import Indices, Mask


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


class SeriesFinder:
    """Groups values by their label, and notes the names that are no signal."""

    def __init__(self, matcher: Matcher) -> None:
        self.matcher = matcher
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
            for label, rows in _groups(column, layout, cells):
                for name, own, is_part in self._tracks(label, rows, cells[column], layout):
                    if layout.is_long:
                        name = first_spelling.setdefault(fold(name), name)
                    if match := self.matcher.match(name):
                        unit = label.unit
                        if is_missing(unit):
                            unit = self._unit(column, match, layout, cells)
                        yield Series(name, unit, match, column, own, label.device, is_part)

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
        device, name, _, site = label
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
    fields = {role: distinct(take(cells[c], held)) for role, c in roles.items()}
    combined = np.zeros(held.size, np.intp)
    for texts, codes in fields.values():
        combined = combined * len(texts) + codes
    for rows in grouped(combined) if fields else [np.arange(held.size)]:
        said = {role: texts[codes[rows[0]]] for role, (texts, codes) in fields.items()}
        yield _Label("", column.name, "", "")._replace(**said), held[rows]


def _is_elsewhere(signal: str, name: str, site: str) -> bool:
    """A pulmonary catheter gives the wrong pressures, but the right CO."""
    if signal == "hr":
        return bool(re.search("pleth|spo2|pulse", fold(site))) and "ecg" not in fold(site + name)
    is_other = matching.is_other_pressure(site) or matching.is_other_site(site)
    return signal in ARTERIAL and is_other and may_be_a_cuff(name)
