"""Publishing over one connection, within the broker's terms, so that no message blocks others."""

from collections import deque
from collections.abc import Callable, Iterable

from dbs_service.encode import Publication
from dbs_service.mqtt._refusals import Refusals, halves, size_of
from dbs_service.mqtt._terms import Terms, reason_name
from dbs_service.mqtt._wire import publish_packet

PATIENCE = 10.0
"""The seconds that the oldest message may go unconfirmed."""
_SHORT_PATIENCE = 3.0  # When the broker has shown that it is there.
_SLOWEST_BYTES_A_SECOND = 10_000
_FIRST_ID = 1024  # aiomqtt numbers its subscriptions from 1.
_IDS = 65536 - _FIRST_ID
_LONGEST_HEADERS = 10
_BUSY = (0x80, 0x91, 0x97)  # Unspecified error, packet identifier in use, quota exceeded.
_BUSY_WEIGHT = 0.1
_TOO_LARGE = (0x83, 0x95)  # Mosquitto gives the first, which a broker may use for anything.

_Numbered = tuple[int, Publication]


class Sender:
    """Each QoS 1 message is settled once: confirmed by the broker, or given up and reported."""

    def __init__(self, write: Callable[[bytes], None], terms: Terms, refusals: Refusals) -> None:
        self.sent = 0
        self._write, self._terms, self._refusals = write, terms, refusals
        self._pieces_due: dict[int, int] = {}
        self._waiting: deque[_Numbered] = deque()
        self._flight: dict[int, _Numbered] = {}
        self._resting: list[_Numbered] = []
        self._packets = 0
        self._alone = self._overtaken = self._answered = self._busy = False
        self._waited = self._longest_wait = 0.0
        # The largest message of QoS 0 that no answer to a later packet has vouched for.
        self._unproven: Publication | None = None
        self._unproven_at = 0

    @property
    def settled(self) -> int:
        """The first so many of the `sent` messages are settled."""
        return next(iter(self._pieces_due), self.sent)

    @property
    def wary(self) -> bool:
        """Whether a suspect is being tried, which anything at QoS 0 would cloud."""
        if self._alone or not self._refusals.strikes:
            return self._alone
        return any(self._refusals.suspects(item) for _, item in self._waiting)

    def publish(self, publications: Iterable[Publication]) -> None:
        """Write those of QoS 0, and of the others as many as the broker has room for."""
        refusals = self._refusals
        packets: list[bytes] = []
        # A character of a topic takes up to four bytes.
        roomy = min(self._terms.packet_size // 4 - _LONGEST_HEADERS, refusals.split_above)
        for item in publications:
            pieces = (
                [item] if size_of(item) <= roomy and not refusals.condemned else self._fit(item)
            )
            if not (item.qos and self._terms.qos):
                packets += map(self._hasty_packet, pieces)
            elif pieces:
                self._pieces_due[self.sent] = len(pieces)
                self._waiting += [(self.sent, piece) for piece in pieces]
            self.sent += item.qos > 0
        self._write(b"".join(packets + self._next_packets()))

    def confirm(self, packet_ids: Iterable[int]) -> None:
        """Take the broker's acknowledgements."""
        refusals, oldest = self._refusals, next(iter(self._flight), None)
        for packet_id in packet_ids:
            if numbered := self._land(packet_id):
                refusals.taken = max(refusals.taken, size_of(numbered[1]))
                self._answered = True
                self._settle(*numbered)
        self._go_on(oldest)

    def refuse(self, packet_id: int, code: int) -> None:
        """Take a PUBACK that says no. A broker that is only busy gets the message again."""
        oldest = next(iter(self._flight), None)
        if (numbered := self._land(packet_id)) is None:
            return
        number, item = numbered
        if code in _BUSY:
            self._resting.append(numbered)
            self._busy = True
            return
        if code in _TOO_LARGE and self._refusals.learn_limit(item):
            pieces = self._fit(item)
            self._pieces_due[number] += len(pieces)
            self._resting += [(number, piece) for piece in pieces]
        else:
            self._refusals.report(item, reason_name(code))
        self._settle(number, item)
        self._go_on(oldest)

    def wait(self, seconds: float) -> Publication | None:
        """Let time pass in which we listened. Gives the oldest message if it is overdue."""
        if not self._pieces_due:
            return None
        self._waited += seconds
        self._waiting.extendleft(reversed(self._resting))
        self._resting = []
        self._write(b"".join(self._next_packets()))
        oldest = min(self._flight.values(), key=lambda numbered: numbered[0])[1]
        is_there = not self._busy and (self._overtaken or (self._alone and self._answered))
        patience = min(_SHORT_PATIENCE + 3 * self._longest_wait, PATIENCE) if is_there else PATIENCE
        is_overdue = self._waited > patience + size_of(oldest) / _SLOWEST_BYTES_A_SECOND
        return oldest if is_overdue else None

    def note_loss(self) -> None:
        """The connection has failed, perhaps on one of our messages."""
        refusals = self._refusals
        unconfirmed = [item for _, item in (*self._flight.values(), *self._resting)]
        if self._unproven:
            refusals.note_unproven(self._unproven)
        elif self._answered and len(unconfirmed) == 1 and refusals.suspects(unconfirmed[0]):
            return refusals.strike(unconfirmed[0], _BUSY_WEIGHT if self._busy else 1.0)
        return refusals.note_unconfirmed(unconfirmed)

    def _fit(self, item: Publication) -> list[Publication]:
        """The message, or its pieces, or nothing."""
        refusals, limit = self._refusals, self._terms.packet_size
        is_over = len(self._packet(item, 1)) > limit
        if (is_over or size_of(item) > refusals.split_above) and (parts := halves(item)):
            return [piece for part in parts for piece in self._fit(part)]
        reason = f"its limit is {limit:,} bytes a packet" if is_over else refusals.objection(item)
        if reason:
            refusals.acquit(item)
            refusals.report(item, reason)
        return [] if reason else [item]

    def _packet(self, item: Publication, packet_id: int) -> bytes:
        retain, version = item.retain and self._terms.retain, self._terms.version
        return publish_packet(item.topic, item.payload, packet_id, retain, version)

    def _hasty_packet(self, item: Publication) -> bytes:
        if self._unproven is None or size_of(item) > size_of(self._unproven):
            self._unproven = item
        self._unproven_at = self._packets
        return self._packet(item, 0)

    def _next_packets(self) -> list[bytes]:
        waiting, flight, refusals, packets = self._waiting, self._flight, self._refusals, []
        room = min(self._terms.receive_maximum, _IDS // 2)
        while waiting and len(flight) < room and not (self._alone or self._resting):
            if refusals.strikes and refusals.suspects(waiting[0][1]):
                if flight:
                    break
                self._alone = True
            packet_id = _FIRST_ID + self._packets % _IDS
            self._packets += 1
            if packet_id not in flight:
                flight[packet_id] = waiting.popleft()
                packets.append(self._packet(flight[packet_id][1], packet_id))
        return packets

    def _land(self, packet_id: int) -> _Numbered | None:
        if numbered := self._flight.pop(packet_id, None):
            self._alone = False
            age = (self._packets - 1 - (packet_id - _FIRST_ID)) % _IDS
            if self._unproven and self._packets - 1 - age >= self._unproven_at:
                self._refusals.taken = max(self._refusals.taken, size_of(self._unproven))
                self._unproven = None
        return numbered

    def _settle(self, number: int, item: Publication) -> None:
        if self._refusals.strikes:
            self._refusals.acquit(item)
        self._pieces_due[number] -= 1
        if not self._pieces_due[number]:
            del self._pieces_due[number]

    def _go_on(self, oldest: int | None) -> None:
        self._overtaken = oldest in self._flight
        if not self._overtaken:
            self._longest_wait, self._waited = max(self._longest_wait, self._waited), 0.0
            self._busy = bool(self._resting)
        self._write(b"".join(self._next_packets()))
