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
    values = residuals[0]
    for j in range(count):
        matrix, offset = matrices[j * varies], offsets[min(j, len(offsets) - 1)]
        for i in range(rows):
            value = offset[i]
            for c in range(split):
                value += matrix[i, c] * points[j, c]
                slopes[i, c] += weights[j] * matrix[i, c]
            values[j, i] = value
            intercepts[i] += weights[j] * value
    for j in range(count):
        for i in range(rows):
            values[j, i] -= intercepts[i]
            for a in range(nonlinear):
                rises[i, a] += weights[j] * values[j, i] * normals[j, a]
    for j in range(count):
        for i in range(rows):
            for a in range(nonlinear):
                values[j, i] -= rises[i, a] * normals[j, a]
    if varies:
        _add_matrix_residuals(linear_given_nonlinear(gaussian, root), matrices, slopes, residuals)
    for s in range(len(residuals)):
        for j in range(count):
            scale = math.sqrt(weights[j])
            for i in range(rows):
                residuals[s, j, i] *= scale
                variances[i] += residuals[s, j, i] * residuals[s, j, i]
    for i in range(rows):
        complete_slope(root, rises[i], slopes[i])
        for c in range(size):
            intercepts[i] -= slopes[i, c] * gaussian[size, c]
    return Regression(root, slopes, intercepts, residuals, variances)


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
