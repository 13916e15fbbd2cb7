"""Headers that come again further down, perhaps with other columns."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np

from streamdido.ingest.table.columns import Column, Header
from streamdido.ingest.table.header import Found, later_header
from streamdido.ingest.table.ragged import Shape
from streamdido.signals.units import fold
from streamdido.windows.model import Indices

_ROWS_SAMPLED = 20


class Sections:
    """Sorts a file's lines by the header that they are under. `columns` are those of all so far."""

    def __init__(self, first: Found) -> None:
        self.columns: Header = ()
        self.first_repeat: int | None = None  # the line of the second header
        self.starts = {0: first.start}  # by line: when its block of rows was begun, if it says
        self._first, self._current, self._line = first, first.header, first.first_row + 1
        self._known: dict[tuple[str, str, int], Column] = {}
        self._shapes: dict[Header, Shape] = {}
        self._header_in = lru_cache(maxsize=256)(lambda text: later_header(text, first))
        self.places = cache(self._places)
        self.places(first.header)
        # Lines in which no cell begins like a number, or which begin with a label such as "Unit=".
        edge = re.escape(first.dialect.delimiter)
        labelled = rf"[^\n{edge}]*={edge}"
        has_number = rf"""(?:[^\n]*?{edge})??[-+"' \[.]*\d"""
        self._no_data = re.compile(
            rf"\n(?!\d)((?:(?:(?!{has_number})|(?={labelled}))[^\n]*\n)+)".encode()
        )

    def split(self, block: bytes) -> dict[Header, tuple[bytes, Indices]]:
        """For each header, the block's lines that are under it, and their numbers."""
        pieces: dict[Header, list[tuple[bytes, Indices]]] = {}
        for text in filter(None, self._between_headers(block)):
            count = _count_lines(text)
            pieces.setdefault(self._current, []).append((text, self._line + np.arange(count)))
            self._line += count
        return {
            header: (b"".join(text for text, _ in own), np.concatenate([lines for _, lines in own]))
            for header, own in pieces.items()
        }

    def ends_among_headings(self, block: bytes) -> bool:
        last_line = block[block.rfind(b"\n", 0, -1) :]
        return bool(self._no_data.fullmatch(last_line))

    def _places(self, header: Header) -> dict[Column, int]:
        """Where each of `columns` stands under one header."""
        places, seen = {}, Counter[str]()
        for column in header:
            key = (fold(column.name), fold(column.unit), seen[fold(column.name)])
            seen[fold(column.name)] += 1
            self._known.setdefault(key, column._replace(position=len(self._known)))
            places[self._known[key]] = column.position
        self.columns = tuple(self._known.values())
        return places

    def shape(self, header: Header, text: bytes) -> Shape:
        if header not in self._shapes:
            lines = filter(None, text.split(b"\n", _ROWS_SAMPLED)[:_ROWS_SAMPLED])
            rows = [self._first.dialect.split(line.decode()) for line in lines]
            self._shapes[header] = Shape([column.name for column in header], rows)
        return self._shapes[header]

    def _between_headers(self, block: bytes) -> Iterator[bytes]:
        done = 0
        for run in self._no_data.finditer(b"\n" + block):
            if found := self._header_in(run[1].decode()):
                yield block[done : run.start()]
                self.first_repeat = self.first_repeat or self._line
                if found.start is not None:
                    self.starts[self._line] = found.start
                self._current, done = found.header, run.end() - 1
                self._line += run[1].count(b"\n")
        yield block[done:]


def _count_lines(text: bytes) -> int:
    ends = np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n"))
    return int(ends) + (not text.endswith(b"\n"))
