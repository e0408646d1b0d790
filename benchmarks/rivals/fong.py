"""Alg-F, the Rao-Blackwellised particle smoother of Fong, Godsill, Doucet and West (2002)."""

import numpy as np

from benchmarks.rivals.backward import with_floor
from benchmarks.rivals.estimates import Estimates
from benchmarks.rivals.marginalised import filter_banks
from dbs_core import CLGModel, Gaussian
from dbs_core._arrays import Floats
from dbs_core._jit import allocating_kernel
from dbs_core._paper.gaussians import (
    Affine,
    Normal,
    add_log_density,
    collapse,
    condition,
    draw,
    independent,
    points,
    propagate,
)
from dbs_core._paper.laws import ModelLaws
from dbs_core._paper.stacks import above, entry, take
from dbs_core._paper.weights import choose, normalised


def alg_f(
    model: CLGModel,
    prior: Gaussian,
    measurements: Floats,
    *,
    particles: int,
    trajectories: int = 100,
    seed: int = 0,
) -> Estimates:
    """Backward simulation over MPF that draws x_L too, where Alg-L integrates it out.

    A particle is chosen by its prediction's density at the next whole state. Its x_L is then drawn
    given that state.
    """
    generator = np.random.default_rng([seed, 2])
    laws, split = ModelLaws(model), model.linear_size
    banks = filter_banks(model, prior, measurements, particles, generator)
    filtered = [bank.estimate() for bank in banks]
    smoothed, following = [], None
    for k, bank in reversed(list(enumerate(banks))):
        log_weights = bank.log_weights[None].repeat(trajectories, axis=0)
        if following is not None:
            law = with_floor(laws.transition(bank.particles, k, k + 1), filtered[k + 1], split)
            _weigh(propagate(bank.linear, law), following, log_weights)
        weights = normalised(log_weights)
        chosen = choose(weights, generator)
        linear = Normal(*(take(term, chosen) for term in bank.linear))
        if following is None:
            smoothed.append(filtered[k])
        else:
            own = Affine(*(take(term, chosen) for term in law))
            linear = condition(linear, own.equal_to(following))
            cloud = collapse(points(bank.particles), weights.mean(axis=0))
            smoothed.append(independent(collapse(linear), cloud))
        following = above(draw(linear, trajectories, generator), take(bank.particles, chosen))
    return Estimates.gather(filtered, smoothed[::-1])


@allocating_kernel
def _weigh(predicted: Normal, following: Floats, log_weights: Floats) -> None:
    for m in range(len(log_weights)):
        add_log_density(predicted, entry(following, m), log_weights[m])
