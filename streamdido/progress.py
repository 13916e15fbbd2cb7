"""A line on standard error that says how far some long work has come."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0
_REDRAW_SECONDS, _LOG_SECONDS = 0.25, 15.0
# A command also reports into a log file. A library call does so only where a person is watching.
into_logs = False


def tracked(items: Iterable[Item], total: int, what: str) -> Iterator[Item]:
    """The items. The line shows only while one is awaited, so it never mixes with other output."""
    redraws = sys.stderr.isatty() or "ipykernel" in sys.modules
    if not (redraws or into_logs):
        yield from items
        return
    line = _Line(total, what, redraws=redraws)
    threading.Thread(target=line.keep_drawing, daemon=True).start()
    try:
        for item in items:
            line.hide()
            yield item
            line.advance()
    finally:
        line.hide()
        line.finished.set()


class _Line:
    def __init__(self, total: int, what: str, *, redraws: bool) -> None:
        self.finished, self._lock = threading.Event(), threading.Lock()
        self._total, self._what, self._redraws = total, what, redraws
        self._done, self._width, self._is_hidden = 0, 0, False
        self._began = time.monotonic()
        self._due = self._began + _QUIET_SECONDS

    def keep_drawing(self) -> None:
        while not self.finished.wait(_REDRAW_SECONDS):
            self._draw()

    def advance(self) -> None:
        self._done, self._is_hidden = self._done + 1, False
        self._draw()

    def hide(self) -> None:
        with self._lock:
            self._is_hidden = True
            if self._width:
                print(f"\r{' ' * self._width}\r", end="", file=sys.stderr, flush=True)
                self._width = 0

    def _draw(self) -> None:
        with self._lock:
            now = time.monotonic()
            if self._is_hidden or now < self._due:
                return
            text = f"{self._what}: {self._done} of {self._total}, {now - self._began:.0f} s"
            if self._redraws:
                print(f"\r{text}", end="", file=sys.stderr, flush=True)
                self._width = len(text)
            else:
                print(text, file=sys.stderr, flush=True)
                self._due = now + _LOG_SECONDS
