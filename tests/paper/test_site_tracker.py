import math

import numpy as np
import pytest

from dbs_core import ModelError
from dbs_core._paper.stacks import shared
from dbs_core.settings import Settings
from dbs_core.tracking._paper_laws import SiteLaws
from dbs_core.tracking.interface import ESTIMATE, STATUS, Status
from dbs_core.tracking.paper_tracker import PaperSiteTrackers
from dbs_core.tracking.site import Sensor, Site
from tests.support.paper import METHODS, rms

STEP = 0.1
CORNERS = [(0.0, 0.0, 0.0), (20.0, 0.0, 6.0), (20.0, 20.0, 0.0), (0.0, 20.0, 6.0)]
NOISES = {"range": 0.1, "rssi": 0.15, "bearing": 0.01, "tdoa": 0.1, "position": 0.2}


def make_site(kind="range", dimensions=2):
    sensors = (
        Sensor(kind=kind, position=corner, reference=CORNERS[i - 1], noise=NOISES[kind])
        for i, corner in enumerate(CORNERS)
    )
    return Site(sensors=tuple(sensors), dimensions=dimensions, height=1.0)


def make_tracker(site, method="sdbsa"):
    settings = Settings(exchange="paper", method=method, trajectories=5)
    return PaperSiteTrackers(site, settings, STEP).create(7)


def place(index):
    angle = 0.2 * STEP * index
    return np.array([10 + 4 * math.cos(angle), 10 + 4 * math.sin(angle), 1.0])


def readings(site, index, where=None):
    where = place(index) if where is None else where
    generator, flat = np.random.default_rng(index), []
    for number, sensor in enumerate(site.sensors):
        distance = math.dist(where, sensor.position)
        exact = {
            "range": [distance],
            "rssi": [sensor.power - 20 * math.log10(distance)],
            "bearing": [math.atan2(where[1] - sensor.position[1], where[0] - sensor.position[0])],
            "tdoa": [distance - math.dist(where, sensor.reference)],
            "position": where,
        }[sensor.kind]
        values = (exact + sensor.noise * generator.standard_normal(len(exact))).tolist()
        flat += [number, 0.0, math.nan, *values, math.nan, math.nan][:6]
    return flat


def follow(tracker, site, indices):
    return np.array([tracker.step(index, readings(site, index)) for index in indices])


def error(results, indices):
    return rms(results[:, ESTIMATE : ESTIMATE + 2] - [place(index)[:2] for index in indices])


@pytest.mark.parametrize("kind", NOISES)
def test_every_kind_of_sensor_is_tracked_from_a_cold_start(kind):
    site = make_site(kind)
    tracker = make_tracker(site)
    filtered = follow(tracker, site, range(100))[20:]
    smoothed = np.array(tracker.smooth(100))[20:]
    assert set(filtered[:, STATUS]) == set(smoothed[:, STATUS]) == {Status.TRACKING}
    assert error(smoothed, range(20, 100)) < error(filtered, range(20, 100)) < 0.4
    velocities = [(place(i + 1) - place(i))[:2] / STEP for i in range(20, 100)]
    assert rms(smoothed[:, ESTIMATE + 2 : ESTIMATE + 4] - velocities) < 0.4


def test_each_method_gives_its_own_track():
    site, tracks = make_site(), set()
    for method in METHODS:
        tracker = make_tracker(site, method)
        follow(tracker, site, range(60))
        smoothed = np.array(tracker.smooth(60))
        assert error(smoothed, range(60)) < 0.3
        tracks.add(smoothed.tobytes())
    assert len(tracks) == len(METHODS)


def test_three_dimensions():
    site = make_site("position", dimensions=3)
    results = follow(make_tracker(site), site, range(60))[20:]
    z, vz, cov_xz, cov_yz, cov_zz = results[:, ESTIMATE + 7 :].T
    assert error(results, range(20, 60)) < 0.15
    assert rms(z - 1) < 0.15
    assert rms(vz) < 0.45
    assert np.median(cov_zz) > 3 * max(np.median(np.abs(cov_xz)), np.median(np.abs(cov_yz)))


@pytest.mark.parametrize("kind", NOISES)
def test_the_jacobian_matches_finite_differences(kind):
    site = make_site(kind)
    laws, state = SiteLaws(site, STEP), np.array([0.0, 0.0, 13.0, 9.0])
    values = laws.values(readings(site, 0), shared(state[2:]))
    shifted = (state[2:, None] + 1e-5 * np.array([[1, 0, -1, 0], [0, 1, 0, -1]]))[:, None]
    misses = laws.measurement(shifted, 0, values).offset[:, 0]
    jacobian = laws.measurement_jacobian(shared(state), 0, values)[:, 2:, 0]
    np.testing.assert_allclose(jacobian, (misses[:, :2] - misses[:, 2:]) / 2e-5, atol=1e-6)


def test_one_wild_reading_moves_nothing():
    site = make_site()
    tracker = make_tracker(site)
    follow(tracker, site, range(40))
    wild = readings(site, 40)
    wild[3] += 30
    results = np.array([tracker.step(40, wild), tracker.step(41, [])])
    assert set(results[:, STATUS]) == {Status.TRACKING}
    assert error(results, [40, 41]) < 0.2


def test_a_long_silence_is_no_divergence():
    site = make_site()
    tracker = make_tracker(site)
    indices = [*range(40), *range(90, 130)]
    results = follow(tracker, site, indices)
    assert Status.DIVERGED not in results[:, STATUS]
    assert error(np.array(tracker.smooth(80)), indices) < 0.15


def test_a_tag_that_is_carried_away_is_found_again():
    site, elsewhere = make_site(), np.array([2.0, 3.0, 1.0])
    tracker = make_tracker(site)
    follow(tracker, site, range(40))
    results = np.array([tracker.step(i, readings(site, i, elsewhere)) for i in range(40, 80)])
    assert Status.DIVERGED in results[:, STATUS]
    assert results[-1, STATUS] == Status.TRACKING
    assert math.dist(results[-1, ESTIMATE : ESTIMATE + 2], elsewhere[:2]) < 0.3
    assert error(np.array(tracker.smooth(35)), range(35)) < 0.15


@pytest.mark.parametrize("method", ["dbsa", "sddbsa"])
@pytest.mark.parametrize(("fed", "forgotten"), [(2, 0), (20, 10), (20, 19)])
def test_rewinding_and_restarting_change_no_number(method, fed, forgotten):
    site = make_site()
    straight, first, second = (make_tracker(site, method) for _ in range(3))
    expected = follow(straight, site, range(30))
    straight.forget(forgotten)
    follow(first, site, range(fed))
    first.forget(forgotten)
    second.load(first.dump())
    second.rewind(len(second))
    np.testing.assert_array_equal(follow(second, site, range(forgotten, 30)), expected[forgotten:])
    assert second.smooth(len(second)) == straight.smooth(len(straight))


def test_a_damaged_state_is_refused():
    site = make_site()
    tracker = make_tracker(site)
    follow(tracker, site, range(5))
    state = tracker.dump()
    for damaged in (b"", state[:100], state[:-1], b"\x02" + state[1:]):
        with pytest.raises(ModelError):
            make_tracker(site).load(damaged)
