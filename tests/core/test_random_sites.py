"""Sites drawn at random, with the defaults: never much worse than the simplest method."""

import math

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

from dbs_core.settings import Settings
from dbs_core.tracking.interface import Status
from dbs_core.tracking.site import INDOORS, OUTDOORS, Sensor, Site
from dbs_core.tracking.trackers import site_trackers
from tests.support.tracks import Estimates, law, sensors

STEPS = 150


def spread(generator, low, high):
    return math.exp(generator.uniform(math.log(low), math.log(high)))


def wander(generator, times, speed, size):
    """A smooth path within `size` of the origin, with a pause in half of all cases."""
    turning = speed / size * generator.uniform(0.4, 1.2, (2, 2))
    start = generator.uniform(0.2, 0.6) * times[-1]
    ramp = max(speed / 2.0, times[1])
    still = np.clip(np.minimum(times - start, start + times[-1] / 4 - times) / ramp + 1, 0, 1)
    clock = np.cumsum(1 - still * generator.integers(2)) * times[1]
    waves = np.sin(clock[:, None, None] * turning + generator.uniform(0, math.tau, (2, 2)))
    return np.c_[size * waves.mean(axis=2), 0 * times]


def smoothed(site, indices, steps):
    tracker = site_trackers(site, Settings(), 0.1).create(0)
    for index, rows in zip(indices, steps, strict=True):
        tracker.step(int(index), np.ravel(rows).tolist())
    return Estimates(np.array(tracker.smooth(len(tracker))))


def judge(found, path, simple, allowance=0.0):
    """The error over that of the simple method, and the share that is confidently wrong."""
    error = math.sqrt(np.mean(np.sum((simple - path[:, :2]) ** 2, axis=1)))
    wrong = (found.status == Status.TRACKING) & (found.squared_deviations(path) > 54)
    return (found.rmse(path) - allowance) / error, wrong.mean()


def anchored(seed):
    generator = np.random.default_rng([seed, 1])
    kind = ("range", "tdoa", "bearing")[seed % 3]
    size, count = spread(generator, 8, 60), generator.integers(4, 9)
    angles = (np.arange(count) + generator.uniform(-0.3, 0.3, count)) * math.tau / count
    angles += generator.uniform(0, math.tau)
    radii = size * generator.uniform(0.8, 1.3, count)
    places = np.c_[radii * np.cos(angles), radii * np.sin(angles), generator.uniform(0, 3, count)]
    site = Site(sensors=sensors(kind, [tuple(place) for place in places]), motion=INDOORS)
    indices = np.arange(STEPS) * round(spread(generator, 1, 30))
    speed = min(spread(generator, 0.05, 8), size / 2)
    path = wander(generator, 0.1 * indices, speed, 0.6 * size)
    noise = site.sensors[0].noise * spread(generator, 0.1, 10)

    def expected(place):
        return np.array([law(sensor, [*place[:2], 0.0])[0] for sensor in site.sensors])

    def misses(place, values):
        gaps = expected(place) - values
        return np.angle(np.exp(1j * gaps)) if kind == "bearing" else gaps

    values = [expected(place) + generator.normal(0, noise, len(site.sensors)) for place in path]
    steps = [
        [[n, 0, math.nan, v, math.nan, math.nan] for n, v in enumerate(each)] for each in values
    ]
    # Least squares on each step alone, and started at the truth, which flatters it.
    simple = [
        least_squares(misses, p[:2], args=(v,), method="lm").x
        for p, v in zip(path, values, strict=True)
    ]
    return smoothed(site, indices, steps), path, np.array(simple)


def with_fixes(seed):
    generator = np.random.default_rng([seed, 2])
    indices = np.arange(STEPS) * round(spread(generator, 2, 3000))
    speed = spread(generator, 0.1, 250)
    size = max(speed * speed / spread(generator, 0.05, 3), speed * spread(generator, 5, 500))
    path = wander(generator, 0.1 * indices, speed, size)
    noise, kept = 3.0 * spread(generator, 0.1, 10), generator.choice([0.0, 0.7])
    shocks = generator.normal(0, noise * math.sqrt(1 - kept**2), (STEPS, 2))
    fixes = path[:, :2] + lfilter([1], [1, -kept], shocks, axis=0)
    stated = generator.choice([math.nan, noise * spread(generator, 0.5, 2)])
    site = Site(sensors=(Sensor.typical("gnss"),), motion=OUTDOORS)
    found = smoothed(site, indices, [[0, 0, stated, *fix, math.nan] for fix in fixes])
    # Sparse fixes that state nothing cannot show that they are better than the default's 3 m.
    unknowable = math.isnan(stated) and indices[1] > 150
    return found, path, fixes, 3.0 * math.sqrt(2) * unknowable


@pytest.mark.parametrize("seed", range(24))
def test_among_anchors(seed):
    ratio, wrong = judge(*anchored(seed))
    assert ratio < 1.1 and wrong <= 0.02


def test_with_fixes():
    """A slow tag among sparse or noisy fixes is now and then taken for one at rest."""
    ratios, wrong = zip(*(judge(*with_fixes(seed)) for seed in range(120)), strict=True)
    assert max(wrong) <= 0.02
    assert np.median(ratios) < 0.85
    assert np.mean(np.array(ratios) > 1.2) < 0.05
    assert max(ratios) < 4.0
