"""Splitting the components that no line fits, along the direction in which they curve."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._dbif.budget import TEMPER, Budget
from dbs_core._dbif.kalman import Linearised
from dbs_core._dbif.mixture import Mixture, join, normalise, select

_KEPT_VARIANCE = 0.25  # Any narrower, and five children leave gaps between them.
_URGENT = 0.2  # A round splits those within this factor of the worst, so the budget goes deep.


class Priors(NamedTuple):
    """The components that enter an update."""

    parents: Ints  # (K,): the component of the mixture that each is a part of
    log_weights: Floats  # (K,)
    gaussians: Floats  # (K, D + 1, D)


def split_until_linear(
    mixture: Mixture, first: Linearised, update: Callable[[Floats], Linearised], budget: Budget
) -> tuple[Priors, Linearised]:
    """Split the worst components and update their children, while the budget lasts."""
    priors = Priors(np.arange(len(mixture.weights)), np.log(mixture.weights), mixture.gaussians)
    updated, spent = first, len(mixture.weights)
    while (affordable := (budget.components - spent) // (budget.children - 1)) > 0:
        weights, _ = normalise(priors.log_weights + updated.log_evidence)
        urgency = np.where(weights > 0, weights**TEMPER * updated.error, 0.0)
        order = np.argsort(-urgency)
        threshold = max(budget.split_tolerance, _URGENT * urgency[order[0]])
        count = min(int(np.count_nonzero(urgency > threshold)), affordable)
        if count == 0:
            break
        chosen, rest = order[:count], order[count:]
        children = _children(select(priors, chosen), updated.split_axes[chosen], budget.children)
        priors = join([select(priors, rest), children])
        updated = join([select(updated, rest), update(children.gaussians)])
        spent += count * (budget.children - 1)
    return priors, updated


def _children(priors: Priors, axes: Floats, count: int) -> Priors:
    """Narrower Gaussians at the Gauss-Hermite points of an axis, with their parent's moments."""
    shifts, log_weights = _gauss_hermite(count)
    narrow = priors.gaussians.copy()
    narrow[:, :-1] -= (1 - _KEPT_VARIANCE) * axes[:, :, None] * axes[:, None]
    gaussians = narrow.repeat(count, axis=0)
    gaussians[:, -1] += (shifts[:, None] * axes[:, None]).reshape(len(gaussians), -1)
    weights = (priors.log_weights[:, None] + log_weights).ravel()
    return Priors(priors.parents.repeat(count), weights, gaussians)


@cache
def _gauss_hermite(count: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return np.sqrt(1 - _KEPT_VARIANCE) * points, np.log(weights / weights.sum())
