"""Times are seconds: since 1970 in UTC or, in a recording without dates, since its start."""

from datetime import UTC, datetime, timedelta

HOUR = 3600.0
DAY = 86400.0


def utc(seconds: float) -> datetime:
    """Unlike `fromtimestamp`, this takes times before 1970 on every platform."""
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)


def is_dated(seconds: float) -> bool:
    """Whether a time is Unix time. No recording runs for the three years this takes."""
    return seconds > 1e8


def clock_time(seconds: float) -> str:
    """A UTC date and time, or elapsed hours and minutes."""
    tail = f":{int(seconds % 60):02}" if seconds % 60 else ""
    if is_dated(seconds):
        return f"{utc(seconds):%Y-%m-%d %H:%M}{tail}"
    hours, minutes = divmod(int(abs(seconds) // 60), 60)
    return f"{'-' * (seconds < 0)}{hours}:{minutes:02}{tail}"
