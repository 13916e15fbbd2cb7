"""Following a folder of growing .vital files. How far each was read is stored with its samples."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import os
import time
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from streamdido.errors import InputError
from streamdido.ingest.options import ReadOptions
from streamdido.ingest.recording import Recording, from_tracks
from streamdido.ingest.sources import RECORDER_NAME, ward_folder
from streamdido.ingest.vital.reader import VitalReader
from streamdido.live import limits
from streamdido.live.feeds.payloads import Payloads
from streamdido.live.service.service import Service, Unavailable
from streamdido.live.ward.events import Event, FileRead
from streamdido.stays.events import Observed
from streamdido.windows import samples

_POLL_SECONDS = 1.0
_IDLE_SECONDS = 600.0  # after which a file's reader leaves memory
_AWAY_SECONDS = 86400.0  # after which a missing file is forgotten
_MESSAGE_SECONDS = 5.0  # of samples in one event


@dataclass
class _Following:
    reader: VitalReader
    inode: int
    size: int = 0
    has_samples: bool = False
    grew: float = field(default_factory=time.monotonic)


class Watcher:
    def __init__(self, service: Service, payloads: Payloads, folder: Path) -> None:
        self._service, self._matcher, self._folder = service, payloads.names.matcher, folder
        self._sender = service.senders.get("watch", str(folder))
        self._following: dict[str, _Following] = {}
        self._sizes: dict[str, int] = {}
        self._away: dict[str, float] = {}  # since when
        self._damaged: dict[str, int] = {}  # by inode, so that a new copy is tried

    async def run(self) -> None:
        await self._service.caught_up()
        self._sizes = dict(self._service.ward.files)
        while not self._service.stopping:
            started = time.monotonic()
            found = await asyncio.to_thread(self._scan)
            pause = max(_POLL_SECONDS, 20 * (time.monotonic() - started))  # a huge folder, rarely
            try:
                await self._recognise({name: status.st_size for name, (_, status) in found.items()})
                for name, (path, status) in found.items():
                    await self._follow(name, path, status)
            except Unavailable:
                pass
            now = time.monotonic()
            self._following = {
                n: f for n, f in self._following.items() if now - f.grew < _IDLE_SECONDS
            }
            await asyncio.sleep(pause)

    def _scan(self) -> dict[str, tuple[Path, os.stat_result]]:
        """By name, which for one bed is by time. A file keeps its name when `.part` is dropped."""
        found = []
        for folder, _, names in os.walk(self._folder):
            for name in names:
                path = Path(folder, name)
                relative = os.fsencode(path.relative_to(self._folder).as_posix())
                within, _, key = relative.decode("utf-8", "backslashreplace").rpartition("/")
                key = key.removesuffix(".part")
                if key.lower().endswith(".vital") and not name.startswith("."):
                    with contextlib.suppress(OSError):  # renamed meanwhile
                        found.append((key, within, path, path.stat()))
        found.sort(key=lambda file: (_without_century(file[0]), file[1], file[2]))
        return {f"{folder}/{key}": (path, status) for key, folder, path, status in found}

    async def _recognise(self, sizes: dict[str, int]) -> None:
        """A file that was moved, archived or away for a while is not read again."""
        now = time.monotonic()
        self._away = {name: self._away.get(name, now) for name in self._sizes.keys() - sizes.keys()}
        # Any other name may come back on another recording. An empty folder may be unmounted.
        changes = [
            FileRead(name, None)
            for name, since in self._away.items()
            if now - since > _AWAY_SECONDS or (sizes and not _is_named_by_recorder(name))
        ]
        if new := set(filter(_is_named_by_recorder, sizes.keys() - self._sizes.keys())):
            namesakes = defaultdict(list)
            for name, read in self._sizes.items():
                namesakes[name.rpartition("/")[2]].append((read, name in self._away))
            for name in sorted(new):
                for read, is_away in namesakes[name.rpartition("/")[2]]:
                    if sizes[name] == read or (is_away and sizes[name] > read):
                        changes.append(FileRead(name, read))
        if changes:
            await self._service.submit(changes, source="watch")
        for change in changes:
            if change.size is None:
                del self._sizes[change.name]
            else:
                self._sizes[change.name] = change.size

    async def _follow(self, name: str, path: Path, status: os.stat_result) -> None:
        stored = self._sizes.get(name, 0)
        if status.st_size == stored or self._damaged.get(name) == status.st_ino:
            return
        # Out of the table until its samples are stored, so that a refusal reads them again.
        following = self._following.pop(name, None)
        if status.st_size < stored or (following and following.inode != status.st_ino):
            following, stored = None, 0  # replaced; what was seen before will count as resent
        following = following or _Following(VitalReader(self._matcher.match), status.st_ino)
        try:
            events = await asyncio.to_thread(self._read, name, path, following, stored)
            await self._service.submit([*events, FileRead(name, following.size)], source="watch")
        except (InputError, OSError) as error:
            if isinstance(error, InputError):
                self._damaged[name] = status.st_ino
            cause = getattr(error, "strerror", None) or error
            # Not the file's name: that may be a patient's.
            self._service.senders.refuse(
                self._sender, f"the file with inode {status.st_ino}: {cause}"
            )
            return
        self._following[name], self._sizes[name] = following, following.size
        self._service.senders.count(self._sender, "taken")

    def _read(self, name: str, path: Path, following: _Following, stored: int) -> list[Event]:
        reader = following.reader
        with path.open("rb") as file:
            file.seek(following.size)
            if following.size < stored:  # after a restart: these bytes are in the journal
                while chunk := file.read(min(limits.MIB, stored - file.tell())):
                    reader.feed(chunk)
                if not reader.is_packed or reader.complete:
                    following.has_samples = any(track.times.size for track in reader.take())
            while chunk := file.read(limits.MIB):
                reader.feed(chunk)
            following.size, following.grew = file.tell(), time.monotonic()
        if reader.is_packed and not reader.complete:
            return []  # it is in the order of tracks, not of time, so wait for all of it
        file_name = name.rpartition("/")[2]
        named = RECORDER_NAME.fullmatch(file_name)
        bed = named["bed"] if named else file_name[: -len(".vital")]
        recording = from_tracks(bed, reader.take(), self._matcher, ReadOptions(), reader.skipped)
        events = _in_time_order(recording)
        for event in events:
            event.sender = ward_folder(Path(name.lstrip("/")))
        if events and not following.has_samples:
            events[0].opens_file = following.has_samples = True
        return list(events)


def _is_named_by_recorder(name: str) -> bool:
    return bool(RECORDER_NAME.fullmatch(name.rpartition("/")[2]))


def _without_century(name: str) -> str:
    """A recorder's update may change how many digits the year has."""
    named = RECORDER_NAME.fullmatch(name)
    return f"{named['bed']}_{named['start']}" if named else name


def _in_time_order(recording: Recording) -> list[Observed]:
    merged = [
        (label, time, value)
        for channel in recording.channels
        for label in [samples.label(channel.track, channel.match)]
        for time, value in zip(channel.times.tolist(), channel.values.tolist(), strict=True)
        if value == value
    ]
    merged.sort(key=lambda sample: sample[1])
    groups = itertools.groupby(merged, lambda sample: sample[1] // _MESSAGE_SECONDS)
    return [
        Observed(recording.name, list(group), simulated=recording.simulated) for _, group in groups
    ]
