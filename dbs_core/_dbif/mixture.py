"""Gaussian mixtures, and the batches of arrays that describe their components."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._gaussian import mix
from dbs_core._jit import allocating_kernel

Batch = TypeVar("Batch", bound=tuple[Any, ...])


class Mixture(NamedTuple):
    """Weights that sum to one, and their Gaussians."""

    weights: Floats  # (K,)
    gaussians: Floats  # (K, D + 1, D)

    def moments(self) -> Floats:
        """The one Gaussian with the mixture's mean and covariance."""
        gaussians = self.gaussians
        if len(gaussians) > 1:
            gaussians = self.collapsed(np.zeros(len(gaussians), np.int64), 1).gaussians
        gaussian: Floats = gaussians[0]
        return gaussian

    def collapsed(self, labels: Ints, count: int) -> "Mixture":
        """A Gaussian for each of `count` labels, with the moments of its components."""
        return Mixture(*_collapse(self.weights, self.gaussians, labels, count))


@allocating_kernel
def _collapse(
    weights: Floats, gaussians: Floats, labels: Ints, count: int
) -> tuple[Floats, Floats]:
    size = gaussians.shape[2]
    masses, moments = np.zeros(count), np.zeros((count, size + 1, size))
    for c in range(len(weights)):
        if weights[c] > 0.0:
            masses[labels[c]] += weights[c]
            mix(moments[labels[c]], gaussians[c], weights[c] / masses[labels[c]], size)
    return masses, moments


def normalise(log_weights: Floats) -> tuple[Floats, float]:
    """Weights that sum to one, and the log of what they summed to. NaN counts as no weight."""
    finite = np.isfinite(log_weights)
    if not finite.any():
        return np.zeros(len(log_weights)), -np.inf
    peak = log_weights[finite].max()
    weights = np.exp(np.where(finite, log_weights - peak, -np.inf))
    total = weights.sum()
    return weights / total, float(peak + np.log(total))


def select(batch: Batch, indices: Ints) -> Batch:
    """The chosen components of a named tuple whose arrays all run over components."""
    return type(batch)(*(array.take(indices, axis=0) for array in batch))


def join(batches: Sequence[Batch]) -> Batch:
    """The components of several such tuples, end to end."""
    return type(batches[0])(*map(np.concatenate, zip(*batches, strict=True)))


@allocating_kernel
def unpack(gaussian: Floats) -> tuple[Floats, Floats]:
    """Copies of the mean and of the covariance, made exactly symmetric."""
    size = gaussian.shape[1]
    mean, covariance = np.empty(size), np.empty((size, size))
    for i in range(size):
        mean[i] = gaussian[size, i]
        for c in range(size):
            covariance[i, c] = (gaussian[i, c] + gaussian[c, i]) / 2
    return mean, covariance
