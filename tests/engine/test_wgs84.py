"""Fixes in latitude and longitude, all over the Earth."""

import math
import random

import numpy as np
import pytest
from pyproj import Geod, Proj

from dbs_service.geodesy import Frame
from dbs_service.messages import Reading
from tests.support.engine import (
    EPOCH,
    Live,
    fixes,
    from_file,
    gnss_site,
    make_config,
    range_site,
    ranges,
    smoothed,
)

EARTH = Geod(ellps="WGS84")


@pytest.mark.parametrize("origin", [(48.1, 11.6), (-16.8, 179.999), (89.999, 40.0), (-90.0, 0.0)])
def test_a_frame_is_the_azimuthal_equidistant_projection_and_maps_back(origin):
    frame, draw = Frame(*origin), random.Random(0)
    reference = Proj(proj="aeqd", lat_0=origin[0], lon_0=origin[1], ellps="WGS84")
    for distance in (1.0, 100.0, 1e4, 1e6, 1.5e7):
        lon, lat, _ = EARTH.fwd(origin[1], origin[0], draw.uniform(0, 360), distance)
        x, y = frame.to_local(lat, lon)
        assert (x, y) == pytest.approx(reference(lon, lat), abs=1e-3)
        back_lat, back_lon = frame.to_geodetic(x, y)
        assert EARTH.inv(lon, lat, back_lon, back_lat)[2] < 1e-6


@pytest.mark.parametrize(
    ("start", "heading", "origin"),
    [
        pytest.param((-16.8, 179.99), 90, None, id="across the antimeridian"),
        pytest.param((-16.8, 179.99), 90, (-16.8, -179.9), id="the same, with an origin"),
        pytest.param((89.99, 30.0), 0, None, id="over the pole"),
        pytest.param((38.7, -9.1), 45, (52.5, 13.4), id="2300 km from the origin"),
        pytest.param((35.7, 139.7), 120, (52.5, 13.4), id="8900 km from the origin"),
    ],
)
def test_a_drive_is_smoothed_anywhere(start, heading, origin):
    noise, truth, readings = random.Random(1), [], []
    for second in range(120):
        lon, lat, _ = EARTH.fwd(start[1], start[0], heading, 20.0 * second)
        truth.append((lon, lat))
        error = math.hypot(noise.gauss(0, 3), noise.gauss(0, 3))
        lon, lat, _ = EARTH.fwd(lon, lat, noise.uniform(0, 360), error)
        readings.append(Reading(EPOCH + second, "phone", lat=lat, lon=lon, accuracy=3.0))
    estimates = smoothed(from_file(gnss_site(site={"origin": origin}), readings))
    pairs = zip(truth, estimates, strict=True)
    errors = [EARTH.inv(*true, e.longitude, e.latitude)[2] for true, e in pairs]
    assert math.sqrt(np.mean(np.square(errors))) < 0.7 * 3 * math.sqrt(2)
    assert all(-180 <= e.longitude <= 180 for e in estimates)
    if origin is None:
        assert math.hypot(estimates[60].vx, estimates[60].vy) == pytest.approx(20, abs=1.5)


def test_with_no_origin_each_track_has_its_own_from_its_earliest_fix():
    sydney = [Reading(EPOCH + k, lat=-33.9, lon=151.2) for k in range(5)]
    walk = fixes(range(5))
    live = Live(gnss_site()).send(sydney, "other").send(walk[1:]).send(walk[:1])
    estimates = smoothed(live.finish())
    assert [e for e in estimates if e.track == "tag"] == smoothed(from_file(gnss_site(), walk))
    assert all(math.hypot(e.x, e.y) < 1 for e in estimates)


def test_a_local_site_with_an_origin_gives_and_takes_degrees():
    config = range_site({"*": {"kind": "gnss"}}, site={"origin": (48.0, 11.0)})
    lon, lat, _ = EARTH.fwd(11.0, 48.0, math.degrees(math.atan2(15, 10)), math.hypot(15, 10))
    live = Live(config).send([Reading(EPOCH, lat=lat, lon=lon), *ranges(0, 2)])
    first = smoothed(live.finish())[0]
    assert EARTH.inv(lon, lat, first.longitude, first.latitude)[2] < 0.3
    assert live.refused == {}


def test_with_no_origin_degrees_and_local_readings_stay_on_separate_tracks():
    config = range_site({"*": {"kind": "gnss"}})
    live = Live(config).send(ranges(0, 1)).send(fixes([0.5, 0.9, 1.5]))
    live.send(fixes([0, 1]), "car").send(ranges(1, 1.1), "car")
    estimates = smoothed(live.finish())
    assert [e for e in estimates if e.track == "tag"] == smoothed(from_file(config, ranges(0, 1)))
    assert [round(e.latitude) for e in estimates if e.track == "car"] == [48, 48]
    assert live.refused == {"impossible": 7}


@pytest.mark.parametrize(("origin", "z"), [(None, 530.0), ((48.0, 11.0, 500.0), 30.0)])
def test_z_is_the_altitude_above_the_origin(origin, z):
    site = {"dimensions": 3, "origin": origin}
    readings = [Reading(EPOCH + k, lat=48.0, lon=11.0, alt=530.0) for k in range(5)]
    outputs = from_file(make_config(site=site, sensors={"*": {"kind": "gnss"}}), readings)
    assert smoothed(outputs)[2].z == pytest.approx(z, abs=0.5)
