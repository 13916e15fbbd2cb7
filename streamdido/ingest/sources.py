"""Turning what a user names into sources, and a source into recordings."""

from __future__ import annotations

import csv
import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from streamdido.errors import InputError, NoSignalError
from streamdido.ingest.decode import read_lines
from streamdido.ingest.files import read_file
from streamdido.ingest.profiles.guide import Guide
from streamdido.ingest.recording import Recording, from_tracks, join
from streamdido.ingest.simulated import simulated_recording
from streamdido.ingest.vital import reader as vital
from streamdido.ingest.vitaldb import cache
from streamdido.ingest.vitaldb.opendata import LAST_CASE
from streamdido.signals.units import fold
from streamdido.stays.rules import SAME_STAY_SECONDS

_EXTENSIONS = re.compile(
    r"\.(vital|vit|csv|tsv|txt|xlsx?|parquet|jsonl|ndjson|hl7|hea)(\.gz)?$", re.I
)
# Vital Recorder names a file after its bed and its start. The year has two digits or four.
RECORDER_NAME = re.compile(r"(?P<bed>.+)_(\d\d)?(?P<start>\d{6}_\d{6})\.vital(\.part)?", re.I)
_DAY_FOLDER = re.compile(r"\d{6}|\d{8}|\d{4}([-_.]\d\d){1,2}")
_WFDB_NUMERICS = re.compile(r"\dn\.hea$")
_LONGEST_RANGE = 100_000
_SIMULATED_HOURS = 4.0


@dataclass(frozen=True)
class Source:
    """Something to read. It can be sent to another process unless it `is_local`."""

    name: str  # in messages
    stem: str  # of its cases
    paths: tuple[Path, ...] = ()
    number: int | None = None  # in the open dataset
    seed: int | None = None  # of a simulated patient
    held: Any = None  # a DataFrame, a VitalFile or an open file
    problem: str | None = None

    @property
    def is_local(self) -> bool:
        return self.held is not None or not all(path.is_file() for path in self.paths)


def ward_folder(path: Path) -> str:
    """A file's folder without those named for a day: two wards may each have a bed 1."""
    return Path(*(part for part in path.parent.parts if not _DAY_FOLDER.fullmatch(part))).as_posix()


def simulated_source(seed: int) -> Source:
    return Source(f"simulated-{seed}", f"simulated-{seed}", seed=seed)


def expand(named: Iterable[Any]) -> list[Source]:
    """Files, folders, `-`, case numbers, ranges (`1-50`), `@list` files and objects in memory."""
    sources = _join_hourly(source for item in named for source in _expand(item))
    distinct = {(s.stem, s.paths[0].resolve()) for s in sources if s.paths}
    shared = {stem for stem, count in Counter(stem for stem, _ in distinct).items() if count > 1}
    return [
        replace(s, stem=s.name if s.paths and s.stem in shared else s.stem or f"case-{number}")
        for number, s in enumerate(sources, start=1)
    ]


def read(source: Source, guide: Guide) -> list[Recording]:
    if source.problem:
        raise InputError(source.problem)
    if source.seed is not None:
        return [simulated_recording(source.seed, _SIMULATED_HOURS, guide.matcher)]
    if source.number is not None:
        tracks, others = cache.load(source.paths[0], guide.matcher.match)
        return [from_tracks(source.stem, tracks, guide.matcher, guide.options, others)]
    if hasattr(source.held, "trks"):
        return [
            from_tracks(source.stem, vital.tracks_of(source.held), guide.matcher, guide.options)
        ]
    if hasattr(source.held, "iloc"):
        from streamdido.ingest.table import containers, reader

        return reader.read_table(containers.read_frame(source.held, guide), source.stem)
    if source.held is not None:
        return read_file(source.held, source.stem, guide)
    if len(source.paths) == 1:
        return _read_path(source.paths[0], source.stem, guide)
    return _read_bed(source.paths, guide)


def _expand(item: Any) -> Iterator[Source]:
    if isinstance(item, Source):
        yield item
    elif hasattr(item, "trks") or hasattr(item, "iloc"):
        yield Source(f"the {type(item).__name__}", "", held=item)
    elif hasattr(item, "__index__"):
        yield from _cases([int(item)])
    elif not isinstance(item, str | os.PathLike):
        raise InputError(
            f"cannot read a {type(item).__name__}; give a path, a case number, a DataFrame "
            "or a VitalFile"
        )
    elif item == "-":
        yield Source("standard input", "stdin", held=sys.stdin.buffer)
    elif isinstance(item, str) and (span := re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", item)):
        if os.path.exists(item):  # noqa: PTH110
            yield from _expand(Path(item))
        elif 0 <= int(span[2] or span[1]) - int(span[1]) < _LONGEST_RANGE:
            yield from _cases(range(int(span[1]), int(span[2] or span[1]) + 1))
        else:
            yield Source(item, item, problem="is not a range of cases such as 1-50")
    elif isinstance(item, str) and item.startswith("@") and not Path(item).exists():
        yield from _listed(Path(item[1:]))
    elif Path(item).is_dir():
        found = _recordings_in(Path(item))
        yield from map(_file, found)
        if not found:
            yield Source(str(item), "", problem="the folder holds no recordings")
    else:
        yield _file(Path(item))


def _cases(numbers: Iterable[int]) -> Iterator[Source]:
    """Those past the dataset's last are refused together, unless a mirror's copy is cached."""
    beyond = []
    for number in numbers:
        path = cache.case_path(number)
        if number < 1:
            yield Source(f"case {number}", "", problem="VitalDB's case numbers start at 1")
        elif number <= LAST_CASE or os.path.exists(path):  # noqa: PTH110 (a name may be too long)
            yield Source(f"case {number}", str(number), (path,), number)
        else:
            beyond.append(number)
    if beyond:
        name = f"cases {beyond[0]}-{beyond[-1]}" if beyond[1:] else f"case {beyond[0]}"
        problem = f"VitalDB's case numbers end at {LAST_CASE}"
        yield Source(name, "", number=beyond[0], problem=problem)


def _file(path: Path) -> Source:
    name = os.fsencode(path).decode("utf-8", "replace")
    stem = _EXTENSIONS.sub("", Path(name).name)
    return Source(name, Path(name).stem if stem == Path(name).name else stem, (path.absolute(),))


def _listed(path: Path) -> Iterator[Source]:
    try:
        lines = [line for line in read_lines(path) if line.strip()[:1] not in ("", "#")]
    except (OSError, InputError) as error:
        yield Source(str(path), "", problem=f"cannot read the list: {error}")
        return
    try:
        table = list(csv.reader(re.sub("[;\t]", ",", line) for line in lines))
    except csv.Error:
        table = []
    header = [fold(cell) for cell in table[0]] if table else []
    if columns := [at for at, name in enumerate(header) if name in ("caseid", "case")]:
        own = slice(columns[0], columns[0] + 1)
        lines = [cell for row in table[1:] for cell in row[own]] if header[1:] else lines[1:]
    elif sum(name.isalpha() for name in header) > 1 and not (path.parent / lines[0]).exists():
        yield Source(str(path), "", problem="has several columns, and none is named caseid")
        return
    for entry in (line.strip(" \t\"',;") for line in lines):
        if re.fullmatch(r"[-0-9,; \t]+", entry):
            for number in re.split(r"[,; \t]+", entry):
                yield from _expand(number)
        elif entry and not entry.startswith("#"):
            yield from _expand(path.parent / entry)


def _recordings_in(folder: Path) -> list[Path]:
    """PhysioNet keeps a numerics record among the many headers of its waveforms."""
    found = sorted(filter(_is_recording, folder.rglob("*")), key=_natural_order)
    numerics = {path for path in found if _WFDB_NUMERICS.search(path.name)}
    folders = {path.parent for path in numerics}
    waveforms = {path for path in found if path.suffix == ".hea" and path.parent in folders}
    return [path for path in found if path in numerics or path not in waveforms]


def _is_recording(path: Path) -> bool:
    hidden = path.name.startswith((".", "~$"))
    return bool(_EXTENSIONS.search(path.name)) and not hidden and path.is_file()


def _natural_order(path: Path) -> list[tuple[str, int]]:
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", str(path))]


def _join_hourly(sources: Iterable[Source]) -> list[Source]:
    """Gather the files of one bed into one source, in the place of the first."""
    joined: list[Source] = []
    beds: dict[tuple[str, str], int] = {}
    for source in sources:
        named = RECORDER_NAME.fullmatch(source.paths[0].name) if source.paths else None
        if named:
            place = beds.setdefault((ward_folder(source.paths[0]), named["bed"]), len(joined))
            if place < len(joined):
                paths = joined[place].paths + source.paths
                name = str(Path(source.name).with_name(f"{named['bed']}_*.vital"))
                joined[place] = replace(joined[place], name=name, paths=paths)
                continue
        joined.append(source)
    return joined


def _read_path(path: Path, stem: str, guide: Guide) -> list[Recording]:
    if path.suffix == ".hea" and path.is_file():
        from streamdido.ingest.table.reader import read_table
        from streamdido.ingest.wfdb.reader import read_record

        return read_table(read_record(path, guide), stem)
    if path.suffix == ".dat" and path.with_suffix(".hea").is_file():
        raise NoSignalError(f"holds a WFDB record's values; give {path.stem}.hea, which names them")
    try:
        with path.open("rb") as file:
            return read_file(file, stem, guide)
    except FileNotFoundError:
        raise InputError("no such file; check the path") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None


def _recorded_at(path: Path) -> str:
    named = RECORDER_NAME.fullmatch(path.name)
    return named["start"] if named else ""


def _read_bed(paths: tuple[Path, ...], guide: Guide) -> list[Recording]:
    """Files that follow each other without a gap are one stay."""
    stays: list[list[Recording]] = []
    warnings, unusable = [], []
    for path in sorted(paths, key=_recorded_at):
        try:
            (hour,) = _read_path(path, _file(path).stem, guide)
        except InputError as error:
            unusable.append(Recording(_file(path).stem, problem=f"{path.name}: {error}"))
            continue
        warnings += [f"{path.name}: {warning}" for warning in hour.warnings]
        hour.warnings = []
        if not hour.channels:
            warnings.append(f"{path.name}: holds no usable signal")
        elif stays and abs(hour.span()[0] - stays[-1][-1].span()[1]) <= SAME_STAY_SECONDS:
            stays[-1].append(hour)
        else:
            stays.append([hour])
    recordings = [join(hours) for hours in stays] + unusable or [hour]
    recordings[0].warnings += warnings
    return recordings
