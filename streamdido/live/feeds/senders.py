"""Who is sending, and what of it could not be used. For people to look at; not stored."""

from __future__ import annotations

import logging
import time
from collections import Counter
from dataclasses import dataclass, field

from streamdido.live.feeds.payloads import Parsed
from streamdido.live.logs import Refusals

log = logging.getLogger(__name__)

_SENDERS_KEPT, _CODES_KEPT, _CODES_LOGGED = 5000, 1000, 100


@dataclass
class Sender:
    feed: str
    name: str
    messages: int = 0
    connections: int = 0
    heard: float = 0.0
    logged_codes: set[str] = field(default_factory=set)


class Senders:
    def __init__(self) -> None:
        self.known: dict[tuple[str, str], Sender] = {}
        self.unknown_codes: Counter[str] = Counter()
        self.messages: Counter[tuple[str, str]] = Counter()  # by feed and outcome
        self.dropped: Counter[str] = Counter()
        self.refusals = Refusals()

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

    def refuse(self, sender: Sender, cause: str) -> None:
        self.count(sender, "refused")
        self.refusals.log(sender.feed, sender.name, cause)

    def accept(self, sender: Sender, parsed: Parsed) -> None:
        self.count(sender, "taken" if parsed.events else "ignored")
        if parsed.unknown:
            self.note_unknown(Counter(parsed.unknown))
            if not (parsed.events or parsed.dropped):
                _log_new_codes(sender, parsed.unknown)
        if parsed.dropped:
            self.dropped.update(parsed.dropped)

    def note_unknown(self, codes: Counter[str]) -> None:
        if codes:
            count_codes(self.unknown_codes, codes)
            self.dropped["unknown_code"] += codes.total()


def _log_new_codes(sender: Sender, codes: list[str]) -> None:
    """Its message was acknowledged, so the sender cannot tell that nothing in it was used."""
    new = [code for code in dict.fromkeys(codes) if code not in sender.logged_codes]
    if new := new[: _CODES_LOGGED - len(sender.logged_codes)]:
        sender.logged_codes.update(new)
        said = {"codes": new, "remedy": "if one is a signal, give --map SIGNAL=CODE"}
        log.warning("no known signal", extra={"feed": sender.feed, "peer": sender.name, **said})


def count_codes(total: Counter[str], new: Counter[str]) -> None:
    """A sender can make up any number of them, so only the first ones are kept apart."""
    for code, count in new.items():
        total[code if code in total or len(total) < _CODES_KEPT else "(others)"] += count
