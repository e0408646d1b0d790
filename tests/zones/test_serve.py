"""Zone events from the real service, through a kill and a change of the zones' file."""

import json

import msgspec
import pytest

from dbs_service.config.load import load_config
from tests.support.brokers import Client, wait_until
from tests.support.engine import events, from_file
from tests.support.service import Serve
from tests.zones.test_events import HOME, drive

SITE = """
[sensors."*"]
kind = "gnss"
[tracks]
grace = 600
[zones.places]
file = "places.geojson"
"""


def place(name, x, radius):
    point = {"type": "Point", "coordinates": HOME.to_geodetic(x, 0)[::-1]}
    return {"type": "Feature", "geometry": point, "properties": {"name": name, "radius": radius}}


@pytest.mark.slow
def test_events_outlive_a_kill_and_a_zone_that_is_gone_is_left(tmp_path, save, mosquitto):
    places = [place("gate", 200, 50), place('dépôt "1"', 700, 100)]
    site, readings = tmp_path / save(SITE, "site.toml"), drive(range(75), lambda t: 10 * t)
    save(json.dumps({"features": places}), "places.geojson")
    expected = msgspec.to_builtins(events(from_file(load_config(site), readings)))[:4]
    assert [each["event"] for each in expected] == ["started", "entered", "left", "entered"]
    options = "--mqtt", mosquitto.url, "--state", tmp_path / "state"

    with Client(mosquitto.broker, "dbs/tracks/+/events") as client:

        def heard(count):
            distinct = {json.dumps(each): each for each in client.heard("dbs/tracks/tag/events")}
            return len(distinct) >= count and list(distinct.values())

        for part, count in ((readings[:32], 2), (readings[32:], 4)):
            with Serve(site, *options) as service:
                client.publish("dbs/readings/tag", msgspec.json.encode(part))
                wait_until(lambda count=count: heard(count), "the events")
                service.kill()
        save(json.dumps({"features": places[:1]}), "places.geojson")
        with Serve(site, *options):
            *before, last = wait_until(lambda: heard(5), "the leaving")
    assert before == expected
    assert (last["event"], last["zone"], last["reason"]) == ("left", 'dépôt "1"', "removed")
