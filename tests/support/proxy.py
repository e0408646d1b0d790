"""A proxy before a broker of the test's own, which can lose packets, stall and hang up."""

import random
import socket
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from typing import NamedTuple

from dbs_service.endpoints import Address, Broker

CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE, UNSUBACK = 1, 2, 3, 4, 8, 11


class Packet(NamedTuple):
    """`body` is what follows the fixed header in `data`."""

    to_broker: bool
    data: bytes
    body: bytes

    @property
    def kind(self):
        return self.data[0] >> 4

    @property
    def is_assured(self):
        """Whether it is a message of QoS 1."""
        return self.kind == PUBLISH and self.data[0] & 6 != 0

    @property
    def topic(self):
        is_message = self.kind == PUBLISH
        return self.body[2 : 2 + int.from_bytes(self.body[:2])].decode() if is_message else ""


class HangUp(Exception):
    """Raised by a rule, to cut the connection."""


class Proxy:
    """`rule` is given each packet, and returns the bytes to pass on in its place."""

    def __init__(self, broker, rule=lambda packet: packet.data):
        self.rule = rule
        self._target, self._sockets = broker.address, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.broker = Broker(Address(*self._listener.getsockname()))
        self.url = str(self.broker)
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """Break the connections."""
        cut, self._sockets = self._sockets, []
        _close(*cut)

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                try:
                    far = socket.create_connection(self._target)
                except OSError:
                    near.close()
                    continue
                self._sockets += [near, far]
                for ends in ((near, far, True), (far, near, False)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink, to_broker):
        with suppress(OSError, IndexError, HangUp), source.makefile("rb") as stream:
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while header := stream.read(2):
                while header[-1] > 127:
                    header += bytes([stream.read(1)[0]])
                length = sum((byte & 127) << 7 * at for at, byte in enumerate(header[1:]))
                if len(body := stream.read(length)) < length:
                    break
                sink.sendall(self.rule(Packet(to_broker, header + body, body)))
        _close(source, sink)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _close(self._listener)
        self.cut()


def _close(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()


class Chaos:
    """A rule that every `period` seconds or so does harm to the next packet that suits."""

    FAULTS = (
        "drop our publish",
        "drop its acknowledgement",
        "drop its publish",
        "drop our acknowledgement",
        "stall",
        "cut",
    )

    def __init__(self, seed, period, faults=FAULTS, longest_stall=6.0):
        self.done = Counter()
        self.active = True
        self._rng, self._period, self._faults = random.Random(seed), period, faults
        self._longest_stall, self._lock = longest_stall, threading.Lock()
        self._deck, self._due, self._stalled_until = [], time.monotonic() + period, 0.0

    def __call__(self, packet):
        with self._lock:
            fault = self._draw(packet)
            if fault == "stall":
                self._stalled_until = time.monotonic() + self._rng.uniform(1, self._longest_stall)
        time.sleep(max(self._stalled_until - time.monotonic(), 0))
        if fault == "cut":
            raise HangUp
        return b"" if fault and fault != "stall" else packet.data

    @contextmanager
    def resting(self):
        """Do no harm for a while, once any stall is over."""
        with self._lock:
            was_active, self.active = self.active, False
        time.sleep(max(self._stalled_until - time.monotonic(), 0))
        yield
        self.active = was_active

    def _draw(self, packet):
        """The faults come in shuffled rounds, so that a short run has them all."""
        if not self.active or time.monotonic() < max(self._due, self._stalled_until):
            return None
        self._deck = self._deck or self._rng.sample(self._faults, len(self._faults))
        what = "publish" if packet.is_assured else "acknowledgement" * (packet.kind == PUBACK)
        if self._deck[-1] not in (
            "stall",
            "cut",
            f"drop {('its', 'our')[packet.to_broker]} {what}",
        ):
            return None
        self._due = time.monotonic() + self._rng.uniform(0, 2 * self._period)
        self.done[fault := self._deck.pop()] += 1
        return fault
