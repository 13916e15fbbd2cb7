"""The Kafka options of `serve`, which the feed and the output share."""

from __future__ import annotations

import importlib.util
import logging
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from streamdido.errors import InputError
from streamdido.ingest.decode import read_lines

DEFAULT_IN, DEFAULT_OUT = "streamdido-samples", "streamdido-predictions"
_BROKER = re.compile(r"(\w+://)?([\w.-]+|\[[0-9a-fA-F:.]+\])(:[0-9]{1,5})?")
_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")

# The client would write lines that are not JSON. Its errors reach our log through `error_cb`.
_SILENT = logging.Logger("confluent_kafka")
_SILENT.addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Kafka:
    brokers: str
    topic_in: str  # empty: nothing is read
    topic_out: str  # empty: nothing is written
    partitions: frozenset[int] | None = None  # None: all
    properties: dict[str, str] = field(default_factory=dict, repr=False)  # may hold passwords

    def consumer_settings(self) -> dict[str, Any]:
        defaults = {
            "group.id": "streamdido",  # the client insists on one
            "queued.max.messages.kbytes": 8192,
            "fetch.wait.max.ms": 100,  # our other questions to a broker wait behind a fetch
        }
        required = {
            "enable.auto.commit": False,
            "auto.offset.reset": "error",  # the client would skip or repeat messages in silence
            "enable.partition.eof": True,
        }
        return self._settings(defaults, required)

    def producer_settings(self) -> dict[str, Any]:
        # As Java clients do, so that a bed has the same partition number in both topics.
        defaults = {"partitioner": "murmur2_random"}
        required = {
            # The client then resends for as long as it takes, in order and without doubling.
            "enable.idempotence": True,
            "acks": "all",
            "message.timeout.ms": 0,
            "delivery.report.only.error": False,
            # The client's defaults. We queue one batch at a time, and all of it must fit.
            "queue.buffering.max.messages": 100_000,
            "queue.buffering.max.kbytes": 1 << 20,
        }
        return self._settings(defaults, required)

    def _settings(self, defaults: dict[str, Any], required: dict[str, Any]) -> dict[str, Any]:
        """The user's properties, overruled by those `required` for nothing to be lost."""
        shared = {"client.id": "streamdido", "reconnect.backoff.max.ms": 5000}
        fixed = {"bootstrap.servers": self.brokers, "logger": _SILENT}
        return shared | defaults | self.properties | fixed | required


def kafka_options(
    brokers: str | None,
    topic_in: str | None,
    topic_out: str | None,
    partitions: str | None,
    config: Path | None,
) -> Kafka | None:
    """Checked without using the network. If neither topic is named, both have their defaults."""
    if brokers is None:
        if topic_in or topic_out or partitions or config:
            raise InputError("--kafka-in, -out, -partitions and -config need --kafka BROKERS")
        return None
    if not importlib.util.find_spec("confluent_kafka"):
        raise InputError('--kafka needs the extra: pip install "streamdido[kafka]"')
    if not all(_BROKER.fullmatch(broker.strip()) for broker in brokers.split(",")):
        raise InputError(f"--kafka {brokers}: write it as HOST:PORT, with commas between several")
    if topic_in is None and topic_out is None:
        topic_in, topic_out = DEFAULT_IN, DEFAULT_OUT
    for option, topic in (("--kafka-in", topic_in), ("--kafka-out", topic_out)):
        if topic is not None and not _TOPIC.fullmatch(topic):
            raise InputError(f"{option} {topic}: a topic's name has letters, digits, . _ and -")
    if topic_in == topic_out:
        raise InputError("--kafka-in and --kafka-out must be different topics")
    if partitions is not None and not topic_in:
        raise InputError("--kafka-partitions needs --kafka-in TOPIC")
    numbers = None if partitions is None else _partitions(partitions)
    properties = _properties(config) if config else {}
    kafka = Kafka(brokers, topic_in or "", topic_out or "", numbers, properties)
    if objection := config and _objection(kafka):
        raise InputError(f"--kafka-config {config}: {objection}")
    return kafka


def _partitions(text: str) -> frozenset[int]:
    numbers: set[int] = set()
    for part in text.split(","):
        found = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", part.strip())
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else None
        if not span:
            raise InputError(f"--kafka-partitions {text}: write it as in 0,1 or 0-3")
        numbers.update(span)
    return frozenset(numbers)


def _properties(path: Path) -> dict[str, str]:
    """Lines of name=value, as Kafka's own tools take them. No message quotes a line."""
    try:
        lines = read_lines(path)
    except (OSError, InputError) as error:
        raise InputError(f"--kafka-config {path}: cannot be read ({error})") from None
    properties = {}
    for number, line in enumerate(map(str.strip, lines), start=1):
        if line and not line.startswith(("#", "!")):
            name, equals, value = (part.strip() for part in line.partition("="))
            if not equals or not re.fullmatch(r"[a-z0-9.]+[a-z0-9._]*", name):
                raise InputError(f"--kafka-config {path}: write line {number} as name=value")
            properties[name] = value
    for name in ("bootstrap.servers", "metadata.broker.list"):  # --kafka names them
        properties.pop(name, None)
    return properties


def _objection(kafka: Kafka) -> str | None:
    """With no broker to call, a client only checks its settings and reads the certificates."""
    from confluent_kafka import Consumer, KafkaException, Producer

    if kafka.topic_out and "transactional.id" in kafka.properties:
        return "records are not written in transactions; leave out transactional.id"
    offline = replace(kafka, brokers="")
    try:
        if kafka.topic_in:
            Consumer(offline.consumer_settings()).close()
        if kafka.topic_out:
            Producer(offline.producer_settings())
    except (KafkaException, TypeError, ValueError) as error:
        return cause(error)
    return None


def cause(error: object) -> str:
    """A client error's own words, without the wrapping and what differs at each try."""
    from confluent_kafka import KafkaError

    inner = error.args[0] if isinstance(error, Exception) and error.args else error
    text = inner.str() if isinstance(inner, KafkaError) else str(error)
    return re.sub(r" \(after \d+ms in state [^)]*\)", "", text)
