"""The Kafka options of `serve`, which the feed and the output share."""

from __future__ import annotations

import importlib.util
import logging
import re
from dataclasses import dataclass, field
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

    def client_settings(self, required: dict[str, Any]) -> dict[str, Any]:
        """The user's properties, overruled by those `required` for nothing to be lost."""
        defaults = {"client.id": "streamdido", "reconnect.backoff.max.ms": 5000}
        fixed = {"bootstrap.servers": self.brokers, "logger": _SILENT}
        return defaults | self.properties | fixed | required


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
    return Kafka(brokers, topic_in or "", topic_out or "", numbers, properties)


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
    from confluent_kafka import KafkaException, Producer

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
    try:  # with no broker to call, this only checks the settings and reads the certificates
        Producer({**properties, "logger": _SILENT})
    except (KafkaException, TypeError, ValueError) as error:
        raise InputError(f"--kafka-config {path}: {cause(error)}") from None
    return properties


def cause(error: Exception) -> str:
    """A client error's own words, without the wrapping."""
    from confluent_kafka import KafkaError

    inner = error.args[0] if error.args else error
    return inner.str() if isinstance(inner, KafkaError) else str(error)
