"""The default exchange against answers that are known exactly."""

import numpy as np
import pytest

from benchmarks.library.grids import scalar_case
from dbs_core import CLGModel, Gaussian, smooth
from dbs_core.models import simulate
from tests.support.linear import CASES, exact_posterior, linear_case, linear_model
from tests.support.paper import METHODS, rms

MOMENTS = ("filtered_means", "filtered_covariances", "smoothed_means", "smoothed_covariances")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_a_linear_model_gives_the_dense_joint_gaussian(name, method):
    case = linear_case(name)
    result = smooth(case.model, case.prior, case.measurements, method=method)
    for moment in MOMENTS:
        np.testing.assert_allclose(getattr(result, moment), getattr(case.exact, moment), atol=1e-10)


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
def test_a_known_start_and_singular_noise_are_exact_in_any_unit(unit):
    kick = np.array([[1.0, 0.5]])
    process, noise = unit**2 * kick.T @ kick, unit**2 * np.eye(1)
    model = linear_model(np.array([[1.0, 0], [1, 1]]), np.array([[0.0, 1]]), process, noise, 1)
    prior = Gaussian(np.zeros(2), np.zeros((2, 2)))
    measurements = simulate(model, prior, 8).measurements
    result, exact = smooth(model, prior, measurements), exact_posterior(model, prior, measurements)
    np.testing.assert_allclose(result.smoothed_means, exact.smoothed_means, atol=1e-6 * unit)
    np.testing.assert_allclose(
        result.smoothed_covariances, exact.smoothed_covariances, atol=1e-6 * unit**2
    )


def test_measurements_that_the_model_cannot_explain_still_give_the_kalman_answer():
    case = linear_case("correlated")
    measurements = 300 * np.random.default_rng(0).standard_normal(case.measurements.shape)
    exact = exact_posterior(case.model, case.prior, measurements)
    result = smooth(case.model, case.prior, measurements)
    np.testing.assert_allclose(result.smoothed_means, exact.smoothed_means, atol=1e-7)


@pytest.mark.parametrize("method", ["dbsa", "ddbsa"])
@pytest.mark.parametrize("name", ["more_linear", "singular"])
def test_trajectories_have_the_joint_covariance_across_time(name, method):
    case, count = linear_case(name, steps=6), 20_000
    result = smooth(case.model, case.prior, case.measurements, method=method, trajectories=count)
    draws, exact = result.trajectories.reshape(count, -1), case.exact.joint_covariance
    variances = np.diag(exact)
    mean_gaps = draws.mean(axis=0) - case.exact.smoothed_means.ravel()
    assert np.abs(mean_gaps / np.sqrt(variances / count)).max() < 4.5
    standard_errors = np.sqrt((np.outer(variances, variances) + exact**2) / count)
    assert np.abs((np.cov(draws.T) - exact) / standard_errors).max() < 4.5


SCALAR_TERMS = {
    "curved": (lambda x, k: x + 0.5 * np.sin(x), lambda x, k: x + 0.1 * x**3, 0.5),
    "two modes": (lambda x, k: 0.9 * x + np.cos(k), lambda x, k: x**2 / 2, 0.3),
}


@pytest.mark.parametrize("method", ["sdbsa", "sddbsa"])
@pytest.mark.parametrize("name", SCALAR_TERMS)
def test_a_scalar_nonlinear_model_agrees_with_a_grid(name, method):
    motion, sight, noise = SCALAR_TERMS[name]
    case = scalar_case(motion, sight, process=0.3, noise=noise, start=2.0)
    gaps, ratios = [], []
    for seed in range(5):
        measurements = simulate(case.model, case.prior, 15, seed=seed).measurements
        exact = case.exact(measurements)
        result = smooth(case.model, case.prior, measurements, method=method)
        gaps.append((result.smoothed_means - exact.means) / np.sqrt(exact.variances))
        ratios.append(result.smoothed_covariances[:, 0] / exact.variances)
    assert rms(gaps) < 0.1
    assert rms(np.log(ratios)) < 0.15


def test_two_equal_modes_stay_until_a_later_reading_chooses():
    """The square hides the sign, which only the last step's own sensor reveals."""
    model, prior, _ = scalar_case(
        lambda x, k: x, lambda x, k: x if k == 19 else x**2, process=1e-3, noise=0.05, start=9.0
    )
    measurements = np.full(20, 9.0)
    measurements[-1] = -3.0
    result = smooth(model, prior, measurements, method="dbsa")
    assert np.abs(result.filtered_means[:-1]).max() < 0.5
    assert result.filtered_covariances[:-1].min() > 8
    np.testing.assert_allclose(result.smoothed_means, -3.0, atol=0.05)
    assert result.trajectories.max() < -2.7

    undecided = smooth(model, prior, measurements[:-1], method="dbsa")
    signs = np.sign(undecided.trajectories[:, :, 0])
    assert np.all(signs == signs[:, :1])
    assert abs(signs.mean()) < 0.4


def test_a_measurement_matrix_that_depends_on_x_n_is_integrated_out():
    """y = x_N x_L + e with x_L of zero mean: only the spread of y says how large x_N is."""
    model = CLGModel(
        linear_matrix=1.0,
        linear_offset=0.0,
        nonlinear_matrix=0.0,
        nonlinear_offset=lambda x, k: x,
        measurement_matrix=lambda x, k: x[:, :, None],
        measurement_offset=0.0,
        process_covariance=np.eye(2),
        measurement_covariance=0.1,
    )
    grid = np.linspace(-6, 8, 2001)
    spread = grid**2 + 0.1
    weights = np.exp(-0.5 * (grid - 1) ** 2 - 0.5 * 9 / spread) / np.sqrt(spread)
    expected = np.average([3 * grid / spread, grid], axis=1, weights=weights)
    result = smooth(model, Gaussian([0.0, 1.0], np.eye(2)), [3.0])
    np.testing.assert_allclose(result.filtered_means[0], expected, atol=0.1)


@pytest.mark.parametrize("split", [0, 1, 2])
def test_a_state_that_is_the_difference_of_two_equal_ones_is_no_sign_of_curvature(split):
    """Its variance is nothing but rounding error, and so is what a line leaves of it."""
    transition = np.array([[0.9, 0, 0], [0, 0.9, 0], [3, -1, 0]])
    together = np.outer([1, 3, 0], [1, 3, 0]) / 7
    model = linear_model(transition, np.eye(3)[:1], together, np.eye(1), split, driven=False)
    prior = Gaussian(np.zeros(3), together)
    measurements = simulate(model, prior, 12).measurements
    result, exact = smooth(model, prior, measurements), exact_posterior(model, prior, measurements)
    np.testing.assert_allclose(result.smoothed_means, exact.smoothed_means, atol=1e-7)
    np.testing.assert_allclose(result.smoothed_covariances, exact.smoothed_covariances, atol=1e-7)
