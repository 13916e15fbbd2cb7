"""Each record as a JSON message on a Kafka topic, keyed by its bed."""

from __future__ import annotations

import asyncio
import time
from functools import partial

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streamdido.live.brokers import Kafka, cause
from streamdido.live.outputs.delivery import Undelivered, deliver, give_up, report
from streamdido.live.service.outlets import Outlet
from streamdido.live.service.service import Service
from streamdido.pipeline.rows import Row

_POLL_SECONDS, _PATIENCE_SECONDS = 0.02, 3.0
# A broker that answers for so long, and takes nothing, may have forgotten our producer.
_STUCK_SECONDS = 10.0
# These are about a message, or the batch that it went in. Any other would befall the next too.
_REJECTIONS = (
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE,
    KafkaError.INVALID_RECORD,
    KafkaError._INVALID_DIFFERENT_RECORD,  # noqa: SLF001
)
_NO_TOPIC = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED)


class KafkaOutput:
    def __init__(self, kafka: Kafka) -> None:
        self._kafka, self._topic = kafka, kafka.topic_out
        self._producer: Producer | None = None
        self._client_error = ""
        self._results: dict[int, KafkaError | None] = {}  # by record id, until the cursor is past

    async def run(self, service: Service) -> None:
        outlet = await service.outlet("kafka")
        await deliver(outlet, partial(self._send, outlet))

    async def _send(self, outlet: Outlet, estimates: list[Row]) -> None:
        """A record is given up only if it is rejected on its own, and a later one is accepted."""
        try:
            if self._producer is None:
                settings = self._kafka.producer_settings() | {"error_cb": self._note_error}
                self._producer = Producer(settings)
            await self._offer(self._producer, outlet, estimates)
            accepted = max((n for n, error in self._results.items() if not error), default=0)
            for estimate in estimates:
                if error := self._results.pop(estimate["id"]):
                    if not _is_rejection(error) or estimate["id"] > accepted:
                        raise KafkaException(error)
                    give_up(outlet, estimate, error.str())
                await outlet.advance(estimate["id"])
        except (KafkaException, BufferError, TimeoutError) as error:
            self._producer = None  # after some errors, an idempotent producer is of no more use
            self._results = {number: None for number, failed in self._results.items() if not failed}
            raise Undelivered(f"topic {self._topic}: {cause(error)}") from None
        report(outlet, None)

    async def _offer(self, producer: Producer, outlet: Outlet, estimates: list[Row]) -> None:
        """A broker rejects a batch as a whole, so what it rejects is offered again in halves."""
        for estimate in estimates:
            self._produce(producer, estimate)
        await self._await_results(producer, outlet, {estimate["id"] for estimate in estimates})
        rejected = [e for e in estimates if _is_rejection(self._results[e["id"]])]
        if len(rejected) > 1:
            for estimate in rejected:
                del self._results[estimate["id"]]
            await self._offer(producer, outlet, rejected[: len(rejected) // 2])
            await self._offer(producer, outlet, rejected[len(rejected) // 2 :])

    def _produce(self, producer: Producer, estimate: Row) -> None:
        def note(error: KafkaError | None, message: Message | None = None) -> None:
            self._results[estimate["id"]] = error

        if estimate["id"] in self._results:
            return  # it reached its partition in an earlier try, when another record did not
        value = msgspec.json.encode(estimate)
        try:
            producer.produce(self._topic, value, estimate["bed"], on_delivery=note)
        except KafkaException as error:
            note(error.args[0])

    async def _await_results(self, producer: Producer, outlet: Outlet, ids: set[int]) -> None:
        """Through an outage this waits, so that the client can resend without doubling."""
        self._client_error = ""
        checked = down = time.monotonic()
        while not ids <= self._results.keys():
            if time.monotonic() - checked > _PATIENCE_SECONDS:
                if outage := await self._outage(producer):
                    report(outlet, f"topic {self._topic}: {outage}")
                    down = time.monotonic()
                checked = time.monotonic()
                if checked - down > _STUCK_SECONDS:
                    raise TimeoutError("the brokers answer, but do not take its messages")
            await asyncio.sleep(_POLL_SECONDS)
            producer.poll(0)

    async def _outage(self, producer: Producer) -> str | None:
        try:
            cluster = await asyncio.to_thread(producer.list_topics, self._topic, _PATIENCE_SECONDS)
        except KafkaException as error:
            return self._client_error or cause(error)
        topic = cluster.topics[self._topic]
        if topic.error and topic.error.code() in _NO_TOPIC:
            advice = "check --kafka-out, the topic and its ACLs"
            raise KafkaException(f"{topic.error.str()}; {advice}")
        leaderless = [number for number, one in topic.partitions.items() if one.leader < 0]
        return f"partition {min(leaderless)} has no leader" if leaderless else None

    def _note_error(self, error: KafkaError) -> None:
        self._client_error = self._client_error or cause(error)  # the first names the cause


def _is_rejection(error: KafkaError | None) -> bool:
    return error is not None and error.code() in _REJECTIONS
