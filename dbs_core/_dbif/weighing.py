"""The particle filter: exact importance weights, with x_L integrated out for each particle."""

import math

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._dbif.kalman import log_normal, observe
from dbs_core._dbif.particles import linear_given_nonlinear, place, square_root, standardise
from dbs_core._dbif.regression import share_of
from dbs_core._gaussian import mix
from dbs_core._jit import allocating_kernel, kernel
from dbs_core._linalg import copy


@allocating_kernel
def weigh(
    priors: Floats,
    proposals: Floats,
    normals: Floats,
    weights: Floats,
    points: Floats,
    matrices: Floats,
    offsets: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Weigh the particles of each proposal by prior(x_N) p(0 = M x_L + o + e | x_N) / proposal.

    Returns the weighted moments of the whole state, the log evidence, and the effective sample
    size as a share of the particles.
    """
    count = len(priors)
    posteriors = np.zeros(priors.shape)
    log_evidence, effective = np.empty(count), np.empty(count)
    for c in range(count):
        log_evidence[c], effective[c] = _weigh_one(
            priors[c],
            proposals[c],
            normals,
            weights,
            share_of(points, c, count),
            share_of(matrices, c, count),
            share_of(offsets, c, count),
            posteriors[c],
        )
    return posteriors, log_evidence, effective


@allocating_kernel
def _weigh_one(
    prior: Floats,
    proposal: Floats,
    normals: Floats,
    weights: Floats,
    points: Floats,
    matrices: Floats,
    offsets: Floats,
    posterior: Floats,
) -> tuple[float, float]:
    (count, nonlinear), (_, rows, split) = normals.shape, matrices.shape
    size = split + nonlinear
    root, proposal_root = square_root(prior, nonlinear), square_root(proposal, nonlinear)
    linear = linear_given_nonlinear(prior, root)
    particle, normal = np.zeros((size + 1, size)), np.empty(nonlinear)
    crosses, variances = np.empty((rows, split)), np.empty(rows)
    log_volume = log_peak = 0.0
    for a in range(nonlinear):
        if proposal_root[a, split + a] != 0.0 and root[a, split + a] != 0.0:
            log_volume += math.log(proposal_root[a, split + a] / root[a, split + a])
    highest, total, squares = -math.inf, 0.0, 0.0
    for j in range(count):
        matrix, offset = matrices[min(j, len(matrices) - 1)], offsets[min(j, len(offsets) - 1)]
        if j < len(matrices):  # Particles that share their matrix share their Kalman gains.
            log_peak = _kalman_gains(linear, matrix, crosses, variances, particle)
        square = standardise(prior, root, points[j], normal)
        for a in range(nonlinear):
            square -= normals[j, a] ** 2 if root[a, split + a] != 0.0 else 0.0
        place(prior, root, normal, particle[size])
        square += _update_mean(matrix, offset, crosses, variances, particle[size])
        log_ratio = log_peak - 0.5 * square
        if log_ratio > highest:
            fade = math.exp(highest - log_ratio)
            highest, total, squares = log_ratio, total * fade, squares * fade * fade
        ratio = math.exp(log_ratio - highest)
        total += weights[j] * ratio
        squares += weights[j] * ratio * ratio
        mix(posterior, particle, weights[j] * ratio / total, size)
    return log_volume + highest + math.log(total), total * total / squares


@allocating_kernel
def _kalman_gains(
    linear: Floats, matrix: Floats, crosses: Floats, variances: Floats, particle: Floats
) -> float:
    """Each row's innovation variance and covariance with x_L, which no measured value affects.

    Leaves the updated covariance in `particle`, and returns the log density at zero innovation.
    """
    updated, log_peak = np.empty(linear.shape), 0.0
    copy(linear, updated)
    for i in range(len(matrix)):
        _, variances[i] = observe(updated, matrix[i], 0.0, 1.0, crosses[i])
        log_peak += log_normal(0.0, variances[i])
    for i in range(matrix.shape[1]):
        for c in range(matrix.shape[1]):
            particle[i, c] = updated[i, c]
    return log_peak


@kernel
def _update_mean(
    matrix: Floats, offset: Floats, crosses: Floats, variances: Floats, mean: Floats
) -> float:
    """Update the mean of x_L a row at a time, and return the sum of the normalised squares."""
    square = 0.0
    for i in range(len(matrix)):
        innovation = -offset[i]
        for c in range(matrix.shape[1]):
            innovation -= matrix[i, c] * mean[c]
        pull = innovation / variances[i]
        square += pull * innovation
        for c in range(matrix.shape[1]):
            mean[c] += pull * crosses[i, c]
    return square
