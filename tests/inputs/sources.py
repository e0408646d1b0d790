"""Invented traffic in the shape of each preset's source, from a tag at (x, y) at time t."""

import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

from dbs_service.geodesy import Frame

IRK = "00112233445566778899aabbccddeeff"
ORIGIN = (48.2, 16.37)
# Not all on one circle: a tag of unknown power inside it would sound like a stronger one outside.
ROOMS = {"hall": (0, 0), "kitchen": (10, 0), "study": (10, 8), "porch": (0, 8), "stairs": (5, 4)}
GATEWAYS = {f"aa555a000000010{i}": (200 * x, 200 * y) for i, (x, y) in enumerate(ROOMS.values())}


def strengths(receivers, x, y, power, exponent):
    for name, position in receivers.items():
        yield name, round(power - 10 * exponent * math.log10(math.dist(position, (x, y))), 2)


def nanosecond_text(t):
    return datetime.fromtimestamp(t, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f000")


def espresense(t, x, y):
    for room, rssi in strengths(ROOMS, x, y, -71, 2.7):
        payload = {"mac": "5a1b2c3d4e5f", "id": "watch", "rssi@1m": -71, "rssi": rssi, "irk": IRK}
        yield f"espresense/devices/watch/{room}", payload | {"rssiVar": 2.5, "distance": 3.1}


def openmqttgateway(t, x, y):
    for index, (gateway, rssi) in enumerate(strengths(ROOMS, x, y, -59, 2)):
        address = "a4:c1:38:0b:7e:f2" if index % 2 else "A4:C1:38:0B:7E:F2"
        yield f"home/{gateway}/BTtoMQTT/A4C1380B7EF2", {"id": address, "rssi": round(rssi)}


def owntracks(t, x, y):
    lat, lon = Frame(*ORIGIN).to_geodetic(x, y)
    payload = {"_type": "location", "t": "u", "tid": "vn", "batt": 71, "acc": 6, "vel": 4}
    yield "owntracks/fleet/van", payload | {"tst": int(t), "lat": lat, "lon": lon}


def dwm1001(t, x, y):
    position = {"x": x, "y": y, "z": 1.1, "quality": 74}
    yield "dwm/node/4b2e/uplink/location", {"position": position, "superFrameNumber": 311}


def pozyx(t, x, y):
    data = {"coordinates": {"x": round(1000 * x), "y": round(1000 * y), "z": 1100}, "tagData": {}}
    update = {"version": "2.0", "tagId": "26901", "timestamp": t, "success": True, "data": data}
    yield "tags", [update, {"tagId": "26902", "timestamp": t, "success": False, "data": {}}]


def location(gateway):
    latitude, longitude = Frame(*ORIGIN).to_geodetic(*GATEWAYS[gateway])
    return {"location": {"latitude": latitude, "longitude": longitude, "altitude": 30}}


def chirpstack(t, x, y):
    heard = [
        {"gatewayId": name, "rssi": round(rssi), "snr": 4.5, "time": "2001-01-01T00:00:00Z"}
        | location(name)
        for name, rssi in strengths(GATEWAYS, x, y, -17, 2.8)
    ]
    payload = {"time": nanosecond_text(t) + "+00:00", "fCnt": 7, "data": "AQ==", "rxInfo": heard}
    yield "application/7f3e/device/70b3d57ed0001234/event/up", payload


def ttn(t, x, y):
    heard = [
        {"gateway_ids": {"gateway_id": name}, "timestamp": 1893402211, "rssi": round(rssi)}
        | location(name)
        for name, rssi in strengths(GATEWAYS, x, y, -17, 2.8)
    ]
    heard[0]["packet_broker"] = {"forwarder_gateway_id": heard[0]["gateway_ids"]["gateway_id"]}
    heard[0]["gateway_ids"] = {"gateway_id": "packetbroker"}
    uplink = {"received_at": nanosecond_text(t) + "Z", "f_cnt": 7, "rx_metadata": heard}
    payload = {"received_at": nanosecond_text(t + 0.25) + "Z", "uplink_message": uplink}
    yield "v3/herd@ttn/devices/cow-12/up", payload


class Source(NamedTuple):
    """`interval` is None where messages carry no time. `size` stretches the site."""

    traffic: Callable
    track: str
    receivers: dict | None
    interval: float | None
    size: float = 1.0


SOURCES = {
    "espresense": Source(espresense, "watch", ROOMS, None),
    "openmqttgateway": Source(openmqttgateway, "A4:C1:38:0B:7E:F2", ROOMS, None),
    "theengs": Source(openmqttgateway, "A4:C1:38:0B:7E:F2", ROOMS, None),
    "owntracks": Source(owntracks, "fleet-van", None, 30.0, 100.0),
    "dwm1001": Source(dwm1001, "4b2e", None, None),
    "pozyx": Source(pozyx, "26901", None, 0.2),
    "chirpstack": Source(chirpstack, "70b3d57ed0001234", GATEWAYS, 120.0, 200.0),
    "ttn": Source(ttn, "cow-12", GATEWAYS, 120.0, 200.0),
}
