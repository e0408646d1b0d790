"""Linear models, and their exact posteriors from one dense joint Gaussian."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dbs_core import CLGModel, Gaussian
from dbs_core.models import simulate


class Exact(NamedTuple):
    filtered_means: np.ndarray
    filtered_covariances: np.ndarray
    smoothed_means: np.ndarray
    smoothed_covariances: np.ndarray
    joint_covariance: np.ndarray
    """Of the smoothed states laid end to end: (T D, T D)."""
    log_likelihood: float


@dataclass(frozen=True)
class LinearCase:
    model: CLGModel
    prior: Gaussian
    measurements: np.ndarray
    exact: Exact


def exact_posterior(model, prior, measurements):
    """The posterior of any model that is affine in its whole state, with no recursion."""
    steps, size = len(measurements), model.size
    mean, covariance = _joint_prior(model, prior, steps)
    slopes, offsets = zip(*(_affine(model.measurement, size, k) for k in range(steps)), strict=True)
    observation = block_diag(*slopes)
    noise = block_diag(*(model.measurement_noise(k) for k in range(steps)))
    residual = (measurements - np.array(offsets)).ravel() - observation @ mean

    def given_first(count):
        rows = np.flatnonzero(np.isfinite(residual[: count * model.measurement_size]))
        cross = covariance @ observation[rows].T
        gain = np.linalg.solve(observation[rows] @ cross + noise[np.ix_(rows, rows)], cross.T).T
        return (mean + gain @ residual[rows]).reshape(steps, size), covariance - gain @ cross.T

    def block(matrix, k):
        return matrix[k * size : (k + 1) * size, k * size : (k + 1) * size]

    posteriors = [given_first(k + 1) for k in range(steps)]
    smoothed_means, joint = posteriors[-1]
    seen = np.isfinite(residual)
    spread = (observation @ covariance @ observation.T + noise)[np.ix_(seen, seen)]
    square = residual[seen] @ np.linalg.solve(spread, residual[seen])
    return Exact(
        np.array([means[k] for k, (means, _) in enumerate(posteriors)]),
        np.array([block(matrix, k) for k, (_, matrix) in enumerate(posteriors)]),
        smoothed_means,
        np.array([block(joint, k) for k in range(steps)]),
        joint,
        -0.5 * (square + np.linalg.slogdet(2 * np.pi * spread)[1]),
    )


def _affine(function, size, k):
    values = function(np.vstack([np.zeros(size), np.eye(size)]), k)
    return (values[1:] - values[0]).T, values[0]


def _joint_prior(model, prior, steps):
    size = model.size
    means, responses = [prior.mean], [np.eye(size, steps * size)]
    for k in range(steps - 1):
        slope, offset = _affine(model.transition, size, k)
        means.append(slope @ means[-1] + offset)
        responses.append(slope @ responses[-1] + np.eye(size, steps * size, (k + 1) * size))
    sources = block_diag(prior.covariance, *(model.process_noise(k) for k in range(steps - 1)))
    response = np.vstack(responses)
    return np.concatenate(means), response @ sources @ response.T


def linear_model(
    transition, observation, process, noise, linear_size, *, varying=False, driven=True
):
    """x' = transition x + drive(k) + w and y = observation x + 0.3 + e, written as a CLG model.

    With `varying`, matrices are given as functions, and both they and the noises change with k.
    """
    split = linear_size

    def scale(k):
        return 1 + 0.3 * np.sin(1.7 * k) if varying else 1.0

    def matrix(values):
        if varying:
            return lambda x_n, k: np.tile(scale(k) * values[:, :split], (len(x_n), 1, 1))
        return values[:, :split]

    def offset(values, constant):
        return lambda x_n, k: x_n @ values[:, split:].T + constant(k)

    return CLGModel(
        linear_matrix=matrix(transition[:split]),
        linear_offset=offset(transition[:split], lambda k: driven * 0.2 * np.cos(k)),
        nonlinear_matrix=matrix(transition[split:]),
        nonlinear_offset=offset(transition[split:], lambda k: driven * 0.1 * np.sin(k)),
        measurement_matrix=matrix(observation),
        measurement_offset=offset(observation, lambda k: 0.3),
        process_covariance=(lambda k: scale(k + 1) * process) if varying else process,
        measurement_covariance=(lambda k: scale(k + 2) * noise) if varying else noise,
        nonlinear_size=len(transition) - split,
    )


# name: D_L, D_N, P, and the rank of a process noise that is correlated (None: it is diagonal)
_SHAPES = {
    "plain": (2, 2, 3, None),
    "more_linear": (3, 1, 2, None),
    "correlated": (2, 2, 3, 6),
    "singular": (2, 2, 3, 2),
    "missing": (2, 1, 3, 5),
    "varying": (2, 2, 2, 6),
    "no_linear": (0, 2, 2, 4),
}
CASES = tuple(_SHAPES)


def linear_case(name, steps=10, seed=0):
    """One of `CASES`. The name fixes the model; `seed` draws the measurements."""
    linear, nonlinear, measured, rank = _SHAPES[name]
    size = linear + nonlinear
    generator = np.random.default_rng(CASES.index(name))
    transition = 0.6 * np.eye(size) + 0.35 * generator.standard_normal((size, size))
    transition *= 0.9 / np.abs(np.linalg.eigvals(transition)).max()
    observation = generator.standard_normal((measured, size)) / np.sqrt(size)
    process = 0.2 * np.eye(size) if rank is None else 0.2 * _wishart(generator, size, rank)
    noise = 0.3 * np.eye(measured) + 0.3 * _wishart(generator, measured, 3)
    model = linear_model(transition, observation, process, noise, linear, varying=name == "varying")
    spread = 0.2 * np.eye(size) + 0.4 * _wishart(generator, size, size)
    prior = Gaussian(generator.standard_normal(size), spread)
    measurements = simulate(model, prior, steps, seed=seed).measurements
    if name == "missing":
        measurements[generator.random(measurements.shape) < 0.3] = np.nan
        measurements[[0, steps // 2, -1]] = np.nan
    return LinearCase(model, prior, measurements, exact_posterior(model, prior, measurements))


def _wishart(generator, size, rank):
    factor = generator.standard_normal((size, rank))
    return factor @ factor.T / rank
