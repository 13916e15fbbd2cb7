"""Splitting a block of regular delimited text into columns, without touching unwanted cells.

Monitor exports have scores of columns, of which we need a few. Arrow's CSV reader copies every
cell first, which takes over twice as long on such a table.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamdido.ingest.table.cells import MISSING
from streamdido.windows.model import Indices

_MARKERS = np.array(MISSING, bytes)


def split_regular(
    block: bytes, width: int, delimiter: str, quote: str, positions: list[int]
) -> list[pa.Array] | None:
    """The columns at `positions`, with null for no value.

    None unless every line has `width` cells, and quotes only ever enclose a whole cell.
    """
    data = np.frombuffer(block if block.endswith(b"\n") else block + b"\n", np.uint8)
    is_line_end = data == ord("\n")
    is_edge = data == ord(delimiter)
    is_edge |= is_line_end
    is_quote = data == ord(quote) if quote.encode() in block else None
    if is_quote is not None:
        is_edge &= ~np.logical_xor.accumulate(is_quote)
    edges, rows = np.flatnonzero(is_edge), int(np.count_nonzero(is_line_end))
    if edges.size != rows * width or not is_line_end[edges[width - 1 :: width]].all():
        return None

    cells = (np.array(positions)[:, None] + np.arange(0, edges.size, width)).ravel()
    starts, stops = edges.take(cells - 1) + 1, edges.take(cells)
    if 0 in positions:
        starts[positions.index(0) * rows] = 0
    if is_quote is not None:
        enclosed = is_quote[np.concatenate([[0], edges[:-1] + 1])] & is_quote[edges - 1]
        if 2 * np.count_nonzero(enclosed) != np.count_nonzero(is_quote):
            return None
        starts, stops = starts + enclosed[cells], stops - enclosed[cells]
    texts = _gathered(data, starts, stops)
    return [texts.slice(number * rows, rows) for number in range(len(positions))]


def _gathered(data: NDArray[np.uint8], starts: Indices, stops: Indices) -> pa.Array:
    sizes = stops - starts
    filled = sizes > 0
    ends_in_other = data.take(stops - 1) - np.uint8(ord("0")) > 9  # than a digit
    short = np.flatnonzero(filled & ends_in_other)
    short = short[sizes[short] <= _MARKERS.itemsize]
    if short.size:
        steps = np.arange(_MARKERS.itemsize)
        words = data.take(starts[short, None] + steps, mode="clip") * (steps < sizes[short, None])
        filled[short] = ~np.isin(words.view(_MARKERS.dtype).ravel(), _MARKERS)
    offsets = np.zeros(sizes.size + 1, np.int32)
    np.cumsum(sizes, out=offsets[1:])
    places = (starts - offsets[:-1]).repeat(sizes)
    places += np.arange(places.size)
    text = data.take(places)
    buffers = (np.packbits(filled, bitorder="little"), offsets, text)
    return pa.Array.from_buffers(pa.string(), sizes.size, [pa.py_buffer(b) for b in buffers])
