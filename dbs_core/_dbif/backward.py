"""The double backward information filter, which undoes the forward pass a stage at a time.

At each stage it divides the smoothed mixture by the filtered one, which leaves the backward
information. Where the model is not linear, it then evaluates the model again and repeats the
exchange with that information in the weights. The new pseudo-measurement travels on in the result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._dbif.exchange import exchange
from dbs_core._dbif.forward import ForwardPass
from dbs_core._dbif.information import Information, divide
from dbs_core._dbif.kalman import extrapolated, through_links
from dbs_core._dbif.likelihoods import Future, Likelihood
from dbs_core._dbif.mixture import Mixture, select
from dbs_core._dbif.particles import Draws
from dbs_core._dbif.steps import Stage, Step

_NEGLIGIBLE = 1e-9  # A component with less smoothed weight than this is dropped.
_LIGHT = 1e-2  # Of an equal share: a lighter component is not worth evaluating again.


class _Shared(NamedTuple):
    """The components of a stage that hindsight leaves, as they were after its update."""

    indices: Ints
    weights: Floats
    gaussians: Floats
    information: Information


class BackwardPass:
    """One pass over one track. It reads the steps and changes none."""

    def __init__(self, forward: ForwardPass, seed: int) -> None:
        self._forward, self._seed = forward, seed
        self._budget, self._nonlinear = forward.budget, forward.model.nonlinear_size

    def run(self, steps: Sequence[Step], count: int) -> Floats:
        """The smoothed Gaussians of the oldest `count` steps.

        Of the newest step the future says nothing, so it keeps its filtered estimate.
        """
        smoothed = steps[-1].filtered
        results = np.empty((count, *smoothed.gaussians.shape[1:]))
        for index in range(len(steps) - 1, -1, -1):
            step, newest = steps[index], index == len(steps) - 1
            if step.measurement_update is not None:
                smoothed = self._before_measurement(step, step.measurement_update, smoothed, newest)
            if index < count:
                results[index] = (step.filtered if newest else smoothed).moments()
            if index > 0 and step.time_update is not None:
                smoothed = self._before_transition(step.k, step.time_update, smoothed)
        return results

    def _before_measurement(
        self, step: Step, stage: Stage, smoothed: Mixture, newest: bool
    ) -> Mixture:
        """The smoothed mixture over the components of the prediction.

        Particles are weighed against prediction times backward information, by the measurement.
        """
        if newest:
            return _by_parent(stage.parents, stage.weights, stage.gaussians)
        if (
            len(stage.weights) == 1
            and stage.parents[0] == 0
            and self._still_linear(stage, smoothed)
        ):
            return smoothed
        indices, weights, gaussians, information = _share_out(stage, smoothed)
        again, residual = self._to_revisit(stage, indices, weights, gaussians)
        measurement = self._forward.measurements.at(step.k, step.values) if len(again) else None
        if measurement is not None:
            cavities, _ = select(information, again).times(stage.priors[indices[again]])
            self._revise(measurement, cavities, gaussians, again, residual, 2 * step.k)
        return _by_parent(stage.parents[indices], weights, gaussians + information.excess)

    def _before_transition(self, k: int, stage: Stage, smoothed: Mixture) -> Mixture:
        """The smoothed mixture over the filtered components of step `k` - 1.

        Particles are weighed against those, by the backward information on their successors.
        """
        if len(stage.weights) == 1 and stage.parents[0] == 0:
            earlier = Mixture(smoothed.weights, through_links(smoothed.gaussians, stage.links))
            if self._still_linear(stage, earlier):
                return earlier
        indices, weights, later, information = _share_out(stage, smoothed)
        links = stage.links[indices]
        gaussians = through_links(later, links)
        excess = through_links(later + information.excess, links) - gaussians
        again, residual = self._to_revisit(stage, indices, weights, gaussians)
        if len(again):
            slopes, offsets, _ = select(information, again)
            future = Future(self._forward.model, k - 1, slopes, offsets)
            self._revise(
                future, stage.priors[indices[again]], gaussians, again, residual, 2 * k - 1
            )
        return _by_parent(stage.parents[indices], weights, gaussians + excess)

    def _still_linear(self, stage: Stage, smoothed: Mixture) -> bool:
        if stage.nonlinearity[0] == 0.0:
            return True
        residual = extrapolated(
            stage.nonlinearity, stage.priors, smoothed.gaussians, self._nonlinear
        )
        return bool(residual[0] <= self._budget.linear_tolerance)

    def _to_revisit(
        self, stage: Stage, indices: Ints, weights: Floats, gaussians: Floats
    ) -> tuple[Ints, float]:
        """Those whose line fails where hindsight puts them, and the worst nonlinearity."""
        residual = extrapolated(
            stage.nonlinearity[indices], stage.priors[indices], gaussians, self._nonlinear
        )
        worth = (residual > self._budget.linear_tolerance) & (weights * len(weights) > _LIGHT)
        return np.flatnonzero(worth), residual.max()

    def _revise(
        self,
        likelihood: Likelihood,
        priors: Floats,
        gaussians: Floats,
        again: Ints,
        residual: float,
        stage_number: int,
    ) -> None:
        """Repeat the exchange for the `gaussians` at `again`. One that fails stays as it is."""
        draws = Draws(self._forward.patterns, self._seed, ~stage_number)
        agreed = exchange(likelihood, priors, gaussians[again], residual, self._budget, draws)
        finite = np.isfinite(agreed.gaussians).all(axis=(1, 2))
        gaussians[again[finite]] = agreed.gaussians[finite]


def _share_out(stage: Stage, smoothed: Mixture) -> _Shared:
    """Share each cluster's weight among its components, by how well each suits its information."""
    alive = np.flatnonzero(smoothed.weights > _NEGLIGIBLE)
    indices = np.flatnonzero(np.isin(stage.clusters, alive))
    clusters = np.searchsorted(alive, stage.clusters[indices])
    information = select(divide(smoothed.gaussians[alive], stage.merged.gaussians[alive]), clusters)
    gaussians, log_evidence = information.times(stage.gaussians[indices])
    peaks = np.full(len(alive), -np.inf)
    np.maximum.at(peaks, clusters, log_evidence)
    weights = stage.weights[indices] * np.exp(log_evidence - peaks[clusters])
    weights *= (smoothed.weights[alive] / np.bincount(clusters, weights))[clusters]
    return _Shared(indices, weights, gaussians, information)


def _by_parent(parents: Ints, weights: Floats, gaussians: Floats) -> Mixture:
    """Undo a split. Components after the last parent have no weight, and are left out."""
    return Mixture(weights, gaussians).collapsed(parents, int(parents.max()) + 1)
