import numpy as np
import pytest

from dbs_core import Gaussian, ModelError
from dbs_core.models import SENSOR_GRID, first_model, growth_model, second_model, simulate

MODELS = [first_model, second_model, growth_model]


def central_differences(function, state, k, step):
    shifts = step * np.eye(len(state))
    return (function(state + shifts, k) - function(state - shifts, k)).T / (2 * step)


def assert_jacobians_match(model, state, k, step):
    for jacobian, function in (
        (model.transition_jacobian, model.transition),
        (model.measurement_jacobian, model.measurement),
    ):
        expected = central_differences(function, state, k, step)
        np.testing.assert_allclose(jacobian(state, k), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "step"), [(first_model, 1e-8), (second_model, 1e-4), (growth_model, 1e-6)]
)
def test_jacobians_match_finite_differences(make, step):
    model, prior = make()
    for k, state in enumerate(simulate(model, prior, 40, seed=1).states):
        assert_jacobians_match(model, state, k, step)


def test_first_model_is_finite_at_the_origin():
    model, _ = first_model()
    np.testing.assert_array_equal(model.transition(np.zeros((1, 4)), 0), 0)
    assert_jacobians_match(model, np.zeros(4), 0, 1e-8)


def test_first_model_pulls_with_half_its_strength_at_the_reference_distance():
    model, _ = first_model()
    moved = model.transition(np.array([[1.0, 0.0, 0.0, 5e-3]]), 0)[0]
    np.testing.assert_allclose(moved, [0.995, -0.25e-2, 0.01, 5e-3 - 0.125e-4])


def test_second_model_is_finite_on_a_sensor():
    model, prior = second_model()
    state = prior.mean.copy()
    state[6:8] = SENSOR_GRID[7]
    assert model.measurement(state[None], 0)[0, 7] == pytest.approx(0, abs=0.05)
    assert_jacobians_match(model, state, 0, 1e-4)


def test_second_model_sums_the_powers():
    model, _ = second_model()
    state = np.array([[0, 0, 0, 0, 0, 0, 10, 0, 0, 10, -6, -8.0]])
    assert model.measurement(state, 0)[0, 0] == pytest.approx(10 * np.log10(0.03))


def test_second_model_starts_each_target_in_its_own_square():
    for layout in range(30):
        model, prior = second_model(start_deviation=50, noise_variance=2, layout=layout)
        assert len({tuple(square) for square in prior.mean[6:].reshape(3, 2) // 250}) == 3
    assert prior.covariance[-1, -1] == 2500
    assert model.measurement_noise(0)[0, 0] == 2


@pytest.mark.parametrize("make", MODELS)
def test_simulation_has_the_noise_of_the_model(make):
    model, prior = make()
    states, measurements = simulate(model, prior, 1000, seed=2)
    moved = [model.transition(state[None], k)[0] for k, state in enumerate(states[:-1])]
    for noise, covariance in (
        (states[1:] - moved, model.process_noise(0)),
        (measurements - model.measurement(states, 0), model.measurement_noise(0)),
    ):
        scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
        error = (noise.T @ noise / len(noise) - covariance) / scale
        assert np.abs(error).max() < 4.5 * np.sqrt(2 / len(noise))


def test_simulation_depends_on_its_seed_alone():
    first, again, other = (simulate(*growth_model(), 5, seed=seed) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.measurements, again.measurements)
    assert not np.allclose(first.measurements, other.measurements)


def test_mistakes_are_named():
    with pytest.raises(ModelError, match="noise_variance"):
        second_model(noise_variance=0)
    with pytest.raises(ModelError, match="prior has 1 states"):
        simulate(first_model()[0], Gaussian(0, 1), 3)
