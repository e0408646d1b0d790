"""Sending the simulated site's readings, and knowing what must come of them."""

import socket
import threading
from contextlib import suppress

import msgspec

from dbs_service.config.load import load_config
from dbs_service.encode import encode_readings
from dbs_service.endpoints import Address, Broker
from dbs_service.engine.offline import smooth_readings
from dbs_service.messages import Filtered, Smoothed

SMOOTHED, FILTERED = "dbs/tracks/+/smoothed", "dbs/tracks/+/filtered"
PATIENT = "[tracks]\ngrace = 3600\nidle = 7200\n"
"""No pause of a test is taken for a track's silence."""


def send(client, steps):
    """Publish steps at QoS 1, and wait until the broker has them."""
    messages = [encode_readings("dbs", track, readings) for track, readings in steps]
    receipts = [client.publish(message.topic, message.payload) for message in messages]
    receipts[-1].wait_for_publish(60)


def from_file(site, steps):
    """The filtered and the smoothed payloads that the same readings give offline, sorted."""
    by_track, filtered, smoothed = {}, [], []
    for track, readings in steps:
        by_track.setdefault(track, []).extend(readings)
    for output in smooth_readings(load_config(site), by_track):
        if isinstance(output, Filtered):
            filtered.append(output.estimate)
        elif isinstance(output, Smoothed):
            smoothed += output.estimates
    return [sorted(map(msgspec.json.encode, estimates)) for estimates in (filtered, smoothed)]


class Relay:
    """A TCP relay before a broker of the test's own, which can lose what is sent to the broker."""

    def __init__(self, broker):
        self.losing = False
        self._target, self._sockets = broker.address, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = str(Broker(Address(*self._listener.getsockname())))
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """Break the connections, and relay later ones whole."""
        cut, self._sockets = self._sockets, []
        for each in cut:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                self.losing = False
                far = socket.create_connection(self._target)
                self._sockets += [near, far]
                for ends in ((near, far, True), (far, near, False)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink, to_broker):
        with suppress(OSError):
            while data := source.recv(65536):
                if not (to_broker and self.losing):
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()
