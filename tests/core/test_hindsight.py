"""What the built-in tracker's backward pass revises, and what a track learns."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from dbs_core.settings import Settings
from dbs_core.tracking._motion import motion_terms
from dbs_core.tracking.interface import ESTIMATE
from dbs_core.tracking.site import INDOORS, Motion, Sensor, Site
from dbs_core.tracking.trackers import site_trackers
from tests.support.tracks import CORNERS, follow, loop, readings, sensors

PATH = loop(300)
SITE = Site(sensors=sensors("range"), motion=INDOORS)


def test_a_linear_track_equals_the_dense_gaussian_at_its_steps_and_between_them():
    sensor = Sensor(kind="position", noise=0.3, drift=0.4, drift_time=2.0, outliers=0.0)
    site = Site(sensors=(sensor,), motion=Motion(noise=0.7, damping_time=3.0))
    heard, moments = [0, 2, 3, 9, 10, 17], [0.0, 0.5, 2.0, 3.0, 6.25, 9.0, 10.0, 13.0, 17.0]
    values = np.random.default_rng(0).normal(size=(len(heard), 2))
    tracker = site_trackers(site, Settings(), 0.5).create(0)
    for index, (x, y) in zip(heard, values, strict=True):
        tracker.step(index, [0, 0, math.nan, x, y, math.nan])
    # Along x, the position, velocity and drift at every moment, as sums of independent parts.
    parts, rows = [np.diag([300.0**2, 3.0**2, 0.4**2])], [np.eye(3, 3 * len(moments))]
    for k, seconds in enumerate(0.5 * np.diff(moments), 1):
        (carry, decay, pp, pv, vv), kept = motion_terms(seconds, 0.7, 3.0), math.exp(-seconds / 2)
        parts.append(block_diag([[pp, pv], [pv, vv]], 0.4**2 * (1 - kept**2)))
        moved = block_diag([[1, carry], [0, decay]], kept) @ rows[-1]
        rows.append(moved + np.eye(3, 3 * len(moments), 3 * k))
    prior, positions = block_diag(*parts), np.array(rows)[:, 0]
    seen = np.array([rows[moments.index(k)][0] + rows[moments.index(k)][2] for k in heard])
    cross = positions @ prior @ seen.T
    gain = cross @ np.linalg.inv(seen @ prior @ seen.T + 0.3**2 * np.eye(len(heard)))
    means = values[0, 0] + gain @ (values[:, 0] - values[0, 0])
    variances = np.diag(positions @ prior @ positions.T - gain @ cross.T)
    found = np.array(tracker.look_back(len(heard), moments).results)
    np.testing.assert_allclose(found[:, ESTIMATE], means, atol=1e-6)
    np.testing.assert_allclose(found[:, ESTIMATE + 4], variances, atol=1e-4)
    at_steps = found[[moments.index(k) for k in heard], ESTIMATE:]
    np.testing.assert_allclose(np.array(tracker.smooth(6))[:, ESTIMATE:], at_steps, atol=1e-6)


def test_the_first_steps_are_linearised_again_where_the_tag_proves_to_be():
    filtered, smoothed = follow(SITE, readings(SITE.sensors, PATH, one_at_a_time=True))
    assert filtered.errors(PATH)[0] > 5.0
    assert smoothed.errors(PATH)[:5].max() < 0.3


def test_a_wild_first_reading_that_the_filter_believed_is_named_by_hindsight():
    steps = readings(SITE.sensors, PATH[:40], one_at_a_time=True)
    steps[0][0, 3] += 6.0
    tracker = site_trackers(SITE, Settings(), 0.1).create(0)
    for k, rows in enumerate(steps):
        tracker.step(k, rows.ravel().tolist())
    results, wild = tracker.look_back(40)
    assert [(reading.step, reading.sensor) for reading in wild] == [(0, 0)]
    assert np.abs(np.array(results)[8:, ESTIMATE : ESTIMATE + 2] - PATH[8:40, :2]).max() < 0.3


@pytest.mark.parametrize("law", [{"offset": 0.4}, {"offset": -0.3}, {"scale": 1.05}])
def test_an_offset_or_a_scale_that_is_learnt_late_reaches_the_first_steps(law):
    path = loop(400, centre=(11.0, 10.0, 0.0), radius=9.0)
    steps = readings(sensors("range", noise=0.05, **law), path)
    deaf = tuple(replace(s, offset_error=0.0, scale_error=0.0) for s in SITE.sensors)
    learnt, ignored = (follow(replace(SITE, sensors=s), steps)[1] for s in (SITE.sensors, deaf))
    assert learnt.errors(path)[:20].max() < 0.12
    assert learnt.rmse(path) < 0.5 * ignored.rmse(path)


def test_states_that_the_data_do_not_ask_for_cost_next_to_nothing():
    steps = readings(SITE.sensors, path := loop(1500, speed=0.8))
    bare = sensors("range", drift=0.0, offset_error=0.0, scale_error=0.0, outliers=0.0, blocked=0.0)
    best = follow(replace(SITE, sensors=bare), steps)[1].rmse(path)
    assert follow(SITE, steps)[1].rmse(path) < 1.05 * best


def test_a_tag_at_rest_is_held_still_and_followed_when_it_leaves():
    path = np.r_[np.tile(PATH[0], (300, 1)), PATH[:100]]
    _, smoothed = follow(SITE, readings(SITE.sensors, path))
    assert np.linalg.norm(np.diff(smoothed.xy[:280], axis=0), axis=1).sum() < 0.1
    assert smoothed.errors(path).max() < 0.25


def test_errors_that_last_widen_the_ellipses():
    path, scores = loop(400), []
    for seed in range(8):
        generator, steps = np.random.default_rng(seed), readings(SITE.sensors, path, seed)
        phases = generator.uniform(0, math.tau, 4) + np.outer(
            range(400), generator.uniform(0.02, 0.06, 4)
        )
        for rows, phase in zip(steps, phases, strict=True):
            rows[:, 3] += 0.5 * np.sin(phase)
        scores.append(np.mean(follow(SITE, steps)[1].squared_deviations(path) < 5.991))
    assert np.mean(scores) > 0.85


def test_a_time_difference_may_name_its_own_reference():
    site, generator = (
        Site(sensors=sensors("tdoa", [CORNERS[0], *CORNERS])),
        np.random.default_rng(0),
    )
    steps = []
    for place in PATH:
        distances = np.linalg.norm(place - CORNERS, axis=1)
        pairs = (generator.choice(4, 2, replace=False) for _ in range(3))
        rows = [[a, 0, math.nan, distances[a] - distances[b], b, math.nan] for a, b in pairs]
        steps.append(np.array(rows) + np.outer(generator.normal(0, 0.15, 3), np.eye(6)[3]))
    assert follow(site, steps)[1].rmse(PATH) < 0.1


@pytest.mark.parametrize(("field", "value"), [("drift", 0.2), ("outliers", 0.1), ("blocked", 0.1)])
def test_a_field_that_is_set_is_not_learnt(field, value):
    assert Sensor.typical("range").learns(field)
    assert not Sensor.typical("range", **{field: value}).learns(field)
    assert not Sensor.typical("range", adaptation=1.0).learns(field)
