"""The direction along which a term curves, found from the residuals of its regression."""

import math

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._dbif.regression import Regression
from dbs_core._jit import allocating_kernel, kernel
from dbs_core._linalg import add_product
from dbs_core._views import view

_POWER_ITERATIONS = 8
_SLICES = 8  # Of a direction, each 0.7 deviations wide.


@allocating_kernel
def split_direction(
    fit: Regression, normals: Floats, weights: Floats, precisions: Floats, axis: Floats
) -> Floats:
    """The unit z that best explains the worst row's residual. Adds its image, U' z, to `axis`.

    The candidates are the coordinates of x_N, and the direction in which the residual grows most.
    """
    (nonlinear, size), row = fit.root.shape, 0
    for i in range(len(precisions)):
        if precisions[i] * fit.variances[i] > precisions[row] * fit.variances[row]:
            row = i
    best = _steepest(fit.residuals, row, normals)
    most = _explained(fit.residuals, row, normals, weights, best)
    for coordinate in range(size - nonlinear, size if nonlinear > 1 else 0):
        direction = np.empty(nonlinear)
        for a in range(nonlinear):
            direction[a] = fit.root[a, coordinate]
        _to_unit_length(direction)
        explained = _explained(fit.residuals, row, normals, weights, direction)
        if explained > most:
            best, most = direction, explained
    for a in range(nonlinear):
        for c in range(size):
            axis[c] += best[a] * fit.root[a, c]
    return best


@allocating_kernel
def _steepest(residuals: Floats, row: int, normals: Floats) -> Floats:
    """The leading eigenvector of the particles' second moment, weighted by squared residuals."""
    count, nonlinear = normals.shape
    moment, direction, start = np.zeros((nonlinear, nonlinear)), np.zeros((1, nonlinear)), 0
    for s in range(len(residuals)):
        for j in range(count):
            for a in range(nonlinear):
                for b in range(nonlinear):
                    moment[a, b] += residuals[s, j, row] ** 2 * normals[j, a] * normals[j, b]
    for a in range(nonlinear):
        start = a if moment[a, a] > moment[start, start] else start
    direction[0, start] = 1.0
    for _ in range(_POWER_ITERATIONS if nonlinear > 1 else 0):
        image = np.zeros((1, nonlinear))
        add_product(1.0, direction, moment, image)
        _to_unit_length(image[0])
        direction = image
    return view(direction, 0, (nonlinear,))


@allocating_kernel
def _explained(
    residuals: Floats, row: int, normals: Floats, weights: Floats, direction: Floats
) -> float:
    """The variance of the residual's means over slices across a direction."""
    masses, sums = np.zeros(_SLICES), np.zeros((len(residuals), _SLICES))
    for j in range(len(weights)):
        along = 0.0
        for a in range(len(direction)):
            along += direction[a] * normals[j, a]
        place = min(max(int(_SLICES / 2 + along / 0.7), 0), _SLICES - 1)
        masses[place] += weights[j]
        for s in range(len(residuals)):
            sums[s, place] += math.sqrt(weights[j]) * residuals[s, j, row]
    explained = 0.0
    for s in range(len(residuals)):
        for place in range(_SLICES):
            explained += sums[s, place] ** 2 / masses[place] if masses[place] > 0.0 else 0.0
    return explained


@kernel
def _to_unit_length(vector: Floats) -> None:
    square = 0.0
    for entry in vector:
        square += entry * entry
    for a in range(len(vector) if square > 0.0 else 0):
        vector[a] /= math.sqrt(square)
