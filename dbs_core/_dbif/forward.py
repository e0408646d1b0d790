"""The double Bayesian filter: a time update and a measurement update for each step."""

from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._dbif.budget import TEMPER, budget_for, measurement_budget_for
from dbs_core._dbif.exchange import exchange
from dbs_core._dbif.kalman import Linearised, extrapolated, measurement_update, time_update
from dbs_core._dbif.likelihoods import Measurement, Measurements
from dbs_core._dbif.merging import cluster
from dbs_core._dbif.mixture import Mixture, normalise, select
from dbs_core._dbif.particles import Draws, draw, pattern_sets
from dbs_core._dbif.splitting import Priors, split_until_linear
from dbs_core._dbif.steps import Stage, Step
from dbs_core.errors import NumericalError
from dbs_core.model import CLGModel, Gaussian
from dbs_core.settings import Settings

_NEGLIGIBLE = 1e-9  # A component with less weight than this is dropped.
_HOPELESS = 1e-20  # The same, while its weight is only the estimate of a line.
_FIRST, _CERTAIN = np.zeros(1, np.int64), np.ones(1)


class Health(NamedTuple):
    """What a measurement update says of itself. `Filtered` explains the first three."""

    innovation: float = 0.0
    effective_share: float = 1.0
    disagreement: float = 0.0
    log_likelihood: float = 0.0


class ForwardPass:
    """The filter for one model. It keeps nothing of any track, so all of them can share it."""

    def __init__(self, model: CLGModel, prior: Gaussian, settings: Settings) -> None:
        self.model, self.budget = model, budget_for(settings)
        self._measurement_budget = measurement_budget_for(settings)
        self.patterns = pattern_sets(model.nonlinear_size, self.budget.particles)
        self.measurements = Measurements(model)
        self._prior = Mixture(_CERTAIN, np.vstack([prior.covariance, prior.mean])[None])

    def step(self, last: Step | None, k: int, values: Floats, seed: int) -> tuple[Step, Health]:
        """Filter step `k`, which follows `last`."""
        draws, moved, measured = Draws(self.patterns, seed, k), None, None
        mixture, health = self._prior, Health()
        if last is not None:
            moved = self._predict(last.filtered, k, draws)
            mixture = moved.merged
        if (measurement := self.measurements.at(k, values)) is not None:
            measured, health = self._update(mixture, measurement, draws)
            mixture = measured.merged
        return Step(k, values, moved, measured, mixture), health

    def _predict(self, mixture: Mixture, k: int, draws: Draws) -> Stage:
        model, budget, noise = self.model, self.budget, self.model.process_noise(k - 1)

        def update(gaussians: Floats) -> Linearised:
            normals, weights = draws.pattern()
            points = draw(gaussians, normals)
            terms = model.transition_terms(points[:, model.linear_size :], k - 1)
            tolerance = budget.split_tolerance
            return Linearised(
                *time_update(gaussians, normals, weights, points, *terms, noise, tolerance)
            )

        first = update(mixture.gaussians)
        if len(mixture.weights) == 1 and first.error[0] <= budget.split_tolerance:
            return _single(mixture, first)
        priors, updated = split_until_linear(mixture, first, update, budget)
        return self._merge(priors, updated, k)[0]

    def _update(
        self, mixture: Mixture, measurement: Measurement, draws: Draws
    ) -> tuple[Stage, Health]:
        budget, log_scale = self._measurement_budget, measurement.whitener.log_scale

        def update(gaussians: Floats) -> Linearised:
            normals, weights = draws.pattern()
            points = draw(gaussians, normals)
            evaluated = (normals, weights, points, *measurement.terms(points, _FIRST))
            return Linearised(
                *measurement_update(gaussians, gaussians, *evaluated, budget.split_tolerance)
            )

        first, nonlinear = update(mixture.gaussians), self.model.nonlinear_size
        if len(mixture.weights) == 1:
            residual = extrapolated(
                first.nonlinearity, mixture.gaussians, first.gaussians, nonlinear
            )
            if residual[0] <= budget.linear_tolerance:
                log_likelihood = first.log_evidence.item() + log_scale
                health = Health(first.innovation.item(), log_likelihood=log_likelihood)
                return _single(mixture, first), health
        priors, updated = split_until_linear(mixture, first, update, budget)
        kept = np.flatnonzero(normalise(priors.log_weights + updated.log_evidence)[0] > _HOPELESS)
        if len(kept) == 0:
            raise _no_estimate(measurement.k)
        priors, updated = select(priors, kept), select(updated, kept)
        residual = extrapolated(
            updated.nonlinearity, priors.gaussians, updated.gaussians, nonlinear
        )
        agreed = exchange(
            measurement, priors.gaussians, updated.gaussians, residual.max(), budget, draws
        )
        updated = updated._replace(gaussians=agreed.gaussians, log_evidence=agreed.log_evidence)
        stage, weights, log_likelihood = self._merge(priors, updated, measurement.k)
        figures = np.array([updated.innovation, agreed.effective_share, agreed.disagreement])
        innovation, share, gap = (np.where(np.isfinite(figures), figures, 0.0) @ weights).tolist()
        return stage, Health(innovation, share, gap, log_likelihood + log_scale)

    def _merge(self, priors: Priors, updated: Linearised, k: int) -> tuple[Stage, Floats, float]:
        """The stage, the weights of all components with those dropped, and the log evidence."""
        finite = np.isfinite(updated.gaussians).all(axis=(1, 2))
        log_weights = np.where(finite, priors.log_weights + updated.log_evidence, -np.inf)
        weights, log_evidence = normalise(log_weights)
        kept = np.flatnonzero(weights > _NEGLIGIBLE)
        if len(kept) == 0:
            raise _no_estimate(k)
        parts = Mixture(weights[kept], updated.gaussians[kept])
        claims, budget = parts.weights**TEMPER, self.budget
        clusters, count = cluster(
            claims / claims.sum(), parts.gaussians, budget.clusters, budget.merge_tolerance
        )
        stage = Stage(
            priors.parents[kept],
            priors.gaussians[kept],
            *parts,
            updated.links[kept],
            updated.nonlinearity[kept],
            clusters,
            parts.collapsed(clusters, count),
        )
        return stage, weights, log_evidence


def _single(mixture: Mixture, updated: Linearised) -> Stage:
    """The stage of one component that needed no split."""
    result = Mixture(_CERTAIN, updated.gaussians)
    return Stage(
        _FIRST, mixture.gaussians, *result, updated.links, updated.nonlinearity, _FIRST, result
    )


def _no_estimate(k: int) -> NumericalError:
    return NumericalError(
        f"step {k} has no finite estimate; check that the model's terms are finite "
        "wherever the prior or the process noise can take x_N"
    )
