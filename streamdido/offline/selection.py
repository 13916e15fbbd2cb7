"""Which sources a command or a function reads: those named, and those of a cohort."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from streamdido.errors import InputError
from streamdido.ingest.sources import Source, expand
from streamdido.ingest.vitaldb import opendata


def select_sources(named: Sequence[Any], cohort: str | None) -> list[Source]:
    """With a cohort, the case numbers among the sources narrow it down."""
    sources = expand(named)
    if cohort:
        members = opendata.cohort(cohort)
        if any(source.number for source in sources):
            sources = [s for s in sources if s.number is None or s.number in members]
        else:
            sources += expand(members)
        if not sources:
            raise InputError(f"none of those cases is in the cohort {cohort!r}")
    if not sources:
        raise InputError("no source given; name a file, a folder or a VitalDB case number")
    return sources
