"""The rules for Gaussian messages, on stacks. All of them accept singular covariances."""

import math
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._jit import allocating_kernel, kernel
from dbs_core._paper.stacks import (
    above,
    add,
    block_diagonal,
    factor,
    identity,
    product,
    transposed,
    whiten,
)


class Normal(NamedTuple):
    """A stack of normal distributions."""

    mean: Floats
    covariance: Floats

    def part(self, start: int, stop: int) -> "Normal":
        """The marginal of a run of components."""
        corner = np.ascontiguousarray(self.covariance[start:stop, start:stop])
        return Normal(self.mean[start:stop], corner)

    def evidence(self) -> "Affine":
        """The same density, as a measurement of x."""
        return Affine(identity(len(self.mean)), -self.mean, self.covariance)


class Affine(NamedTuple):
    """The law of `matrix` x + `offset` + N(0, `noise`).

    As evidence about x, it says that this sum came out as zero.
    """

    matrix: Floats
    offset: Floats
    noise: Floats

    def part(self, start: int, stop: int) -> "Affine":
        """The law of a run of rows."""
        corner = np.ascontiguousarray(self.noise[start:stop, start:stop])
        return Affine(self.matrix[start:stop], self.offset[start:stop], corner)

    def at(self, point: Floats) -> Normal:
        """The distribution of the sum for a known x."""
        return Normal(add(product(self.matrix, point), self.offset, 1.0), self.noise)

    def equal_to(self, value: Floats) -> "Affine":
        """The evidence that the sum came out as `value`."""
        return Affine(self.matrix, add(self.offset, value, -1.0), self.noise)

    def around(self, point: Floats) -> "Affine":
        """The same law, as a function of x less `point`."""
        return Affine(self.matrix, self.at(point).mean, self.noise)

    def after(self, inner: "Affine") -> "Affine":
        """This law applied to the outcome of `inner`."""
        outcome = propagate(Normal(inner.offset, inner.noise), self)
        return Affine(product(self.matrix, inner.matrix), *outcome)


class Information(NamedTuple):
    """The likelihood exp(`vector`' x - x' `matrix` x / 2), which may say nothing of part of x."""

    matrix: Floats
    vector: Floats

    def plus(self, other: "Information") -> "Information":
        """The product of the two likelihoods."""
        return Information(add(self.matrix, other.matrix, 1.0), add(self.vector, other.vector, 1.0))

    def evidence(self) -> Affine:
        """The same likelihood, as a measurement with unit noise."""
        lower = factor(self.matrix)
        return Affine(transposed(lower), -whiten(lower, self.vector), identity(len(lower)))

    def normal(self) -> Normal:
        """The same likelihood as a distribution, for which the matrix must be inverted."""
        covariance, mean = information(Normal(self.vector, self.matrix).evidence())
        return Normal(mean, covariance)


@allocating_kernel
def propagate(normal: Normal, law: Affine) -> Normal:
    """N(A m + f, A C A' + Q)."""
    mean = add(product(law.matrix, normal.mean), law.offset, 1.0)
    spread = product(law.matrix, transposed(product(law.matrix, normal.covariance)))
    return Normal(mean, add(spread, law.noise, 1.0))


@allocating_kernel
def condition(normal: Normal, evidence: Affine) -> Normal:
    """The Kalman update."""
    expected = propagate(normal, evidence)
    lower = factor(expected.covariance)
    cross = whiten(lower, product(evidence.matrix, normal.covariance))
    gain = transposed(cross)
    return Normal(
        add(normal.mean, product(gain, whiten(lower, expected.mean)), -1.0),
        add(normal.covariance, product(gain, cross), -1.0),
    )


def invert(normal: Normal, law: Affine) -> Affine:
    """The law of x given the outcome of `law`: the Kalman update for any measured value."""
    expected = propagate(normal, law)
    inverse = whiten(factor(expected.covariance), identity(len(law.offset)))
    cross = product(inverse, product(law.matrix, normal.covariance))
    back = transposed(cross)
    gain = product(back, inverse)
    offset = add(normal.mean, product(gain, expected.mean), -1.0)
    return Affine(gain, offset, add(normal.covariance, product(back, cross), -1.0))


def draw(normal: Normal, count: int, generator: np.random.Generator) -> Floats:
    """One sample from each of `count` distributions."""
    noise = generator.standard_normal((len(normal.mean), 1, count))
    return add(normal.mean, product(factor(normal.covariance), noise), 1.0)


def information(evidence: Affine) -> Information:
    """A' Q^-1 A and -A' Q^-1 f."""
    lower = factor(evidence.noise)
    matrix = whiten(lower, evidence.matrix)
    back = transposed(matrix)
    return Information(product(back, matrix), -product(back, whiten(lower, evidence.offset)))


@allocating_kernel
def add_log_density(normal: Normal, point: Floats, log_weights: Floats) -> None:
    """Add the log density of each distribution at `point`, up to a constant."""
    lower = factor(normal.covariance)
    scores = whiten(lower, add(normal.mean, point, -1.0))
    if scores.shape[2] == 1:
        return
    for i in range(len(scores)):
        for p in range(len(log_weights)):
            log_weights[p] -= 0.5 * scores[i, 0, p] * scores[i, 0, p]
    if lower.shape[2] > 1:
        for p in range(len(log_weights)):
            log_weights[p] -= _log_volume(lower, p)


@kernel
def _log_volume(lower: Floats, index: int) -> float:
    """log det L, with as few logarithms as the range of a float allows."""
    total, volume = 0.0, 1.0
    for i in range(len(lower)):
        if lower[i, i, index] != 0.0:
            volume *= lower[i, i, index]
        if not 1e-100 < volume < 1e100:
            total, volume = total + math.log(volume), 1.0
    return total + math.log(volume)


@kernel
def collapse_into(normal: Normal, weights: Floats, result: Normal, index: int) -> None:
    """Put the mean and covariance of a mixture in one entry of `result`."""
    means, covariances = normal
    apart = means.shape[2] > 1
    for i in range(len(means)):
        centre = means[i, 0, 0]
        if apart:
            shift = 0.0
            for p in range(len(weights)):
                shift += weights[p] * (means[i, 0, p] - centre)
            centre += shift
        result.mean[i, 0, index] = centre
        for j in range(i + 1):
            other, total = result.mean[j, 0, index], 0.0
            if covariances.shape[2] == 1:
                total = covariances[i, j, 0]
            else:
                for p in range(len(weights)):
                    total += weights[p] * covariances[i, j, p]
            if apart:
                for p in range(len(weights)):
                    total += weights[p] * (means[i, 0, p] - centre) * (means[j, 0, p] - other)
            result.covariance[i, j, index] = result.covariance[j, i, index] = total


def empty_normal(size: int, count: int) -> Normal:
    """Room for `count` distributions."""
    return Normal(np.empty((size, 1, count)), np.empty((size, size, count)))


def collapse(normal: Normal, weights: Floats | None = None) -> Normal:
    """The Gaussian with the moments of a mixture, whose weights are equal unless given."""
    if weights is None:
        count = max(normal.mean.shape[2], normal.covariance.shape[2])
        weights = np.full(count, 1 / count)
    result = empty_normal(len(normal.mean), 1)
    collapse_into(normal, weights, result, 0)
    return result


def points(values: Floats) -> Normal:
    """Particles, as distributions with no spread."""
    return Normal(values, np.zeros((len(values), len(values), 1)))


def independent(first: Normal, second: Normal) -> Normal:
    """The joint distribution of two parts."""
    covariance = block_diagonal(first.covariance, second.covariance)
    return Normal(above(first.mean, second.mean), covariance)
