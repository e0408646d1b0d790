"""Which of a broker's messages were asked for, each once."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from dbs_service.mqtt._wire import Message
from dbs_service.topics import covers

_TWIN_SECONDS = 2.0
_CACHED = 1 << 14
_LONGEST_CACHED_TOPIC = 256


class Selection:
    """Takes what matches one of `wanted` and none of `own`.

    A broker may send a message once for each subscription that it matches, of `wanted` or `stale`.
    So on such a topic, equal messages within two seconds count once, up to that many at a time.
    """

    def __init__(
        self, wanted: Sequence[str], own: Sequence[str] = (), stale: Iterable[str] = ()
    ) -> None:
        self._wanted, self._own, self._held = wanted, own, {*wanted, *stale}
        self._cached_copies = lru_cache(_CACHED)(self._copies)
        self._twins: dict[tuple[str, int], tuple[float, int]] = {}

    def wants(self, topic: str) -> bool:
        """Whether messages on a topic are of any use."""
        return self._copies(topic) > 0

    def admits(self, message: Message, now: float) -> bool:
        """Whether to use a message that arrived at `now`."""
        topic = message.topic
        copies = (self._cached_copies if len(topic) <= _LONGEST_CACHED_TOPIC else self._copies)(
            topic
        )
        if copies < 2:
            return copies == 1
        twins, key = self._twins, (topic, hash(message.payload))
        while twins and abs(now - twins[oldest := next(iter(twins))][0]) > _TWIN_SECONDS:
            del twins[oldest]
        _, seen = twins.pop(key, (now, 0))
        if seen + 1 < copies:
            twins[key] = now, seen + 1
        return seen == 0

    def _copies(self, topic: str) -> int:
        is_wanted = any(covers(each, topic) for each in self._wanted)
        if not is_wanted or any(covers(each, topic) for each in self._own):
            return 0
        return sum(covers(each, topic) for each in self._held)
