"""Who is sending, and what of it could not be used. For people to look at; not stored."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

_SENDERS_KEPT, _CODES_KEPT = 5000, 1000


@dataclass
class Sender:
    feed: str
    name: str
    messages: int = 0
    connections: int = 0
    heard: float = 0.0


class Senders:
    def __init__(self) -> None:
        self.known: dict[tuple[str, str], Sender] = {}
        self.unknown_codes: Counter[str] = Counter()
        self.messages: Counter[tuple[str, str]] = Counter()  # by feed and outcome
        self.dropped: Counter[str] = Counter()

    def get(self, feed: str, name: str) -> Sender:
        if (feed, name) not in self.known:
            if len(self.known) >= _SENDERS_KEPT:
                del self.known[min(self.known, key=lambda key: self.known[key].heard)]
            self.known[feed, name] = Sender(feed, name)
        return self.known[feed, name]

    def count(self, sender: Sender, outcome: str) -> None:
        sender.messages += 1
        sender.heard = time.time()
        self.messages[sender.feed, outcome] += 1

    def note_unused(self, unknown: Iterable[str], dropped: Mapping[str, int] | None = None) -> None:
        codes = self.unknown_codes
        for code in unknown:
            codes[code if code in codes or len(codes) < _CODES_KEPT else "(others)"] += 1
            self.dropped["unknown_code"] += 1
        if dropped:
            self.dropped.update(dropped)
