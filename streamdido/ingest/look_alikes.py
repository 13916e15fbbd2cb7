"""Telling a cuff from an arterial line, and saying which unused columns may be signals."""

from collections.abc import Sequence

import numpy as np

from streamdido.ingest.recording import Recording
from streamdido.signals.catalogue import ARTERIAL
from streamdido.signals.resemblance import is_siteless, names_a_line, resembled
from streamdido.windows.model import Channel

# An arterial line's numbers change within seconds. A cuff is seldom cycled more often than this.
_CUFF_SECONDS = 100.0
_LONGEST_LOGGING_INTERVAL = 150.0  # beyond it a repeated value is charted again, not held
_NAMES_SHOWN = 3


def leave_out_cuff_beside_line(recording: Recording) -> list[str]:
    """A file that names its invasive pressures means the cuff by a plain `Systolic BP`."""
    warnings = []
    doubtful = _of_unknown_site(recording)
    if not doubtful:
        return []
    lines = {resembled(name): name for name in reversed(recording.ignored) if names_a_line(name)}
    for channel in recording.channels:
        if channel.match.is_chosen or not is_siteless(channel.track):
            lines[channel.match.signal] = channel.track
    for cuff in doubtful:
        signal = cuff.match.signal
        if line := lines.get(signal):
            _leave_out(recording, cuff, "taken for a cuff, as there is an invasive channel too")
            warnings.append(
                f"{cuff.track!r} is taken for a cuff and not used, as the file also has {line!r}; "
                f"to say which is the arterial line, name it, as in --map {signal}={line!r}"
            )
    return warnings


def leave_out_held_cuff(recording: Recording) -> list[str]:
    """A monitor logs its last cuff reading again and again, until the next."""
    pressures = _of_unknown_site(recording)
    if not pressures:
        return []
    held_for, has_changed = _seconds_held(pressures)
    if held_for < _CUFF_SECONDS:
        return []
    names = ", ".join(repr(channel.track) for channel in pressures)
    problem = f"the values of {names} stay the same for minutes, as a cuff's do"
    # Under our own names the user has said what they are. Constants show no cuff's rhythm.
    if not has_changed or all(channel.track in ARTERIAL for channel in pressures):
        return [f"{problem}; they were used, but only an arterial line's should be"]
    for channel in pressures:
        _leave_out(recording, channel, "taken for a cuff, as it changes only every few minutes")
    example = f"--map {pressures[0].match.signal}={pressures[0].track!r}"
    return [f"{problem}, and are not used; to use them all the same, name each, as in {example}"]


def unused_look_alikes(recordings: Sequence[Recording]) -> list[str]:
    """Warnings of columns that look like a signal which none of the recordings has."""
    found = {channel.match.signal for recording in recordings for channel in recording.channels}
    names: dict[str, dict[str, None]] = {}
    for recording in recordings:
        for name, signal in recording.look_alikes.items():
            names.setdefault(signal, {})[name] = None
    warnings = []
    for signal in (signal for signal in names if signal not in found):
        shown = list(names[signal])[:_NAMES_SHOWN]
        warnings.append(
            f"no {signal} was found; left out, though it looks like it: "
            f"{', '.join(map(repr, shown))}; to use it, give --map {signal}={shown[0]!r}"
        )
    return warnings


def _of_unknown_site(recording: Recording) -> list[Channel]:
    """The pressures whose name gives no site, and that neither the user nor a profile chose."""
    return [
        channel
        for channel in recording.channels
        if channel.match.signal in ARTERIAL
        and not channel.match.is_chosen
        and is_siteless(channel.track)
    ]


def _seconds_held(pressures: Sequence[Channel]) -> tuple[float, bool]:
    """How long nearly all readings are repeated for, and whether they ever change."""
    logged, changes = [], []
    for channel in pressures:
        order = np.argsort(channel.times, kind="stable")
        times, values = channel.times[order], channel.values[order]
        logged.append(times)
        changes.append(times[1:][values[1:] != values[:-1]])
    moments, changed = np.unique(max(logged, key=len)), np.unique(np.concatenate(changes))
    interval = np.median(np.diff(moments)) if moments.size > 2 else np.inf
    if interval > _LONGEST_LOGGING_INTERVAL:
        return 0.0, False
    # The three pressures of one reading may be stamped a little apart.
    changed = changed[np.diff(changed, prepend=-np.inf) > interval / 2]
    if changed.size > 2:
        held_for = np.percentile(np.diff(changed), 25, method="lower")
    else:  # the recording's ends cut the first and the last reading short
        held_for = np.diff([moments[0], *changed, moments[-1]]).max()
    is_repeated = held_for > 1.5 * interval and moments.size >= 1.8 * (changed.size + 1)
    return (float(held_for) if is_repeated else 0.0), bool(changed.size)


def _leave_out(recording: Recording, channel: Channel, why: str) -> None:
    recording.channels = [other for other in recording.channels if other is not channel]
    recording.ignored[channel.track] = why
