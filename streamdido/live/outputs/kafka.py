"""Each record as a JSON message on a Kafka topic, keyed by its bed."""

from __future__ import annotations

import asyncio
import time
from functools import partial

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streamdido.live.brokers import Kafka, cause
from streamdido.live.outlets import Outlet
from streamdido.live.outputs.delivery import Undelivered, deliver, give_up, report
from streamdido.live.service import Service
from streamdido.pipeline.rows import Row

_POLL_SECONDS, _PATIENCE_SECONDS = 0.02, 3.0
# These are about one message. Any other error would befall the next as well.
_REJECTIONS = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.INVALID_RECORD)


class KafkaOutput:
    def __init__(self, kafka: Kafka) -> None:
        self._kafka, self._topic = kafka, kafka.topic_out
        self._producer: Producer | None = None
        self._client_error = ""

    async def run(self, service: Service) -> None:
        outlet = await service.outlet("kafka")
        await deliver(outlet, partial(self._send, outlet))

    async def _send(self, outlet: Outlet, estimates: list[Row]) -> None:
        try:
            errors = await self._produce(outlet, estimates)
            for estimate in estimates:
                error = errors[estimate["id"]]
                if error and error.code() not in _REJECTIONS:
                    raise KafkaException(error)
                if error:
                    give_up(outlet, estimate, error.str())
                await outlet.advance(estimate["id"])
        except (KafkaException, BufferError) as error:
            self._producer = None  # after some errors, an idempotent producer is of no more use
            raise Undelivered(f"topic {self._topic}: {cause(error)}") from None
        report(outlet, None)

    async def _produce(self, outlet: Outlet, estimates: list[Row]) -> dict[int, KafkaError | None]:
        """What became of each record, by its id. Through an outage, this waits."""
        if self._producer is None:
            self._producer = self._connect()
        errors: dict[int, KafkaError | None] = {}

        def note(number: int, error: KafkaError | None, message: Message | None = None) -> None:
            errors[number] = error

        for estimate in estimates:
            value, on_delivery = msgspec.json.encode(estimate), partial(note, estimate["id"])
            try:
                self._producer.produce(self._topic, value, estimate["bed"], on_delivery=on_delivery)
            except KafkaException as error:
                on_delivery(error.args[0])
        started, self._client_error = time.monotonic(), ""
        while len(errors) < len(estimates):
            await asyncio.sleep(_POLL_SECONDS)
            self._producer.poll(0)
            if time.monotonic() - started > _PATIENCE_SECONDS and not outlet.problem:
                why = (
                    self._client_error or "no answer; check the brokers, and that the topic exists"
                )
                report(outlet, f"topic {self._topic}: {why}")
        return errors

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
