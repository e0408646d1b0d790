"""Three backward passes over the banks of the marginalised particle filter.

Each carries one x_N and an information filter on x_L back through time. They differ in how they
weigh a bank against that future, and in whether they sample from it or take its mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.rivals.estimates import Estimates
from benchmarks.rivals.marginalised import Bank, filter_banks, linear_given_nonlinear
from dbs_core import CLGModel, Gaussian
from dbs_core._arrays import Floats
from dbs_core._jit import allocating_kernel
from dbs_core._paper.gaussians import (
    Affine,
    Normal,
    add_log_density,
    collapse,
    condition,
    independent,
    information,
    invert,
    points,
    propagate,
)
from dbs_core._paper.laws import ModelLaws
from dbs_core._paper.messages import NEGLIGIBLE, linear_step, vague
from dbs_core._paper.stacks import above, add, block_diagonal, entry, identity, product, take
from dbs_core._paper.weights import choose, normalised


class Future(NamedTuple):
    """For each trajectory, the next x_N and the evidence about the next x_L."""

    particle: Floats
    evidence: Affine

    def about_state(self) -> Affine:
        """Both, as evidence about the whole next state."""
        exact = points(self.particle).evidence()
        return Affine(
            block_diagonal(self.evidence.matrix, exact.matrix),
            above(self.evidence.offset, exact.offset),
            block_diagonal(self.evidence.noise, exact.noise),
        )


Weigh = Callable[[Bank, Affine, Future, Floats], None]


def alg_l(
    model: CLGModel,
    prior: Gaussian,
    measurements: Floats,
    *,
    particles: int,
    trajectories: int = 100,
    seed: int = 0,
) -> Estimates:
    """The Rao-Blackwellised backward simulator of Lindsten et al. (2016). Its weights are exact."""
    return _smooth(model, prior, measurements, particles, trajectories, seed, _weigh_exactly)


def rbss(
    model: CLGModel,
    prior: Gaussian,
    measurements: Floats,
    *,
    particles: int,
    trajectories: int = 100,
    seed: int = 0,
) -> Estimates:
    """A reconstruction of RBSS: the weights of Algorithm 1, with each particle's own x_L."""
    return _smooth(model, prior, measurements, particles, trajectories, seed, _weigh_by_messages)


def sps(
    model: CLGModel, prior: Gaussian, measurements: Floats, *, particles: int, seed: int = 0
) -> Estimates:
    """A reconstruction of SPS: `rbss` in one pass, which follows the weighted mean."""
    return _smooth(model, prior, measurements, particles, None, seed, _weigh_by_messages)


def _smooth(
    model: CLGModel,
    prior: Gaussian,
    measurements: Floats,
    particles: int,
    trajectories: int | None,
    seed: int,
    weigh: Weigh,
) -> Estimates:
    generator = np.random.default_rng([seed, 2])
    laws, split = ModelLaws(model), model.linear_size
    banks = filter_banks(model, prior, measurements, particles, generator)
    filtered = [bank.estimate() for bank in banks]
    smoothed, future = [], None
    for k, bank in reversed(list(enumerate(banks))):
        log_weights = bank.log_weights[None].repeat(trajectories or 1, axis=0)
        if future is not None:
            law = with_floor(laws.transition(bank.particles, k, k + 1), filtered[k + 1], split)
            weigh(bank, law, future, log_weights)
        weights = normalised(log_weights)
        if trajectories:
            chosen = choose(weights, generator)
            particle = take(bank.particles, chosen)
            linear = Normal(*(take(term, chosen) for term in bank.linear))
        else:
            particle, linear = collapse(points(bank.particles), weights[0]).mean, bank.linear
        message = information(laws.measurement(particle, k, measurements[k]))
        if future is None:
            smoothed.append(filtered[k])
        else:
            own = laws.transition(particle, k, k + 1)._replace(noise=law.noise)
            ahead = future.about_state().after(own)
            message = message.plus(information(ahead))
            if trajectories:
                linear = collapse(condition(linear, ahead))
            else:
                linear = collapse(condition(linear, future.about_state().after(law)), weights[0])
            cloud = collapse(points(bank.particles), weights.mean(axis=0))
            smoothed.append(independent(linear, cloud))
        future = Future(particle, message.evidence())
    return Estimates.gather(filtered, smoothed[::-1])


def with_floor(law: Affine, scale: Normal, split: int) -> Affine:
    """Give x_N a little noise, without which its next value holds infinite information."""
    floor = scale.covariance * identity(len(scale.mean))
    floor[:split] = 0.0
    return law._replace(noise=add(law.noise, floor, NEGLIGIBLE))


def _weigh_exactly(bank: Bank, law: Affine, future: Future, log_weights: Floats) -> None:
    """Multiply by p(next x_N | particle) p(all that follows | next x_N, particle)."""
    split = len(bank.linear.mean)
    predicted = propagate(bank.linear, law)
    nonlinear = predicted.part(split, len(predicted.mean))
    _exact_weights(nonlinear, linear_given_nonlinear(predicted, split), *future, log_weights)


@allocating_kernel
def _exact_weights(
    nonlinear: Normal, linear: Affine, particles: Floats, evidence: Affine, log_weights: Floats
) -> None:
    zero = np.zeros((len(evidence.offset), 1, 1))
    for m in range(len(log_weights)):
        particle = entry(particles, m)
        add_log_density(nonlinear, particle, log_weights[m])
        mean = add(product(linear.matrix, particle), linear.offset, 1.0)
        own = Affine(entry(evidence.matrix, m), entry(evidence.offset, m), evidence.noise)
        add_log_density(propagate(Normal(mean, linear.noise), own), zero, log_weights[m])


def _weigh_by_messages(bank: Bank, law: Affine, future: Future, log_weights: Floats) -> None:
    """Multiply by the weights of steps 4 and 5, with each particle's own smoothed x_L."""
    split, size = len(bank.linear.mean), len(law.offset)
    step, motion = law.part(0, split), law.part(split, size)
    later = condition(vague(collapse(propagate(bank.linear, step))), future.evidence)
    implied = invert(bank.linear, motion)
    _message_weights(step, motion, implied, later, *future, log_weights)


@allocating_kernel
def _message_weights(
    step: Affine,
    motion: Affine,
    implied: Affine,
    later: Normal,
    particles: Floats,
    evidence: Affine,
    log_weights: Floats,
) -> None:
    for m in range(len(log_weights)):
        particle = entry(particles, m)
        own = Affine(entry(evidence.matrix, m), entry(evidence.offset, m), evidence.noise)
        offset, noise = propagate(Normal(step.offset, step.noise), own)
        predicted = Affine(product(own.matrix, step.matrix), offset, noise)
        mean = add(product(implied.matrix, particle), implied.offset, 1.0)
        linear = condition(Normal(mean, implied.noise), predicted)
        add_log_density(propagate(linear, motion), particle, log_weights[m])
        joined = linear_step(step, linear, entry(later.covariance, m))
        add_log_density(joined, entry(later.mean, m), log_weights[m])
