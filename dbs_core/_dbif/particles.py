"""Particles on x_N, drawn from each component. Each carries the mean of x_L given it."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._jit import allocating_kernel, kernel
from dbs_core._linalg import _NULL_PIVOT
from dbs_core._patterns import VARIANTS, patterns


class Pattern(NamedTuple):
    """Standard normal points whose weighted mean and covariance are exactly 0 and I."""

    normals: Floats  # (n, D_N)
    weights: Floats  # (n,)


@lru_cache(maxsize=16)
def pattern_sets(dimension: int, particles: int) -> list[list[Pattern]]:
    """For each size in rising order, its variants."""
    starts, _, normals, weights = patterns(dimension, particles)
    return [
        [Pattern(normals[v, :, a:b].T.copy(), weights[v, a:b].copy()) for v in range(VARIANTS)]
        for a, b in pairwise(starts)
    ]


class Draws:
    """The patterns of one step, in an order that depends on the seed and the step alone."""

    __slots__ = ("_sets", "_state")

    def __init__(self, sets: list[list[Pattern]], seed: int, k: int) -> None:
        self._sets, self._state = sets, seed + 0x9E3779B97F4A7C15 * k

    def pattern(self, most: int = 0) -> Pattern:
        """The largest set of at most `most` particles, or failing that the smallest."""
        variants = self._sets[0]
        if most:
            variants = next((s for s in self._sets[::-1] if len(s[0].weights) <= most), variants)
        self._state = (self._state * 6364136223846793005 + 1442695040888963407) % 2**64  # Knuth's.
        return variants[self._state * VARIANTS >> 64]


@allocating_kernel
def square_root(gaussian: Floats, nonlinear: int) -> Floats:
    """U, (D_N, D), such that x = mean + U' z + a part of x_L that is independent of x_N.

    Its last D_N columns are the upper Cholesky factor of x_N's covariance.
    """
    size = gaussian.shape[1]
    split, root = size - nonlinear, np.zeros((nonlinear, size))
    for a in range(nonlinear):
        pivot = split + a
        for c in range(size):
            root[a, c] = gaussian[pivot, c]
            for b in range(a):
                root[a, c] -= root[b, pivot] * root[b, c]
        null = root[a, pivot] <= _NULL_PIVOT * abs(gaussian[pivot, pivot])
        scale = 0.0 if null else 1.0 / math.sqrt(root[a, pivot])
        for c in range(size):
            root[a, c] *= 0.0 if split <= c < pivot else scale
    return root


@allocating_kernel
def linear_given_nonlinear(gaussian: Floats, root: Floats) -> Floats:
    """The Gaussian of x_L given x_N, about its mean."""
    split = root.shape[1] - len(root)
    linear = np.zeros((split + 1, split))
    for i in range(split):
        for c in range(split):
            linear[i, c] = gaussian[i, c]
            for a in range(len(root)):
                linear[i, c] -= root[a, i] * root[a, c]
    return linear


@kernel
def standardise(gaussian: Floats, root: Floats, point: Floats, normal: Floats) -> float:
    """Fill `normal` with the z that gives the x_N of `point`, and return its squared length."""
    split, square = root.shape[1] - len(root), 0.0
    for a in range(len(root)):
        gap = point[split + a] - gaussian[-1, split + a]
        for b in range(a):
            gap -= root[b, split + a] * normal[b]
        normal[a] = 0.0 if root[a, split + a] == 0.0 else gap / root[a, split + a]
        square += normal[a] * normal[a]
    return square


@kernel
def place(gaussian: Floats, root: Floats, normal: Floats, point: Floats) -> None:
    """point = mean + U' z."""
    for c in range(len(point)):
        point[c] = gaussian[-1, c]
    for a in range(len(root)):
        for c in range(len(point)):
            point[c] += normal[a] * root[a, c]


@allocating_kernel
def draw(gaussians: Floats, normals: Floats) -> Floats:
    """The particles of each component in turn, (K n, D)."""
    count, nonlinear = normals.shape
    points = np.empty((len(gaussians) * count, gaussians.shape[2]))
    for c in range(len(gaussians)):
        root = square_root(gaussians[c], nonlinear)
        for j in range(count):
            place(gaussians[c], root, normals[j], points[c * count + j])
    return points
