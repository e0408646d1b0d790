"""How far the approximations go. Each limit loosens as `particles` grows, so none is a floor."""

import math
from typing import NamedTuple

from dbs_core.settings import Settings

ROUNDING = 1e-12
"""A nonlinearity below this is rounding error: the model is linear."""
TEMPER = 0.5
"""Splitting and merging go by weights to this power, as later steps may choose a light one."""


class Budget(NamedTuple):
    """The limits that follow from the settings."""

    particles: int
    iterations: int
    components: int
    """The most Gaussians that one time update or measurement update may split into."""
    children: int
    """How many one split gives. More of them follow their parent's density more closely."""
    clusters: int
    """The most Gaussians that carry on after an update."""
    split_tolerance: float
    """The linearisation error, times its weight, from which a component is split."""
    merge_tolerance: float
    """The nats that merging two clusters may lose."""
    linear_tolerance: float
    """The nonlinearity below which the Gaussian filter needs no particles, on either pass."""


def budget_for(settings: Settings) -> Budget:
    """Components grow more slowly than the particles, so that each is also weighed by more."""
    particles = int(settings.particles)
    components = max(min(particles, round(4 * particles**0.75)), 1)
    return Budget(
        particles=particles,
        iterations=int(settings.iterations),
        components=components,
        children=max(2 * int(math.log10(components)) + 1, 5),
        clusters=max(components // 4, min(components, 4)),
        split_tolerance=4 / components,
        merge_tolerance=2 / components,
        linear_tolerance=ROUNDING if settings.iterations > 1 else 2.5 / max(components, 256),
    )


def measurement_budget_for(settings: Settings) -> Budget:
    """The disjoint methods fit no line to a curved measurement while they can split instead."""
    budget = budget_for(settings)
    if settings.disjoint:
        return budget._replace(split_tolerance=ROUNDING, linear_tolerance=ROUNDING)
    return budget
