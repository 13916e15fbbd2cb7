"""Between the ward's working classes and the bytes of a checkpoint."""

from __future__ import annotations

from typing import NamedTuple

import msgspec

from streamdido.live.ward import stored
from streamdido.live.ward.accuracy import Accuracy
from streamdido.live.ward.bed import Bed
from streamdido.live.ward.stored import WardState as WardState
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


def new_state(predictor: Predictor) -> WardState:
    return WardState(predictor.state(), predictor.stay_states())


def with_model(state: WardState, predictor: Predictor) -> WardState:
    """The same beds under another model, which brings its own state of each stay."""
    for bed in state.beds.values():
        bed.calibration.log.clear()  # the other model could not be rewound to it
    return msgspec.structs.replace(state, model=predictor.state(), anchors=predictor.stay_states())


def encode_checkpoint(state: WardState) -> bytes:
    return msgspec.msgpack.encode(state)


def decode_checkpoint(data: bytes) -> WardState:
    """Of any version so far. Raises `msgspec.DecodeError` if it is damaged."""
    if msgspec.msgpack.decode(data, type=_Versioned).version == 1:
        return from_version_1(data)
    return msgspec.msgpack.decode(data, type=WardState)


def packed(state: WardState, working: Working) -> WardState:
    return msgspec.structs.replace(
        state,
        beds=msgspec.convert(working.beds, dict[str, stored.Bed], from_attributes=True),
        vacated=msgspec.convert(working.vacated, dict[str, stored.Bed], from_attributes=True),
        histories=msgspec.convert(
            working.histories, dict[str, stored.History], from_attributes=True
        ),
        accuracy=msgspec.convert(working.accuracy, stored.Accuracy, from_attributes=True),
        windows={name: bed.stay.held.state() for name, bed in working.beds.items()},
    )


def unpack(state: WardState) -> Working:
    parts = (state.beds, state.vacated, state.histories, state.accuracy)
    working = msgspec.convert(parts, Working, from_attributes=True)
    for name, bed in working.beds.items():
        bed.stay.held = OpenWindows(state.windows[name])
    return working
