"""Reading a topic's partitions from given places, and knowing whether all of it has been read.

No consumer group is joined. A bed's open windows and calibration are in one process's store, so
its partition must not move to another process.
"""

from __future__ import annotations

import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from streamdido.live.brokers import Kafka, cause

log = logging.getLogger(__name__)

_BATCH = 200
_POLL_SECONDS, _CHECK_SECONDS, _ANSWER_SECONDS = 0.2, 1.0, 5.0
_CHECKS_UNTIL_STUCK = 10
_BEFORE_ALL = 1  # the timestamp of a place in a partition of which nothing has been read


class Place(NamedTuple):
    offset: int  # the next to read
    timestamp: int = 0  # of the last message read, in milliseconds; 0 if unknown


class Step(NamedTuple):
    """A partition's new place, and the message that was read to get there, if one was."""

    partition: int
    place: Place
    value: bytes | None = None
    lost: int = 0  # messages that were deleted unread


class Unreadable(Exception):
    """The text says why. Reading goes on with a new reader."""


class KafkaReader:
    """Its calls block. It begins each partition one message early, to see that the log is ours."""

    def __init__(self, kafka: Kafka, places: Mapping[int, Place]) -> None:
        self.problem: str | None = None  # with some partitions; the others are still read
        self.missing: set[int] = set()  # partitions that were asked for, and do not exist
        self.caught_up = -math.inf  # when we last had all that the topic held
        self._kafka, self._topic, self._places = kafka, kafka.topic_in, dict(places)
        self._positions: dict[int, int] = {}  # as the client reports them; -1 until it does
        self._replaced: set[int] = set()  # those that showed another message at our place
        self._ends: dict[int, int] = {}  # at the last check
        self._checks_without_news: Counter[int] = Counter()
        self._check_at = 0.0
        self._errors: list[KafkaError] = []
        self._consumer = Consumer(kafka.consumer_settings() | {"error_cb": self._errors.append})

    @property
    def partitions(self) -> list[int]:
        return sorted(self._positions)

    @property
    def is_reading(self) -> bool:
        """Once every partition has given a message, or said that it has none."""
        return not self.problem and min(self._positions.values(), default=-1) >= 0

    def close(self) -> None:
        self._consumer.close()

    def read(self) -> list[Step]:
        try:
            messages = self._consumer.consume(_BATCH, _POLL_SECONDS)
            steps = [step for message in messages if (step := self._take(message))]
            if len(messages) == _BATCH:  # others may be queued behind these
                self._checks_without_news.clear()
            if time.monotonic() > self._check_at:
                steps += self._check()
        except KafkaException as error:
            self._consumer.poll(0)  # for the client's own account, which says more
            why = cause(self._errors[0] if self._errors else error)
            advice = "check --kafka, and the security settings in --kafka-config"
            raise Unreadable(f"{why}; {advice}") from None
        return steps

    def _take(self, message: Message) -> Step | None:
        number, offset, error = message.partition() or 0, message.offset() or 0, message.error()
        if error and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            return None  # the client asks after its group, though we use none
        if error and error.code() != KafkaError._PARTITION_EOF:  # noqa: SLF001
            raise Unreadable(cause(error))
        if number in self._replaced:
            return None
        self._positions[number] = offset if error else offset + 1
        self._checks_without_news[number] = 0
        if error:
            return None
        last, place = self._places[number], Place(offset + 1, max(0, message.timestamp()[1]))
        if offset >= last.offset:
            self._places[number] = place
            return Step(number, place, message.value() or b"")
        if last.timestamp and last != place:
            self._consumer.incremental_unassign([TopicPartition(self._topic, number)])
            self._replaced.add(number)
            self._positions[number] = -1
        return None

    def _check(self) -> list[Step]:
        """Take up the partitions that are ours, also new ones, and see how far each has got."""
        started, steps, ends = time.monotonic(), [], dict[int, int]()
        by_leader, problem = self._leaders()
        for leader, numbers in by_leader.items():
            try:
                found = self._offsets(numbers, OFFSET_END)
                idle = [n for n in numbers if n not in self._positions or n in self._replaced]
                steps += self._take_up({number: found[number] for number in idle})
                ends |= found
            except KafkaException as error:
                problem = f"broker {leader}, which leads partition {numbers[0]}: {cause(error)}"
        self._raise_if_stuck(ends)
        if all(self._positions[n] >= self._ends.get(n, math.inf) for n in ends) and not problem:
            self.caught_up = started
        self.problem, self._ends = problem, ends
        # While one leader is slow to answer, the others' partitions still get half of the time.
        self._check_at = time.monotonic() + max(_CHECK_SECONDS, time.monotonic() - started)
        return steps

    def _leaders(self) -> tuple[dict[int, list[int]], str | None]:
        """Our partitions by their leader, and what is wrong with the rest."""
        topic = self._consumer.list_topics(self._topic, _ANSWER_SECONDS).topics[self._topic]
        self._errors.clear()
        if topic.error:
            raise Unreadable(f"{topic.error.str()}; check --kafka-in, the topic and its ACLs")
        wanted = set(self._kafka.partitions or topic.partitions)
        by_leader, problem, self.missing = defaultdict(list), None, wanted - topic.partitions.keys()
        for number in sorted(wanted - self.missing):
            if topic.partitions[number].leader < 0:
                problem = f"partition {number} has no leader"
            else:
                by_leader[topic.partitions[number].leader].append(number)
        return by_leader, problem

    def _raise_if_stuck(self, ends: Mapping[int, int]) -> None:
        for number, end in ends.items():
            self._checks_without_news[number] += self._positions[number] != end
            if self._checks_without_news[number] > _CHECKS_UNTIL_STUCK:
                raise Unreadable(f"the broker answers, but sends nothing of partition {number}")

    def _take_up(self, ends: Mapping[int, int]) -> list[Step]:
        steps = []
        for number, first in self._offsets(list(ends), OFFSET_BEGINNING).items():
            last = self._places.get(number)
            if last is None:
                steps.append(self._move(number, first))
            elif last.offset < first:
                lost = {"source": f"{self._topic}/{number}", "count": first - last.offset}
                log.warning("Kafka deleted messages before they were read", extra=lost)
                steps.append(self._move(number, first)._replace(lost=first - last.offset))
            elif last.offset > ends[number] or number in self._replaced:
                steps.append(self._go_on_by_time(number, ends[number]))
            else:
                self._assign(number, max(first, last.offset - 1))
        return steps

    def _go_on_by_time(self, number: int, end: int) -> Step:
        """The log was cut back, restored or made again, so our offset means nothing in it."""
        last = self._places[number]
        newer = self._offsets([number], last.timestamp + 1)[number] if last.timestamp else -1
        offset = end if newer < 0 else newer
        details = {"source": f"{self._topic}/{number}", "was_at": last.offset, "goes_on_at": offset}
        if offset != last.offset:
            log.warning("a Kafka partition was cut back or replaced", extra=details)
        self._replaced.discard(number)
        return self._move(number, offset)

    def _move(self, number: int, offset: int) -> Step:
        self._assign(number, offset)
        self._places[number] = self._places.get(number, Place(0, _BEFORE_ALL))._replace(
            offset=offset
        )
        return Step(number, self._places[number])

    def _assign(self, number: int, offset: int) -> None:
        self._consumer.incremental_assign([TopicPartition(self._topic, number, offset)])
        self._positions[number] = -1

    def _offsets(self, numbers: list[int], timestamp: int) -> dict[int, int]:
        """Of the first message from that time on, or -1. The two ends count as times too."""
        asked = [TopicPartition(self._topic, number, timestamp) for number in numbers]
        answers = self._consumer.offsets_for_times(asked, _ANSWER_SECONDS) if asked else []
        for answer in answers:
            if answer.error:
                raise KafkaException(answer.error)
        return {answer.partition: answer.offset for answer in answers}
