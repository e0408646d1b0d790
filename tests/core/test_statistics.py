"""Seeded Monte Carlo runs of the default smoother against its rivals and its own error bars."""

import numpy as np
import pytest

from benchmarks.rivals import alg_l, ekf_rts
from dbs_core import smooth
from dbs_core.models import first_model, growth_model, second_model, simulate
from tests.support.paper import rms

RUNS = 20


def errors(make, steps, estimators, runs=RUNS):
    """For each estimator and run: the RMSE of x_N, and the mean NEES for each dimension."""
    table = np.empty((len(estimators), runs, 2))
    for run in range(runs):
        model, prior = make(run)
        states, measurements = simulate(model, prior, steps, seed=run)
        for row, estimator in zip(table, estimators, strict=True):
            result = estimator(model, prior, measurements)
            gaps = result.smoothed_means - states
            whitened = np.linalg.solve(result.smoothed_covariances, gaps[:, :, None])[:, :, 0]
            row[run] = rms(gaps[:, model.linear_size :]), np.mean(gaps * whitened)
    return table


@pytest.mark.parametrize(
    ("make", "steps"),
    [(lambda run: first_model(), 200), (lambda run: second_model(layout=run), 60)],
)
def test_the_papers_models_match_a_kalman_smoother_with_honest_error_bars(make, steps):
    ours, kalman = errors(make, steps, [smooth, ekf_rts])
    assert np.median(ours[:, 0]) <= 1.03 * np.median(kalman[:, 0])
    nees = ours[:, 1]
    assert 0.7 < np.median(nees) < 1.4
    assert abs(nees.mean() - 1) < 4 * nees.std(ddof=1) / np.sqrt(RUNS)


@pytest.mark.slow
def test_the_growth_model_matches_backward_simulation_and_needs_the_particles():
    estimators = [
        lambda *problem: smooth(*problem, particles=300),
        lambda *problem: alg_l(*problem, particles=300, trajectories=20),
        lambda *problem: smooth(*problem, particles=0),
        ekf_rts,
    ]
    table = errors(lambda run: growth_model(), 100, estimators, runs=12)
    ours, simulator, alone, kalman = np.median(table[:, :, 0], axis=1)
    assert ours < 1.1 * simulator
    assert ours < alone / 2
    assert ours < kalman / 10
    assert 0.7 < np.median(table[0, :, 1]) < 1.4


def test_a_start_known_only_to_fifty_metres_is_found():
    (ours,) = errors(lambda run: second_model(layout=run, start_deviation=50), 6, [smooth], 40)
    assert np.sum(ours[:, 0] > 5) <= 1
