"""From `init` and a source's own messages, through a broker and the service, to a track."""

import json
import math
import time
from functools import partial

import msgpack
import pytest
from jsonschema import Draft202012Validator

from dbs_service.geodesy import Frame
from dbs_service.schemas import json_schema
from tests.inputs.sites import CORNERS, run, site_file
from tests.inputs.sources import GATEWAYS, IRK, ORIGIN, ROOMS, SOURCES
from tests.support.brokers import Client, not_on_rabbitmq, wait_until
from tests.support.service import Serve

T = 1734501480.0
PLACE = (7.0, 2.5)
ESTIMATES = Draft202012Validator(json_schema("estimates"))


def init(folder, receivers, *presets):
    path, arguments = folder / "site.toml", [a for name in presets for a in ("--preset", name)]
    if receivers:
        rows = [f"{name},{x},{y}" for name, (x, y) in receivers.items()]
        (folder / "sensors.csv").write_text("\n".join(["sensor,x,y", *rows]))
        arguments += ["--sensors", folder / "sensors.csv"]
    done = run("init", *arguments, "-o", path)
    assert done.returncode == 0, done.stderr
    return path


def report(client, source, t, place=PLACE):
    for topic, payload in source.traffic(t, *(source.size * axis for axis in place)):
        client.publish(topic, payload)


def report_until(service, client, sources, condition):
    def again():
        for source in sources:
            report(client, source, time.time())
        time.sleep(0.1)
        return condition()

    service.wait_for(again)


def error(estimate, source):
    """The distance from `PLACE`, in a site 10 units wide."""
    position = estimate["x"], estimate["y"]
    if "latitude" in estimate:
        position = Frame(*ORIGIN).to_local(estimate["latitude"], estimate["longitude"])
    return math.dist([axis / source.size for axis in position], PLACE)


@pytest.mark.parametrize("preset", sorted(set(SOURCES) - {"theengs"}))
def test_a_preset_gives_a_track_from_an_unedited_init(preset, mosquitto, tmp_path):
    source = SOURCES[preset]
    config = init(tmp_path, None if source.receivers is GATEWAYS else source.receivers, preset)
    with (
        Serve(config, "--mqtt", mosquitto.url, "--workers", 1) as service,
        Client(mosquitto.broker, "dbs/tracks/#") as client,
    ):
        if source.interval is None:
            report_until(service, client, [source], lambda: len(client.messages) > 8)
        else:
            for index in range(40):
                report(client, source, T + index * source.interval)
            service.wait_for(lambda: len(client.heard("dbs/tracks/+/filtered")) >= 39)
        assert service.metric("dbs_readings_total") == service.metric(
            "dbs_readings_total", outcome="accepted"
        )
        service.stop()
        smoothed = wait_until(lambda: client.heard(f"dbs/tracks/{source.track}/smoothed"))
    ESTIMATES.validate(smoothed)
    assert error(smoothed[0], source) < (2.0 if source.receivers else 0.1)
    assert IRK not in service.log


def test_two_sources_feed_one_named_track_on_the_embedded_broker(tmp_path):
    config = init(tmp_path, ROOMS, "theengs", "dwm1001")
    names = (
        '\n[names]\nallow = ["none"]\ntracks = { 4b2e = "cart", "a4:c1:38:0b:7e:f2" = "cart" }\n'
    )
    config.write_text(config.read_text() + names)
    with Serve(config, "--workers", 1) as service, Client(service.broker, "dbs/tracks/#") as client:
        client.publish("home/hall/BTtoMQTT/0102", {"id": "01:02", "rssi": -60})

        def both_are_used():
            used = partial(service.metric, "dbs_sensor_readings_total")
            return used(sensor="hall") and used(sensor="dwm1001")

        report_until(service, client, [SOURCES["theengs"], SOURCES["dwm1001"]], both_are_used)
        assert service.metric("dbs_refused_total", reason="ignored") == 1
    assert {message.topic.split("/")[2] for message in client.messages} == {"cart"}
    assert error(client.heard("dbs/tracks/cart/filtered")[-1], SOURCES["dwm1001"]) < 0.2


@not_on_rabbitmq
def test_msgpack_arrays_home_assistant_and_no_ghost(any_broker, tmp_path):
    output = {"format": "msgpack", "arrays": ["smoothed"], "home_assistant": True}
    config = site_file(tmp_path, site={"origin": ORIGIN}, output=output)
    readings = [
        {"t": T + step / 10, "sensor": name, "value": math.dist(at, PLACE)}
        for step in range(50)
        for name, at in CORNERS.items()
    ]
    announcements = "homeassistant/device_tracker/+/config"
    with Client(any_broker.broker, "dbs/tracks/#", announcements) as client:
        client.publish(
            "dbs/readings/ghost", {"sensor": "A", "value": 3}, 1, True
        ).wait_for_publish()
        with Serve(config, "--mqtt", any_broker.url, "--workers", 1) as service:
            client.publish("dbs/readings/hall%2Fcart%20%231", msgpack.packb(readings))
            (announcement,) = service.wait_for(lambda: client.heard(announcements))
            client.publish("homeassistant/status", "online")
            service.wait_for(lambda: client.heard(announcements) == [announcement] * 2)
            smoothed = "dbs/tracks/hall%2Fcart%20%231/smoothed"
            passes = service.wait_for(lambda: client.payloads(smoothed)[1:])
            assert service.metric("dbs_refused_total", reason="retained") == 1
    ESTIMATES.validate(estimates := msgpack.unpackb(passes[0]))
    assert len(estimates) > 1 and estimates[0]["track"] == "hall/cart #1"
    location = json.loads(client.payloads(announcement["json_attributes_topic"])[-1])
    place = Frame(*ORIGIN).to_local(location["latitude"], location["longitude"])
    assert math.dist(place, PLACE) < min(3 * location["gps_accuracy"], 0.2)
    assert not client.payloads("dbs/tracks/ghost/#")
