"""A file, its replay, native payloads and a mapping give one answer, through the commands."""

import csv
import math
import random

import pytest

from tests.inputs.sites import run
from tests.support.brokers import Client
from tests.support.service import Serve

T = 1734501480.0
ANCHORS = {"A": (0, 0, 0), "B": (10, 0, 300), "C": (10, 8, 200), "D": (0, 8, 135)}
ROUTES = ("replayed", "native", "mapped")


def place(seconds):
    return 2 + seconds / 2, 3 + seconds / 4


def differences(seconds, draw):
    for sensor in ANCHORS:
        reference = draw.choice([name for name in ANCHORS if name != sensor])
        far, near = (math.dist(place(seconds), ANCHORS[name][:2]) for name in (sensor, reference))
        yield {"sensor": sensor, "reference": reference, "value": far - near + draw.gauss(0, 0.05)}


def bearings(seconds, draw):
    """From a ceiling 2 m above the tag."""
    for sensor, (x, y, heading) in ANCHORS.items():
        east, north = place(seconds)[0] - x, place(seconds)[1] - y
        yield {
            "sensor": sensor,
            "value": (math.degrees(math.atan2(east, north)) - heading + draw.gauss(0, 1)) % 360,
            "elevation": math.degrees(math.atan2(2, math.hypot(east, north))) + draw.gauss(0, 1),
            "rssi": -59 - 20 * math.log10(math.hypot(east, north, 2)) + draw.gauss(0, 4),
        }


def write(path, rows):
    with path.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "options", "keys"),
    [
        (differences, "--kind tdoa --height 3", 'reference = "{reference}"'),
        (
            bearings,
            "--kind bearing+rssi --height 1 --degrees --clockwise --downward",
            'elevation = "elevation"\nrssi = "rssi"',
        ),
    ],
    ids=["tdoa", "bearing"],
)
def test_every_route_gives_the_files_track(measure, options, keys, tmp_path):
    config, out, draw = tmp_path / "site.toml", tmp_path / "out.csv", random.Random(0)
    listed = [
        {"sensor": n, "x": x, "y": y, "z": 3, "heading": h} for n, (x, y, h) in ANCHORS.items()
    ]
    sensors = write(tmp_path / "sensors.csv", listed)
    assert run("init", "--sensors", sensors, *options.split(), "-o", config).returncode == 0
    mapping = 'topic = "own"\ntrack = "mapped"\nsensor = "{sensor}"\nt = "t"\nvalue = "value"'
    config.write_text(f"{config.read_text()}\n[[inputs]]\n{mapping}\n{keys}\n")
    sent = [{"t": T + k / 10} | each for k in range(80) for each in measure(k / 10, draw)]
    rows = [{"track": track} | each for track in ROUTES for each in sent]
    done = run("smooth", config, write(tmp_path / "all.csv", rows), "-o", out)
    assert (done.returncode, "not used" in done.stderr, "refused" in done.stdout) == (
        0,
        False,
        False,
    )
    with out.open(newline="") as stream:
        expected = list(csv.DictReader(stream))
    one = write(tmp_path / "one.csv", rows[: len(sent)])
    with Serve(config, "--workers", 1) as service, Client(service.broker, "dbs/tracks/#") as client:
        client.publish("dbs/readings/native", sent)
        client.publish("own", sent)
        assert (
            run("replay", config, one, "--mqtt", service.mqtt_url, "--speed", "max").returncode == 0
        )
        service.wait_for(lambda: len(client.payloads("dbs/tracks/+/smoothed")) == len(expected))
    for track in ROUTES:
        live = [(e["t"], e["x"], e["y"]) for e in client.heard(f"dbs/tracks/{track}/smoothed")]
        assert live == [tuple(float(e[k]) for k in "txy") for e in expected if e["track"] == track]
        assert max(math.dist(found, place(t - T)) for t, *found in live) < 0.3
