"""JSON Lines or HL7 from a Kafka topic. Each partition's offset is stored with its samples.

No consumer group is joined. A bed's open windows and calibration are in one process's store, so
its partition must not move to another process.
"""

from __future__ import annotations

import asyncio
import codecs
import copy
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from streamdido.errors import InputError
from streamdido.ingest.hl7.framing import messages_in_payload
from streamdido.live import limits
from streamdido.live.brokers import Kafka, cause
from streamdido.live.feeds.payloads import Parsed, Payloads
from streamdido.live.service.service import Service, TooManyBeds, Unavailable
from streamdido.live.ward.events import Consumed, Event
from streamdido.stays.events import Observed

log = logging.getLogger(__name__)
Result = TypeVar("Result")

_BATCH, _LINES_AT_ONCE = 200, 200
_POLL_SECONDS, _CHECK_SECONDS, _ANSWER_SECONDS = 0.2, 1.0, 5.0
_OUT_OF_TOUCH_SECONDS = 2.0


class _Received(NamedTuple):
    source: str  # topic/partition
    offset: int
    parsed: Parsed
    refusal: str | None = None  # why it is skipped, so that only its offset is stored


class KafkaFeed:
    def __init__(self, service: Service, payloads: Payloads, kafka: Kafka) -> None:
        self._service, self._payloads, self._kafka = service, payloads, kafka
        self._topic = kafka.topic_in
        self._sender = service.senders.get("kafka", self._topic)
        self._thread = ThreadPoolExecutor(1)  # the client's calls block
        self._offsets: dict[str, int] = {}  # the next to read, as stored
        self._assigned: set[int] = set()
        self._beds: set[str] = set()  # those that may be fed from here
        self._in_touch = 0.0  # when the broker last showed that it would pass data on
        self._problem: str | None = None
        self._client_error = ""

    async def run(self) -> None:
        await self._service.caught_up()
        self._offsets, self._beds = dict(self._service.ward.offsets), set(self._service.ward.beds)
        required = {
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "enable.partition.eof": False,
            "error_cb": self._note_error,
        }
        # The client insists on a group's name. Its default of 64 MB in hand is more than we need.
        defaults = {"group.id": "streamdido", "queued.max.messages.kbytes": 8192}
        consumer = Consumer(defaults | self._kafka.client_settings(required))
        excusing = asyncio.create_task(self._excuse_silence())
        try:
            while True:
                await self._read_for_a_while(consumer)
        finally:
            excusing.cancel()
            self._thread.submit(consumer.close)
            self._thread.shutdown(wait=False)

    async def _read_for_a_while(self, consumer: Consumer) -> None:
        problem = await self._check_topic(consumer)
        until = time.monotonic() + _CHECK_SECONDS
        while time.monotonic() < until:
            received = []
            for message in await self._call(consumer.consume, _BATCH, _POLL_SECONDS):
                if error := message.error():
                    problem = error.str()
                else:
                    received.append(await self._receive(message))
            if received:
                self._warn_of_restarts(received)
                await self._store(received)
        self._report(problem)

    async def _check_topic(self, consumer: Consumer) -> str | None:
        """Take up the partitions that are ours, also new ones. The result is what is wrong."""
        try:
            cluster = await self._call(consumer.list_topics, self._topic, _ANSWER_SECONDS)
            topic = cluster.topics[self._topic]
            if topic.error:
                return f"{topic.error.str()}; check --kafka-in, and create the topic"
            wanted = self._kafka.partitions or set(topic.partitions)
            ours = wanted & topic.partitions.keys()
            for number in sorted(ours - self._assigned):
                await self._assign(consumer, number)
        except KafkaException as error:
            advice = "check --kafka, and the security settings in --kafka-config"
            return f"{self._client_error or cause(error)}; {advice}"
        self._client_error = ""
        if any(topic.partitions[number].leader < 0 for number in ours):
            return "a partition has no leader"
        self._in_touch = time.monotonic()
        if missing := wanted - ours:
            return f"the topic has no partition {min(missing)}; check --kafka-partitions"
        return None

    async def _assign(self, consumer: Consumer, number: int) -> None:
        stored = self._offsets.get(self._source(number))
        place = TopicPartition(self._topic, number, OFFSET_BEGINNING if stored is None else stored)
        if stored is not None:
            ends = await self._call(consumer.get_watermark_offsets, place, _ANSWER_SECONDS)
            if ends and ends[0] > stored:
                lost = {"source": self._source(number), "count": ends[0] - stored}
                log.warning("Kafka deleted messages before they were read", extra=lost)
        await self._call(consumer.incremental_assign, [place])
        self._assigned.add(number)

    def _warn_of_restarts(self, received: list[_Received]) -> None:
        for source in {m.source for m in received if m.offset < self._offsets.get(m.source, 0)}:
            log.warning("a Kafka partition has started again", extra={"source": source})

    async def _receive(self, message: Message) -> _Received:
        source, offset = self._source(message.partition()), message.offset() or 0
        # Its time stands in for an HL7 message's own, if that has none.
        milliseconds = message.timestamp()[1]
        sent = milliseconds / 1000 if milliseconds > 0 else time.time()
        try:
            return _Received(source, offset, await self._parse(message.value() or b"", sent))
        except InputError as error:
            return _Received(source, offset, Parsed(), str(error))

    async def _store(self, received: list[_Received]) -> None:
        """Return once the journal is past these messages, however long the store refuses."""
        while True:
            try:
                await self._submit(received)
            except (InputError, TooManyBeds) as error:
                await self._skip_refused(received, str(error))
            except Unavailable:
                await asyncio.sleep(_CHECK_SECONDS)
                continue
            return

    async def _skip_refused(self, received: list[_Received], why: str) -> None:
        if len(received) == 1:
            await self._store([received[0]._replace(parsed=Parsed(), refusal=why)])
        else:  # halving finds those at fault, and keeps the others in order
            await self._store(received[: len(received) // 2])
            await self._store(received[len(received) // 2 :])

    async def _submit(self, received: list[_Received]) -> None:
        """Samples and offsets, in one transaction."""
        # Copies, because even a refused submission hashes the events' patient ids.
        events: list[Event] = [copy.copy(e) for message in received for e in message.parsed.events]
        offsets = {message.source: message.offset + 1 for message in received}
        events += [Consumed(source, offset) for source, offset in offsets.items()]
        await self._service.submit(events, source="kafka")
        self._offsets |= offsets
        self._beds.update(event.bed for event in events if isinstance(event, Observed))
        senders = self._service.senders
        for source, offset, parsed, refusal in received:
            if refusal:
                senders.refuse(self._sender, f"{source} at offset {offset}: {refusal}")
            else:
                senders.accept(self._sender, parsed)

    async def _parse(self, value: bytes, sent: float) -> Parsed:
        if len(value) > limits.BODY_BYTES:
            raise InputError(f"is over the limit of {limits.BODY_BYTES} bytes")
        parsed, payloads = Parsed(), self._payloads
        value = value.removeprefix(codecs.BOM_UTF8)
        is_hl7 = value.lstrip().startswith(b"MSH")  # MLLP's first byte counts as white space
        parts = messages_in_payload(value) if is_hl7 else _lines(value)
        for number, part in enumerate(parts, start=1):
            if is_hl7:
                payloads.add_hl7(parsed, part, sent, self._topic)
            else:
                payloads.add_json_line(parsed, part.encode())
            if not number % _LINES_AT_ONCE:
                await asyncio.sleep(0)
        return parsed

    async def _excuse_silence(self) -> None:
        """While their data cannot get here, beds keep their windows open and their stays."""
        service = self._service
        while True:
            if time.monotonic() - self._in_touch > _OUT_OF_TOUCH_SECONDS:
                service.presence.postpone(self._beds)
            elif len(self._beds) > 2 * service.policy.max_beds:
                self._beds.intersection_update(service.ward.beds)
            await asyncio.sleep(_POLL_SECONDS)

    def _report(self, problem: str | None) -> None:
        if problem and problem != self._problem:
            log.warning("Kafka cannot be read", extra={"topic": self._topic, "cause": problem})
        elif not problem and not self._sender.connections:
            reading = {"topic": self._topic, "partitions": sorted(self._assigned)}
            log.info("reading from Kafka", extra=reading)
        self._problem, self._sender.connections = problem, 0 if problem else 1

    def _note_error(self, error: KafkaError) -> None:
        self._client_error = self._client_error or error.str()

    def _source(self, partition: int | None) -> str:
        return f"{self._topic}/{partition}"

    async def _call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)


def _lines(value: bytes) -> list[str]:
    try:
        return [line.decode() for line in value.splitlines() if line.strip()]
    except UnicodeDecodeError:
        raise InputError("is neither HL7 nor JSON Lines in UTF-8") from None
