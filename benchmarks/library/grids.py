"""Nonlinear models whose exact posterior a grid can give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dbs_core import CLGModel, Gaussian
from dbs_core._arrays import Floats

Function = Callable[[Floats, int], Floats]


class Exact(NamedTuple):
    """The moments of x_N, each (T, D_N), and the log likelihood."""

    filtered_means: Floats
    means: Floats
    variances: Floats
    log_likelihood: float


class GridCase(NamedTuple):
    """Independent copies of a scalar x_N, each with one measured value. No smoother is told so."""

    model: CLGModel
    prior: Gaussian
    grid: Floats

    def exact(self, measurements: Floats) -> Exact:
        *moments, log_likelihoods = zip(*map(self._one_copy, measurements.T), strict=True)
        return Exact(*map(np.column_stack, moments), sum(log_likelihoods))

    def _one_copy(self, values: Floats) -> Exact:
        """The forward-backward recursions, on the last copy's terms."""
        model, grid, spacing = self.model, self.grid, self.grid[1] - self.grid[0]
        points = grid[:, None].repeat(model.nonlinear_size, axis=1)

        def move(k: int) -> Floats:
            successors = model.transition_terms(points, k)[1][:, -1:]
            return spacing * _density(grid - successors, model.process_noise(k)[-1, -1])

        def likelihood(k: int) -> Floats:
            """Any x_L is white with unit variance."""
            matrices, offsets = model.measurement_terms(points, k)
            variances = (matrices[:, -1] ** 2).sum(axis=1) + model.measurement_noise(k)[-1, -1]
            seen = _density(values[k] - offsets[:, -1], variances)
            return np.ones(len(grid)) if np.isnan(values[k]) else seen

        predicted = spacing * _density(grid - self.prior.mean[-1], self.prior.covariance[-1, -1])
        filtered, log_likelihood = np.empty((len(values), len(grid))), 0.0
        for k in range(len(values)):
            joint = (filtered[k - 1] @ move(k - 1) if k else predicted) * likelihood(k)
            filtered[k], log_likelihood = joint / joint.sum(), log_likelihood + np.log(joint.sum())
        smoothed, future = filtered.copy(), np.ones(len(grid))
        for k in reversed(range(len(values) - 1)):
            future = move(k) @ (likelihood(k + 1) * future / future.max())
            smoothed[k] *= future / (filtered[k] @ future)
        means = smoothed @ grid
        return Exact(filtered @ grid, means, smoothed @ grid**2 - means**2, log_likelihood)


def _density(gap: Floats, variance: Floats | float) -> Floats:
    return np.exp(-0.5 * gap**2 / variance) / np.sqrt(2 * np.pi * variance)


def scalar_case(
    motion: Function,
    sight: Function,
    *,
    process: float,
    noise: float,
    start: float,
    reach: float = 9.0,
    copies: int = 1,
) -> GridCase:
    """x' = motion(x) + w and y = sight(x) + e, with these variances and a grid to ±`reach`."""
    model = CLGModel(
        linear_matrix=np.zeros((0, 0)),
        linear_offset=np.zeros(0),
        nonlinear_matrix=np.zeros((copies, 0)),
        nonlinear_offset=motion,
        measurement_matrix=np.zeros((copies, 0)),
        measurement_offset=sight,
        process_covariance=process * np.eye(copies),
        measurement_covariance=noise * np.eye(copies),
    )
    prior = Gaussian(np.zeros(copies), start * np.eye(copies))
    return GridCase(model, prior, np.linspace(-reach, reach, 601))


def kitagawa(copies: int) -> GridCase:
    """Kitagawa's (1987) model, whose measurement hides the sign of the state."""
    return scalar_case(
        lambda x, k: x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (k + 1)),
        lambda x, _: x**2 / 20,
        process=10.0,
        noise=1.0,
        start=5.0,
        reach=35.0,
        copies=copies,
    )


def volatility(persistence: float = 0.97, deviation: float = 0.178) -> GridCase:
    """Stochastic volatility: y = exp(x_N / 2) x_L, where x_L is white and x_N an AR(1)."""
    model = CLGModel(
        linear_matrix=0.0,
        linear_offset=0.0,
        nonlinear_matrix=0.0,
        nonlinear_offset=lambda x, _: persistence * x,
        measurement_matrix=lambda x, _: np.exp(x / 2)[:, :, None],
        measurement_offset=0.0,
        process_covariance=np.diag([1.0, deviation**2]),
        measurement_covariance=1e-6,
    )
    prior = Gaussian([0, 0], np.diag([1.0, deviation**2 / (1 - persistence**2)]))
    return GridCase(model, prior, np.linspace(-5, 5, 201))
