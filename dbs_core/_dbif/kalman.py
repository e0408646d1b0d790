"""The Gaussian filter: each component's time and measurement updates, along its regression."""

import math
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._dbif.curvature import split_direction
from dbs_core._dbif.particles import linear_given_nonlinear, square_root, standardise
from dbs_core._dbif.regression import Regression, complete_slope, regress, share_of
from dbs_core._gaussian import condition, predict, project, retrodict
from dbs_core._jit import allocating_kernel, kernel
from dbs_core._linalg import _NULL_PIVOT, add_transposed_product, copy, fill

RESOLUTION = 1e-12
"""A deviation below this share of a value is rounding error."""
_ROUNDING = 1e-14  # What a few operations leave of the values that they cancel.
_RAGGED = 1e3  # A line through rounding error explains less than this many times its residual.
_SHARPEST = 1e-3  # For a state with no noise: the share of its variance that hindsight may leave.


class Linearised(NamedTuple):
    """What an update made of each component, and how well a line served."""

    gaussians: Floats  # (K, D + 1, D)
    links: Floats  # (K, 2 D + 1, D), from a time update: the earlier state given the later
    log_evidence: Floats  # (K,)
    innovation: Floats  # (K,): normalised and squared, for each measured value
    nonlinearity: Floats  # (K,): the residual's variance over the noise's
    error: Floats  # (K,): the part of that which particles cannot mend, and splitting can
    split_axes: Floats  # (K, D): one deviation in the direction in which to split


@allocating_kernel
def time_update(
    priors: Floats,
    normals: Floats,
    weights: Floats,
    points: Floats,
    matrices: Floats,
    offsets: Floats,
    noise: Floats,
    tolerance: float,
) -> tuple[Floats, ...]:
    """The fields of `Linearised` for x' = M x_L + o + N(0, noise). The residual counts as noise."""
    count, size = len(priors), len(noise)
    predicted, links = np.empty((count, size + 1, size)), np.empty((count, 2 * size + 1, size))
    nonlinearity, error, nothing = np.zeros(count), np.zeros(count), np.zeros(count)
    axes = np.zeros((count, size))
    added, precisions, cross = np.empty((size + 1, size)), np.empty(size), np.empty(size)
    workspace = np.empty((2, size + 1, size))
    for c in range(count):
        terms = share_of(matrices, c, count), share_of(offsets, c, count)
        fit = regress(priors[c], normals, weights, share_of(points, c, count), terms[0], terms[1])
        for i in range(size):
            if noise[i, i] == 0.0:
                _drop_rounding(fit, i, priors[c], cross)
        copy(noise, added[:size])
        copy(fit.intercepts, added[size])
        for residuals in fit.residuals:
            add_transposed_product(1.0, residuals, residuals, added[:size])
        copy(priors[c], predicted[c])
        predict(predicted[c], fit.slopes, added, links[c], workspace)
        for i in range(size):
            variance, residual, precisions[i] = predicted[c, i, i], fit.variances[i], 0.0
            if not residual <= (RESOLUTION * predicted[c, size, i]) ** 2:
                precisions[i] = 1.0 / variance
                nonlinearity[c] += residual / (noise[i, i] + _SHARPEST * variance)
                error[c] += residual / variance
        if error[c] > tolerance:
            split_direction(fit, normals, weights, precisions, axes[c])
    return predicted, links, nothing, nothing, nonlinearity, error, axes


@kernel
def _drop_rounding(fit: Regression, row: int, prior: Floats, cross: Floats) -> None:
    """Make a row a constant if its terms cancel, so that rounding error is not taken for a state.

    They cancel either along the line, or inside the model, which leaves a ragged, tiny residual.
    """
    slope, residual, size = fit.slopes[row], fit.variances[row], len(cross)
    mean, variance = project(prior, slope, cross)
    spread = magnitude = largest = 0.0
    for c in range(size):
        spread += slope[c] ** 2 * prior[c, c]
        magnitude += (slope[c] * prior[size, c]) ** 2
        largest = max(largest, prior[c, c] + prior[size, c] ** 2)
    cancels = variance < _NULL_PIVOT * spread or variance < _RAGGED * residual
    if cancels and residual <= _ROUNDING**2 * largest:
        level = mean + fit.intercepts[row]
        real = level * level > _RAGGED * residual + _ROUNDING**2 * magnitude
        fit.intercepts[row], fit.variances[row] = level if real else 0.0, 0.0
        fill(slope, 0.0)
        for s in range(len(fit.residuals)):
            for j in range(fit.residuals.shape[1]):
                fit.residuals[s, j, row] = 0.0


@allocating_kernel
def measurement_update(
    priors: Floats,
    sources: Floats,
    normals: Floats,
    weights: Floats,
    points: Floats,
    matrices: Floats,
    offsets: Floats,
    tolerance: float,
) -> tuple[Floats, ...]:
    """The fields of `Linearised` for 0 = M x_L + o + N(0, I), with `points` from `sources`."""
    count, rows, size = len(priors), offsets.shape[1], priors.shape[2]
    posteriors, links = np.empty((count, size + 1, size)), np.empty((count, 0, size))
    log_evidence, innovation, nonlinearity = np.zeros(count), np.zeros(count), np.zeros(count)
    error, axes, cross = np.zeros(count), np.zeros((count, size)), np.empty(size)
    for c in range(count):
        terms = share_of(matrices, c, count), share_of(offsets, c, count)
        fit = regress(sources[c], normals, weights, share_of(points, c, count), terms[0], terms[1])
        copy(priors[c], posteriors[c])
        for i in range(rows):
            noise = 1.0 + fit.variances[i]
            square, variance = observe(
                posteriors[c], fit.slopes[i], fit.intercepts[i], noise, cross
            )
            log_evidence[c] += log_normal(square, variance)
            innovation[c] += square / rows
            nonlinearity[c] += fit.variances[i]
        if nonlinearity[c] > tolerance:
            error[c] = _lasting_error(fit, normals, weights, sources[c], posteriors[c], axes[c])
    return posteriors, links, log_evidence, innovation, nonlinearity, error, axes


@kernel
def observe(
    gaussian: Floats, slope: Floats, offset: float, noise: float, cross: Floats
) -> tuple[float, float]:
    """Condition on 0 = slope . x + offset + N(0, noise).

    Returns the innovation's normalised square and its variance.
    """
    mean, variance = project(gaussian, slope, cross)
    innovation, variance = -(mean + offset), variance + noise
    condition(gaussian, cross, innovation / variance, 1.0 / variance)
    return innovation * innovation / variance, variance


@kernel
def log_normal(square: float, variance: float) -> float:
    """The log density of an innovation, from its normalised square and its variance."""
    return -0.5 * (square + math.log(2.0 * math.pi * variance))


@allocating_kernel
def _lasting_error(
    fit: Regression,
    normals: Floats,
    weights: Floats,
    source: Floats,
    posterior: Floats,
    axis: Floats,
) -> float:
    """The residual that a regression over the posterior would leave, over the noise given x_N.

    A quadratic residual's variance falls with the square of the variance along its direction.
    """
    rows, size = fit.slopes.shape
    linear = linear_given_nonlinear(source, fit.root)
    split = linear.shape[1]
    precisions, slope, cross, error = np.empty(rows), np.zeros(size), np.empty(size), 0.0
    for i in range(rows):
        precisions[i] = 1.0 / (1.0 + project(linear, fit.slopes[i, :split], cross)[1])
        error += precisions[i] * fit.variances[i]
    complete_slope(fit.root, split_direction(fit, normals, weights, precisions, axis), slope)
    return math.log1p(error * project(posterior, slope, cross)[1] ** 2)


@allocating_kernel
def through_links(later: Floats, links: Floats) -> Floats:
    """The Rauch-Tung-Striebel step: each component's earlier state, from its later one."""
    earlier, workspace = np.empty(later.shape), np.empty(later.shape[1:])
    for c in range(len(later)):
        retrodict(later[c], links[c], earlier[c], workspace)
    return earlier


@allocating_kernel
def displacement(sources: Floats, targets: Floats, nonlinear: int) -> Floats:
    """The squared Mahalanobis distance of each target's x_N from its source, for each dimension."""
    squares, normal = np.empty(len(sources)), np.empty(nonlinear)
    for c in range(len(sources)):
        root = square_root(sources[c], nonlinear)
        squares[c] = standardise(sources[c], root, targets[c, -1], normal) / nonlinear
    return squares


@allocating_kernel
def extrapolated(nonlinearity: Floats, sources: Floats, targets: Floats, nonlinear: int) -> Floats:
    """What the nonlinearity of a line fitted over each source comes to where its target lies."""
    result = displacement(sources, targets, nonlinear)
    for c in range(len(result)):
        result[c] = nonlinearity[c] * (1.0 + result[c] ** 2)
    return result
