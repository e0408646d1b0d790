"""Each direction of the exchange, on each pass, against a grid.

Four particles are too few to pay for a split, so there the exchange alone makes the answer.
"""

import numpy as np
import pytest

from benchmarks.library.grids import GridCase, scalar_case, volatility
from benchmarks.library.speed import own_model
from benchmarks.speed.workload import rmse, workload
from dbs_core import CLGModel, FixedLagSmoother, Gaussian, smooth
from dbs_core.models import simulate
from tests.support.paper import rms

UNSPLIT = {"particles": 4}


def still(x, k):
    return x


def assert_first_step_is_exact(case, measurements, **options):
    measurements = np.array(measurements)[:, None]
    result, exact = smooth(*case[:2], measurements, **options), case.exact(measurements)
    mean, variance = result.smoothed_means[0, -1], result.smoothed_covariances[0, -1, -1]
    assert mean == pytest.approx(exact.means[0, 0], abs=0.15 * np.sqrt(exact.variances[0, 0]))
    assert variance == pytest.approx(exact.variances[0, 0], rel=0.15)


def test_forward_the_particles_tell_the_gaussian_filter_what_no_line_can():
    """The measurement is uncorrelated with x_N, whatever the point of linearisation."""
    case = volatility()
    measurements = simulate(*case[:2], 100, seed=1).measurements
    found = smooth(*case[:2], measurements, **UNSPLIT).filtered_means[:, 1:]
    exact = case.exact(measurements).filtered_means
    assert rms(found - exact) < 0.1 * rms(exact)


def test_forward_the_gaussian_filter_leads_the_particles_to_a_sharp_likelihood():
    case = scalar_case(still, lambda x, k: np.exp(x), process=1, noise=0.05**2, start=1, reach=2)
    assert_first_step_is_exact(case, [4.0], **UNSPLIT)
    assert FixedLagSmoother(*case[:2], lag=0, **UNSPLIT).step([4.0]).effective_share > 0.9


@pytest.mark.parametrize("particles", [0, 4])
def test_backward_a_later_reading_moves_the_linearisation_of_an_earlier_one(particles):
    """Over the prior, the best line through a square is flat."""
    case = scalar_case(
        still, lambda x, k: x if k else 5 * x**2, process=0.01, noise=0.1, start=2, reach=3
    )
    assert_first_step_is_exact(case, [11.0, 1.8], particles=particles)


def test_backward_the_particles_weigh_an_earlier_reading_again():
    """Only its spread says anything, and it says much more where the next reading points."""
    model = CLGModel(
        linear_matrix=0.0,
        linear_offset=0.0,
        nonlinear_matrix=0.0,
        nonlinear_offset=still,
        measurement_matrix=lambda x, k: (k == 0) * np.exp(x)[:, :, None],
        measurement_offset=lambda x, k: k * x / 4,
        process_covariance=np.diag([1.0, 0.01]),
        measurement_covariance=0.01,
    )
    case = GridCase(model, Gaussian([0, 0], np.eye(2)), np.linspace(-5, 5, 601))
    assert_first_step_is_exact(case, [1.0, 0.6], **UNSPLIT)


@pytest.mark.parametrize("particles", [0, 4])
def test_backward_the_motion_is_evaluated_again_where_hindsight_puts_the_state(particles):
    case = scalar_case(
        lambda x, k: x + np.sin(x) ** 3 / 2, still, process=0.005, noise=0.005, start=2, reach=4
    )
    assert_first_step_is_exact(case, [np.nan, 1.5], particles=particles)


def calls_on_each_pass(curvature, **options):
    """How often the measurement of step 0 is evaluated, forward and then backward."""
    calls = []

    def sight(x, k):
        calls.append(k)
        return x + curvature * x**2

    case = scalar_case(still, sight, process=0.1, noise=1.0, start=1.0)
    smoother = FixedLagSmoother(*case[:2], lag=5, **UNSPLIT, **options)
    calls.clear()
    smoother.step([0.3])
    smoother.step([0.2])
    forward = calls.count(0)
    smoother.flush()
    return forward, calls.count(0) - forward


def test_a_nearly_linear_step_evaluates_the_model_once_and_never_again():
    assert calls_on_each_pass(0.01) == (1, 0)
    assert calls_on_each_pass(0.0, iterations=3) == (1, 0)


@pytest.mark.parametrize("iterations", [1, 2, 5])
def test_iterations_counts_the_rounds_of_both_passes(iterations):
    assert calls_on_each_pass(0.15, iterations=iterations) == (1 + iterations, iterations)


def test_the_filter_owes_nothing_to_the_backward_passes():
    case = volatility()
    measurements = simulate(*case[:2], 15).measurements
    smoother = FixedLagSmoother(*case[:2], lag=3)
    found = [smoother.step(values).filtered.mean for values in measurements]
    np.testing.assert_array_equal(found, smooth(*case[:2], measurements).filtered_means)


def test_ranges_are_followed_from_a_cold_start():
    data = workload(400)
    assert rmse(own_model(data, 0.15)(), data) < 0.035
