"""Recognising a message that the broker sends again because it missed our acknowledgement."""

from collections import Counter, deque
from collections.abc import Collection, Iterable
from zlib import crc32

from dbs_service.mqtt import Message

_HALF_OF_THE_IDS = 1 << 15
_LAST_ID = 65535
_RECENT = 8192


def _digest(message: Message) -> int:
    return crc32(message.payload, crc32(message.topic.encode()))


class Receipts:
    """A digest of the last message under each recent packet id.

    MQTT flags a redelivery and keeps its id. The flag alone proves nothing: the first copy may
    never have reached the journal. Content decides where the id is a new one. RabbitMQ counts from
    1 on each connection. NATS does after a restart, and takes a new id when our acknowledgement
    crosses its second try.
    """

    def __init__(self, digests: dict[int, int]) -> None:
        self.digests = dict(digests)
        self._in_doubt: Counter[int] = Counter()
        self._link: object = None
        self._recent: deque[int] = deque(maxlen=_RECENT)
        self._counted = deque(digests.values(), maxlen=_RECENT)
        self._last_id = 0
        self._released: set[int] = set()
        self._caught_up = self._is_first = False

    def release(self, packet_ids: Collection[int]) -> None:
        """The broker had our acknowledgement of these, so whatever comes under them is new."""
        self._released.update(packet_ids)
        if packet_ids:
            self._counted.clear()

    def doubt(self, messages: Iterable[Message]) -> None:
        """Know these by content if they come first, from a broker that has been restarted."""
        self._in_doubt = Counter(_digest(message) for message in messages if message.packet_id)

    def new_among(self, messages: list[Message], link: object) -> list[Message]:
        """Note messages that came over `link`, and give those that have yet to be counted."""
        if link is not self._link:
            self._link, self._caught_up, self._is_first = link, False, True
            self._recent.clear()
        return [message for message in messages if not message.packet_id or self._is_new(message)]

    def _is_new(self, message: Message) -> bool:
        digest, is_first, self._is_first = _digest(message), self._is_first, False
        if message.packet_id in self._released:
            self._released.remove(message.packet_id)
            message.redelivered = False
        starts_anew = is_first and message.packet_id == 1 and self._last_id != _LAST_ID
        self._last_id = message.packet_id
        if starts_anew and message.redelivered and not self._in_doubt:
            self._in_doubt = Counter(self._counted)
        repeat = message.redelivered and self._is_known(message.packet_id, digest)
        if not repeat and self._in_doubt:
            self._in_doubt.clear()
        # What an earlier link left over comes first. Any later redelivery began on this one.
        self._caught_up = self._caught_up or not message.redelivered
        self._recent.append(digest)
        if not repeat:
            self._counted.append(digest)
        self.digests[message.packet_id] = digest
        # Ids go round, so the one opposite has long been settled and will be used again.
        self.digests.pop(message.packet_id ^ _HALF_OF_THE_IDS, None)
        return not repeat

    def _is_known(self, packet_id: int, digest: int) -> bool:
        if self._in_doubt[digest]:
            self._in_doubt[digest] -= 1
            return True
        return self.digests.get(packet_id) == digest or (self._caught_up and digest in self._recent)
