"""The rounds of exchange between the Gaussian filter and the particles, on either pass.

The Gaussian filter hands over its estimate, from which the particles are drawn. They hand back
their weighted moments. Those are the prior times a pseudo-measurement, so what the Gaussian filter
gains is extrinsic: neither the prior nor the likelihood counts twice.
"""

from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._dbif.budget import Budget
from dbs_core._dbif.kalman import Linearised, displacement, measurement_update
from dbs_core._dbif.likelihoods import Likelihood
from dbs_core._dbif.particles import Draws, draw
from dbs_core._dbif.weighing import weigh

_SLIGHT = 0.03  # Below this nonlinearity, the smallest set of particles is enough.
_HEALTHY_SHARE = 0.5  # From this effective share on, the particles' moments are believed.
_HEALTHY_COUNT = 16  # Or from this effective number for each dimension of x_N.
_SETTLED = 0.05  # The squared Mahalanobis shift in a round, for each dimension, that ends them.
_MOST_ROUNDS = 16


class Exchanged(NamedTuple):
    """Each component once the two filters agree."""

    gaussians: Floats  # (K, D + 1, D)
    log_evidence: Floats  # (K,)
    effective_share: Floats  # (K,)
    disagreement: Floats  # (K,): of the particles with the Gaussian filter, in the last round


def exchange(
    likelihood: Likelihood,
    priors: Floats,
    estimates: Floats,
    nonlinearity: float,
    budget: Budget,
    draws: Draws,
) -> Exchanged:
    """Improve `estimates` of each prior times the likelihood, until they settle.

    Where the weights collapse, the particles only serve to linearise the Gaussian filter afresh.
    """
    count = len(priors)
    result = Exchanged(estimates.copy(), np.zeros(count), np.ones(count), np.zeros(count))
    active = np.arange(count)
    for rounds in range(1, budget.iterations + _MOST_ROUNDS):
        normals, weights = draws.pattern(budget.particles // count if nonlinearity > _SLIGHT else 0)
        nonlinear = normals.shape[1]
        own, proposals = priors[active], result.gaussians[active]
        points = draw(proposals, normals)
        evaluated = (normals, weights, points, *likelihood.terms(points, active))
        healthy = np.zeros(len(active), bool)
        if budget.particles:
            gaussians, log_evidence, effective = weigh(own, proposals, *evaluated)
            healthy = effective >= min(_HEALTHY_SHARE, _HEALTHY_COUNT * nonlinear / len(weights))
            result.effective_share[active] = effective
            result.disagreement[active] = displacement(proposals, gaussians, nonlinear)
            result.gaussians[active], result.log_evidence[active] = gaussians, log_evidence
        if not healthy.all():
            update = Linearised(*measurement_update(own, proposals, *evaluated, np.inf))
            result.gaussians[active[~healthy]] = update.gaussians[~healthy]
            result.log_evidence[active[~healthy]] = update.log_evidence[~healthy]
        if rounds >= budget.iterations:
            active = active[displacement(proposals, result.gaussians[active], nonlinear) > _SETTLED]
        if len(active) == 0:
            break
    return result
