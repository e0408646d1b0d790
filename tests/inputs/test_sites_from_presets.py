"""Sites as `init --preset` writes them: unlisted gateways, plain fixes and slow reports."""

import json
import math

import numpy as np
import pytest

from dbs_service.config import resolve
from dbs_service.config.load import build_config
from dbs_service.config.starter import draft_site
from dbs_service.decode import Decoder
from dbs_service.engine.intake import Refusal, SensorIntake, project
from dbs_service.errors import UserError
from dbs_service.files.readings import read_readings
from dbs_service.geodesy import Frame
from dbs_service.messages import Reading
from tests.inputs.sources import GATEWAYS, ORIGIN, ROOMS, SOURCES
from tests.support.engine import EPOCH, Live, filtered, from_file, smoothed, story

HOME = Frame(*ORIGIN)


@pytest.fixture
def site(tmp_path):
    def make(*presets, listed=None, kind=None, **keys):
        path = tmp_path / "sensors.csv"
        rows = (f"{name},{x},{y}\n" for name, (x, y) in (listed or {}).items())
        path.write_text("sensor,x,y\n" + "".join(rows))
        draft = draft_site(path if listed else None, kind, presets)
        draft.place(keys)
        return build_config(draft.tables, "site")

    return make


def report(config, preset, t, x, y):
    decoder, source = Decoder(config), SOURCES[preset]
    messages = source.traffic(t, source.size * x, source.size * y)
    decoded = (decoder.decode(topic, json.dumps(payload).encode()) for topic, payload in messages)
    return [reading for batches, _ in decoded for _, readings in batches for reading in readings]


def row(config, reading):
    intake = SensorIntake(config, resolve.site(config).sensors)
    values = intake.unpack(intake.row(reading, 0.0, 0.0))
    project(values, HOME)
    return list(config.sensors)[int(values[0])], values[3:]


@pytest.mark.parametrize("preset", ["chirpstack", "ttn"])
def test_gateways_that_say_where_they_are_need_no_listing(preset, site, tmp_path):
    config = site(preset)
    heard = [r for k in range(4) for r in report(config, preset, EPOCH + 600 * k, 8.0, 2.0)]
    outputs = from_file(config, heard)
    assert story(outputs) == ["started", "finished"]
    for estimate in smoothed(outputs):
        assert math.dist(HOME.to_local(estimate.latitude, estimate.longitude), (1600, 400)) < 400
    path = tmp_path / "uplinks.csv"
    lines = (f"{r.t},{r.sensor},{r.value},{r.lat},{r.lon}\n" for r in heard)
    path.write_text("t,sensor,rssi,lat,lon\n" + "".join(lines))
    assert from_file(config, read_readings(path, sensors=config.sensors).readings) == outputs


def test_a_listed_position_wins_and_an_unknown_one_is_refused(site):
    config = site("chirpstack", listed={"mast": (5, 5)}, origin=ORIGIN)
    place = dict(zip(("lat", "lon"), HOME.to_geodetic(300, -400), strict=True))
    name, values = row(config, Reading(0.0, "mast", -90.0, **place))
    assert (name, values[0], np.isnan(values[1:]).all()) == ("mast", -90, True)
    assert row(config, Reading(0.0, "new", -90.0, **place)) == (
        "*",
        pytest.approx([-90, 300, -400]),
    )
    assert row(config, Reading(0.0, "new", -90.0, x=1.0, y=2.0)) == ("*", [-90, 1, 2])
    for nowhere in ({}, {"lat": 0.0, "lon": 0.0}, {"lat": 48.0}, {"lat": 91.0, "lon": 0.0}):
        with pytest.raises(Refusal, match="does not say where it is"):
            row(config, Reading(0.0, "new", -90.0, **nowhere))


def test_a_gateways_place_never_passes_for_a_fix(site):
    config = site("chirpstack", listed=GATEWAYS, kind="position")
    assert config.sensors["*"].kind == "position"
    with pytest.raises(Refusal, match="no such sensor"):
        row(config, Reading(0.0, "new", -90.0, lat=48.0, lon=16.0))
    topic, payload = next(SOURCES["chirpstack"].traffic(EPOCH, 1, 1))
    del payload["rxInfo"][0]["rssi"]
    payload["rxInfo"][1]["location"] = {"latitude": "unknown"}
    ((_, readings),), (refusal,) = Decoder(config).decode(topic, json.dumps(payload).encode())
    assert (len(readings), refusal.reason) == (len(GATEWAYS) - 1, "no_value")


def test_gateways_must_be_listed_where_others_could_not_be_placed(site):
    assert "*" not in site("ttn", listed=GATEWAYS).sensors
    assert "*" not in site("ttn", "owntracks", listed=GATEWAYS, origin=ORIGIN).sensors
    with pytest.raises(UserError, match="gateways must be listed"):
        site("ttn", "owntracks")
    with pytest.raises(UserError, match="rssi sensors alone"):
        build_config({"sensors": {"*": {"kind": "rssi"}, "gps": {"kind": "gnss"}}}, "site")


def test_a_track_among_ever_new_gateways_does_not_grow(site):
    live, sizes = Live(site("chirpstack")), []
    for k in range(120):
        places = (HOME.to_geodetic(300 * k + x, y) for x, y in ((-900, 0), (700, 800), (500, -900)))
        t = EPOCH + 600 * k
        live.send([Reading(t, f"{lat}/{lon}", -100.0, lat=lat, lon=lon) for lat, lon in places])
        sizes.append(len(live.engine.checkpoint()["tag"]))
    last = filtered(live.outputs)[-1]
    assert math.dist(HOME.to_local(last.latitude, last.longitude), (300 * 118, 0)) < 3000
    assert max(sizes[80:]) < 1.2 * max(sizes[20:60])
    assert (story(live.outputs), list(live.statistics.sensors)) == (["started"], ["*"])


@pytest.mark.parametrize("sensor", ["", "gps"])
def test_a_presets_source_takes_plain_fixes(sensor, site):
    for presets in (["owntracks"], ["pozyx", "owntracks"]):
        assert row(site(*presets), Reading(0.0, sensor, lat=48.0, lon=16.0))[0] == "owntracks"
    for presets in (["pozyx"], ["owntracks", "pozyx"]):
        assert row(site(*presets), Reading(0.0, sensor, x=1.0, y=2.0))[0] == "pozyx"


@pytest.mark.parametrize(
    ("preset", "interval"),
    [("espresense", 5), ("espresense", 65), ("theengs", 65), ("chirpstack", 600), ("ttn", 600)],
)
@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_slow_reports_make_one_track_with_hindsight(preset, interval, spread, site):
    config = site(preset, listed=ROOMS if interval < 600 else None)
    readings = []
    for k in (0, 2, 3, 4, 5, 6, 7):
        for number, reading in enumerate(report(config, preset, EPOCH, 2.0 + k, 3.0)):
            reading.t = EPOCH + interval * k + spread * number
            readings.append(reading)
    live = Live(config).replay(readings).wait(1)
    outputs = live.finish()
    assert (story(outputs), live.refused) == (["started", "finished"], {})
    assert smoothed(outputs) == smoothed(from_file(config, readings))
    last_report = readings[-len(ROOMS)].t
    for early, late in zip(filtered(outputs), smoothed(outputs), strict=True):
        assert late.t >= last_report - interval or (early.x, early.y) != (late.x, late.y)


def test_a_plain_site_of_receivers_outlasts_a_missed_scan(site):
    readings = [Reading(EPOCH + t, "hall", -70.0) for t in (0, 130, 195)]
    assert story(from_file(site(listed=ROOMS, kind="rssi"), readings)) == ["started", "finished"]
