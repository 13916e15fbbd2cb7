"""What the journal holds. Predictions are a function of these events alone, in their order.

That includes time-outs and timing settings, so that replaying the journal needs no clock. Those
about one bed are in `stays.events`, which also says how an event may change.
"""

from typing import Any, TypeAlias

import msgspec

from streamdido.stays.events import BedEvent, Journalled, Timing


class FileRead(Journalled, tag=5):
    """How many bytes of a watched file are in the journal; None once the file is gone."""

    name: str
    size: int | None


class Consumed(Journalled, tag=10):
    """The next offset to read of a Kafka partition, which `source` names."""

    source: str
    offset: int


class Renumber(Journalled, tag=11):
    """Later stays are numbered above `floor`, so that a restored backup uses no name again."""

    floor: int


class Forget(Journalled, tag=12):
    """Erase the stays that have ended and were last heard before this wall-clock time."""

    before: float
    now: float = 0.0


class StoredWithdrawal(Journalled, tag=15):
    """Of a measurement that only the store still knows, with the row that it now has there."""

    row: dict[str, Any]


Bookkeeping: TypeAlias = Timing | FileRead | Consumed | Renumber | Forget | StoredWithdrawal
Event: TypeAlias = BedEvent | Bookkeeping

encode_events = msgspec.msgpack.Encoder().encode
decode_events = msgspec.msgpack.Decoder(list[Event]).decode
