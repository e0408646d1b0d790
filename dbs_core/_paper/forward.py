"""The double Bayesian filter (DBF) and its disjoint form (SDBF).

The paper leaves the forward pass to a companion paper, so this schedule is a reconstruction.
"""

from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._paper.gaussians import (
    Affine,
    Information,
    Normal,
    collapse,
    condition,
    draw,
    independent,
    information,
    points,
    propagate,
)
from dbs_core._paper.laws import Laws, measurement_tangent, transition_tangent
from dbs_core._paper.messages import (
    implied_states,
    weigh_by_linear_step,
    weigh_by_measurement,
)
from dbs_core._paper.stacks import factor, take, whiten
from dbs_core._paper.weights import Pass, generator_for, normalised, resample
from dbs_core._window import Filtered
from dbs_core.errors import NumericalError
from dbs_core.settings import Settings


class Step(NamedTuple):
    """What the forward pass keeps of one step. It is never changed."""

    k: int
    fresh: bool
    """Whether it starts from a prior, and so says nothing of any step before it."""
    values: Floats
    particles: Floats
    log_weights: Floats
    gaussian: Normal
    """The Gaussian filter after the measurement, and before the pseudo-measurement."""
    measured: Information
    """What the measurement says about the state less the mean of `gaussian`."""
    arrival: Affine
    """The transition that the Gaussian filter took to get here."""

    def cloud(self) -> Normal:
        """The moments of the weighted particles."""
        return collapse(points(self.particles), normalised(self.log_weights))


class Prediction(NamedTuple):
    """Both filters before a measurement."""

    gaussian: Normal
    particles: Floats
    arrival: Affine
    fresh: bool = False


def joint_estimate(gaussian: Normal, cloud: Normal, linear_size: int) -> Normal:
    """The estimate of the whole state: x_L from the Gaussian filter, x_N from the particles."""
    return independent(gaussian.part(0, linear_size), cloud)


def finite(estimate: Normal, k: int) -> tuple[Floats, Floats]:
    """The mean and covariance of a stack of one."""
    if not (np.isfinite(estimate.mean).all() and np.isfinite(estimate.covariance).all()):
        raise NumericalError(f"step {k} has no finite estimate; check the model's terms there")
    return estimate.mean[:, 0, 0].copy(), estimate.covariance[:, :, 0].copy()


class ForwardPass:
    """One Gaussian filter, on the whole state or on x_L alone, beside particles on x_N."""

    def __init__(self, laws: Laws, settings: Settings, seed: int) -> None:
        self._laws = laws
        self._settings = settings
        self._seed = seed
        self._split = laws.linear_size
        self._covered = laws.linear_size if settings.disjoint else laws.size

    def start(self, prior: Normal, k: int) -> Prediction:
        """The prior, as the prediction of step `k`."""
        generator = generator_for(self._seed, k, Pass.FORWARD)
        nonlinear = prior.part(self._split, self._laws.size)
        particles = draw(nonlinear, self._settings.particles, generator)
        gaussian = prior.part(0, self._covered)
        arrival = Affine(np.zeros_like(gaussian.covariance), *gaussian)
        return Prediction(gaussian, particles, arrival, fresh=True)

    def predict(self, step: Step, k: int) -> Prediction:
        """Move the particles to step `k`, and the Gaussian filter after them."""
        generator = generator_for(self._seed, k, Pass.FORWARD)
        law = self._laws.transition(step.particles, step.k, k)
        motion = law.part(self._split, self._laws.size)
        linear, log_weights = step.gaussian.part(0, self._split), step.log_weights
        for remaining in reversed(range(self._settings.iterations)):
            ancestors = resample(normalised(log_weights), generator)
            particles = take(step.particles, ancestors)
            moves = Affine(*(take(term, ancestors) for term in motion))
            successors = draw(propagate(linear, moves), len(ancestors), generator)
            pseudo = collapse(implied_states(moves, linear, particles).at(successors))
            updated = condition(step.gaussian, pseudo.part(0, self._covered).evidence())
            arrival = self._transition(updated, pseudo, step.k, k)
            predicted = propagate(updated, arrival)
            if remaining:
                linear = updated.part(0, self._split)
                log_weights = self._weigh_again(step, law, linear, predicted)
        return Prediction(predicted, successors, arrival)

    def update(
        self, prediction: Prediction, k: int, values: Floats
    ) -> tuple[Step, Filtered, float]:
        """Use the measurement of step `k` in both filters. Also gives its log likelihood."""
        predicted, particles, arrival, fresh = prediction
        if self._settings.disjoint:
            tangent = self._laws.measurement(particles.mean(axis=2, keepdims=True), k, values)
        else:
            tangent = measurement_tangent(self._laws, predicted.mean, k, values)
        gaussian = condition(predicted, tangent)
        evidence = self._laws.measurement(particles, k, values)
        log_weights = np.zeros(self._settings.particles)
        weigh_by_measurement(evidence, gaussian.part(0, self._split), log_weights[None])
        weights = normalised(log_weights)
        cloud = collapse(points(particles), weights)
        residuals = propagate(predicted.part(0, self._split), evidence)
        filtered = Filtered(
            *finite(joint_estimate(gaussian, cloud, self._split), k),
            innovation=_innovation(residuals),
            effective_share=float(1 / (weights @ weights) / len(weights)),
            disagreement=self._disagreement(gaussian, cloud),
        )
        measured = information(tangent.around(gaussian.mean))
        step = Step(k, fresh, values, particles, log_weights, gaussian, measured, arrival)
        return step, filtered, _log_likelihood(residuals)

    def _transition(self, updated: Normal, pseudo: Normal, k: int, following: int) -> Affine:
        if self._settings.disjoint:
            law = self._laws.transition(pseudo.mean[self._split :], k, following)
            return law.part(0, self._split)
        return transition_tangent(self._laws, updated.mean, k, following)

    def _weigh_again(self, step: Step, law: Affine, linear: Normal, predicted: Normal) -> Floats:
        log_weights = np.zeros((1, self._settings.particles))
        evidence = self._laws.measurement(step.particles, step.k, step.values)
        weigh_by_measurement(evidence, linear, log_weights)
        later = predicted.part(0, self._split)
        weigh_by_linear_step(law.part(0, self._split), linear, later, log_weights)
        return log_weights.ravel()

    def _disagreement(self, gaussian: Normal, cloud: Normal) -> float:
        if self._settings.disjoint:
            return 0.0
        own = gaussian.part(self._split, self._laws.size)
        scores = whiten(factor(own.covariance), cloud.mean - own.mean).ravel()
        return float(scores @ scores / len(scores))


def _log_likelihood(residuals: Normal) -> float:
    """The log of the particles' mean density at a residual of zero."""
    lower = factor(residuals.covariance)
    scores, deviations = whiten(lower, residuals.mean)[:, 0], lower.diagonal()
    volumes = np.log(np.where(deviations > 0, np.sqrt(2 * np.pi) * deviations, 1.0)).sum(axis=1)
    logs = -0.5 * (scores**2).sum(axis=0) - volumes
    peak = logs.max()
    return float(peak + np.log(np.exp(logs - peak).sum() / len(logs)))


def _innovation(residuals: Normal) -> float:
    """The mean of each value's squared residual over its variance, as the particles predict it."""
    means = residuals.mean[:, 0]
    if not len(means):
        return 0.0
    squares = (means.sum(axis=1) / means.shape[1]) ** 2
    spread = np.maximum(np.vecdot(means, means) / means.shape[1] - squares, 0.0)
    noise = residuals.covariance.diagonal()
    variances = spread + noise.sum(axis=0) / len(noise)
    return float((squares / np.where(variances > 0, variances, np.inf)).sum() / len(means))
