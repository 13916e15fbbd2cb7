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
# These are about one message. Any other error would befall the next as well.
_REJECTIONS = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.INVALID_RECORD)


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
        try:
            if self._producer is None:
                self._producer = self._connect()
            for estimate in estimates:
                self._produce(self._producer, estimate)
            await self._await_results(self._producer, outlet, {e["id"] for e in estimates})
            for estimate in estimates:
                error = self._results.pop(estimate["id"])
                if error and error.code() not in _REJECTIONS:
                    raise KafkaException(error)
                if error:
                    give_up(outlet, estimate, error.str())
                await outlet.advance(estimate["id"])
        except (KafkaException, BufferError, TimeoutError) as error:
            self._producer = None  # after some errors, an idempotent producer is of no more use
            self._results = {number: None for number, failed in self._results.items() if not failed}
            raise Undelivered(f"topic {self._topic}: {cause(error)}") from None
        report(outlet, None)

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
        checked = unanswered = time.monotonic()
        while not ids <= self._results.keys():
            if time.monotonic() - checked > _PATIENCE_SECONDS:
                if not outlet.problem:
                    why = self._client_error or "the brokers do not take its messages"
                    report(outlet, f"topic {self._topic}: {why}")
                try:
                    await asyncio.to_thread(producer.list_topics, self._topic, _PATIENCE_SECONDS)
                except KafkaException:
                    unanswered = time.monotonic()
                checked = time.monotonic()
                if checked - unanswered > _STUCK_SECONDS:
                    raise TimeoutError("the brokers answer, but do not take its messages")
            await asyncio.sleep(_POLL_SECONDS)
            producer.poll(0)

    def _connect(self) -> Producer:
        required = {
            # The client then resends for as long as it takes, in order and without doubling.
            "enable.idempotence": True,
            "acks": "all",
            "message.timeout.ms": 0,
            "delivery.report.only.error": False,
            "error_cb": self._note_error,
        }
        # As Java clients do, so that a bed has the same partition number in both topics.
        return Producer({"partitioner": "murmur2_random"} | self._kafka.client_settings(required))

    def _note_error(self, error: KafkaError) -> None:
        self._client_error = self._client_error or error.str()  # the first names the cause
