"""Between the ward's working classes and the bytes of a checkpoint."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from streamdido.live.ward import stored
from streamdido.live.ward.accuracy import Accuracy
from streamdido.live.ward.bed import Bed
from streamdido.live.ward.stored import WardState
from streamdido.live.ward.version1 import from_version_1
from streamdido.pipeline.predictor import Predictor
from streamdido.stays.stay import History
from streamdido.windows.open_windows import OpenWindows


class Working(NamedTuple):
    beds: dict[str, Bed]
    vacated: dict[str, Bed]
    histories: dict[str, History]
    accuracy: Accuracy


class _Versioned(msgspec.Struct):
    version: int = 1


def first_checkpoint(predictor: Predictor) -> bytes:
    return msgspec.msgpack.encode(WardState(predictor.state()))


def decode(data: bytes) -> WardState:
    """Of any version so far. Raises `msgspec.DecodeError` if it is damaged."""
    if msgspec.msgpack.decode(data, type=_Versioned).version == 1:
        return from_version_1(data)
    return msgspec.msgpack.decode(data, type=WardState)


def encode_in_steps(state: WardState, working: Working, predictor: Predictor) -> Iterator[bytes]:
    """Add the working parts to a state. Yields no bytes after each bed, and at last the whole."""
    parts: defaultdict[str, dict[str, msgspec.Raw]] = defaultdict(dict)
    for name, bed in working.beds.items():
        parts["beds"][name] = _encoded(bed, stored.Bed)
        parts["windows"][name] = _encoded(bed.stay.held.state(), Any)
        if (anchor := predictor.model.subject_state(bed.stay.case)) is not None:
            parts["anchors"][bed.stay.case] = _encoded(anchor, Any)
        yield b""
    for name, bed in working.vacated.items():
        parts["vacated"][name] = _encoded(bed, stored.Bed)
        yield b""
    for name, history in working.histories.items():
        parts["histories"][name] = _encoded(history, stored.History)
        yield b""
    accuracy = _encoded(working.accuracy, stored.Accuracy)
    yield msgspec.msgpack.encode(msgspec.structs.replace(state, accuracy=accuracy, **parts))


def unpack(state: WardState) -> Working:
    parts = (state.beds, state.vacated, state.histories, state.accuracy)
    working = msgspec.convert(parts, Working, from_attributes=True)
    for name, bed in working.beds.items():
        bed.stay.held = OpenWindows(state.windows[name])
    return working


def _encoded(working: object, kind: Any) -> msgspec.Raw:
    return msgspec.Raw(msgspec.msgpack.encode(msgspec.convert(working, kind, from_attributes=True)))
