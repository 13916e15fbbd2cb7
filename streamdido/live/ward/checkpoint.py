"""The ward as it is stored."""

from __future__ import annotations

import msgspec

from streamdido.live.ward.ward import WardState
from streamdido.pipeline.predictor import Predictor

__all__ = ["WardState", "decode_checkpoint", "encode_checkpoint", "new_state", "with_model"]


def new_state(predictor: Predictor) -> WardState:
    return WardState(predictor.state())


def with_model(state: WardState, predictor: Predictor) -> WardState:
    """The same beds under another model, which brings its own state of each stay."""
    return msgspec.structs.replace(state, model=predictor.state(), anchors=predictor.stay_states())


def encode_checkpoint(state: WardState) -> bytes:
    return msgspec.msgpack.encode(state)


def decode_checkpoint(data: bytes) -> WardState:
    """Of any version so far. Raises `msgspec.DecodeError` if it is damaged."""
    return msgspec.msgpack.decode(data, type=WardState)
