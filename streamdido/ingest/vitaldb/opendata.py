"""The VitalDB open dataset: its cases, and its indexes of tracks and subjects."""

from __future__ import annotations

import csv
import gzip
import io
import os
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable

from streamdido.errors import InputError
from streamdido.files import replacing
from streamdido.ingest.inflate import GZIP_MAGIC
from streamdido.ingest.vital import reader as vital
from streamdido.ingest.vitaldb import cache
from streamdido.signals.catalogue import RESPONSE, SIGNALS
from streamdido.signals.matching import Matcher

LAST_CASE = 6388
COHORTS = {"paper": tuple(SIGNALS), "co": (RESPONSE,)}
TERMS = (
    "The VitalDB open dataset is licensed CC BY-NC-SA 4.0 (non-commercial) and has a data use "
    "agreement: research and development only, no passing it on without consent, no "
    "re-identification. Read the terms at https://vitaldb.net/dataset, and cite Lee HC et al., "
    "Sci Data 2022;9:279."
)


def fetch_case(number: int, on_progress: Callable[[int, int | None], None]) -> None:
    """Download a case's numeric tracks and, once they are known to be whole, cache them."""
    from vitaldb.dataset import DATASET_VERSION

    from streamdido.ingest.vitaldb.download import download

    path = cache.case_path(number)
    path.parent.mkdir(parents=True, exist_ok=True)
    url = f"{_base_url()}/{DATASET_VERSION}/{number}.vital"
    reader = download(url, path.with_suffix(".download"), _read_numerics, on_progress)
    cache.store(path, reader.take(), DATASET_VERSION)


def _read_numerics(chunks: Iterable[bytes]) -> vital.VitalReader:
    """A packed file holds them before its waveforms. Any other is read to its checksum."""
    reader = vital.VitalReader()
    for chunk in chunks:
        reader.feed(chunk)
        if reader.is_past_numerics:
            return reader
    if not reader.complete or reader.lacks_numerics:
        raise InputError("is cut short")
    return reader


def cohort(name: str) -> list[int]:
    """The cases that have a known track for each of a cohort's signals."""
    from streamdido.ingest.vitaldb.download import Refused

    if name not in COHORTS:
        raise InputError(f"--cohort must be {' or '.join(COHORTS)}, got {name!r}")
    try:
        tracks = _index("trks", "tname")
    except Refused as refusal:
        cause = "it has probably been withdrawn"
        if not refusal.is_missing:
            cause = "access was refused, by VitalDB or by a proxy"
        raise InputError(
            f"--cohort needs VitalDB's list of tracks, which is deprecated, and {refusal.answer}: "
            f"{cause}. Leave out --cohort, and name the cases as a range such as 1-500 or in a "
            "list, @cases.txt; `streamdido inspect` shows which signals each has"
        ) from None
    matcher = Matcher(SIGNALS.values())
    held: defaultdict[int, set[str]] = defaultdict(set)
    for case, track in tracks:
        if match := matcher.match(track):
            held[case].add(match.signal)
    return sorted(case for case, signals in held.items() if signals.issuperset(COHORTS[name]))


def subjects() -> dict[int, str]:
    """Whose surgery each case is."""
    return dict(_index("cases", "subjectid"))


def _index(name: str, column: str) -> list[tuple[int, str]]:
    from streamdido.ingest.vitaldb.download import download

    def read(chunks: Iterable[bytes]) -> tuple[bytes, list[tuple[int, str]]]:
        raw = b"".join(chunks)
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
            return read([path.read_bytes()])[1]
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
