"""What the sections of a pipeline file have in common."""

from collections.abc import Collection, Iterable
from typing import Annotated

import msgspec
from msgspec import Meta

from streamdido.errors import InputError

Number = Annotated[float, Meta(ge=-1e12, le=1e12)]
Positive = Annotated[float, Meta(gt=0, le=1e12)]
NotNegative = Annotated[float, Meta(ge=0, le=1e12)]
Count = Annotated[int, Meta(ge=1)]


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    pass


def check_among(key: str, names: Iterable[str], allowed: Collection[str]) -> None:
    for name in names:
        if name not in allowed:
            raise InputError(f"{key}: {name!r} is not one of {', '.join(sorted(allowed))}")
