"""Recognising a message that the broker sends again because it missed our acknowledgement."""

from collections import Counter
from collections.abc import Iterable
from zlib import crc32

from dbs_service.mqtt import Message

_HALF_OF_THE_IDS = 1 << 15


def _digest(message: Message) -> int:
    return crc32(message.payload, crc32(message.topic.encode()))


class Receipts:
    """A digest of the last message under each recent packet id.

    MQTT flags a redelivery and keeps its id. The flag alone proves nothing: the first copy may
    never have reached the journal.
    """

    def __init__(self, digests: dict[int, int]) -> None:
        self.digests = dict(digests)
        self._in_doubt: Counter[int] = Counter()

    def doubt(self, messages: Iterable[Message]) -> None:
        """Know these by content if they come first, from a broker that has forgotten their ids."""
        self._in_doubt = Counter(_digest(message) for message in messages if message.packet_id)

    def is_new(self, message: Message) -> bool:
        """Note a message, and tell whether it has yet to be counted."""
        if not (packet_id := message.packet_id):
            return True
        digest = _digest(message)
        if self._in_doubt:
            if message.redelivered and self._in_doubt[digest]:
                self._in_doubt[digest] -= 1
                return False
            self._in_doubt.clear()
        if message.redelivered and self.digests.get(packet_id) == digest:
            return False
        self.digests[packet_id] = digest
        # Ids go round, so the one opposite has long been settled and will be used again.
        self.digests.pop(packet_id ^ _HALF_OF_THE_IDS, None)
        return True
