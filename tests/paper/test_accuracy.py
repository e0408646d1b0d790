import numpy as np
import pytest
from scipy.stats import norm

from dbs_core import CLGModel, Gaussian
from dbs_core.models import first_model, growth_model, second_model, simulate
from tests.support.linear import CASES, exact_posterior, linear_case, linear_model
from tests.support.paper import METHODS, distance, feed, open_window, rms, run_paper, variances


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_smoothing_gains_what_the_paper_reports_on_its_first_model(method):
    model, prior = first_model()
    errors = []
    for seed in range(20):
        states, measurements = simulate(model, prior, 200, seed=seed)
        result = run_paper(
            model, prior, measurements, seed=seed, method=method, particles=100, trajectories=20
        )
        errors.append([result.filtered_means - states, result.smoothed_means - states])
    errors = np.array(errors)
    for part in (slice(0, 2), slice(2, 4)):
        assert 0.19 < 1 - rms(errors[:, 1, :, part]) / rms(errors[:, 0, :, part]) < 0.30


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_linear_models_are_followed_closely(name, method):
    """Not exactly, because evidence counts twice; a disjoint filter also loses correlations."""
    case = linear_case(name)
    result = run_paper(case.model, case.prior, case.measurements, method=method, particles=1000)
    bound = 0.35 if method in ("dbsa", "sdbsa") else 0.7
    assert distance(result.filtered_means, *case.exact[:2]) < bound
    assert distance(result.smoothed_means, *case.exact[2:4]) < bound
    ratio = variances(result.smoothed_covariances) / variances(case.exact.smoothed_covariances)
    assert 0.4 < ratio.mean() < 1.2


def test_a_scalar_model_matches_a_grid():
    """With no x_L nothing counts twice, and DBSA is an exact backward simulator."""
    model = CLGModel(
        linear_matrix=0.0,
        linear_offset=0.0,
        nonlinear_matrix=0.0,
        nonlinear_offset=lambda x, _: 0.8 * x + np.sin(x) + 0.3,
        measurement_matrix=0.0,
        measurement_offset=lambda x, _: x**2 / 2,
        process_covariance=0.3,
        measurement_covariance=0.5,
    )
    prior = Gaussian(0.0, 2.0)
    measurements = simulate(model, prior, 6, seed=3).measurements
    grid = np.linspace(-9, 9, 901)
    moves = norm.pdf(grid[:, None], model.transition(grid[:, None], 0).T, np.sqrt(0.3))
    likelihoods = norm.pdf(measurements, grid**2 / 2, np.sqrt(0.5))
    forward, backward = [norm.pdf(grid, 0, np.sqrt(2)) * likelihoods[0]], [np.ones_like(grid)]
    for k in range(1, 6):
        forward.append(moves @ forward[-1] * likelihoods[k])
        backward.insert(0, moves.T @ (backward[0] * likelihoods[-k]))
    posterior = np.multiply(forward, backward)
    posterior /= posterior.sum(axis=1, keepdims=True)
    means = posterior @ grid
    deviations = np.sqrt(posterior @ grid**2 - means**2)

    window = open_window(model, prior, method="dbsa", particles=4000, trajectories=1000)
    feed(window, measurements)
    smoothed = window.smooth(6)
    for estimate in (smoothed.means[:, 0], smoothed.trajectories.mean(axis=0)[:, 0]):
        assert np.abs((estimate - means) / deviations).max() < 4 * np.sqrt(1 / 1000 + 1 / 1000)
    np.testing.assert_allclose(np.sqrt(smoothed.covariances[:, 0, 0]), deviations, rtol=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_a_known_start_and_a_state_with_no_noise_of_its_own(method):
    transition = np.array([[1.0, 0, 0], [0, 0.9, 0], [0.2, 1, 1]])
    model = linear_model(transition, np.eye(3)[1:], np.diag([0, 0.1, 0]), 0.3 * np.eye(2), 2)
    prior = Gaussian([2.0, 0.0, 1e6], np.diag([0.0, 0.2, 0.0]))
    measurements = simulate(model, prior, 10).measurements
    exact = exact_posterior(model, prior, measurements)
    result = run_paper(model, prior, measurements, method=method, particles=1000)
    np.testing.assert_allclose(result.smoothed_means[:, 0], exact.smoothed_means[:, 0], atol=1e-9)
    assert rms(result.smoothed_means - exact.smoothed_means) < 0.3


@pytest.mark.parametrize("method", METHODS)
def test_results_do_not_depend_on_units(method):
    def run(unit):
        process = unit**2 * np.diag([0.1, 0.1, 0.2])
        model = CLGModel(
            linear_matrix=[[0.9, 0.1], [0, 0.8]],
            linear_offset=lambda x, _: 0.1 * x[:, [0, 0]],
            nonlinear_matrix=[[1.0, 0.5]],
            nonlinear_offset=lambda x, _: 0.5 * x,
            measurement_matrix=[[0.2, 0.0]],
            measurement_offset=lambda x, _: x,
            process_covariance=process,
            measurement_covariance=unit**2,
        )
        measurements = unit * np.sin(np.arange(8.0))[:, None]
        prior = Gaussian(np.zeros(3), 5 * process)
        return run_paper(model, prior, measurements, method=method).smoothed_means / unit

    np.testing.assert_allclose(run(2.0**-40), run(2.0**40), atol=1e-5)


def test_the_redundant_filter_holds_the_second_model_where_the_disjoint_one_is_lost():
    errors = {"sdbsa": [], "sddbsa": []}
    for seed in range(5):
        model, prior = second_model(layout=seed)
        states, measurements = simulate(model, prior, 60, seed=seed)
        for method, found in errors.items():
            result = run_paper(model, prior, measurements, method=method, particles=500)
            found.append(rms((result.smoothed_means - states)[:, 6:]))
    assert np.median(errors["sdbsa"]) < 1 < 10 < np.median(errors["sddbsa"])


def test_the_backward_pass_chooses_among_the_modes_of_the_growth_model():
    model, prior = growth_model()
    errors = []
    for seed in range(7):
        states, measurements = simulate(model, prior, 100, seed=seed)
        result = run_paper(model, prior, measurements, particles=300)
        errors.append([rms((means - states)[:, 4]) for means in result[::2]])
    filtered, smoothed = np.median(errors, axis=0)
    assert smoothed < 0.7 * filtered < 0.7
