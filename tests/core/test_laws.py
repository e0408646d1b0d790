"""The built-in sensor and motion laws."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from dbs_core.tracking._laws import misses, regress
from dbs_core.tracking._motion import motion_terms
from dbs_core.tracking._records import KINDS, NONE, ROW
from dbs_core.tracking._tables import tables
from dbs_core.tracking.site import Sensor, SignalMap, Site
from tests.support.tracks import law


def row_of(value=0.0):
    row = np.zeros(1, ROW)[0]
    row["reference"], row["value"] = NONE, value
    return row


def read(sensor, places, value=0.0):
    table, values = tables(Site(sensors=(sensor,)), 0.1), np.empty(len(places))
    misses(table.sensors, table.maps, row_of(value), np.array(places, float).T.copy(), values)
    return values


@pytest.mark.parametrize("kind", KINDS)
def test_each_law_and_its_gradient_against_finite_differences(kind):
    sensor = Sensor.typical(kind, position=(1, 2, 3), reference=(-4, 0, 1), scale=1.05)
    place, nudges = np.array([6.0, -1.0, 0.5]), 1e-6 * np.eye(3)
    assert read(sensor, [place])[0] == pytest.approx(law(sensor, place)[0])
    differences = (read(sensor, place + nudges) - read(sensor, place - nudges)) / 2e-6
    table, spread = tables(Site(sensors=(sensor,)), 0.1), 1e-6 * (np.eye(3) + 0.5)
    _, gradient, _ = regress(table.sensors, table.maps, row_of(), tuple(place), spread, 3)
    np.testing.assert_allclose(gradient, differences, atol=1e-6)


def test_the_line_about_a_gaussian_has_the_moments_of_the_law():
    sensor, mean = Sensor.typical("range"), np.array([10.0, 0.0, 0.0])
    table, covariance = tables(Site(sensors=(sensor,)), 0.1), np.diag([0.2, 1.0, 0.0])
    level, slope, left = regress(table.sensors, table.maps, row_of(), tuple(mean), covariance, 2)
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000)
    misses = read(sensor, draws) - level - (draws - mean) @ slope
    assert abs(misses.mean()) < 1e-3
    assert misses.var() == pytest.approx(left, rel=0.05)


def test_a_bearing_wraps():
    gaps = read(Sensor.typical("bearing"), [(-10, 0.1, 0), (-10, -0.1, 0)], value=math.pi)
    np.testing.assert_allclose(gaps, [-0.01, 0.01], atol=1e-5)


def test_a_signal_map_is_read_bilinearly_and_ends_at_its_edge():
    plain = Sensor.typical("rssi")
    grid = SignalMap((10.0, 20.0), 2.0, np.array([[0.0, 4, 8], [2, 6, 10]]))
    places = [(11, 21, 0), (14, 22, 0), (13, 20, 0), (15, 21, 0)]
    added = read(replace(plain, signal_map=grid), places) - read(plain, places)
    np.testing.assert_allclose(added, [3, 10, 6, 0], atol=1e-12)


@pytest.mark.parametrize("damping_time", [math.inf, 2000.0, 300.0, 5.0, 0.2])
def test_the_motion_is_the_exact_integral(damping_time):
    drift, kick = np.array([[0, 1], [0, -1 / damping_time]]), np.diag([0, 0.7**2])
    block = expm(0.5 * np.block([[-drift, kick], [np.zeros((2, 2)), drift.T]]))  # Van Loan
    matrix = block[2:, 2:].T
    noise = matrix @ block[:2, 2:]
    expected = matrix[0, 1], matrix[1, 1], noise[0, 0], noise[0, 1], noise[1, 1]
    np.testing.assert_allclose(motion_terms(0.5, 0.7, damping_time), expected, rtol=1e-8)
