"""The paper's Algorithm 1, for all four smoothers. The M backward passes run side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._paper.forward import Step, finite, joint_estimate
from dbs_core._paper.gaussians import (
    Affine,
    Information,
    Normal,
    collapse,
    condition,
    draw,
    information,
)
from dbs_core._paper.laws import Laws
from dbs_core._paper.messages import (
    implied_states,
    pseudo_measurements,
    weigh_by_linear_step,
    weigh_by_measurement,
    weigh_by_outcome,
)
from dbs_core._paper.stacks import above, take
from dbs_core._paper.weights import Pass, choose, generator_for, normalised
from dbs_core._window import Smoothed
from dbs_core.settings import Settings


class _Later(NamedTuple):
    """What one recursion hands to the next, for each trajectory."""

    step: Step
    message: Information
    """The Gaussian backward filter, on the state less the mean of `step.gaussian`."""
    particle: Floats


class _Merged(NamedTuple):
    """One step's result for each trajectory, before a particle is chosen."""

    message: Information
    weights: Floats
    gaussian: Normal
    cloud: Normal


class BackwardPass:
    """A Gaussian backward information filter, coupled with a reweighting of the particles."""

    def __init__(self, laws: Laws, settings: Settings, seed: int) -> None:
        self._laws = laws
        self._settings = settings
        self._seed = seed
        self._split = laws.linear_size
        self._passes = settings.trajectories if settings.sampling else 1

    def run(self, steps: Sequence[Step], count: int) -> Smoothed:
        """Smooth from the last of `steps`, and give the first `count`."""
        size, sampling = self._laws.size, self._settings.sampling
        means, covariances = np.empty((count, size)), np.empty((count, size, size))
        paths = np.empty((self._passes, count, size)) if sampling else None
        later = None
        for index in reversed(range(len(steps) if count else 0)):
            step = steps[index]
            merged = self._begin(step) if later is None else self._recurse(step, later)
            particle = merged.cloud.mean
            if paths is not None:
                generator = generator_for(self._seed, step.k, Pass.BACKWARD)
                particle = take(step.particles, choose(merged.weights, generator))
                if index < count:
                    linear = draw(merged.gaussian.part(0, self._split), self._passes, generator)
                    paths[:, index] = above(linear, particle)[:, 0].T
            if index < count:
                estimate = joint_estimate(merged.gaussian, merged.cloud, self._split)
                means[index], covariances[index] = finite(collapse(estimate), step.k)
            later = None if step.fresh else _Later(step, merged.message, particle)
        return Smoothed(means, covariances, paths)

    def _begin(self, step: Step) -> _Merged:
        message = information(step.gaussian.evidence().around(step.gaussian.mean))
        return _Merged(message, self._forward_weights(step), step.gaussian, step.cloud())

    def _recurse(self, step: Step, later: _Later) -> _Merged:
        split, size = self._split, self._laws.size
        law = self._laws.transition(step.particles, step.k, later.step.k)
        implied = implied_states(
            law.part(split, size), step.gaussian.part(0, split), step.particles
        )
        # Phase I.
        if self._settings.disjoint:
            predicted, measured = self._linearise(step, later, step.cloud().mean)
        else:
            predicted, measured = _predict(step, later, later.step.arrival), step.measured
        pseudo = pseudo_measurements(implied, later.particle, self._forward_weights(step))
        # Phase II.
        for iteration in range(self._settings.iterations):
            if iteration and self._settings.disjoint:
                predicted, measured = self._linearise(step, later, pseudo.mean[split:])
            _, smoothed = _merge(step, predicted, pseudo)
            weights = self._weigh(step, later, law, smoothed.part(0, split))
            pseudo = pseudo_measurements(implied, later.particle, weights)
        # Phase III.
        backward, smoothed = _merge(step, predicted, pseudo)
        return _Merged(backward.plus(measured), weights, smoothed, pseudo.part(split, size))

    def _forward_weights(self, step: Step) -> Floats:
        return normalised(step.log_weights)[None].repeat(self._passes, axis=0)

    def _weigh(self, step: Step, later: _Later, law: Affine, linear: Normal) -> Floats:
        """Steps 4 to 8: by the measurement, the next particle and the next x_L."""
        split = self._split
        log_weights = np.zeros((self._passes, len(step.log_weights)))
        if self._settings.reuse_weights:
            log_weights += step.log_weights
        else:
            evidence = self._laws.measurement(step.particles, step.k, step.values)
            weigh_by_measurement(evidence, linear, log_weights)
        weigh_by_outcome(law.part(split, self._laws.size), linear, later.particle, log_weights)
        deviation, covariance = later.message.normal()
        following = Normal(later.step.gaussian.mean + deviation, covariance).part(0, split)
        weigh_by_linear_step(law.part(0, split), linear, following, log_weights)
        return normalised(log_weights)

    def _linearise(self, step: Step, later: _Later, x_n: Floats) -> tuple[Information, Information]:
        """A disjoint filter's prediction and measurement, at the filtered or the smoothed x_N."""
        law = self._laws.transition(x_n, step.k, later.step.k).part(0, self._split)
        evidence = self._laws.measurement(x_n, step.k, step.values)
        return _predict(step, later, law), information(evidence.around(step.gaussian.mean))


def _predict(step: Step, later: _Later, law: Affine) -> Information:
    """The backward prediction, in a form that inverts neither the noise nor the message."""
    between = law.around(step.gaussian.mean).equal_to(later.step.gaussian.mean)
    return information(later.message.evidence().after(between))


def _merge(step: Step, predicted: Information, pseudo: Normal) -> tuple[Information, Normal]:
    """Steps 2 and 3: the first backward filtered message, and the smoothed Gaussian."""
    centre, covariance = step.gaussian
    evidence = pseudo.part(0, len(centre)).evidence().around(centre)
    backward = predicted.plus(information(evidence))
    deviation = condition(Normal(np.zeros_like(centre), covariance), backward.evidence())
    return backward, Normal(centre + deviation.mean, deviation.covariance)
