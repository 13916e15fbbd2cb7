"""What the journal holds. Predictions are a function of these events alone, in their order.

That includes time-outs and timing settings, so that replaying the journal needs no clock.
"""

from collections.abc import Callable
from typing import TypeAlias

import msgspec

from streamdido.ingest.recording import STAY_GAP_SECONDS
from streamdido.windows.open_windows import DEFAULT_LATENESS
from streamdido.windows.samples import Sample


class _Event(msgspec.Struct, array_like=True):
    def hash_ids(self, keyed_hash: Callable[[str], str]) -> None:
        """Called once, before the event is stored."""
        for name in ("patient", "authority"):
            if text := getattr(self, name, ""):
                setattr(self, name, keyed_hash(text))


class Observed(_Event, tag=1):
    """One message's samples. `patient` is a keyed hash by the time it is stored."""

    bed: str
    samples: list[Sample]
    patient: str = ""
    sender: str = ""
    simulated: bool = False
    opens_file: bool = False
    device: str = ""  # where several report on one bed, each with its own patient ids
    location: str = ""  # the bed as its sender names it, if `bed` had to differ
    arrived: float = 0.0  # wall-clock time


class Discharge(_Event, tag=2):
    bed: str
    patient: str = ""
    time: float | None = None
    sender: str = ""
    anywhere: bool = False  # the patient's id alone decides


class Bolus(_Event, tag=3):
    """A CO entered by hand. It takes the bed's own current time."""

    bed: str
    case: str
    co: float


class Silence(_Event, tag=4):
    bed: str
    ends_stay: bool


class FileRead(_Event, tag=5):
    """How many bytes of a watched file are in the journal; None once the file is gone."""

    name: str
    size: int | None


class Timing(_Event, tag=6):
    lateness: float = DEFAULT_LATENESS
    stay_gap: float = STAY_GAP_SECONDS


Event: TypeAlias = Observed | Discharge | Bolus | Silence | FileRead | Timing

encode_events = msgspec.msgpack.Encoder().encode
decode_events = msgspec.msgpack.Decoder(list[Event]).decode
