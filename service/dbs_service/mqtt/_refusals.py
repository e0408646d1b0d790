"""Which messages a broker will not take, where it does not say so.

It may hang up on such a message or ignore it, and a bad network looks the same. So a message that
two connections in a row leave unconfirmed is a suspect, and is sent alone. It is given up only when
three more connections have confirmed another message and then failed on this one.
"""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import msgspec

from dbs_service.encode import Publication

_SUSPECT, _CONDEMNED = 2, 5
_BAN_SECONDS = 300.0
_LIKE_SIZE = 0.9
_REMEMBERED = 10_000
_UNANSWERED = "it hangs up or stays silent whenever that is sent"

_Key = tuple[str, bytes]


def size_of(item: Publication) -> int:
    """About the size of its packet."""
    return len(item.topic) + len(item.payload)


def halves(item: Publication) -> list[Publication]:
    """An array in two messages, its elements byte for byte. Anything else gives none."""
    codec = msgspec.json if item.payload.startswith(b"[") else msgspec.msgpack
    try:
        elements = codec.decode(item.payload, type=list[msgspec.Raw])
    except msgspec.DecodeError:
        return []
    half = len(elements) // 2
    parts = (elements[:half], elements[half:]) if half else ()
    return [msgspec.structs.replace(item, payload=codec.encode(part)) for part in parts]


class Refusals:
    """The evidence, over one connection after another. `report` hears of each message given up."""

    def __init__(self, report: Callable[[Publication, str], None]) -> None:
        self.report = report
        self.taken = 0
        """The size of the largest message that the broker has taken."""
        self.split_above = math.inf
        self.strikes: dict[_Key, float] = {}
        self.condemned: dict[_Key, None] = {}
        self.probe: Publication | None = None
        """A suspect of QoS 0, which nobody else would send again."""
        self._offenders: dict[str, tuple[float, float]] = {}

    @property
    def has_suspects(self) -> bool:
        """Whether the next connection should begin with a message that is known to be good."""
        return any(count >= _SUSPECT for count in self.strikes.values())

    def suspects(self, item: Publication) -> bool:
        """Whether to send it alone."""
        return self.strikes.get((item.topic, item.payload), 0) >= _SUSPECT

    def objection(self, item: Publication) -> str | None:
        """Why not to send it at all."""
        least, until = self._offenders.get(item.topic, (math.inf, 0.0))
        is_banned = size_of(item) >= least and time.monotonic() < until
        return _UNANSWERED if is_banned or (item.topic, item.payload) in self.condemned else None

    def acquit(self, item: Publication) -> None:
        """The broker has answered it."""
        self.strikes.pop((item.topic, item.payload), None)
        if item is self.probe:
            self.probe = None

    def note_unconfirmed(self, items: Iterable[Publication]) -> None:
        """A connection was lost with these on their way."""
        for key in {(item.topic, item.payload) for item in items}:
            if (count := self.strikes.get(key, 0)) < _SUSPECT:
                self.strikes[key] = count + 1
        _trim(self.strikes)

    def note_unproven(self, item: Publication) -> None:
        """A connection was lost soon after this went at QoS 0."""
        if self.probe is None and size_of(item) > self.taken:
            self.probe = msgspec.structs.replace(item, qos=1)
            self.strikes[item.topic, item.payload] = _SUSPECT

    def strike(self, item: Publication, weight: float) -> None:
        """A sound connection failed with nothing else on its way."""
        key = item.topic, item.payload
        self.strikes[key] = self.strikes.get(key, _SUSPECT) + weight
        if self.strikes[key] < _CONDEMNED:
            return
        self.acquit(item)
        if self.learn_limit(item):
            return
        self.condemned[key] = None
        # A second on one topic stands for its like, each of which would hold up all others again.
        least = _LIKE_SIZE * size_of(item) if item.topic in self._offenders else math.inf
        self._offenders[item.topic] = least, time.monotonic() + _BAN_SECONDS
        _trim(self.condemned)
        _trim(self._offenders)

    def learn_limit(self, item: Publication) -> bool:
        """Whether a refused message is an array that may pass in pieces, as its like now will."""
        if size_of(item) <= self.taken or not halves(item):
            return False
        self.split_above = min(self.split_above, max(self.taken, size_of(item) // 2))
        return True


def _trim(entries: dict[Any, Any]) -> None:
    for key in list(entries)[:-_REMEMBERED]:
        del entries[key]
