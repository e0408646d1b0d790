"""What has arrived and waits for the engines, in order with the passing of time."""

import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from dbs_service.logs import Warnings
from dbs_service.metrics import Metrics
from dbs_service.mqtt import Link, Message, Selection
from dbs_service.stages import Resume, Tick
from dbs_service.store import Arrival, Entry

BATCH_BYTES = 64 * 1024
_OVERHEAD = 200  # What Python spends on a message, beyond its bytes.
_DEAF_AFTER = 1.0
_HOLDING_AFTER = 0.25
_ASK_AHEAD = 0.5
_SLOWEST_ANSWER = 3.0
_FULL = "the input queue is full: QoS 0 messages are dropped; publish at QoS 1, or add --workers"


class Waiting(NamedTuple):
    """An entry, its cost in memory, and what to acknowledge on which link once it is safe."""

    entry: Entry
    size: int = _OVERHEAD
    link: Link | None = None
    packet_ids: Sequence[int] = ()


class Inbox:
    """A queue of bounded size. When it is full, QoS 0 is dropped and QoS 1 left with the broker."""

    def __init__(self, capacity: int, metrics: Metrics) -> None:
        self.link: Link | None = None
        self.selection = Selection(["#"])
        self.paused = False
        self.depth = 0
        self.last_arrival = 0.0
        self._queue: deque[Waiting] = deque()
        self._closed = self._asking = False
        self._size = 0
        self._capacity = capacity
        self._unacknowledged: dict[int, Message] = {}
        self._listened_at = 0.0
        self._counts, self._refused = metrics.messages, metrics.refused
        self._warnings = Warnings()

    def __bool__(self) -> bool:
        return bool(self._queue)

    @property
    def age(self) -> float:
        """How long the oldest message has waited."""
        oldest = next((item.entry for item in self._queue if isinstance(item.entry, Arrival)), None)
        return max(time.time() - oldest.now, 0.0) if oldest else 0.0

    @property
    def is_holding(self) -> bool:
        """Whether the broker may be waiting for us."""
        return bool(self._unacknowledged or self.paused or self._closed)

    def listen_to(self, link: Link | None) -> None:
        """Take messages from a new link, or from none."""
        self.link, self.paused, self._unacknowledged = link, False, {}
        self._listened_at = 0.0

    def close(self) -> None:
        """Take no more. QoS 1 messages stay with the broker, unacknowledged."""
        self._pause(False)
        self._closed = True

    def receive(self, link: Link, messages: list[Message]) -> None:
        """Queue messages, in pieces of about a batch."""
        if self._closed:
            self._counts["dropped"] += sum(not message.packet_id for message in messages)
            return
        now = self.last_arrival = time.time()
        self._note_listening(now)
        piece: list[Message] = []
        packet_ids, size = [], 0
        for message in messages:
            if not self._admit(message):
                continue
            if message.packet_id:
                packet_ids.append(message.packet_id)
            size += len(message.payload) + len(message.topic) + _OVERHEAD
            if self.selection.admits(message, now):
                piece.append(message)
            else:
                self._count_unwanted(message)
            if size >= BATCH_BYTES:
                self._put_arrival(Arrival(now, piece), size, link, packet_ids)
                piece, packet_ids, size = [], [], 0
        if piece or packet_ids:
            self._put_arrival(Arrival(now, piece), size, link, packet_ids)
        if self._size >= self._capacity and any(message.packet_id for message in messages):
            self._pause(True)

    def tick(self, due: float) -> None:
        """Let time pass, unless the connection may have stalled, or we hold the broker back."""
        now = time.time()
        holding = (self._unacknowledged or self._queue) and now - self.last_arrival > _HOLDING_AFTER
        if not self.link or holding or self._closed:
            return
        if now >= due - _ASK_AHEAD and not self.link.is_live():
            self._asking = True
            return
        self._note_listening(now, _SLOWEST_ANSWER if self._asking else _DEAF_AFTER)
        if now >= due:
            self.put(Waiting(Tick(now)))

    def put(self, waiting: Waiting) -> None:
        """Queue an entry."""
        self._queue.append(waiting)
        self._size += waiting.size

    def take(self) -> list[Waiting]:
        """The entries of the next batch."""
        taken, size = [], 0
        while self._queue and size < BATCH_BYTES:
            taken.append(waiting := self._queue.popleft())
            size += waiting.size
            if isinstance(waiting.entry, Arrival):
                self.depth -= len(waiting.entry.messages)
        self._size -= size
        if self.paused and self._size <= self._capacity * 3 // 4:
            self._pause(False)
        return taken

    def acknowledge(self, link: Link, packet_ids: list[int]) -> None:
        """Acknowledge messages on the link that brought them: on another the ids mean others."""
        link.acknowledge(packet_ids)
        if link is self.link:
            for packet_id in packet_ids:
                self._unacknowledged.pop(packet_id, None)

    def _admit(self, message: Message) -> bool:
        if message.packet_id:
            held = self._unacknowledged.get(message.packet_id) if message.redelivered else None
            if held and (held.topic, held.payload) == (message.topic, message.payload):
                # The broker has grown impatient. The first copy's acknowledgement serves for both.
                self._counts["redelivered"] += 1
                return False
            self._unacknowledged[message.packet_id] = message
        elif self._size >= self._capacity:
            self._counts["dropped"] += 1
            self._warnings.warn("full", "", lambda: _FULL)
            return False
        return True

    def _count_unwanted(self, message: Message) -> None:
        if self.selection.wants(message.topic):
            self._counts["redelivered"] += 1
        elif not message.retained:
            self._refused["other_topic"] += 1

    def _put_arrival(self, arrival: Arrival, size: int, link: Link, packet_ids: list[int]) -> None:
        self.put(Waiting(arrival, size, link, packet_ids))
        self.depth += len(arrival.messages)

    def _note_listening(self, now: float, longest_gap: float = _DEAF_AFTER) -> None:
        """After a gap, or a step of the system's clock, no track may be taken for silent."""
        if not 0 <= now - self._listened_at <= longest_gap:
            self.put(Waiting(Resume(now)))
        self._listened_at, self._asking = now, False

    def _pause(self, paused: bool) -> None:
        self.paused = paused
        if self.link:
            self.link.pause(paused)
