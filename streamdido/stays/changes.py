"""What the tracker tells its caller about an event."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple, TypeAlias

from streamdido.stays.episode import Episode, Revision
from streamdido.stays.patients import Patient
from streamdido.stays.stay import Cause, Stay
from streamdido.windows.model import Window
from streamdido.windows.samples import Sample


class Started(NamedTuple):
    stay: Stay
    cause: Cause


class Resumed(NamedTuple):
    """The stay's own episode, `joined`, has become part of an earlier one."""

    stay: Stay
    episode: Episode
    joined: str
    windows: list[Window]  # of the COs that were measured between the two


class Closed(NamedTuple):
    stay: Stay
    episode: str
    windows: list[Window]
    filed_as: Patient
    learned_until: float  # an earlier stay of the episode has had the windows before it
    doubt: str  # why it has not resumed an earlier stay of the same id


class Entered(NamedTuple):
    stay: Stay
    co: float


class Revised(NamedTuple):
    episode: Episode
    revision: Revision


class Dropped(NamedTuple):
    stay: Stay | None
    reason: str
    samples: list[Sample]


class Gated(NamedTuple):
    """How many samples the closing windows could not use, by signal and reason."""

    stay: Stay
    counts: Counter[tuple[str, str]]


class Ended(NamedTuple):
    stay: Stay
    cause: Cause


class Expired(NamedTuple):
    """It can no longer be resumed."""

    episode: str


Change: TypeAlias = (
    Started | Resumed | Closed | Entered | Revised | Dropped | Gated | Ended | Expired
)
