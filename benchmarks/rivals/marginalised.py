"""The marginalised particle filter (MPF) of Schön, Gustafsson and Nordlund (2005).

Each particle has a Kalman filter on x_L. Where no matrix depends on x_N, they share a covariance.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.rivals.estimates import Estimates
from dbs_core import CLGModel, Gaussian
from dbs_core._arrays import Floats
from dbs_core._paper.gaussians import (
    Affine,
    Normal,
    add_log_density,
    collapse,
    condition,
    draw,
    independent,
    invert,
    points,
    propagate,
)
from dbs_core._paper.laws import ModelLaws
from dbs_core._paper.stacks import shared, take
from dbs_core._paper.weights import normalised, resample


class Bank(NamedTuple):
    """The particles of one step and their Kalman filters, after its measurement."""

    particles: Floats
    linear: Normal
    log_weights: Floats

    def estimate(self) -> Normal:
        whole = independent(self.linear, points(self.particles))
        return collapse(whole, normalised(self.log_weights))


def mpf(
    model: CLGModel, prior: Gaussian, measurements: Floats, *, particles: int, seed: int = 0
) -> Estimates:
    """The filter alone."""
    banks = filter_banks(model, prior, measurements, particles, np.random.default_rng([seed, 2]))
    filtered = [bank.estimate() for bank in banks]
    return Estimates.gather(filtered, filtered)


def filter_banks(
    model: CLGModel,
    prior: Gaussian,
    measurements: Floats,
    count: int,
    generator: np.random.Generator,
) -> list[Bank]:
    """Every step's bank, with systematic resampling between steps."""
    laws, split = ModelLaws(model), model.linear_size
    predicted = Normal(shared(prior.mean), shared(prior.covariance))
    banks: list[Bank] = []
    for k, values in enumerate(measurements):
        if banks:
            last = banks[-1]
            ancestors = resample(normalised(last.log_weights), generator)
            moved = propagate(last.linear, laws.transition(last.particles, k - 1, k))
            predicted = Normal(*(take(term, ancestors) for term in moved))
        particles = draw(predicted.part(split, model.size), count, generator)
        linear = linear_given_nonlinear(predicted, split).at(particles)
        evidence = laws.measurement(particles, k, values)
        log_weights = np.zeros(count)
        zero = np.zeros((len(evidence.offset), 1, 1))
        add_log_density(propagate(linear, evidence), zero, log_weights)
        if evidence.matrix.any():
            linear = condition(linear, evidence)
        banks.append(Bank(particles, linear, log_weights))
    return banks


def linear_given_nonlinear(state: Normal, split: int) -> Affine:
    """The law of x_L given x_N. Through it, correlated process noise needs no special case."""
    size = len(state.mean)
    selection = Affine(shared(np.eye(size)[split:]), *points(np.zeros((size - split, 1, 1))))
    return invert(state, selection).part(0, split)
