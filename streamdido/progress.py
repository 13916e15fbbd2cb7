"""How far some long work has come: a line on standard error, or a bar in a notebook."""

from __future__ import annotations

import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from importlib import import_module
from typing import Any, TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0
_REDRAW_SECONDS, _LOG_SECONDS = 0.25, 15.0
# A command also reports into a log file. A library call does so only where a person is watching.
into_logs = False


def in_notebook() -> bool:
    return hasattr(_shell(), "kernel")


def tracked(items: Iterable[Item], total: int, what: str) -> Iterator[Item]:
    """The items. A line shows only while one is awaited, so it never mixes with other output."""
    line: _Progress
    if in_notebook():
        line = _NotebookBar(total, what)
    elif sys.stderr.isatty():
        line = _TerminalLine(total, what)
    elif into_logs:
        line = _LogLines(total, what)
    else:
        yield from items
        return
    threading.Thread(target=line.keep_drawing, daemon=True).start()
    try:
        for item in items:
            line.pause()
            yield item
            line.advance()
    finally:
        line.finish()


class _Progress(ABC):
    interval = 0.0  # the least time between two drawings
    keeps_showing = False  # while the caller works on an item

    def __init__(self, total: int, what: str) -> None:
        self._finished, self._lock = threading.Event(), threading.Lock()
        self._total, self._what = total, what
        self._done, self._is_paused, self._shown = 0, False, ""
        self._began = time.monotonic()
        self._due = self._began + _QUIET_SECONDS

    def keep_drawing(self) -> None:
        while not self._finished.wait(_REDRAW_SECONDS):
            self._draw()

    def advance(self) -> None:
        self._done, self._is_paused = self._done + 1, False
        self._draw()

    def pause(self) -> None:
        with self._lock:
            self._is_paused = True
        if not self.keeps_showing:
            self._hide()

    def finish(self) -> None:
        self.pause()
        self._hide()
        self._finished.set()

    def _hide(self) -> None:
        if self._shown:
            self._show("")
            self._shown = ""

    def _draw(self) -> None:
        with self._lock:
            now = time.monotonic()
            if not self._is_paused and now >= self._due:
                text = f"{self._what}: {self._done} of {self._total}, {now - self._began:.0f} s"
                self._show(text)
                self._shown, self._due = text, now + self.interval

    @abstractmethod
    def _show(self, text: str) -> None:
        """In place of what was shown last. An empty text takes that away."""


class _TerminalLine(_Progress):
    def _show(self, text: str) -> None:
        drawn = text or f"{' ' * len(self._shown)}\r"
        print(f"\r{drawn}", end="", file=sys.stderr, flush=True)


class _LogLines(_Progress):
    interval = _LOG_SECONDS

    def _show(self, text: str) -> None:
        if text:
            print(text, file=sys.stderr, flush=True)


class _NotebookBar(_Progress):
    """One output a cell, redrawn in place. A notebook would keep every line that is printed."""

    interval, keeps_showing = _REDRAW_SECONDS, True
    _cell: object = None
    _output: Any = None

    def _show(self, text: str) -> None:
        bar = f'<progress value="{self._done}" max="{self._total}"></progress> {text}'
        content = {"text/plain": text, "text/html": text and bar}
        if _NotebookBar._cell == (cell := _shell().execution_count):
            _NotebookBar._output.update(content, raw=True)
        else:
            display = import_module("IPython.display").display
            _NotebookBar._cell = cell
            _NotebookBar._output = display(content, raw=True, display_id=True)


def _shell() -> Any:
    """IPython's, if this runs in it."""
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
