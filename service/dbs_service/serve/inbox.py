"""What has arrived and waits for the engines, in order with the passing of time."""

import time
from collections import deque
from typing import NamedTuple

from dbs_service.logs import Warnings
from dbs_service.metrics import Metrics
from dbs_service.mqtt import Link, Message
from dbs_service.stages import Resume, Tick
from dbs_service.store import Arrival, Entry

BATCH_BYTES = 64 * 1024
_OVERHEAD = 200  # What Python spends on a message, beyond its bytes.
_DEAF_AFTER = 1.0
_HOLDING_AFTER = 0.25
_FULL = "the input queue is full: QoS 0 messages are dropped; publish at QoS 1, or add --workers"


class Waiting(NamedTuple):
    """An entry, its cost in memory, and the link on which its messages are to be acknowledged."""

    entry: Entry
    size: int = _OVERHEAD
    link: Link | None = None


class Inbox:
    """A queue of bounded size. When it is full, QoS 0 is dropped and QoS 1 left with the broker."""

    def __init__(self, capacity: int, metrics: Metrics) -> None:
        self.link: Link | None = None
        self.paused = False
        self.depth = 0
        self.last_arrival = 0.0
        self._queue: deque[Waiting] = deque()
        self._closed = False
        self._size = 0
        self._capacity = capacity
        self._unacknowledged: dict[int, Message] = {}
        self._listened_at = 0.0
        self._counts = metrics.messages
        self._warnings = Warnings()

    def __bool__(self) -> bool:
        return bool(self._queue)

    @property
    def age(self) -> float:
        """How long the oldest message has waited."""
        oldest = next((item.entry for item in self._queue if isinstance(item.entry, Arrival)), None)
        return max(time.time() - oldest.now, 0.0) if oldest else 0.0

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
        piece, size = [], 0
        for message in messages:
            if self._admit(message):
                piece.append(message)
                size += len(message.payload) + len(message.topic) + _OVERHEAD
                if size >= BATCH_BYTES:
                    self._put_arrival(Arrival(now, piece), size, link)
                    piece, size = [], 0
        if piece:
            self._put_arrival(Arrival(now, piece), size, link)
        if self._size >= self._capacity and any(message.packet_id for message in messages):
            self._pause(True)

    def tick(self, due: float) -> None:
        """Let time pass, unless it may be we who keep the broker from sending."""
        now = time.time()
        holding = (self._unacknowledged or self._queue) and now - self.last_arrival > _HOLDING_AFTER
        if self.link and not (holding or self._closed):
            self._note_listening(now)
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

    def _put_arrival(self, arrival: Arrival, size: int, link: Link) -> None:
        self.put(Waiting(arrival, size, link))
        self.depth += len(arrival.messages)

    def _note_listening(self, now: float) -> None:
        """After a gap, or a step of the system's clock, no track may be taken for silent."""
        if not 0 <= now - self._listened_at <= _DEAF_AFTER:
            self.put(Waiting(Resume(now)))
        self._listened_at = now

    def _pause(self, paused: bool) -> None:
        self.paused = paused
        if self.link:
            self.link.pause(paused)
