"""The VitalDB open dataset: its cases, and its indexes of tracks and subjects."""

from __future__ import annotations

import csv
import gzip
import io
import os
import zlib
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

from streamdido.errors import InputError
from streamdido.files import replacing
from streamdido.ingest import limits
from streamdido.ingest.inflate import GZIP_MAGIC
from streamdido.ingest.vital import reader as vital
from streamdido.ingest.vitaldb import cache
from streamdido.signals.catalogue import RESPONSE, SIGNALS
from streamdido.signals.matching import Matcher

COHORTS = {"paper": tuple(SIGNALS), "co": (RESPONSE,)}
TERMS = (
    "The VitalDB open dataset is licensed CC BY-NC-SA 4.0 (non-commercial) and has a data use "
    "agreement: research and development only, no passing it on without consent, no "
    "re-identification. Read the terms at https://vitaldb.net/dataset, and cite Lee HC et al., "
    "Sci Data 2022;9:279."
)


def fetch_case(number: int, on_progress: Callable[[int, int | None], None]) -> None:
    """Download a case and, once it has been read to its checksum, put it in the cache."""
    from vitaldb.dataset import DATASET_VERSION

    from streamdido.ingest.vitaldb.download import download

    def read_whole(path: Path) -> vital.VitalReader:
        with path.open("rb") as file:
            reader = vital.read_all(iter(partial(file.read, limits.MIB), b""))
        if not reader.complete:
            raise InputError("is cut short")
        return reader

    path = cache.case_path(number)
    path.parent.mkdir(parents=True, exist_ok=True)
    url = f"{_base_url()}/{DATASET_VERSION}/{number}.vital"
    reader = download(url, path.with_suffix(".download"), read_whole, on_progress)
    cache.store(path, reader.take(), DATASET_VERSION)


def cohort(name: str) -> list[int]:
    """The cases that have a known track for each of a cohort's signals."""
    if name not in COHORTS:
        raise InputError(f"--cohort must be {' or '.join(COHORTS)}, got {name!r}")
    matcher = Matcher(SIGNALS.values())
    held: defaultdict[int, set[str]] = defaultdict(set)
    for case, track in _index("trks", "tname"):
        if match := matcher.match(track):
            held[case].add(match.signal)
    return sorted(case for case, signals in held.items() if signals.issuperset(COHORTS[name]))


def subjects() -> dict[int, str]:
    """Whose surgery each case is."""
    return dict(_index("cases", "subjectid"))


def _index(name: str, column: str) -> list[tuple[int, str]]:
    from streamdido.ingest.vitaldb.download import download

    def read(path: Path) -> tuple[bytes, list[tuple[int, str]]]:
        raw = path.read_bytes()
        try:
            while raw.startswith(GZIP_MAGIC):  # whether or not the server says so
                raw = gzip.decompress(raw)
            rows = csv.DictReader(io.StringIO(raw.decode("utf-8-sig")))
            if pairs := [(int(row["caseid"]), row[column].strip()) for row in rows]:
                return raw, pairs
        except (OSError, EOFError, zlib.error, csv.Error, KeyError, ValueError, AttributeError):
            pass
        raise InputError(f"is not a whole table with the columns caseid and {column}")

    path = cache.folder() / f"index-{name}.csv.gz"
    if path.exists():
        try:
            return read(path)[1]
        except InputError:
            path.unlink()
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(f"case-index-{name}.download")
    raw, pairs = download(f"{_base_url()}/{name}", part, read, lambda done, total: None)
    with replacing(path) as scratch:
        scratch.write_bytes(gzip.compress(raw, 6))
    return pairs


def _base_url() -> str:
    from vitaldb.dataset import api_url

    return str(os.environ.get("STREAMDIDO_VITALDB_URL") or api_url).rstrip("/")
