"""The built-in sensor and motion laws, and the code that they compile to."""

import math
import re
from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy.linalg import expm

from dbs_core._extrinsic import particles
from dbs_core._jit import _OPTIONS
from dbs_core.tracking._laws import add_distances, gradient, misses
from dbs_core.tracking._motion import motion_terms
from dbs_core.tracking._tables import KINDS, tables
from dbs_core.tracking.site import Sensor, SignalMap, Site
from tests.support.tracks import law


def read(sensor, places, value=0.0):
    table, values = tables(Site(sensors=(sensor,)), 0.1, 1), np.empty(len(places))
    misses(table.sensors[0], table.maps, 0, value, np.array(places, float).T.copy(), values)
    return values


@pytest.mark.parametrize("kind", KINDS)
def test_each_law_and_its_gradient_against_finite_differences(kind):
    sensor = Sensor.typical(kind, position=(1, 2, 3), reference=(-4, 0, 1), scale=1.05)
    place, nudges = np.array([6.0, -1.0, 0.5]), 1e-6 * np.eye(3)
    assert read(sensor, [place])[0] == pytest.approx(law(sensor, place)[0])
    differences = (read(sensor, place + nudges) - read(sensor, place - nudges)) / 2e-6
    row = tables(Site(sensors=(sensor,)), 0.1, 1).sensors[0]
    np.testing.assert_allclose(gradient(row, 0, *place), differences, atol=1e-6)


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


ROW = np.zeros(4)


@pytest.mark.parametrize(
    ("loop", "arguments"),
    [
        (particles.add_scaled, (ROW, 1.0, ROW)),
        (particles.weighted_dot, (ROW, ROW, ROW)),
        (particles.add_log_ratio, (ROW, ROW, ROW, 1.0, 1.0, 1.0, 1.0)),
        (add_distances, (ROW, 1.0, np.zeros((3, 4)), 1.0, 1.0, 1.0)),
    ],
)
def test_the_loops_over_particles_vectorise(loop, arguments):
    fresh = numba.njit(**_OPTIONS)(loop.function)  # Cached code cannot be inspected.
    fresh(*arguments)
    assert re.search(r"fmul[a-z ]* <\d+ x double>", fresh.inspect_llvm(fresh.signatures[0]))
