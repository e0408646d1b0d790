"""`init --companion`."""

import json
import math
import re
from pathlib import Path

import pytest
from pyproj import Geod

from dbs_service.config import resolve
from dbs_service.config.load import load_config
from dbs_service.decode import Decoder
from dbs_service.endpoints import find_broker

SAMPLE = Path(__file__).with_name("companion.yaml").read_text("utf-8")
PASSWORD, IRK = "p@ss:/w#rd 007", "00112233445566778899aabbccddeeff"
OUTSIDE = "[[-10, -10, -5], [20, 20, 15]]"


@pytest.fixture
def init(dbsmooth, save):
    """The config and what was said, or with `fails` the error, for the sample with changes."""

    def run(*changes, options=(), fails=False):
        text = SAMPLE
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        said = dbsmooth("init", "--companion", save(text, "config.yaml"), *options, fails=fails)
        written = "" if fails else Path("site.toml").read_text("utf-8")
        assert not re.search(f"p@ss|p%40ss|hunter2|{IRK}", said + written)
        return said if fails else (load_config(Path("site.toml")), said)

    return run


def rooms(config):
    return sorted((zone.floor, zone.name) for zone in resolve.zones(config))


def test_the_whole_house_is_taken_over(init):
    config, said = init()
    assert {name: sensor.position for name, sensor in config.sensors.items()} == {
        "kitchen_shelf": (0.5, 0.5, 1.2),
        "wc": (7.5, 5.5, 0.4),
        "bed_side": (0.5, 5.5, 3.4),
        "shower": (7.5, 0.5, 3.8),
    }
    assert resolve.site(config).floors == (0, 2.8)
    assert rooms(config) == [
        *(("ground", name) for name in ("Bathroom", "Küche", "Patio")),
        *(("top_floor", name) for name in ("Bathroom", "Bedroom")),
    ]
    assert config.zones["Küche"].polygon == ((0, 0), (5, 0), (5, 6), (0, 6))
    assert (config.site.height, config.tracks.idle) == (1, 180)
    broker = find_broker(config, None)
    assert (str(broker), broker.username) == ("mqtt://broker.example:1884", "house")
    assert broker.password == PASSWORD
    assert Path("site.password").stat().st_mode & 0o077 == 0
    assert "disabled are left out: spare" in said and "move are left out: car" in said


def test_estimates_keep_the_houses_axes_and_its_y_points_clockwise_from_north(init, dbsmooth, save):
    config, _ = init()
    rows = [
        f"{t},{name},{-59 - 27 * math.log10(math.dist(sensor.position, (1, 1, 1))):.1f}"
        for t in range(0, 30, 5)
        for name, sensor in config.sensors.items()
    ]
    dbsmooth("smooth", "site.toml", save("\n".join(["t,sensor,rssi", *rows])), "-o", "out.csv")
    titles, *_, last = (line.split(",") for line in Path("out.csv").read_text("utf-8").splitlines())
    found = dict(zip(titles, last, strict=True))
    x, y, latitude, longitude = (float(found[key]) for key in ("x", "y", "latitude", "longitude"))
    azimuth, _, distance = Geod(ellps="WGS84").inv(5.2, 52.1, longitude, latitude)
    assert 0 < x < 8 and 0 < y < 6
    assert distance == pytest.approx(math.hypot(x, y))
    assert math.remainder(azimuth - math.degrees(math.atan2(x, y)), 360) == pytest.approx(30)


@pytest.mark.parametrize(
    ("device", "name", "room", "heard"),
    [
        ("tile:1", None, "bedside", "bed_side"),
        (f"irk:{IRK}", None, "wc", "wc"),
        ("watch", "A watch", "kitchen_shelf", "kitchen_shelf"),
        ("apple:1005:9", None, "wc", None),
        ("tile:dead1", None, "wc", None),
        ("tile:2", "neighbour's keys", "wc", None),
        ("node:wc", "Toilet", "shower", None),
        ("iBeacon:e5ca1ade-f007-ba11-0000-000000000000-1-2", None, "wc", None),
        ("tile:1", None, "car", None),
    ],
)
def test_the_same_devices_are_followed(device, name, room, heard, init):
    topic, payload = f"espresense/devices/{device}/{room}", json.dumps({"rssi": -70, "name": name})
    batches, refusals = Decoder(init()[0]).decode(topic, payload.encode())
    assert [readings[0].sensor for _, readings in batches] == [heard] * bool(heard)
    assert all(refusal.expected for refusal in refusals)


@pytest.mark.parametrize(
    "changes",
    [
        [("outside", "plot"), ("Outside", "Plot")],
        [(OUTSIDE, "[[-10, -10, 0], [20, 20, 2.8]]")],
        [(OUTSIDE, "[[20, 20, 9], [-10, -10, 0]]"), ("outside", "plot")],
        [(OUTSIDE, "[[0, -4, -0.2], [8, 0, 2]]"), ("outside", "annex")],
        [("[8, 6, 2.8]]", "[8, 6, 5.4]]")],
    ],
)
def test_only_storeys_become_floors(changes, init):
    config, _ = init(*changes)
    assert resolve.floors(config) == ["ground", "top_floor"]
    assert ("ground", "Patio") in rooms(config)


def test_rooms_that_the_companion_puts_up_with_are_mended(init):
    crossed = ("[[0, 0], [5, 0], [5, 6], [0, 6]]", "[[0, 0], [5, 0], [1, 6], [2, 6]]")
    config, said = init(crossed, ("Küche", "Bathroom"), ("[8, 0], [0, 0]]", "[8, -4]]"))
    assert config.zones["Bedroom"].polygon and len(config.zones["Bedroom"].polygon) == 3
    assert rooms(config)[:2] == [("ground", "Bathroom"), ("ground", "Bathroom 2")]
    assert "sides that cross" in said and '"Patio" on line 22 encloses nothing' in said


def test_options_win_and_another_broker_is_not_given_the_login(init):
    options = ("--height", "0", "--mqtt", "other.example", "--origin", "1,2")
    config, _ = init(options=options)
    assert (config.site.height, config.site.origin) == (0, (1, 2))
    assert (config.mqtt.url, config.mqtt.username) == ("mqtt://other.example:1883", None)
    assert not Path("site.password").exists()


def test_what_is_left_empty_or_kept_elsewhere_is_said(init):
    config, said = init(("host: broker.example", "host:"), ("latitude: 52.1\n  longitude: 5.2", ""))
    assert (config.mqtt.url, config.site.origin) == (None, None)
    assert "--mqtt" in said
    config, said = init((f'"{PASSWORD}"', "!secret hunter2"))
    assert config.mqtt.password_file is None
    assert "DBSMOOTH_MQTT_PASSWORD" in said


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (f'"{PASSWORD}"', "*hunter2", "line 7: not valid YAML"),
        (f'"{PASSWORD}"', "hunter2: x", "line 7: not valid YAML"),
        (f'"{PASSWORD}"', "[hunter2]", "line 7: mqtt.password is not a single value"),
        ("  port", "\tport", "line 4: not valid YAML; use spaces"),
        ("broker.example", "me:hunter2@broker", "line 3: mqtt.host is no host"),
        ("[0.5, 0.5, 1.2]", "[0,5, 0,5, 1,2]", "nodes[1].point is not a point"),
        ("[0.5, 0.5, 1.2]", "[0.5, .nan, 1]", "nodes[1].point[2] is not a number"),
        ("id: wc", "id: shower", "nodes[4] has the id of an earlier node"),
        ("[[0, 0, 0], [8, 6, 2.8]]", "", "floors[2].bounds gives no height"),
        ("latitude: 52.1", "latitude: 152.1", "gps is not on Earth"),
        ("nodes:", "knots:", "lists no nodes"),
        (SAMPLE, "sensor,x,y", "lists no nodes"),
        (SAMPLE, "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_names_its_line_and_quotes_no_secret(old, new, said, init):
    error = init((old, new), fails=True)
    assert "config.yaml" in error and said in error
    assert not Path("site.toml").exists()
