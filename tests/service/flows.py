"""Sending the simulated site's readings, and knowing what must come of them."""

import msgspec

from dbs_service.config.load import load_config
from dbs_service.encode import encode_readings
from dbs_service.engine.offline import smooth_readings
from dbs_service.messages import Filtered, Smoothed
from tests.support.proxy import Proxy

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


class Relay(Proxy):
    """While `losing`, nothing that is sent to the broker arrives."""

    def __init__(self, broker):
        super().__init__(
            broker, lambda packet: b"" if packet.to_broker and self.losing else packet.data
        )
        self.losing = False

    def cut(self):
        """Break the connections, and relay later ones whole."""
        super().cut()
        self.losing = False
