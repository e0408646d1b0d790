"""Situations that trip trackers, with the config that `init` writes and the default lag."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

from dbs_service.config.load import build_config
from dbs_service.config.starter import draft_site
from dbs_service.messages import Reading
from tests.support.engine import EPOCH, circling, from_file, range_site, ranges, smoothed

GNSS = build_config(draft_site(None, "gnss", []).tables, "test")
PHONE = build_config(draft_site(None, None, ["owntracks"]).tables, "test")
SEEDS = pytest.mark.parametrize("seed", range(4))


def follow(times, path, seed, config=GNSS, lag=None, accuracy=6.0, errors=0.0):
    """The estimates of fixes with a white and a slow error, and how far off they are."""
    generator = np.random.default_rng(seed)
    white, shocks = generator.normal(0, 1.5, (2, len(times), 2))
    fixes = path + white + lfilter([0.8], [1, -0.8], shocks, axis=0) + errors
    stated = np.broadcast_to(accuracy, len(times))
    readings = [
        Reading(EPOCH + t, x=x, y=y, accuracy=a)
        for t, (x, y), a in zip(times.tolist(), fixes.tolist(), stated.tolist(), strict=True)
    ]
    found = np.array([(e.x, e.y) for e in smoothed(from_file(config, readings, lag))])
    return found, np.linalg.norm(found - path, axis=1)


@SEEDS
@pytest.mark.parametrize("config", [GNSS, PHONE])
@pytest.mark.parametrize(("speed", "acceleration", "gap"), [(80, 0.6, 45), (240, 2.0, 30)])
def test_a_train_or_a_plane_that_sets_off(config, speed, acceleration, gap, seed):
    fine = np.arange(40 * gap)
    speeds = np.clip(
        acceleration * np.minimum(fine - (5 + seed / 4) * gap, 34 * gap - fine), 0, speed
    )
    path = np.outer(np.cumsum(speeds), [0.8, 0.6])[::gap]
    assert follow(fine[::gap], path, seed, config)[1].max() < 50


@SEEDS
def test_a_van_that_stops_and_turns(seed):
    generator, velocities = np.random.default_rng(seed), []
    for _ in range(8):
        seconds, heading = generator.integers(60, 240), generator.uniform(0, math.tau)
        ramp = np.minimum(np.arange(seconds), np.arange(seconds)[::-1]).clip(0, 12) * 1.7
        velocities += [np.outer(ramp, [math.cos(heading), math.sin(heading)])]
        velocities += [np.zeros((generator.integers(5, 70), 2))]
    path = np.cumsum(np.vstack(velocities), axis=0)[::20]
    assert follow(20 * np.arange(len(path)), path, seed)[1].max() < 50


@SEEDS
@pytest.mark.parametrize(("gap", "off"), [(1, 300), (4, 2500), (10, 20_000)])
def test_a_bad_first_fix(gap, off, seed):
    times, errors = gap * np.arange(50), np.outer(np.eye(50)[0], [0.6 * off, 0.8 * off])
    assert np.sum(follow(times, np.zeros((50, 2)), seed, errors=errors)[1] > 50) <= 3
    assert follow(times, np.zeros((50, 2)), seed, lag=math.inf, errors=errors)[1].max() < 50


@SEEDS
@pytest.mark.parametrize(("gap", "off"), [(1, 400), (30, 60_000)])
def test_a_lone_impossible_jump(gap, off, seed):
    times, errors = gap * np.arange(60), np.outer(np.eye(60)[30], [off, 0])
    assert follow(times, np.outer(times, [1.2, 0.5]), seed, errors=errors)[1].max() < 50


@SEEDS
def test_runs_of_fixes_from_a_cell_tower(seed):
    from_cell = np.arange(100) % 25 >= 18
    accuracy, errors = np.where(from_cell, 1200.0, 8.0), np.outer(from_cell, [900, -500])
    _, misses = follow(
        30 * np.arange(100), np.zeros((100, 2)), seed, accuracy=accuracy, errors=errors
    )
    assert misses.max() < 200


@SEEDS
def test_half_an_hour_parked(seed):
    found, _ = follow(5 * np.arange(360), np.zeros((360, 2)), seed)
    assert np.linalg.norm(np.diff(found, axis=0), axis=1).sum() < 50


@pytest.mark.parametrize("extra", [0.35, 0.9, -0.3])
def test_ranges_that_all_read_long_or_short(extra):
    readings = ranges(0, 30)
    for reading in readings:
        reading.value += extra
    misses = [
        math.dist((e.x, e.y), circling(e.t - EPOCH))
        for e in smoothed(from_file(range_site(), readings))
    ]
    assert math.sqrt(np.mean(np.square(misses))) < 0.1
