"""What the journal holds. Predictions are a function of these events alone, in their order.

That includes time-outs and timing settings, so that replaying the journal needs no clock. Events
are stored by tag and position, so a field may only be added last, with a default.
"""

from typing import TypeAlias

import msgspec

from streamdido.stays.events import Admission as Admission
from streamdido.stays.events import Discharge as Discharge
from streamdido.stays.events import FeedEvent as FeedEvent
from streamdido.stays.events import Journalled
from streamdido.stays.events import Observed as Observed
from streamdido.stays.events import Silence as Silence
from streamdido.stays.events import Timing as Timing


class Bolus(Journalled, tag=3):
    """A CO entered by hand. Without a time, it takes the bed's own."""

    bed: str
    case: str
    co: float
    time: float | None = None


class FileRead(Journalled, tag=5):
    """How many bytes of a watched file are in the journal; None once the file is gone."""

    name: str
    size: int | None


class Withdrawal(Journalled, tag=8):
    bed: str
    measurement: str


class EndStay(Journalled, tag=9):
    """By hand."""

    bed: str
    case: str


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


BedEvent: TypeAlias = FeedEvent | Silence
ByHand: TypeAlias = Bolus | Withdrawal | EndStay
Bookkeeping: TypeAlias = Timing | FileRead | Consumed | Renumber | Forget
Event: TypeAlias = BedEvent | ByHand | Bookkeeping

encode_events = msgspec.msgpack.Encoder().encode
decode_events = msgspec.msgpack.Decoder(list[Event]).decode
