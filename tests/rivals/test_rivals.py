import numpy as np
import pytest

from benchmarks.rivals import alg_f, alg_l, ekf_rts, mpf, rbss, sps
from dbs_core import Gaussian
from dbs_core.models import growth_model, simulate
from tests.support.linear import CASES, exact_posterior, linear_case, linear_model
from tests.support.paper import distance, rms, variances

PARTICLES = 2000
# Weights and resampling leave about a fifth of the particles effective.
STANDARD_ERROR = np.sqrt(5 / PARTICLES)


@pytest.fixture(params=CASES)
def case(request):
    return linear_case(request.param)


def run(rival, case, **options):
    return rival(case.model, case.prior, case.measurements, **options)


def test_ekf_with_rts_is_exact(case):
    for found, exact in zip(run(ekf_rts, case), case.exact, strict=False):
        np.testing.assert_allclose(found, exact, atol=1e-6)


def test_mpf_is_exact_but_for_sampling(case):
    result = run(mpf, case, particles=PARTICLES)
    assert distance(result.filtered_means, *case.exact[:2]) < 1.5 * STANDARD_ERROR
    deviations = np.sqrt(variances(case.exact.filtered_covariances))
    error = result.filtered_covariances - case.exact.filtered_covariances
    assert rms(error / deviations[:, None] / deviations[:, :, None]) < 2 * STANDARD_ERROR


# Alg-F draws x_L too, which adds the error of a mean of that many draws.
@pytest.mark.parametrize(("rival", "added"), [(alg_f, 400**-0.5), (alg_l, 0.0)])
def test_backward_simulation_is_exact_but_for_sampling(rival, added, case):
    result = run(rival, case, particles=PARTICLES, trajectories=400)
    assert distance(result.smoothed_means, *case.exact[2:4]) < 1.5 * np.hypot(STANDARD_ERROR, added)
    ratio = variances(result.smoothed_covariances) / variances(case.exact.smoothed_covariances)
    assert rms(ratio - 1) < 2.5 * STANDARD_ERROR


@pytest.mark.parametrize("rival", [rbss, sps])
def test_the_reconstructions_go_most_of_the_way_to_the_exact_answer(rival, case):
    """Their weights count the next particle twice, so they are not exact."""
    result = run(rival, case, particles=PARTICLES)
    filtered = distance(case.exact.filtered_means, *case.exact[2:4])
    assert distance(result.smoothed_means, *case.exact[2:4]) < 0.6 * filtered


@pytest.mark.parametrize("rival", [alg_f, alg_l])
def test_backward_simulation_takes_an_x_n_with_no_noise_of_its_own(rival):
    transition = np.array([[0.9, 0, 0], [0.3, 0.8, 0], [0, 1, 0.9]])
    model = linear_model(transition, np.eye(3)[2:], np.diag([0.1, 0.1, 0]), np.eye(1), 2)
    prior = Gaussian(np.zeros(3), np.eye(3))
    measurements = simulate(model, prior, 10).measurements
    exact = exact_posterior(model, prior, measurements)
    result = rival(model, prior, measurements, particles=PARTICLES, trajectories=400)
    assert distance(result.smoothed_means, *exact[2:4]) < 2 * STANDARD_ERROR


def test_on_the_growth_model_alg_l_beats_its_filter_which_beats_the_ekf():
    model, prior = growth_model()
    errors = []
    for seed in range(7):
        states, measurements = simulate(model, prior, 100, seed=seed)
        result = alg_l(model, prior, measurements, particles=300, trajectories=20)
        estimates = (*result[::2], ekf_rts(model, prior, measurements).smoothed_means)
        errors.append([rms((means - states)[:, 4]) for means in estimates])
    filtered, smoothed, kalman = np.median(errors, axis=0)
    assert 2 * smoothed < filtered < kalman / 3
