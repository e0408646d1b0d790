"""The default smoother against exact posteriors, as the particles grow."""

import numpy as np
import pytest

from benchmarks.library.__main__ import main, scores
from benchmarks.library.grids import kitagawa, scalar_case, volatility
from dbs_core import CLGModel, Gaussian, smooth
from dbs_core.models import growth_model, simulate
from tests.support.paper import variances


def test_stochastic_volatility_has_the_exact_error():
    (score,) = scores(volatility(), 150, 2, [256])
    assert score.worst_ratio < 1.02
    assert score.gap < 0.05
    assert score.nees == pytest.approx(score.exact_nees, rel=0.05)


@pytest.mark.slow
def test_more_particles_close_the_gap_on_four_kitagawa_states():
    """The model is chaotic: a change in the last digit can double one run's gap. So take eight."""
    few, default, many = scores(kitagawa(4), 20, 8, [16, 256, 4096])
    assert default.gap < 0.5 * few.gap
    assert many.gap < min(0.85 * default.gap, 0.18)
    assert many.error_ratio < 1.1
    assert many.nees == pytest.approx(many.exact_nees, rel=0.15)


def test_the_gap_keeps_closing_where_splits_follow_splits():
    case = scalar_case(
        lambda x, k: x + 0.3 * np.sin(2 * x),
        lambda x, k: x**3 / 3,
        process=0.02,
        noise=0.3,
        start=2,
    )
    default, many = scores(case, 10, 3, [256, 32768])
    assert many.gap < min(0.03, default.gap / 3)


@pytest.mark.parametrize("case", [volatility(), kitagawa(1)], ids=["volatility", "kitagawa"])
def test_the_log_likelihood_is_that_of_the_grid(case):
    measurements = simulate(*case[:2], 40, seed=2).measurements
    measurements[7] = np.nan
    found = smooth(*case[:2], measurements).log_likelihood
    assert found == pytest.approx(case.exact(measurements).log_likelihood, abs=0.5)


def lone_range(unit=1.0, origin=0.0):
    """One anchor leaves a thin ring until two more are heard. The process noise is singular."""
    anchors = unit * np.array([[0, 0], [20, 0], [0, 20.0]]) + origin
    model = CLGModel(
        linear_matrix=np.eye(2),
        linear_offset=0.0,
        nonlinear_matrix=np.eye(2),
        nonlinear_offset=lambda p, k: p,
        measurement_matrix=0.0,
        measurement_offset=lambda p, k: np.hypot(*(p - anchors[k % 3 * (k > 11)]).T)[:, None],
        process_covariance=unit**2 * 5e-4 * np.kron([[1, 0.5], [0.5, 0.25]], np.eye(2)),
        measurement_covariance=(0.1 * unit) ** 2,
    )
    mean = np.array([0, 0, 5 * unit + origin, 5 * unit + origin])
    return model, Gaussian(mean, unit**2 * np.diag([0.04, 0.04, 100, 100]))


@pytest.mark.parametrize(("unit", "origin"), [(1.0, 0.0), (1e-6, 0.0), (1e6, 0.0), (1.0, 6e6)])
def test_a_ring_is_held_until_later_readings_choose_a_point_on_it(unit, origin):
    model, prior = lone_range(unit, origin)
    squares = []
    for seed in range(8):
        states, measurements = simulate(model, prior, 24, seed=seed)
        result = smooth(model, prior, measurements)
        errors = result.smoothed_means - states
        assert np.abs(errors[:, 2:]).max() < 3 * unit
        squares.append(errors**2 / variances(result.smoothed_covariances))
    assert 0.6 < np.mean(squares) < 1.5


def test_trajectories_agree_with_the_marginals_of_a_model_with_several_modes():
    model, prior = growth_model()
    measurements = simulate(model, prior, 30, seed=1).measurements
    result = smooth(model, prior, measurements, method="dbsa", trajectories=2000)
    deviations = np.sqrt(variances(result.smoothed_covariances))
    assert (
        np.abs((result.trajectories.mean(axis=0) - result.smoothed_means) / deviations).max() < 0.3
    )
    assert np.median(result.trajectories.std(axis=0) / deviations) == pytest.approx(1, abs=0.05)


def test_the_benchmark_prints_a_row_for_each_model_and_count(capsys):
    main(["--runs", "1", "--particles", "8", "16"])
    rows = capsys.readouterr().out.splitlines()[2:]
    assert [row.split(" | ")[1] for row in rows] == ["8", "16"] * 2
    assert "nan" not in "".join(rows)


@pytest.mark.parametrize("split", [0, 2])
def test_states_that_repeat_or_cancel_others_change_nothing(split):
    """The state is [0, 3 x, x]. The zero is computed as a difference, from x_L or from x_N."""
    case = scalar_case(lambda x, k: 0.9 * x, lambda x, k: x**2 + x, process=0.3, noise=0.1, start=1)
    motion, together = (
        np.array([[0, 1, -3], [0, 0.9, 0], [0, 0, 0.9]]),
        np.outer([0, 3, 1], [0, 3, 1]),
    )
    model = CLGModel(
        linear_matrix=motion[:split, :split],
        linear_offset=lambda x, k: x @ motion[:split, split:].T,
        nonlinear_matrix=motion[split:, :split],
        nonlinear_offset=lambda x, k: x @ motion[split:, split:].T,
        measurement_matrix=0.0,
        measurement_offset=lambda x, k: x[:, -1:] ** 2 + x[:, -1:],
        process_covariance=0.3 * together,
        measurement_covariance=0.1,
    )
    measurements = simulate(*case[:2], 20).measurements
    result, exact = (
        smooth(model, Gaussian(np.zeros(3), together), measurements),
        case.exact(measurements),
    )
    gaps = (result.smoothed_means - exact.means * [0, 3, 1]) / np.sqrt(exact.variances)
    assert np.all(np.abs(gaps).max(axis=0) < [1e-6, 0.6, 0.2])
