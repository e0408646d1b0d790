"""Velocities, elevations and floors, among the kinds that Gaussian sums follow."""

import math
from dataclasses import replace

import numpy as np
import pytest

from dbs_core.settings import Settings
from dbs_core.tracking._chain import LINE
from dbs_core.tracking._parity import _error
from dbs_core.tracking.interface import ESTIMATE, Status
from dbs_core.tracking.site import INDOORS, OUTDOORS, Sensor, Site
from dbs_core.tracking.trackers import site_trackers
from tests.core.stored import FOLDER, SITE, STEPS
from tests.support.tracks import follow, loop, readings, sensors

NAN = math.nan
ANCHORS = sensors("range", [(0, 0, 0.5), (9, 0, 5), (9, 9, 0.5), (0, 9, 5), (4, 5, 2)])
STOREYS = Site(sensors=ANCHORS, motion=INDOORS, height=1.0, floors=(0.0, 3.0))


def drive(with_velocity):
    site, path = (
        Site(sensors=(Sensor.typical("gnss"),), motion=OUTDOORS),
        loop(150, 1.0, radius=60, speed=9),
    )
    steps, velocities = readings(site.sensors, path), np.gradient(path[:, :2], axis=0)
    velocities += np.random.default_rng(1).normal(0, 0.2, velocities.shape)
    if with_velocity:
        steps = [
            np.vstack([s, [0, 0, NAN, NAN, *v]]) for s, v in zip(steps, velocities, strict=True)
        ]
    filtered, smoothed = follow(site, steps, 1.0)
    return filtered.rmse(path), smoothed.rmse(path)


def test_a_receivers_velocity_helps():
    plain, helped = drive(False), drive(True)
    assert helped[0] < 0.6 * plain[0] and helped[1] < 0.7 * plain[1]


def test_one_anchor_on_the_ceiling_follows_a_tag_by_bearing_and_elevation():
    site = Site(sensors=sensors("bearing", [(0, 0, 4)]), motion=INDOORS, height=1.0)
    path = loop(200, centre=(4, 1, 1), radius=2, speed=0.7)
    steps = readings(site.sensors, path)
    for rows, (x, y, _), error in zip(
        steps, path, np.random.default_rng(1).normal(0, 0.03, 200), strict=True
    ):
        rows[0, 4] = math.atan2(-3, math.hypot(x, y)) + error
    smoothed = follow(site, steps)[1]
    assert smoothed.rmse(path) < 0.2
    assert set(smoothed.status[20:]) == {Status.TRACKING}


def climb(heights):
    path = loop(len(heights), centre=(4, 4, 0), radius=2, speed=0.5)
    path[:, 2] = heights
    return path, [rows.ravel().tolist() for rows in readings(ANCHORS, path)]


@pytest.mark.parametrize(("start", "end"), [(0, 1), (1, 0)])
def test_the_floor_follows_a_tag_on_the_stairs(start, end):
    path, steps = climb(np.interp(range(300), [120, 180], [1 + 3 * start, 1 + 3 * end]))
    tracker = site_trackers(STOREYS, Settings(), 0.1).create(0)
    filtered = [tracker.step(k, step) for k, step in enumerate(steps)]
    for results in (filtered, tracker.smooth(300)):
        assert {r.floor for r in results[20:120]} == {start}
        assert {r.floor for r in results[200:]} == {end}
        assert results[-1][ESTIMATE : ESTIMATE + 2] == pytest.approx(path[-1, :2], abs=0.2)
        assert sum(m.weight for m in results[-1].modes if m.floor == end) > 0.95


def test_floors_lose_no_number_to_a_rewind_or_a_dump():
    factory, (_, steps) = site_trackers(STOREYS, Settings(), 0.1), climb(np.linspace(1, 4, 120))
    plain, winding = factory.create(0), factory.create(0)
    for k, step in enumerate(steps):
        expected = plain.step(k, step)
        winding.step(k, step)
        winding.rewind(1)
        assert (found := winding.step(k, step)) == expected and found.modes == expected.modes
        if k % 30 == 29:
            winding.forget(len(winding) - 10)
            state, winding = winding.dump(), factory.create(0)
            winding.load(state)


@pytest.mark.parametrize("name", ["extrinsic_v1", "extrinsic_v2", "floors_v4"])
def test_a_stored_track_goes_on_when_its_site_gains_a_floor(name):
    tracker = site_trackers(replace(SITE, floors=(0.0, 8.0, 16.0)), Settings(), 0.1).create(7)
    tracker.load((FOLDER / f"{name}.bin").read_bytes())
    assert len(tracker) == 10
    for k in range(100, len(STEPS)):
        tracker.step(k, STEPS[k])
    assert {result.floor for result in tracker.smooth(50)[20:]} == {0}


def test_a_mirror_image_is_a_mode_of_its_own():
    site = Site(sensors=sensors("range", [(0, 0, 0), (10, 0, 0), (20, 0, 0)]), has_zones=True)
    tracker = site_trackers(site, Settings(), 0.1).create(0)
    for k, rows in enumerate(readings(site.sensors, np.tile((8.0, 6.0, 0.0), (6, 1)))):
        result = tracker.step(k, rows.ravel().tolist())
    assert sorted(mode.y for mode in result.modes) == pytest.approx([-6, 6], abs=0.5)
    assert min(mode.weight for mode in result.modes) > 0.05


def test_signal_strengths_beside_bearings_do_not_swamp_the_error_bars():
    path, claims = loop(80), []
    for kinds in (sensors("bearing"), sensors("bearing") + sensors("rssi")):
        smoothed = follow(Site(sensors=kinds, motion=INDOORS), readings(kinds, path))[1]
        claims.append(np.median(smoothed.rows[:, ESTIMATE + 4]) ** 0.5)
    assert claims[1] < 2 * claims[0]


def test_a_reading_that_is_all_but_disbelieved_teaches_no_vast_error():
    line = np.zeros(1, LINE)
    line["information"], line["precision"], line["miss"], line["noise"] = 1e-9, 1e-30, 0.5, 0.01
    assert abs(_error(line[0])) < 2.0
