"""HL7's times, as seconds."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache

# Some monitors write milliseconds or microseconds without the dot.
_TIME = re.compile(
    r"(?P<minute>\d{12})(?:(?P<second>\d\d)(?P<fraction>\.\d+|\d{3}|\d{6})?)?"
    r"(?P<offset>[-+]\d{4})?"
)


class MessageClock:
    """Reads the times of one message. Its MSH-7, `sent`, lends them its offset."""

    def __init__(
        self,
        sent: str,
        zone: tzinfo,
        now: float | None,
        seconds_of: Callable[[datetime, float | None], float],
    ) -> None:
        self._sent = sent
        self._now, self._seconds_of = now, seconds_of
        found = _TIME.fullmatch(self._sent.strip())
        self._zone = _offset(found["offset"]) if found and found["offset"] else zone
        self._read: dict[str, float | None] = {}

    def read(self, text: str) -> float | None:
        """A time that is there but unreadable is not replaced by a later one."""
        text = text or self._sent
        if text not in self._read:
            self._read[text] = self._parse(text.strip()) if text else self._now
        return self._read[text]

    def _parse(self, text: str) -> float | None:
        found = _TIME.fullmatch(text)
        if not found:
            return None
        minute, second, fraction, offset = found.groups("")
        try:
            local = _minute(minute, _offset(offset) if offset else self._zone)
            seconds = self._seconds_of(local, self._now)
        except (ValueError, OverflowError):
            return None
        return seconds + float(f"{second or 0}.{fraction.lstrip('.')}")


@lru_cache(maxsize=256)
def _minute(digits: str, zone: tzinfo) -> datetime:
    month, day, hour, minute = (int(digits[at : at + 2]) for at in range(4, 12, 2))
    return datetime(int(digits[:4]), month, day, hour, minute, tzinfo=zone)


@lru_cache(maxsize=256)
def _offset(text: str) -> timezone:
    minutes = min(int(text[1:3]) * 60 + int(text[3:]), 23 * 60)
    return timezone(timedelta(minutes=minutes if text[0] == "+" else -minutes))
