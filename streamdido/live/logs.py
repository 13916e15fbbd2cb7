"""One JSON object a line, on standard error."""

import json
import logging
import select
import sys
import time
import traceback
from collections import Counter, deque
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path

log = logging.getLogger(__name__)

_LINES_HELD = 10_000
_REFUSALS, _REFUSALS_PER_SENDER = 200, 20  # in a minute
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # Arguments and exception texts can quote what a client sent, so neither is written.
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": str(record.msg).partition("\n")[0],
        }
        entry |= {key: value for key, value in vars(record).items() if key not in _STANDARD}
        if record.exc_info and record.exc_info[0]:
            frames = traceback.extract_tb(record.exc_info[2])
            entry["error"] = record.exc_info[0].__name__
            entry["at"] = " ".join(f"{Path(f.filename).name}:{f.lineno}" for f in frames[-6:])
        return json.dumps(entry, default=str)


class _Unblocked(logging.Handler):
    """While nobody reads standard error, the latest lines wait here, and monitors do not."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: deque[str] = deque(maxlen=_LINES_HELD)

    def emit(self, record: logging.LogRecord) -> None:
        self._lines.append(self.format(record))
        self.flush()

    def flush(self) -> None:
        with self.lock or nullcontext(), suppress(OSError):  # its terminal may have closed
            while self._lines and _can_write():
                sys.stderr.write(self._lines.popleft() + "\n")
                sys.stderr.flush()


class Refusals:
    """A sender that is refused tends to try again, so only its first few in a minute are logged."""

    def __init__(self) -> None:
        self._logged: Counter[tuple[str, str]] = Counter()
        self._left_out: Counter[str] = Counter()  # by feed
        self._since = time.monotonic()

    def log(self, feed: str, peer: str, cause: str, **fields: object) -> None:
        has_had_its_share = self._logged[feed, peer] >= _REFUSALS_PER_SENDER
        if has_had_its_share or self._logged.total() >= _REFUSALS:
            self._left_out[feed] += 1
            return
        self._logged[feed, peer] += 1
        unquoted = cause.partition(", got ")[0]  # the value at fault could be a patient's name
        log.warning("refused", extra={"feed": feed, "peer": peer, "cause": unquoted, **fields})

    def sum_up_if_due(self) -> None:
        if time.monotonic() - self._since > 60:
            self.sum_up()

    def sum_up(self) -> None:
        for feed, count in self._left_out.items():
            log.warning("further refusals", extra={"feed": feed, "count": count})
        self._logged.clear()
        self._left_out.clear()
        self._since = time.monotonic()


def flush() -> None:
    for handler in logging.getLogger().handlers:
        handler.flush()


def _can_write() -> bool:
    if sys.platform == "win32":  # there, only sockets can be asked
        return True
    try:
        return bool(select.select([], [sys.stderr], [], 0)[1])
    except ValueError:  # it is no file
        return True


def start() -> None:
    handler = _Unblocked()
    handler.setFormatter(_Json())
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
