"""The compiled backward pass against the printed equations, written out with plain inverses."""

import numpy as np
import pytest
from numpy.linalg import inv
from scipy.special import softmax
from scipy.stats import multivariate_normal

from dbs_core import CLGModel, Gaussian
from dbs_core.models import simulate
from tests.support.paper import feed, open_window

L, N = slice(0, 2), slice(2, 4)


def bent_model():
    """Every term depends on x_N, and A_N is invertible, so each printed inverse exists."""

    def matrix(base):
        return lambda x, _: base + 0.2 * np.sin(x)[:, :, None] * np.cos(x)[:, None, :]

    model = CLGModel(
        linear_matrix=matrix(np.array([[0.7, 0.2], [-0.1, 0.6]])),
        linear_offset=lambda x, k: 0.4 * np.sin(x + k),
        nonlinear_matrix=matrix(0.8 * np.eye(2)),
        nonlinear_offset=lambda x, _: 0.6 * x + 0.2 * np.cos(x[:, ::-1]),
        measurement_matrix=matrix(np.array([[0.5, 0.0], [0.2, -0.4]])),
        measurement_offset=lambda x, _: x + 0.3 * np.tanh(x),
        process_covariance=np.diag([0.1, 0.2, 0.15, 0.1]),
        measurement_covariance=[[0.5, 0.1], [0.1, 0.4]],
    )
    return model, Gaussian(np.zeros(4), 0.5 * np.eye(4))


def plain(stack):
    return stack[:, 0, 0] if stack.shape[1] == 1 else stack[:, :, 0]


def pseudo_measurement(model, k, particles, weights, successor):
    matrices, offsets = model.transition_terms(particles, k)
    seen = matrices[:, N].mT @ inv(model.process_noise(k)[N, N])
    spreads = inv(seen @ matrices[:, N])
    implied = (spreads @ seen @ (successor - offsets[:, N])[:, :, None])[:, :, 0]
    states = np.hstack([implied, particles])
    covariance = np.cov(states.T, aweights=weights, bias=True)
    covariance[L, L] += np.tensordot(weights, spreads, 1)
    return weights @ states, covariance


def log_weight(model, step, particle, mean, covariance, successor, following):
    """Steps 4, 5 and 7 for one particle: by the future, and by the measurement."""
    (matrix,), (offset,) = model.transition_terms(particle[None], step.k)
    noise, moved = model.process_noise(step.k), matrix @ covariance @ matrix.T
    expected = matrix @ mean + offset
    motion = multivariate_normal.logpdf(successor, expected[N], (moved + noise)[N, N])
    values, vectors = np.linalg.eigh(following[1][L, L] - moved[L, L])
    gap = vectors * np.maximum(values, 0) @ vectors.T
    pseudo = multivariate_normal.logpdf(following[0][L], expected[L], gap + noise[L, L])
    (matrix,), (offset,) = model.measurement_terms(particle[None], step.k)
    spread = matrix @ covariance @ matrix.T + model.measurement_noise(step.k)
    return motion + pseudo, multivariate_normal.logpdf(step.values, matrix @ mean + offset, spread)


def backward_prediction(slope, drift, noise, following):
    precision, noise_precision = inv(following[1]), inv(noise)
    mixed = precision @ inv(noise_precision + precision)
    kept = np.eye(len(noise)) - mixed
    vector = kept @ precision @ following[0] - mixed @ noise_precision @ drift
    return slope.T @ kept @ precision @ slope, slope.T @ vector


def recursion(model, step, arrival, successor, following, *, iterations, reuse_weights):
    particles, centre = step.particles[:, 0].T, plain(step.gaussian.mean)
    covered = slice(0, len(centre))
    forward = inv(plain(step.gaussian.covariance))
    predicted = backward_prediction(*map(plain, arrival), following)
    measured = plain(step.measured.matrix)
    measured = measured, plain(step.measured.vector) + measured @ centre
    weights = softmax(step.log_weights)
    for iteration in range(iterations + 1):
        mean, covariance = pseudo_measurement(model, step.k, particles, weights, successor)
        if len(centre) == 2 and iteration < iterations:
            (slope,), (drift,) = model.transition_terms(mean[None, N], step.k)
            noise = model.process_noise(step.k)[L, L]
            predicted = backward_prediction(slope[L], drift[L], noise, following)
            (matrix,), (offset,) = model.measurement_terms(mean[None, N], step.k)
            seen = matrix.T @ inv(model.measurement_noise(step.k))
            measured = seen @ matrix, seen @ (step.values - offset)
        pseudo = inv(covariance[covered, covered])
        backward = predicted[0] + pseudo, predicted[1] + pseudo @ mean[covered]
        covariance = inv(forward + backward[0])
        linear = (covariance @ (forward @ centre + backward[1]))[L], covariance[L, L]
        if iteration < iterations:
            logs = np.array(
                [log_weight(model, step, x, *linear, successor, following) for x in particles]
            )
            weights = softmax(logs[:, 0] + (step.log_weights if reuse_weights else logs[:, 1]))
    covariance = inv(backward[0] + measured[0])
    return linear, weights @ particles, (covariance @ (backward[1] + measured[1]), covariance)


@pytest.mark.parametrize("method", ["sdbsa", "sddbsa"])
@pytest.mark.parametrize(("iterations", "reuse_weights"), [(1, True), (1, False), (3, False)])
def test_backward_pass_is_algorithm_1(method, iterations, reuse_weights):
    model, prior = bent_model()
    options = {"iterations": iterations, "reuse_weights": reuse_weights}
    window = open_window(model, prior, method=method, particles=40, **options)
    steps = []
    for k, values in enumerate(simulate(model, prior, 5).measurements):
        window.step(k, values)
        steps.append(window.newest)
    smoothed = window.smooth(5)

    successor = steps[-1].particles[:, 0] @ softmax(steps[-1].log_weights)
    following = tuple(map(plain, steps[-1].gaussian))
    for k in reversed(range(4)):
        linear, successor, following = recursion(
            model, steps[k], steps[k + 1].arrival, successor, following, **options
        )
        np.testing.assert_allclose(smoothed.means[k], [*linear[0], *successor], atol=3e-4)
        np.testing.assert_allclose(smoothed.covariances[k, L, L], linear[1], atol=3e-4)


@pytest.mark.parametrize("reuse_weights", [True, False])
def test_passes_that_run_side_by_side_do_not_mix(reuse_weights):
    model, prior = bent_model()
    measurements = simulate(model, prior, 5).measurements
    paths = []
    for count in (1, 7):
        window = open_window(
            model,
            prior,
            method="ddbsa",
            iterations=2,
            trajectories=count,
            reuse_weights=reuse_weights,
        )
        feed(window, measurements)
        paths.append(window.smooth(5).trajectories)
    np.testing.assert_array_equal(paths[0][0, :, N], paths[1][0, :, N])
    assert not np.array_equal(paths[1][0, :, N], paths[1][1, :, N])
