"""Bearings as hardware gives them, receivers with two kinds, and references in each reading."""

import json
import math
import tomllib

import pytest

from dbs_service.config import resolve
from dbs_service.config.load import build_config
from dbs_service.config.starter import draft_site, starter_text
from dbs_service.decode import Decoder
from dbs_service.encode import encode_readings
from dbs_service.engine.intake import Refusal, SensorIntake
from dbs_service.errors import UserError
from dbs_service.files.readings import read_readings
from dbs_service.messages import Reading
from tests.support.engine import EPOCH, Live, make_config

TWO = "sensor,x,y,z,heading\nA,0,0,3,0\nB,8,0,3,270\n"


@pytest.fixture
def save(tmp_path):
    def write(text):
        (tmp_path / "file.csv").write_text(text, encoding="utf-8")
        return tmp_path / "file.csv"

    return write


def new_site(path, kind, inputs=(), **convention):
    """What `init` writes, read back."""
    config = build_config(draft_site(path, kind, [], convention).tables, "site")
    return build_config(tomllib.loads(starter_text(config)) | {"inputs": list(inputs)}, "site")


def taken(config, readings):
    """Each measurement as the tracker gets it: its sensor's name, its noise and two values."""
    intake, found = SensorIntake(config, resolve.site(config).sensors), []
    for reading in intake.separate(readings):
        row = intake.row(reading, 0.0, 0.0)
        numbers = (None if math.isnan(n) else round(n, 6) for n in intake.unpack(row)[2:5])
        found.append((intake.sensor_of(row), *numbers))
    return found


def decoded(config, topic, payload):
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    ((_, readings),), refusals = Decoder(config).decode(topic, payload)
    assert not refusals
    return readings


def radians(degrees):
    return round(math.radians(degrees), 6)


@pytest.mark.parametrize(
    ("keys", "given", "angles"),
    [
        ({}, (2.0, 0.25), (2.0, 0.25)),
        ({"degrees": True}, (270, -30), (radians(-90), radians(-30))),
        ({"degrees": True, "clockwise": True}, (30, None), (radians(-30), None)),
        ({"degrees": True, "clockwise": True, "heading": 0}, (30, 91), (radians(60), None)),
        (
            {"degrees": True, "heading": 180, "downward": True},
            (30, 90),
            (radians(-60), radians(-90)),
        ),
        ({"heading": 45}, (0.0, math.nan), (radians(45), None)),
    ],
)
def test_angles_become_radians_anticlockwise_from_x_and_above_the_horizontal(keys, given, angles):
    config = make_config(sensors={"A": {"kind": "bearing", "position": (0, 0), **keys}})
    noise = radians(3) if keys.get("degrees") else 3.0
    reading = Reading(0.0, "A", given[0], 3.0, elevation=given[1])
    assert taken(config, [reading]) == [("A", noise, *angles)]


def test_a_row_of_the_sensors_file_overrides_the_options(save):
    text = "sensor,x,y,yaw,unit,clockwise,noise\nA,0,0,30,,,6\nB,1,0,,rad,no,0.1\n"
    a, b = new_site(
        save(text), "bearing", degrees=True, clockwise=True, heading=10
    ).sensors.values()
    assert (a.degrees, a.clockwise, a.heading, a.noise) == (True, True, 60, radians(6))
    assert (b.degrees, b.clockwise, b.heading, b.noise) == (False, False, 10, 0.1)


@pytest.mark.parametrize(
    "text",
    [
        "t,sensor,value,elevation,noise,rssi\n1,B,30,20,2,-70\n",
        "t,anchor,azimuth,el,noise,RSSI (dBm)\n1,B,30,20,2,-70\n",
        "t,sensor,bearing,elevation_angle,noise,rssi_dbm\n1,B,30,20,2,-70\n",
        "t,sensor,azimuth_deg,elevation,noise,rssi\n1,B,30,20,2,-70\n",
        "t,sensor,aoa (rad),elevation (deg),noise (deg),rssi\n1,B,0.5235987756,20,2,-70\n",
        "t,sensor,kind,value,elevation,noise\n1,B,bearing,30,20,2\n1,B,RSSI,-70,,\n",
        "t,sensor,value,elevation,noise,rssi\n1,B,30,20,2,\n1,B,,,,-70\n",
    ],
)
def test_every_route_gives_the_same_bearing_and_strength(text, save, caplog):
    mapping = {"topic": "aoa/{tag}", "track": "{tag}", "sensor": "{id}", "value": "az"}
    mapping |= {"elevation": "el", "noise": "sd", "rssi": "dbm"}
    convention = {"degrees": True, "clockwise": True, "downward": True}
    config = new_site(save(TWO), "bearing+rssi", [mapping], **convention)
    right = [("B", radians(2), radians(150), radians(-20)), ("B-rssi", None, -70, None)]
    readings = read_readings(save(text), sensors=config.sensors).readings
    assert taken(config, readings) == right
    assert not caplog.text
    replayed = encode_readings("dbs", "tag", readings)
    assert taken(config, decoded(config, replayed.topic, replayed.payload)) == right
    bearing = {"sensor": "B", "value": 30, "elevation": 20, "noise": 2}
    for native in (
        bearing | {"rssi": -70},
        [bearing, {"sensor": "B", "kind": "rssi", "value": -70}],
    ):
        assert taken(config, decoded(config, "dbs/readings/tag", native)) == right
    mapped = {"id": "b", "az": "30", "el": 20, "sd": 2, "dbm": -70}
    assert taken(config, decoded(config, "aoa/tag", mapped)) == right


def test_a_value_that_can_only_be_a_strength_is_one_and_each_measurement_counts(save):
    text = "sensor,x,y,kind,noise\nA,0,0,rssi,4\nA,0,0,bearing,\nB,8,0,bearing,\n"
    config = new_site(save(text), None)
    assert (config.sensors["A-rssi"].noise, config.sensors["A"].noise) == (4, None)
    both = [
        Reading(EPOCH, "A", -70.0),
        Reading(EPOCH, "A", -1.0),
        Reading(EPOCH, "B", 2.0, rssi=-60),
    ]
    assert [row[::2] for row in taken(config, both)] == [("A-rssi", -70), ("A", -1), ("B", 2)]
    counts = (
        Live(config).send(both).send([Reading(EPOCH, "A", 1.0, rssi=-70.0)]).statistics.readings
    )
    assert (counts["accepted"], counts["duplicate"]) == (4, 1)


@pytest.mark.parametrize(
    ("sensors", "cause"),
    [
        ({"A": {"kind": "range", "degrees": True}}, "degrees is only for a sensor of kind bearing"),
        ({"A": {"kind": "rssi", "heading": 0.0}}, "heading is only for"),
        ({"A": {"kind": "range"}, "B": {"kind": "range", "receiver": "A"}}, "only for .* rssi"),
        ({"Ab": {"kind": "range"}, "B": {"kind": "rssi", "receiver": "ab"}}, 'mean "Ab"'),
    ],
)
def test_a_key_of_no_use_to_its_sensor_is_refused(sensors, cause):
    placed = {name: keys | {"position": [0, 0]} for name, keys in sensors.items()}
    with pytest.raises(UserError, match=cause):
        build_config({"sensors": placed}, "site")


def test_a_reference_comes_by_every_route_and_is_renamed_like_a_sensor(save):
    anchors = {
        n: {"kind": "tdoa", "position": (i, 0), "reference": "A"} for i, n in enumerate("ABC")
    }
    mapping = {"topic": "uwb", "track": "tag", "sensor": "{a}", "reference": "{b}", "value": "d"}
    config = make_config(sensors=anchors, inputs=[mapping], names={"sensors": {"7": "C"}})
    routes = (
        read_readings(
            save("t,sensor,reference,tdoa\n1,B,C,0.5\n"), sensors=config.sensors
        ).readings,
        decoded(config, "dbs/readings/tag", {"sensor": "B", "reference": "7", "value": 0.5}),
        decoded(config, "dbs/readings/tag", {"sensor": "B", "reference": 7, "value": 0.5}),
        decoded(config, "uwb", {"a": "B", "b": 7, "d": 0.5}),
    )
    assert [taken(config, readings) for readings in routes] == [[("B", None, 0.5, 2)]] * 4
    assert Decoder(config).decode("uwb", b'{"a": "B", "d": 0.5}').refusals[0].reason == "bad_id"
    with pytest.raises(UserError, match="put a path in braces"):
        Decoder(make_config(sensors=anchors, inputs=[mapping | {"reference": "ref"}]))


@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_a_range_below_zero_counts_however_small_the_noise(noise):
    config = make_config(sensors={"A": {"kind": "range", "position": (0, 0), "noise": noise}})
    assert taken(config, [Reading(0.0, "A", -0.6)]) == [("A", None, -0.6, None)]
    with pytest.raises(Refusal):
        taken(config, [Reading(0.0, "A", -1.0)])


@pytest.mark.parametrize(
    ("kind", "text", "said"),
    [
        (
            "tdoa",
            "t,sensor,value,ref_id\n1,A,2,B\n",
            '"ref_id" is not used; if it is the reference',
        ),
        ("range", "t,sensor,value,nosie\n1,A,2,1\n", '"nosie" is not used; if it is the noise'),
        ("range", "t,sensor,value,rssi\n1,A,2,-70\n", '"rssi" is not used'),
        ("range", "t,sensor,value,reference\n1,A,2,B\n", "no sensor of kind tdoa"),
        ("range", "t,sensor,value,elevation\n1,A,2,1\n", "no sensor of kind bearing"),
        ("range", "t,sensor,value,x,y\n1,A,2,1,1\n", '"x" is not used'),
        ("range", "t,sensor,azimuth\n1,A,2\n", "no sensor is of kind bearing"),
        ("bearing", "t,sensor,value,elevaton\n1,A,2,1\n", "if it is the elevation"),
        ("rssi", "t,sensor,rssi,distance\n1,A,-70,3\n", '"distance" is not used'),
        ("gnss", "t,lat,lon,course\n1,48,11,30\n", "needs a speed"),
    ],
)
def test_a_column_of_readings_that_is_not_used_is_named_once(kind, text, said, save, caplog):
    config = new_site(save("sensor,x,y\nA,0,0\nB,1,0\n"), kind)
    (reading,) = read_readings(save(text), sensors=config.sensors).readings
    assert caplog.text.count(said) == 1
    assert reading.value == {"rssi": -70, "gnss": None}.get(kind, 2)


@pytest.mark.parametrize(
    ("kind", "column", "said"),
    [
        ("range", "heading", "no sensor is of kind bearing"),
        ("range", "reference", "no sensor is of kind tdoa"),
        ("bearing", "haeding", "if it is the heading"),
        ("range", "height", "if it is the z"),
        ("range", "alt", "positions are read from x, y, z"),
        ("rssi", "tx_power", "set it on each sensor in the config"),
        ("range", "comment", None),
    ],
)
def test_a_column_of_sensors_that_is_not_used_is_named(kind, column, said, save, caplog):
    new_site(save(f"sensor,x,y,{column}\nA,0,0,1\n"), kind)
    assert said in caplog.text if said else not caplog.text
