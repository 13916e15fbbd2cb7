"""Local times on a feed, through the hour that autumn repeats."""

from datetime import datetime

_JUST_SENT_SECONDS = 600.0
_RECENT_SECONDS = 7200.0
_SOURCES_KEPT = 20_000


class LocalTimes:
    def __init__(self) -> None:
        self._latest: dict[str, float] = {}

    def note(self, source: str, seconds: float) -> None:
        if len(self._latest) > _SOURCES_KEPT:
            self._latest.clear()
        self._latest[source] = seconds

    def seconds(self, source: str, local: datetime, arrival: float | None) -> float:
        """A time that happens twice is the one just now, or else the one near the last message."""
        first, second = local.timestamp(), local.replace(fold=1).timestamp()
        if first >= second:
            return first
        guides = [
            (arrival, _JUST_SENT_SECONDS),
            (self._latest.get(source), _RECENT_SECONDS),
            (arrival, _RECENT_SECONDS),
        ]
        for guide, within in guides:
            if guide is not None:
                nearest = first if abs(first - guide) < abs(second - guide) else second
                if abs(nearest - guide) <= within:
                    return nearest
        return first
