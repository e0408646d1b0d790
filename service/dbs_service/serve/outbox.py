"""Output on its way to the broker."""

from collections import deque
from itertools import chain

from dbs_service.encode import Publication
from dbs_service.metrics import Metrics
from dbs_service.mqtt import Link
from dbs_service.store import Parcel

_LEAST_IN_FLIGHT, _MOST_IN_FLIGHT = 64, 2000
_FULL_BYTES = 4 * 2**20
_OVERFLOW_BYTES = 4 * _FULL_BYTES
_OVERHEAD = 150


def _size(publications: list[Publication]) -> int:
    return sum([len(item.payload) + _OVERHEAD for item in publications])


class Outbox:
    """QoS 1 parcels, kept until the broker confirms them, and QoS 0 messages, which overtake them.

    In order of age, parcels are in flight, at the front, on the shelf (in the store alone, where a
    checkpoint leaves those that were waiting), or at the back.
    """

    def __init__(self, delivered: int, shelved: int, metrics: Metrics) -> None:
        self.link: Link | None = None
        self.fetched = delivered
        """No parcel up to this number is left on the shelf."""
        self._shelved = shelved
        self._released = max(delivered, shelved)
        self._in_flight: deque[tuple[int, Parcel]] = deque()
        self._front: deque[Parcel] = deque()
        self._sent_of_first = 0
        self._back: deque[Parcel] = deque()
        self._back_size = 0
        self._unsent = 0
        self._hasty: deque[list[Publication]] = deque()
        self._hasty_size = 0
        self._metrics = metrics

    @property
    def delivered(self) -> int:
        """The output of every batch up to this one has reached the broker."""
        if self._in_flight:
            return self._in_flight[0][1].number - 1
        if self._front:
            return self._front[0].number - 1
        if self._has_shelved:
            return self.fetched
        return self._back[0].number - 1 if self._back else self._released

    @property
    def empty(self) -> bool:
        """Whether the broker has all the QoS 1 output."""
        return not (self._in_flight or self._front or self._has_shelved or self._back)

    @property
    def depth(self) -> int:
        """QoS 1 messages in memory that the broker has not confirmed."""
        return self._unsent + (self.link.sent - self.link.confirmed if self.link else 0)

    @property
    def full(self) -> bool:
        """Whether input should wait for the output."""
        return self._has_shelved or self._back_size > _FULL_BYTES

    @property
    def overflowing(self) -> bool:
        """Whether no more may be made before a checkpoint has shelved some."""
        return self._back_size > _OVERFLOW_BYTES

    @property
    def needs_shelved(self) -> bool:
        """Whether to fetch parcels from the store, for `unshelve`."""
        return self._has_shelved and not self._front

    @property
    def _has_shelved(self) -> bool:
        return self.fetched < self._shelved

    def send_through(self, link: Link | None) -> None:
        """Use a new link, or none. What the old one left unconfirmed is sent again."""
        self._forget_confirmed()
        if old := self.link:
            # The oldest parcel goes on from its first message that may not have arrived.
            end, written = old.sent, self._sent_of_first
            if self._in_flight:
                end, written = self._in_flight[0][0], len(self._in_flight[0][1].publications)
            self._sent_of_first = max(written - (end - old.confirmed), 0)
        self._front.extendleft(parcel for _, parcel in reversed(self._in_flight))
        self._in_flight.clear()
        waiting = sum(len(parcel.publications) for parcel in chain(self._front, self._back))
        self.link, self._unsent = link, waiting - self._sent_of_first
        self.pump()

    def hurry(self, publications: list[Publication]) -> None:
        """Publish at QoS 0. If the broker cannot take them for long, the oldest are dropped."""
        if (link := self.link) and not (link.congested or link.lost or link.wary or self._hasty):
            link.publish(publications)
            return
        self._hasty.append(publications)
        self._hasty_size += _size(publications)
        while self._hasty_size > _FULL_BYTES:
            self._metrics.outputs_dropped += len(self._take_hasty())

    def release(self, parcel: Parcel) -> None:
        """Take the output of the next batch, which must be durable."""
        self._released = max(self._released, parcel.number)
        if parcel.publications:
            self._back.append(parcel)
            self._back_size += _size(parcel.publications)
            self._unsent += len(parcel.publications)

    def pump(self) -> None:
        """Forget what has been confirmed, and send what there is room for."""
        if (link := self.link) is None or link.lost:
            return
        self._forget_confirmed()
        self._send_assured(link)
        while self._hasty and not (link.congested or link.wary):
            link.publish(self._take_hasty())

    def _forget_confirmed(self) -> None:
        while self.link and self._in_flight and self._in_flight[0][0] <= self.link.confirmed:
            self._in_flight.popleft()

    def _send_assured(self, link: Link) -> None:
        # A short window keeps filtered estimates from queueing behind a burst at the broker. It
        # widens with the backlog, as a distant broker needs.
        window = min(_LEAST_IN_FLIGHT + self._unsent // 4, _MOST_IN_FLIGHT)
        room = window - (link.sent - link.confirmed)
        if self._unsent and room >= _LEAST_IN_FLIGHT // 2 and not link.congested:
            link.publish(self._next(room, link.sent))

    def unsaved(self, after: int, through: int) -> list[Parcel]:
        """The parcels in memory that a checkpoint at `through` must add to the one at `after`."""
        parcels = chain((parcel for _, parcel in self._in_flight), self._front, self._back)
        return [parcel for parcel in parcels if after < parcel.number <= through]

    def shelve(self, through: int) -> None:
        """Let go of the waiting parcels that a checkpoint has just saved."""
        while self._back and self._back[0].number <= through:
            if not self._has_shelved:
                self.fetched = self._back[0].number - 1
            parcel = self._take_from_back()
            self._unsent -= len(parcel.publications)
            self._shelved = parcel.number

    def unshelve(self, parcels: list[Parcel]) -> None:
        """Take the stored parcels that come after `fetched`; none means that there are none."""
        parcels = [parcel for parcel in parcels if parcel.number <= self._shelved]
        self._front += parcels
        self._unsent += sum(len(parcel.publications) for parcel in parcels)
        self.fetched = parcels[-1].number if parcels else self._shelved

    def _next(self, room: int, sent: int) -> list[Publication]:
        chosen: list[Publication] = []
        while len(chosen) < room and (self._front or (self._back and not self._has_shelved)):
            if not self._front:
                self._front.append(self._take_from_back())
            publications, start = self._front[0].publications, self._sent_of_first
            self._sent_of_first += room - len(chosen)
            chosen += publications[start : self._sent_of_first]
            if self._sent_of_first >= len(publications):
                self._in_flight.append((sent + len(chosen), self._front.popleft()))
                self._sent_of_first = 0
        self._unsent -= len(chosen)
        return chosen

    def _take_from_back(self) -> Parcel:
        self._back_size -= _size(self._back[0].publications)
        return self._back.popleft()

    def _take_hasty(self) -> list[Publication]:
        self._hasty_size -= _size(self._hasty[0])
        return self._hasty.popleft()
