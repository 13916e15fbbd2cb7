"""Between listeners and ward: events are committed in groups, acknowledged, and then applied.

Applying after the acknowledgement keeps senders from waiting when every bed's window closes in
the same second.
"""

from __future__ import annotations

import asyncio
import contextlib
import hmac
import logging
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from streamdido.errors import InputError
from streamdido.live import limits
from streamdido.live.feeds.senders import Senders
from streamdido.live.store import database as store
from streamdido.live.store.folder import Opened
from streamdido.live.ward.events import Discharge, Event, Observed, Silence, Timing, encode_events
from streamdido.live.ward.ward import Ward

log = logging.getLogger(__name__)
Result = TypeVar("Result")

_SLICE_SECONDS = 0.004
# With several senders, fewer and larger commits cost far less. A lone sender never waits.
_GATHER_SECONDS = 0.01
_MAX_BACKLOG = 100_000
_CHECKPOINT_EVENTS, _CHECKPOINT_SECONDS, _PART_BYTES = 40_000, 300.0, 1 << 20


class Unavailable(Exception):
    """The data was not stored; the sender should try again later."""


@dataclass(frozen=True)
class Policy:
    timing: Timing
    silence: float | None = None  # None: a window and the allowance for lateness
    keep: float = 90 * 86400.0
    max_beds: int = limits.BEDS


class Service:
    def __init__(self, opened: Opened, policy: Policy) -> None:
        contents = opened.contents
        self.ward = Ward(opened.pipeline, contents.state)
        self.policy, self.senders = policy, Senders()
        self.silence = policy.silence or opened.pipeline.window.seconds + policy.timing.lateness
        self.fault: str | None = None  # why the store cannot be written
        self.stored_id = contents.last_stored_id
        self.stopping = False
        with store.refusing_damage(opened.path):
            self._writer, self._reader = store.Writer(opened.path), store.Reader(opened.path)
            if opened.pipeline != contents.pipeline:
                self._writer.commit(store.Commit(0.0, pipeline=opened.pipeline))
        self._key = opened.patient_key
        self._writing, self._reading = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._waiting: list[tuple[Sequence[Event], asyncio.Future[int]]] = []
        self._backlog = deque((seq, events, time.monotonic()) for seq, events in contents.journal)
        self._backlog_size = sum(len(events) for _, events in contents.journal)
        self._seq = contents.journal[-1][0] if contents.journal else contents.checkpoint_seq
        self._applied = self._settled = self._checkpointed = contents.checkpoint_seq
        self._parts: deque[store.Part] = deque()
        self._since_checkpoint, self._checkpoint_time = 0, time.monotonic()
        self._expiry_time, self._timing_stored, self._is_busy = 0.0, False, False
        self._has_work, self._has_backlog = asyncio.Event(), asyncio.Event()
        self._progress, self._news = asyncio.Event(), asyncio.Event()
        # Time-outs start afresh, so that senders can catch up after an outage of ours.
        journalled = (
            e.bed for _, events in contents.journal for e in events if isinstance(e, Observed)
        )
        self._heard = dict.fromkeys([*self.ward.beds, *journalled], time.monotonic())
        self._quiet: set[str] = set()
        contents.journal.clear()

    @property
    def lag(self) -> float:
        """How long the oldest stored event has been waiting to be applied."""
        return time.monotonic() - self._backlog[0][2] if self._backlog else 0.0

    async def submit(self, events: Sequence[Event]) -> int:
        """Store all of the events, or none. Returns once they are on disk."""
        while self._backlog_size > _MAX_BACKLOG and not self.stopping:
            await self._progress.wait()
        if self.stopping:
            raise Unavailable("the service is stopping")
        try:  # here it fails one sender; in the group's commit it would fail them all
            encode_events(events)
        except (ValueError, OverflowError):
            raise InputError("holds text or numbers that cannot be stored") from None
        self._admit(events)
        stored: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._waiting.append((events, stored))
        self._has_work.set()
        return await stored

    async def settled(self, seq: int, patience: float = 5.0) -> None:
        """Wait, but not for long, until the predictions from that journal row can be read."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                while self._settled < seq and not self.fault:
                    await self._progress.wait()

    async def caught_up(self) -> None:
        while self._backlog:
            await self._progress.wait()

    async def news(self) -> None:
        """Wait for new predictions, or for the service to stop."""
        await self._news.wait()

    def is_silent(self, bed: str) -> bool:
        """Also if it only sends what comes too late."""
        return bed in self._quiet or time.time() - self.ward.beds[bed].heard > self.silence

    async def read(self, query: Callable[[store.Reader], Result]) -> Result:
        try:
            return await asyncio.get_running_loop().run_in_executor(
                self._reading, query, self._reader
            )
        except sqlite3.Error as error:
            log.error("the store cannot be read", extra={"cause": str(error)})
            raise Unavailable(f"the store cannot be read: {error}") from None

    async def run(self) -> None:
        """Until `stop`. Open windows are kept."""
        helpers = [asyncio.create_task(self._apply()), asyncio.create_task(self._watch_silence())]
        try:
            while not self.stopping or self._waiting:
                await self._write_next()
                for helper in helpers:
                    if helper.done():
                        helper.result()
            while self._backlog and not self.fault:
                await self._write_next()
            for _ in range(2):  # finish a checkpoint under way, then take the last one
                while (self._parts or self.ward.outputs) and not self.fault:
                    await self._write_next()
                self._begin_checkpoint()
        finally:
            for helper in helpers:
                helper.cancel()
            for executor in (self._writing, self._reading):
                executor.shutdown()
            self._reader.close()
            self._writer.close()

    def stop(self) -> None:
        self.stopping = True
        self._has_work.set()
        _pulse(self._progress)
        _pulse(self._news)

    def _admit(self, events: Sequence[Event]) -> None:
        observed = [event for event in events if isinstance(event, Observed)]
        for event in observed:
            if not 0 < len(event.bed) <= limits.NAME_CHARACTERS:
                raise InputError(f"a bed's name must have 1 to {limits.NAME_CHARACTERS} characters")
        if len(self._heard) + len(observed) > self.policy.max_beds:
            new = {event.bed for event in observed} - self._heard.keys()
            if new and len(self._heard) + len(new) > self.policy.max_beds:
                raise Unavailable(
                    f"the limit of {self.policy.max_beds} beds is reached (--max-beds)"
                )
        arrived, now = time.time(), time.monotonic()
        for event in observed:
            event.sender = event.sender[: limits.NAME_CHARACTERS]
            is_alive = self.ward.is_sign_of_life(event)
            if (name := self.ward.bed_name(event.bed, event.sender, is_alive)) != event.bed:
                event.location, event.bed = event.bed, name
            if is_alive:
                event.arrived = arrived
                self._heard[name] = now
                self._quiet.discard(name)
        for one in events:
            if isinstance(one, Observed | Discharge) and one.patient:
                one.patient = hmac.digest(self._key, one.patient.encode(), "sha256")[:12].hex()

    async def _write_next(self) -> None:
        unfinished = self._parts or self.ward.outputs or self._settled < self._applied
        if not (self._waiting or (unfinished and not self.fault)):
            self._has_work.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0.05 if self.stopping else 1):
                    await self._has_work.wait()
        if self._is_busy:
            await asyncio.sleep(_GATHER_SECONDS)
        waiting, self._waiting = self._waiting, []
        self._is_busy = len(waiting) > 1
        events = [event for some, _ in waiting for event in some]
        if events and not self._timing_stored:
            events.insert(0, self.policy.timing)
        commit = store.Commit(time.time(), outputs=self.ward.outputs[:], probe=bool(self.fault))
        commit.journal = (self._seq + 1, encode_events(events)) if events else None
        # The last part trims the journal, so it goes with the predictions that came from it.
        commit.part = self._parts[0] if self._parts and not self.fault else None
        if time.monotonic() - self._expiry_time > min(10, self.policy.keep):
            commit.expire_before, self._expiry_time = (
                commit.now - self.policy.keep,
                time.monotonic(),
            )
        applied = self._applied
        try:
            if commit != store.Commit(commit.now):
                loop = asyncio.get_running_loop()
                await loop.run_in_executor(self._writing, self._writer.commit, commit)
        except sqlite3.Error as error:
            self._refuse(waiting, error)
            return
        if self.fault:
            log.info("the store can be written again")
        self.fault, self._settled = None, applied
        if commit.outputs:
            self.stored_id = max(self.stored_id, commit.outputs[-1].id)
            del self.ward.outputs[: len(commit.outputs)]
            _pulse(self._news)
        if commit.part:
            self._parts.popleft()
        if events:
            self._seq += 1
            self._timing_stored = True
            self._backlog.append((self._seq, events, time.monotonic()))
            self._backlog_size += len(events)
            self._has_backlog.set()
        for _, stored in waiting:
            if not stored.done():
                stored.set_result(self._seq)
        _pulse(self._progress)

    def _refuse(
        self, waiting: list[tuple[Sequence[Event], asyncio.Future[int]]], error: sqlite3.Error
    ) -> None:
        if not self.fault:
            log.error("the store cannot be written; refusing data", extra={"cause": str(error)})
        self.fault = f"the store cannot be written: {error}"
        for _, stored in waiting:
            if not stored.done():
                stored.set_exception(Unavailable(self.fault))
        _pulse(self._progress)

    async def _apply(self) -> None:
        deadline = 0.0
        while True:
            while self._backlog:
                seq, events, _ = self._backlog[0]
                for event in events:
                    apply_safely(self.ward, event)
                    if time.monotonic() > deadline:
                        await asyncio.sleep(0)
                        deadline = time.monotonic() + _SLICE_SECONDS
                self._backlog.popleft()
                self._applied = seq
                self._backlog_size -= len(events)
                self._since_checkpoint += len(events)
                overdue = time.monotonic() - self._checkpoint_time > _CHECKPOINT_SECONDS
                if overdue or self._since_checkpoint > _CHECKPOINT_EVENTS:
                    self._begin_checkpoint()
                self._has_work.set()
            self._has_backlog.clear()
            await self._has_backlog.wait()

    def _begin_checkpoint(self) -> None:
        """Only between journal rows."""
        if self._parts or self._applied == self._checkpointed or (self.stopping and self._backlog):
            return
        data = self.ward.checkpoint()
        for number, at in enumerate(range(0, len(data), _PART_BYTES)):
            end = at + _PART_BYTES
            self._parts.append(store.Part(self._applied, number, data[at:end], end >= len(data)))
        self._checkpointed, self._since_checkpoint = self._applied, 0
        self._checkpoint_time = time.monotonic()

    async def _watch_silence(self) -> None:
        while not self.stopping:
            await asyncio.sleep(min(1.0, self.silence / 4))
            now, events = time.monotonic(), []
            if self.fault:  # senders are being refused, not silent
                self._heard = dict.fromkeys(self._heard, now)
                continue
            for bed, heard in list(self._heard.items()):
                if now - heard > self.policy.timing.stay_gap:
                    events.append(Silence(bed, ends_stay=True))
                    del self._heard[bed]
                    self._quiet.discard(bed)
                elif now - heard > self.silence and bed not in self._quiet:
                    events.append(Silence(bed, ends_stay=False))
                    self._quiet.add(bed)
                elif (
                    now - heard > 5
                    and not self._backlog
                    and not self._waiting
                    and bed not in self.ward.beds
                ):
                    del self._heard[bed]  # discharged, so it no longer counts toward the limit
                    self._quiet.discard(bed)
            try:
                if events:
                    await self.submit(events)
            except Unavailable:
                self._heard |= dict.fromkeys((event.bed for event in events), now)
                self._quiet -= {event.bed for event in events}


def _pulse(event: asyncio.Event) -> None:
    """Wake those who wait now, and no later ones."""
    event.set()
    event.clear()


def apply_safely(ward: Ward, event: Event) -> None:
    """A stored event that met a bug would otherwise stop every later start as well."""
    try:
        ward.apply(event)
    except Exception:
        ward.dropped["internal_error"] += 1
        log.exception("an event could not be applied")
