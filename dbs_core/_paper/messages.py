"""What the two filters tell each other, in both passes.

Stacks of the model's laws run over particles. Those of the Gaussian filter run over trajectories,
and weights have a row for each trajectory.
"""

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._jit import allocating_kernel
from dbs_core._paper.gaussians import (
    Affine,
    Normal,
    add_log_density,
    collapse,
    collapse_into,
    empty_normal,
    independent,
    invert,
    points,
    propagate,
)
from dbs_core._paper.stacks import above, add, entry, identity, product, semidefinite

NEGLIGIBLE = 1e-5
"""The share of a variance, or of a precision, that stands in for none."""


def vague(normal: Normal) -> Normal:
    """A prior that says next to nothing, in the units of `normal`."""
    return Normal(normal.mean, normal.covariance / NEGLIGIBLE)


def implied_states(motion: Affine, linear: Normal, particles: Floats) -> Affine:
    """The whole state that each particle implies, as a function of the next x_N.

    `motion` is the law of the next x_N, which measures x_L. Where it leaves part of x_L unseen, a
    vague prior keeps the covariance finite; where the weights fall on one particle, a floor keeps
    it from zero.
    """
    implied = invert(vague(linear), motion)
    size = len(particles)
    whole = independent(Normal(implied.offset, implied.noise), points(particles))
    scale = independent(linear, collapse(points(particles))).covariance
    floor = scale * identity(len(scale))
    matrix = above(implied.matrix, np.zeros((size, size, 1)))
    return Affine(matrix, whole.mean, add(whole.covariance, floor, NEGLIGIBLE))


def pseudo_measurements(implied: Affine, successors: Floats, weights: Floats) -> Normal:
    """The particles' message to the Gaussian filter: the moments of their implied states."""
    result = empty_normal(len(implied.offset), len(weights))
    _collapse_each(implied, successors, weights, result)
    return result


@allocating_kernel
def _collapse_each(implied: Affine, successors: Floats, weights: Floats, result: Normal) -> None:
    for m in range(len(weights)):
        means = add(product(implied.matrix, entry(successors, m)), implied.offset, 1.0)
        collapse_into(Normal(means, implied.noise), weights[m], result, m)


@allocating_kernel
def weigh_by_outcome(law: Affine, linear: Normal, outcomes: Floats, log_weights: Floats) -> None:
    """Weigh by a measurement or by the next x_N, with x_L integrated out."""
    for m in range(len(log_weights)):
        own = Normal(entry(linear.mean, m), entry(linear.covariance, m))
        add_log_density(propagate(own, law), entry(outcomes, m), log_weights[m])


def weigh_by_measurement(evidence: Affine, linear: Normal, log_weights: Floats) -> None:
    """Weigh by evidence about x_L, with x_L integrated out."""
    weigh_by_outcome(evidence, linear, np.zeros((len(evidence.offset), 1, 1)), log_weights)


@allocating_kernel
def weigh_by_linear_step(law: Affine, linear: Normal, later: Normal, log_weights: Floats) -> None:
    """Weigh by the Gaussian filter's pseudo-measurement: its x_L at two steps, joined by `law`."""
    for m in range(len(log_weights)):
        own = Normal(entry(linear.mean, m), entry(linear.covariance, m))
        step = linear_step(law, own, entry(later.covariance, m))
        add_log_density(step, entry(later.mean, m), log_weights[m])


@allocating_kernel
def linear_step(law: Affine, linear: Normal, later_covariance: Floats) -> Normal:
    """N(A m + f, [C' - A C A']+ + Q), where []+ drops negative eigenvalues."""
    moved = propagate(linear, law)
    gap = add(add(later_covariance, moved.covariance, -1.0), law.noise, 1.0)
    return Normal(moved.mean, add(semidefinite(gap), law.noise, 1.0))
