"""Statistical linear regression: the line that best fits a term over a component's particles."""

import math
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._dbif.particles import linear_given_nonlinear, square_root
from dbs_core._jit import allocating_kernel, kernel
from dbs_core._linalg import cholesky


class Regression(NamedTuple):
    """M(x_N) x_L + o(x_N) = slopes x + intercepts + a residual."""

    root: Floats  # (D_N, D), of the Gaussian that the particles came from
    slopes: Floats  # (R, D)
    intercepts: Floats  # (R,)
    residuals: Floats  # (S, n, R): the residual's covariance is the sum of their outer products
    variances: Floats  # (R,), of the residual


@allocating_kernel
def share_of(values: Floats, component: int, components: int) -> Floats:
    """A component's entries of a term: one for each particle, or one that all of them share."""
    each = len(values) // components
    return values[component * each : (component + 1) * each] if each else values


@allocating_kernel
def regress(
    gaussian: Floats,
    normals: Floats,
    weights: Floats,
    points: Floats,
    matrices: Floats,
    offsets: Floats,
) -> Regression:
    """The slopes on x_L are the mean of M. Those on x_N are fitted, so no Jacobian is needed."""
    (count, nonlinear), (_, rows, split) = normals.shape, matrices.shape
    varies, size = len(matrices) > 1, split + nonlinear
    root, slopes = square_root(gaussian, nonlinear), np.zeros((rows, size))
    intercepts, variances, rises = np.zeros(rows), np.zeros(rows), np.zeros((rows, nonlinear))
    residuals = np.zeros((1 + split * varies, count, rows))
    _evaluate(points, matrices, offsets, residuals[0])
    _fit_plane(normals, weights, residuals[0], intercepts, rises)
    for j in range(len(matrices)):
        for i in range(rows):
            for c in range(split):
                slopes[i, c] += (weights[j] if varies else 1.0) * matrices[j, i, c]
    if varies:
        _add_matrix_residuals(linear_given_nonlinear(gaussian, root), matrices, slopes, residuals)
    _weigh_residuals(weights, residuals, variances)
    for i in range(rows):
        complete_slope(root, rises[i], slopes[i])
        for c in range(size):
            intercepts[i] -= slopes[i, c] * gaussian[size, c]
    return Regression(root, slopes, intercepts, residuals, variances)


@kernel
def _evaluate(points: Floats, matrices: Floats, offsets: Floats, values: Floats) -> None:
    """M x_L + o at each particle."""
    for j in range(len(points)):
        matrix, offset = matrices[min(j, len(matrices) - 1)], offsets[min(j, len(offsets) - 1)]
        for i in range(len(offset)):
            value = offset[i]
            for c in range(matrix.shape[1]):
                value += matrix[i, c] * points[j, c]
            values[j, i] = value


@kernel
def _fit_plane(
    normals: Floats, weights: Floats, values: Floats, levels: Floats, rises: Floats
) -> None:
    """Each row's mean and its slope on z, which are taken out of `values`."""
    count, nonlinear = normals.shape
    for i in range(len(levels)):
        level = 0.0
        for j in range(count):
            level += weights[j] * values[j, i]
        for j in range(count):
            values[j, i] -= level
        levels[i] = level
        for a in range(nonlinear):
            rise = 0.0
            for j in range(count):
                rise += weights[j] * values[j, i] * normals[j, a]
            for j in range(count):
                values[j, i] -= rise * normals[j, a]
            rises[i, a] = rise


@kernel
def _weigh_residuals(weights: Floats, residuals: Floats, variances: Floats) -> None:
    """Scale each by the root of its particle's weight, and sum their squares."""
    for s in range(len(residuals)):
        for j in range(len(weights)):
            scale = math.sqrt(weights[j])
            for i in range(len(variances)):
                residuals[s, j, i] *= scale
                variances[i] += residuals[s, j, i] * residuals[s, j, i]


@allocating_kernel
def _add_matrix_residuals(
    linear: Floats, matrices: Floats, slopes: Floats, residuals: Floats
) -> None:
    """Each M less the mean one, acting on each independent direction of x_L given x_N."""
    count, rows, split = matrices.shape
    factor = np.zeros((split, split))
    cholesky(linear, factor, split)
    for j in range(count):
        for i in range(rows):
            for m in range(split):
                gap = matrices[j, i, m] - slopes[i, m]
                if abs(gap) > 1e-14 * abs(slopes[i, m]):  # Most entries are constant.
                    for c in range(m + 1):
                        residuals[1 + c, j, i] += gap * factor[m, c]


@kernel
def complete_slope(root: Floats, rises: Floats, slope: Floats) -> None:
    """Solve U slope = rises for the slope on x_N, given that on x_L."""
    nonlinear, size = root.shape
    for a in range(nonlinear - 1, -1, -1):
        pivot, rise = size - nonlinear + a, rises[a]
        slope[pivot] = 0.0
        for c in range(size):
            rise -= root[a, c] * slope[c]
        slope[pivot] = 0.0 if root[a, pivot] == 0.0 else rise / root[a, pivot]
