"""Putting a saved log's messages in the order of their times, as far as that is safe.

Logs get joined in the wrong order, or written by several threads. But clocks are not to be
trusted across patients, so only what lies between two changes of patient is sorted.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from streamdido.stays import rules
from streamdido.stays.events import STAY_GAP_SECONDS, Admission, Discharge, FeedEvent, Observed
from streamdido.stays.patients import Patient
from streamdido.wasserstein.distributions import Array

_encode, _decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(Observed).decode


class _Stretch:
    """One bed's messages about one patient."""

    def __init__(self, ids: dict[str, Patient]) -> None:
        self.ids = ids  # by device
        self._latest_id = Patient()
        self.first = math.inf
        self.is_open = True
        self._times, self._hashes = array("d"), array("q")
        self._packed: list[bytes] = []  # a quarter of the memory

    def add(self, message: Observed, time: float) -> None:
        named = rules.named_in(message)
        if named.id:
            self.ids[message.device] = self.ids.get(message.device, named).completed_by(named)
        self._latest_id = named
        self.first = min(self.first, time)
        # A CO that was confirmed late keeps its place, which shows that its time is its own.
        previous = self._times[-1] if self._times else time
        is_late_co = 0 < previous - time <= STAY_GAP_SECONDS and rules.is_only_co(message)
        self._times.append(previous if is_late_co else time)
        self._hashes.append(hash(tuple(message.samples)))
        self._packed.append(_encode(message))

    def names(self, event: FeedEvent) -> bool:
        return rules.named_in(event).is_among(self.ids.values())

    def is_ended_by(self, event: Admission | Discharge, *, in_its_bed: bool) -> bool:
        """Whether it may end the stay. That is for the census to say, so this errs toward yes."""
        if isinstance(event, Admission):
            return in_its_bed and not rules.named_in(event).is_same(self._latest_id)
        return in_its_bed or self.names(event)

    def has_another_id_than(self, message: Observed) -> bool:
        known = self.ids.get(message.device, Patient())
        return bool(message.patient) and not rules.named_in(message).is_same(known)

    def __iter__(self) -> Iterator[Observed]:
        times = np.frombuffer(self._times)
        _, originals = np.unique(self._hashes, return_index=True)
        is_disordered = _goes_back(times[np.sort(originals)])
        order = np.argsort(times, kind="stable") if is_disordered else range(times.size)
        for at in order:
            yield _decode(self._packed[at])
        self._packed.clear()


def _goes_back(times: Array) -> bool:
    """Whether two messages in a row lie behind what two in a row had reached.

    A single wild time does not, and is left where the service met it.
    """
    earlier, later = np.minimum(times[:-1], times[1:]), np.maximum(times[:-1], times[1:])
    return bool((later < np.maximum.accumulate(earlier)).any())


def in_order(events: Iterable[FeedEvent]) -> Iterator[FeedEvent]:
    """Stretch by stretch, in the order in which they began."""
    parts: list[_Stretch | Admission | Discharge] = []
    beds: dict[tuple[str, str], list[_Stretch]] = {}
    for event in events:
        if not isinstance(event, Observed):
            parts.append(event)
            for (bed, _), (*_, latest) in beds.items():
                latest.is_open &= not latest.is_ended_by(event, in_its_bed=bed == event.bed)
            continue
        stretches, time = beds.setdefault((event.bed, event.sender), []), rules.time_of(event)
        if (stretch := _stretch_for(event, time, stretches)) is None:
            known = stretches[-1].ids.items() if stretches else ()
            others = {device: named for device, named in known if device != event.device}
            stretches.append(stretch := _Stretch(others))
            parts.append(stretch)
        stretch.add(event, time)
    for part in parts:
        yield from part if isinstance(part, _Stretch) else [part]


def _stretch_for(message: Observed, time: float, stretches: list[_Stretch]) -> _Stretch | None:
    if not stretches:
        return None
    latest = stretches[-1]
    if not latest.has_another_id_than(message):
        return latest if latest.is_open else None
    # The last patient's messages may come after the next one's, as when files are joined.
    is_backlog = time < latest.first and not message.device
    earlier = (stretch for stretch in reversed(stretches) if is_backlog and stretch.names(message))
    return next(earlier, None)
