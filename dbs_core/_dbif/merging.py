"""Mixture reduction: all components start as one cluster, which is cut where that gains most.

A cut's gain is Runnalls' bound on the Kullback-Leibler cost of merging its two sides, taken along
one direction. Working from the top down costs n log n, where merging pairs would cost n squared.
"""

import math

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._dbif.kalman import RESOLUTION
from dbs_core._gaussian import mix, project
from dbs_core._jit import allocating_kernel, kernel
from dbs_core._linalg import cholesky, solve_lower, solve_upper
from dbs_core._views import view

_BINS = 12  # The places along a direction at which a cut is tried.


@allocating_kernel
def cluster(weights: Floats, gaussians: Floats, most: int, tolerance: float) -> tuple[Ints, int]:
    """Each component's cluster, and how many there are."""
    labels, beyond = np.zeros(len(weights), np.int64), np.zeros(len(weights), np.int64)
    gains, count = np.zeros(most), 1
    gains[0] = _best_cut(weights, gaussians, labels, 0, beyond)
    while count < most:
        best = 0
        for label in range(count):
            best = label if gains[label] > gains[best] else best
        if not gains[best] > tolerance:
            break
        for c in range(len(labels)):
            if labels[c] == best and beyond[c]:
                labels[c] = count
        gains[best] = _best_cut(weights, gaussians, labels, best, beyond)
        gains[count] = _best_cut(weights, gaussians, labels, count, beyond)
        count += 1
    return labels, count


@allocating_kernel
def _best_cut(weights: Floats, gaussians: Floats, labels: Ints, label: int, beyond: Ints) -> float:
    """Try each axis and one oblique direction. Marks the far side in `beyond`; gives the gain."""
    size, members, count = gaussians.shape[2], np.empty(len(labels), np.int64), 0
    whole, mass = np.zeros((size + 1, size)), 0.0
    for c in range(len(labels)):
        if labels[c] == label:
            members[count] = c
            count += 1
            mass += weights[c]
            mix(whole, gaussians[c], weights[c] / mass, size)
    if count < 2:
        return 0.0
    oblique, cross = _discriminant(weights, gaussians, members[:count], whole), np.empty(size)
    masses, means, variances = np.empty(count), np.empty(count), np.empty(count)
    best = 0.0
    for axis in range(size + 1):
        for m in range(count):
            gaussian, masses[m] = gaussians[members[m]], weights[members[m]]
            if axis < size:
                means[m], variances[m] = gaussian[size, axis], gaussian[axis, axis]
            else:
                means[m], variances[m] = project(gaussian, oblique, cross)
        gain, threshold = _cut_line(masses, means, variances)
        if gain > best:
            best = gain
            for m in range(count):
                beyond[members[m]] = means[m] >= threshold
    return best


@allocating_kernel
def _discriminant(weights: Floats, gaussians: Floats, members: Ints, whole: Floats) -> Floats:
    """Fisher's direction between the cluster and the member that stretches it most."""
    size, count = whole.shape[1], len(members)
    factor, gaps = np.zeros((size, size)), np.empty((size, count))
    for i in range(size):
        whole[i, i] += (RESOLUTION * whole[size, i]) ** 2
        for m in range(count):
            gaps[i, m] = gaussians[members[m], size, i] - whole[size, i]
    cholesky(whole, factor, size)
    solve_lower(factor, gaps, size, count)
    direction, most = np.zeros((size, 1)), 0.0
    for m in range(count):
        stretch = 0.0
        for i in range(size):
            stretch += weights[members[m]] * gaps[i, m] ** 2
        if stretch > most:
            most = stretch
            for i in range(size):
                direction[i, 0] = gaps[i, m]
    solve_upper(factor, direction, size, 1)
    return view(direction, 0, (size,))


@allocating_kernel
def _cut_line(masses: Floats, means: Floats, variances: Floats) -> tuple[float, float]:
    """The gain of the best cut through a scalar mixture, and where it lies."""
    low = high = means[0]
    for mean in means:
        low, high = min(low, mean), max(high, mean)
    width = (high - low) / _BINS
    if not width > RESOLUTION * abs(high):
        return 0.0, 0.0
    below, above = np.zeros((_BINS, 3)), np.zeros((_BINS, 3))  # Mass, first and second moment.
    for m in range(len(means)):
        place = (means[m] - low) / width
        moments = below[min(int(place), _BINS - 1)]
        moments[0] += masses[m]
        moments[1] += masses[m] * place
        moments[2] += masses[m] * (place * place + variances[m] / width**2)
    for power in range(3):
        for b in range(_BINS - 2, -1, -1):
            above[b, power] = above[b + 1, power] + below[b + 1, power]
        for b in range(1, _BINS):
            below[b, power] += below[b - 1, power]
    whole, best, threshold = _entropy(below[_BINS - 1]), 0.0, 0.0
    for b in range(_BINS - 1):
        if b == 0 or below[b, 0] > below[b - 1, 0]:
            gain = whole - _entropy(below[b]) - _entropy(above[b])
            if gain > best:
                best, threshold = gain, low + (b + 1) * width
    return best, threshold


@kernel
def _entropy(moments: Floats) -> float:
    """Mass times the log of the deviation."""
    mass, mean = moments[0], moments[1] / moments[0]
    return float(0.5 * mass * math.log(max(moments[2] / mass - mean * mean, RESOLUTION)))
