"""The fit's formulas, each against a plain one."""

import math

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from dbs_core.fitting import Truth, Walk, _errors, _maps, _paths
from dbs_core.fitting._validation import is_gain
from dbs_core.fitting.walks import Samples, cut, deal, shorten
from dbs_core.tracking import _errors as tracker_errors
from dbs_core.tracking._motion import motion_terms
from dbs_core.tracking._records import NONE, ROW, TUNING
from dbs_core.tracking._tables import tables
from dbs_core.tracking.site import Motion, Sensor, Site


def test_the_mixture_is_the_trackers():
    mixture = _errors.Mixture(np.append(0.0, np.log([0.7, 0.1, 0.2, 3.0])), -1.0)
    sensor = Sensor(kind="range", **{**mixture.fields(1.0), "noise": 0.7})
    row, error, densities = np.zeros(1, ROW)[0], np.zeros(1, tracker_errors.ERROR)[0], np.zeros(7)
    row["variance"], row["slot"], row["band"] = 0.49, NONE, NONE
    table = tables(Site(sensors=(sensor,)), 0.1)
    tracker_errors.describe(table.sensors[0], np.zeros(1, TUNING)[0], row, error)
    errors = np.array([-40.0, -3.0, 0.0, 0.5, 6.0])
    expected = []
    for value in errors:
        tracker_errors.likelihoods(error, np.array([value]), np.zeros(1), densities)
        expected.append(math.log(densities @ error["shares"]))
    assert mixture.log_density(errors) == pytest.approx(expected)


def test_the_likelihood_of_a_drift_is_the_dense_gaussians():
    rng = np.random.default_rng(0)
    times = [np.cumsum(rng.random(count)) for count in (7, 5)]
    intervals = np.concatenate([np.diff(t, prepend=-np.inf) for t in times])
    errors, sound = rng.normal(size=12), np.arange(12) != 3
    drifts = block_diag(*(4.0 * np.exp(-np.abs(t - t[:, None]) / 1.5) for t in times))
    covariance = (drifts + 0.25 * np.eye(12))[np.ix_(sound, sound)]
    cost, drift = _errors._Series(errors, intervals).solve(_errors.Drift(0.5, 2.0, 1.5), sound)
    density = multivariate_normal(cov=covariance).logpdf(errors[sound])
    assert cost == pytest.approx(-density - 5.5 * math.log(math.tau))
    assert drift == pytest.approx(drifts[:, sound] @ np.linalg.solve(covariance, errors[sound]))


def test_pooled_signals_give_the_dense_gaussians_posterior():
    """With readings at nine spots, pooling them in cells loses nothing."""
    rng, shape = np.random.default_rng(1), _maps.Shape(4.0, 3.0, 2.0, 1e-6, 1.5)
    places = np.pad(rng.uniform(1, 12, (9, 2)), ((0, 0), (0, 1))).repeat(3, axis=0)
    site = Site(sensors=(Sensor.typical("rssi"),))
    slopes, errors = -10 * np.log10(np.linalg.norm(places, axis=1)), rng.normal(0, 2, 27)
    readings = np.full((27, 6), np.nan)
    readings[:, 0], readings[:, 3] = 0, -59 + 2 * slopes + errors
    samples = Samples.of([Walk(np.arange(27.0), np.arange(27), readings)], site)
    found = _maps.Signals(site, samples, places, np.zeros(27, bool)).fit(shape)

    def shadows(these):
        scaled = math.sqrt(3) / 4.0 * np.linalg.norm(these[:, None] - places[:, :2], axis=2)
        return 9.0 * (1 + scaled) * np.exp(-scaled)

    centred, grid = slopes - slopes.mean(), found.maps[0]
    own = shadows(places[:, :2]) + 4.0 + 2.25 * np.eye(27)
    pull = np.linalg.solve(own + 400.0 + 0.25 * np.outer(centred, centred), errors)
    assert found.site.sensors[0].exponent == pytest.approx(2 + 0.25 * centred @ pull)
    nodes = grid.corner + grid.spacing * np.array([[8, 8], [9, 11], [5, 6]])
    assert grid.values[[8, 11, 6], [8, 9, 5]] == pytest.approx(shadows(nodes) @ pull, abs=0.051)
    shared = shadows(nodes) + 4.0
    left = 13.0 - np.sum(shared * np.linalg.solve(own, shared.T).T, axis=1)
    expected = np.maximum(1 - left / 9.0, 0)
    assert grid.known[[8, 11, 6], [8, 9, 5]] == pytest.approx(expected, abs=0.0051)
    assert expected.max() > 0.3


def test_a_gain_must_show_in_many_blocks_and_not_in_many_steps():
    before, blocks = np.ones(4000), np.arange(4000) // 500
    assert is_gain(before, 0.8 * before + 0.01 * (blocks % 2), blocks, 0.04, 0.99)
    assert not is_gain(before, np.where(blocks < 2, 0.2, 1.0), blocks, 0.04, 0.99)
    assert not is_gain(before, 0.99 * before, blocks, 0.04, 0.99)


def test_values_that_are_sent_again_count_once():
    def noise(copies):
        readings = np.full((400 * copies, 6), np.nan)
        readings[:, 0] = 0
        readings[:, 3] = np.random.default_rng(0).normal(0, 0.1, 400).repeat(copies)
        steps, site = np.arange(len(readings)), Site(sensors=(Sensor.typical("range"),))
        samples = Samples.of([Walk(steps / copies, steps, readings)], site)
        return _errors.fit_errors(site, samples, samples.value)[0]["noise"]

    assert noise(1) == pytest.approx(0.1, rel=0.15)
    assert noise(4) == pytest.approx(2 * noise(1), rel=0.01)


def test_the_precision_of_a_path_is_the_motion_models():
    states, intervals, expected = np.random.default_rng(2).normal(size=(3, 2)), [0.5, 2.0], 0.0
    for before, after, seconds in zip(states, states[1:], intervals, strict=False):
        carry, decay, pp, pv, vv = motion_terms(seconds, 0.7, 4.0)
        change = after - np.array([[1, carry], [0, decay]]) @ before
        expected += change @ np.linalg.solve([[pp, pv], [pv, vv]], change)
    precision = _paths._precision(Motion(noise=0.7, damping_time=4.0), np.array(intervals))
    assert states.ravel() @ precision @ states.ravel() == pytest.approx(expected)


def test_truth_is_not_guessed_across_a_dropout_unless_the_tag_stood_still():
    times = np.array([0, 0.1, 0.2, 0.3, 10, 10.1, 10.2, 20])
    truth = Truth(times, np.outer([0, 1, 2, 3, 9, 9, 9, 9], [1.0, 0, 0]))
    found = truth.at(np.array([-1, 0.15, 5, 15, 21]))[:, 0]
    assert found == pytest.approx([math.nan, 1.5, math.nan, 9, math.nan], nan_ok=True)


def test_folds_are_whole_walks_or_blocks_of_time():
    def walk(count):
        return Walk(np.arange(count, dtype=float), np.arange(count), np.zeros((count, 6)))

    pieces = cut([walk(3000), walk(900), walk(1100)], 5)
    assert [(len(p), p.times[0]) for p in pieces[:4]] == [
        (1000, 0),
        (1000, 1000),
        (1000, 2000),
        (900, 0),
    ]
    assert sorted(deal(pieces, 5)) == [0, 1, 2, 3, 4]
    assert sum(map(len, shorten(pieces, 4900).values())) == 4900
    assert sum(map(len, shorten(pieces, 10_000).values())) == 5000
