"""Between the ward's working classes and the bytes of a checkpoint."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import msgspec

from streamdido.live.ward import stored
from streamdido.live.ward.accuracy import Accuracy
from streamdido.live.ward.bed import Bed, Calibration
from streamdido.live.ward.stored import WardState
from streamdido.live.ward.version1 import from_version_1
from streamdido.live.ward.version2 import from_version_2
from streamdido.pipeline.predictor import Predictor
from streamdido.stays.episode import Episode
from streamdido.stays.identity import Registry
from streamdido.stays.stay import BedHistory
from streamdido.windows.open_windows import OpenWindows


class Working(NamedTuple):
    beds: dict[str, Bed]
    vacated: dict[str, Bed]
    histories: dict[str, BedHistory]
    registry: Registry
    calibrations: dict[str, Calibration]
    accuracy: Accuracy


class _Versioned(msgspec.Struct):
    version: int = 1


def first_checkpoint(predictor: Predictor) -> bytes:
    return msgspec.msgpack.encode(WardState(predictor.state()))


def decode(data: bytes, window_seconds: float) -> WardState:
    """Of any version so far. Raises `msgspec.DecodeError` if it is damaged."""
    version = msgspec.msgpack.decode(data, type=_Versioned).version
    if version == stored.VERSION:
        return msgspec.msgpack.decode(data, type=WardState)
    state = msgspec.msgpack.decode(data)
    return from_version_2(from_version_1(state) if version == 1 else state, window_seconds)


def encode_in_steps(state: WardState, working: Working, predictor: Predictor) -> Iterator[bytes]:
    """Add the working parts to a state. Yields no bytes after each bed, and at last the whole."""
    parts: defaultdict[str, dict[str, msgspec.Raw]] = defaultdict(dict)
    registry, in_beds = working.registry, {bed.stay.episode.key for bed in working.beds.values()}
    episodes = {key: None if key in in_beds else one for key, one in registry.episodes.items()}
    wanted: list[tuple[str, Mapping[str, object], Any]] = [
        ("beds", working.beds, stored.Bed),
        ("vacated", working.vacated, stored.Bed),
        ("histories", working.histories, stored.BedHistory),
        ("episodes", episodes, stored.Episode | None),
        ("calibrations", working.calibrations, stored.Calibration),
        ("assignments", registry.assignments, list[stored.Assignment]),
        ("aliases", registry.aliases, Any),
    ]
    for part, values, kind in wanted:
        for name, value in values.items():
            parts[part][name] = _encoded(value, kind)
            yield b""
    for name, bed in working.beds.items():
        parts["windows"][name] = _encoded(bed.stay.held.state(), Any)
        yield b""
    for key in working.calibrations:
        if (anchor := predictor.model.subject_state(key)) is not None:
            parts["anchors"][key] = _encoded(anchor, Any)
            yield b""
    accuracy = _encoded(working.accuracy, stored.Accuracy)
    yield msgspec.msgpack.encode(msgspec.structs.replace(state, accuracy=accuracy, **parts))


def unpack(state: WardState) -> Working:
    registry = {"assignments": state.assignments, "aliases": state.aliases}
    parts = (state.beds, state.vacated, state.histories, registry, state.calibrations)
    working = msgspec.convert((*parts, state.accuracy), Working, from_attributes=True)
    in_beds = {bed.stay.episode.key: bed.stay.episode for bed in working.beds.values()}
    for key, episode in state.episodes.items():
        waiting = episode and msgspec.convert(episode, Episode, from_attributes=True)
        working.registry.add(waiting or in_beds[key])
    for name, bed in working.beds.items():
        bed.stay.held = OpenWindows(state.windows[name])
    return working


def _encoded(working: object, kind: Any) -> msgspec.Raw:
    return msgspec.Raw(msgspec.msgpack.encode(msgspec.convert(working, kind, from_attributes=True)))
