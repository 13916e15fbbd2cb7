"""Arrow arrays as numpy ones. Arrow's own `to_numpy` imports pandas, which takes half a second."""

import numpy as np
import pyarrow as pa

from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Indices, Mask


def floats(array: pa.Array) -> Array:
    """A float64 array, with NaN for null."""
    if not len(array):
        return np.zeros(0)
    values = np.frombuffer(array.buffers()[1], np.float64, len(array), array.offset * 8)
    return np.where(present(array), values, np.nan) if array.null_count else values


def integers(array: pa.Array) -> Indices:
    """An int32 array without nulls."""
    if not len(array):
        return np.zeros(0, np.intp)
    return np.frombuffer(array.buffers()[1], np.int32, len(array), array.offset * 4).astype(np.intp)


def present(array: pa.Array) -> Mask:
    if array.null_count in (0, len(array)):
        return np.full(len(array), not array.null_count)
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].astype(bool)


def take(array: pa.Array, rows: Indices) -> pa.Array:
    buffer = pa.py_buffer(np.ascontiguousarray(rows, np.int64))
    return array.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, buffer]))


def grouped(codes: Indices) -> list[Indices]:
    """The positions of each distinct code, the lowest code first."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if codes.size else []
