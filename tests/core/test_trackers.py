"""The built-in tracker on simulated sites."""

import math
from dataclasses import replace

import numpy as np
import pytest

from dbs_core.settings import Settings
from dbs_core.tracking._motion import motion_terms
from dbs_core.tracking._records import parts
from dbs_core.tracking.interface import ESTIMATE, Status
from dbs_core.tracking.site import Motion, Sensor, Site
from dbs_core.tracking.trackers import site_trackers
from tests.support.tracks import CORNERS, follow, loop, readings, sensors

PATH = loop(300)
RANGES = sensors("range")
SITE = Site(sensors=RANGES)


@pytest.mark.parametrize("one_at_a_time", [False, True])
@pytest.mark.parametrize(
    ("kind", "most"), [("range", 0.1), ("tdoa", 0.12), ("bearing", 0.5), ("position", 0.15)]
)
def test_each_kind_is_followed_from_a_cold_start(kind, most, one_at_a_time):
    site = Site(sensors=sensors(kind))
    filtered, smoothed = follow(site, readings(site.sensors, PATH, one_at_a_time=one_at_a_time))
    assert filtered.status[0] == Status.INITIALISING
    assert np.all(filtered.status[20:] == Status.TRACKING)
    assert smoothed.rmse(PATH) < min(most, 0.75 * filtered.rmse(PATH, skip=20))


def test_kinds_mix_on_one_track():
    """One range or one bearing alone fixes no position. The bearing crosses ±π."""
    mixed = sensors("range", [(30, 10, 0)]) + sensors("bearing", [(30, 10, 0)], noise=0.02)
    _, smoothed = follow(Site(sensors=mixed), readings(mixed, PATH))
    assert smoothed.rmse(PATH) < 0.2


def test_height_is_found_in_three_dimensions():
    raised = sensors("range", [*CORNERS, (15, 10, 8)])
    path = PATH + np.c_[0 * PATH[:, :2], np.linspace(1, 3, len(PATH))]
    _, smoothed = follow(Site(sensors=raised, dimensions=3), readings(raised, path))
    assert np.abs(smoothed.rows[:, ESTIMATE + 7] - path[:, 2]).mean() < 0.15


def test_a_tags_own_power_and_path_loss_are_learnt():
    places = [*CORNERS, (15, 10, 2.5), (15, 0, 2)]
    site = Site(sensors=sensors("rssi", places), motion=Motion(noise=0.4, damping_time=5))
    path = loop(300, 0.5, speed=0.7)
    _, smoothed = follow(
        site, readings(sensors("rssi", places, power=-45, exponent=2.7), path), 0.5
    )
    assert smoothed.rmse(path, skip=20) < 2.4


def wander(motion, steps, generator):
    """A path drawn from the motion model itself, switches included."""
    state, path, steady = np.array([[15.0, 10.0], [0.0, 0.0]]), [], False
    for _ in range(steps):
        steady ^= generator.random() < 0.1 / motion.switch_time
        noise = motion.noise * (motion.calm if steady else 1.0)
        carry, decay, pp, pv, vv = motion_terms(0.1, noise, motion.damping_time)
        kick = np.linalg.cholesky([[pp, pv], [pv, vv]]) @ generator.standard_normal((2, 2))
        state = np.array([[1, carry], [0, decay]]) @ state + kick
        path.append([*state[0], 0.0])
    return np.array(path)


@pytest.mark.parametrize("calm", [1.0, 0.2])
def test_error_bars_are_honest_where_the_model_is_true(calm):
    motion = Motion(noise=0.5, damping_time=2.0, calm=calm, switch_time=3.0)
    law = {"hidden_bias": 0, "outliers": 0, "blocked": 0, "drift": 0.1, "drift_time": 1e9}
    site, scores = Site(sensors=sensors("range", adaptation=1, **law), motion=motion), []
    for seed in range(400):
        generator = np.random.default_rng([seed, 1])
        path = wander(motion, 60, generator)
        true = [replace(sensor, offset=generator.normal(0, 0.1)) for sensor in site.sensors]
        squares = [e.squared_deviations(path) for e in follow(site, readings(true, path, seed))]
        scores.append([[s.mean() / 2, np.mean(s < 5.991)] for s in squares])
    standard_errors = np.std(scores, axis=0, ddof=1) / math.sqrt(len(scores))
    assert np.all(np.abs(np.mean(scores, axis=0) - [1.0, 0.95]) < 4 * standard_errors + 0.01)


def test_a_hidden_bias_widens_the_ellipse_most_where_the_geometry_is_poor():
    close = [(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0)]
    path = np.tile([40.0, 1.0, 0.0], (50, 1))
    steps = readings(sensors("range", close), path)
    plain, wide = (
        follow(Site(sensors=sensors("range", close, hidden_bias=b, shared_hidden_bias=0)), steps)[1]
        for b in (0.0, 0.03)
    )
    np.testing.assert_array_equal(plain.xy, wide.xy)
    along, _, across = (wide.rows - plain.rows)[-1, ESTIMATE + 4 :]
    assert math.sqrt(across) == pytest.approx(0.03 * 39 / 2, rel=0.1)
    assert along < across / 50


@pytest.mark.parametrize("wild", [0.0, 55.0, 1e6])
def test_one_wild_reading_moves_nothing(wild):
    steps, without = readings(RANGES, PATH), readings(RANGES, PATH)
    steps[150][1, 3], without[150] = wild, np.delete(without[150], 1, axis=0)
    for found, expected in zip(follow(SITE, steps), follow(SITE, without), strict=True):
        assert np.abs(found.xy - expected.xy).max() < 0.01
        assert np.all(found.status[5:] == Status.TRACKING)


def test_a_blocked_sensor_is_outvoted_and_shows_in_its_health():
    steps, factory = readings(RANGES, PATH), site_trackers(SITE, Settings(), 0.1)
    for rows in steps[100:]:
        rows[2, 3] += 1.0
    filtered, smoothed = follow(SITE, steps)
    assert smoothed.rmse(PATH) < 0.2
    assert Status.DIVERGED not in filtered.status
    tracker = factory.create(0)
    for k, rows in enumerate(steps):
        tracker.step(k, rows.ravel().tolist())
    assert np.argmax(factory.sensor_health[:, 1]) == np.argmax(factory.sensor_health[:, 2]) == 2


@pytest.mark.parametrize("one_at_a_time", [False, True])
def test_a_tag_carried_away_is_found_again_and_the_bad_steps_say_so(one_at_a_time):
    path = PATH.copy()
    path[150:, 0] += 50
    filtered, smoothed = follow(SITE, readings(RANGES, path, one_at_a_time=one_at_a_time))
    assert Status.DIVERGED in filtered.status[150:165]
    assert np.all(filtered.status[170:] == Status.TRACKING)
    assert filtered.errors(path)[170:].max() < 1.5
    assert smoothed.errors(path)[smoothed.status == Status.TRACKING].max() < 1.0


IN_LINE = sensors("range", [(0, 0, 0), (15, 0, 0), (30, 0, 0), (15, 25, 0)])


def test_a_mirror_image_is_not_trusted_until_hindsight_settles_it():
    steps = readings(IN_LINE, PATH[:60])
    steps[:40] = [rows[:3] for rows in steps[:40]]
    filtered, smoothed = follow(Site(sensors=IN_LINE), steps)
    assert Status.TRACKING not in filtered.status[:40]
    assert filtered.squared_deviations(PATH[:60]).max() < 12
    assert smoothed.errors(PATH[:60]).max() < 0.5
    assert np.all(smoothed.status == Status.TRACKING)


def test_bounds_rule_out_a_mirror_image_and_hold_every_estimate():
    site = Site(sensors=IN_LINE[:3], bounds=((9.0, 0.0), (21.0, 30.0)))
    filtered, smoothed = follow(site, readings(site.sensors, PATH))
    assert smoothed.rmse(PATH) < 0.1
    assert np.all((filtered.xy >= site.bounds[0]) & (filtered.xy <= site.bounds[1]))


def test_one_sensor_alone_is_never_trusted():
    filtered, smoothed = follow(SITE, [rows[:1] for rows in readings(RANGES, PATH[:40])])
    assert set(filtered.status) == set(smoothed.status) == {Status.INITIALISING}


def test_sparse_ranges_with_a_scale_error_and_more_noise_are_learnt():
    places = [(-40, -10, 0), (10, -10, 0), (-20, 60, 0), (20, 40, 0)]
    path = loop(900, 0.5, (-15, 25, 0), 30, 2)
    steps = readings(sensors("range", places, scale=1.07, noise=0.55), path, one_at_a_time=True)
    _, smoothed = follow(Site(sensors=sensors("range", places)), steps, 0.5)
    assert smoothed.rmse(path, skip=300) < 0.8


def test_a_readings_own_time_noise_and_latency_count():
    site = Site(sensors=(Sensor.typical("position", noise=0.02, latency=0.2),))
    path = np.outer(np.arange(60), [1.0, 0, 0]) * 0.2
    steps = readings(site.sensors, path - [0.5, 0, 0])  # Where the tag was 0.25 s before.
    for rows in steps:
        rows[:, 1] = -0.05
    steps[40][0, 2:4] = 100.0, steps[40][0, 3] + 0.1
    assert follow(site, steps)[1].rmse(path) < 0.04


def test_the_state_is_bounded_by_the_sensors_heard_not_by_the_site():
    corridor = sensors("range", [(5.0 * (i // 2), 8.0 * (i % 2), 2.0) for i in range(400)])
    tracker = site_trackers(Site(sensors=corridor, drift_states=6), Settings(), 0.1).create(0)
    sizes = []
    for k in range(400):
        place, first = np.array([1 + 0.15 * k, 3.0, 0.0]), 2 * int((1 + 0.15 * k) // 5)
        (rows,) = readings(corridor[first : first + 4], [place], seed=k)
        rows[:, 0] += first
        result = tracker.step(k, rows.ravel().tolist())
        sizes.append(4 + len(parts(tracker._belief).slots))
    assert (sizes[0], max(sizes)) == (4 + 4, 4 + 6)
    assert math.dist(result[ESTIMATE : ESTIMATE + 2], place[:2]) < 0.3


@pytest.mark.parametrize("gap", [30, 36_000, 10**9])
def test_a_track_carries_on_after_any_silence(gap):
    tracker, steps = site_trackers(SITE, Settings(), 0.1).create(0), readings(RANGES, PATH)
    for k in [*range(20), *range(50, 70)]:
        tracker.step(k + (gap - 30) * (k >= 50), steps[k].ravel().tolist())
    found = np.array(tracker.smooth(40))[:, ESTIMATE : ESTIMATE + 2]
    assert np.abs(found - np.r_[PATH[:20], PATH[50:70]][:, :2]).max() < 0.3


def test_taking_steps_back_and_saving_change_no_number():
    steps = [rows.ravel().tolist() for rows in readings(RANGES, PATH[:30], one_at_a_time=True)]
    plain, winding = (site_trackers(SITE, Settings(), 0.1).create(7) for _ in range(2))
    for k, step in enumerate(steps):
        winding.step(k, steps[-1] * 20)
        winding.rewind(1)
        state, winding = winding.dump(), site_trackers(SITE, Settings(), 0.1).create(7)
        winding.load(state)
        assert winding.step(k, step) == plain.step(k, step)
    assert winding.smooth(30) == plain.smooth(30)


def test_a_tag_that_moves_far_more_sharply_than_expected_is_followed():
    path = loop(400, speed=5.0)
    steps = readings(RANGES, path)
    learning, fixed = (
        follow(Site(sensors=RANGES, motion=Motion(adaptation=factor)), steps)[1].rmse(path, skip=20)
        for factor in (20.0, 1.0)
    )
    assert learning < 0.1 < fixed


def test_an_error_within_the_stated_noise_is_no_divergence_however_good_the_sensors_were():
    steps = readings(sensors("range", noise=0.01), PATH)
    for rows in steps[200:]:
        rows[:, 3] += 0.15
    filtered, _ = follow(SITE, steps)
    assert np.all(filtered.status[5:] == Status.TRACKING)
    assert filtered.errors(PATH)[5:].max() < 0.4
