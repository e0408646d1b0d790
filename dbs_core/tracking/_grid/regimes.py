"""Resting and walking, cell by cell: what comes before and after a walk, forward and back.

A belief has a row of cells for the mass at rest, then one for each velocity of the mass that walks.
`chances` holds those that a tag at rest sets off, that a walk ends, and that it jumps.
"""

from typing import Any

import numpy as np

from dbs_core._jit import kernel
from dbs_core.tracking._grid.lattice import Masses

_single: Any = np.float32


@kernel
def set_off(
    belief: Masses, chances: Masses, shares: Masses, leaving: Masses, moving: Masses
) -> float:
    """Fill in the mass that walks from each cell, times `leaving`. Gives the mass that jumps."""
    total = _single(0.0)
    for v in range(len(shares)):
        rising = chances[0] * shares[v]
        for i in range(belief.shape[1]):
            mass = belief[1 + v, i] + rising * belief[0, i]
            total, moving[v, i] = total + mass, mass * leaving[v, i]
    return float(total * chances[2])


@kernel
def arrive(
    before: Masses,
    chances: Masses,
    moved: Masses,
    arriving: Masses,
    steady: Masses,
    jumped: float,
    likelihood: Masses,
    belief: Masses,
) -> float:
    """Fill in the belief after a step. Gives the probability that the tag rested throughout."""
    resting, stops, jumps = _single(1.0 - chances[0]), chances[1], _single(jumped)
    stayed = walked = _single(0.0)
    for i in range(len(likelihood)):
        belief[0, i] = resting * before[0, i] * likelihood[i]
        stayed += belief[0, i]
    for v in range(len(moved)):
        for i in range(len(likelihood)):
            mass = (moved[v, i] * arriving[v, i] + jumps * steady[v, i]) * likelihood[i]
            walked, belief[1 + v, i] = walked + mass, mass - stops * mass
            belief[0, i] += stops * mass
    scale = _single(1.0 / (stayed + walked))
    for v in range(len(belief)):
        for i in range(len(likelihood)):
            belief[v, i] *= scale
    return float(stayed * scale)


@kernel
def before_arriving(
    future: Masses,
    chances: Masses,
    likelihood: Masses,
    arriving: Masses,
    steady: Masses,
    moved: Masses,
) -> float:
    """Fill in the likelihood of a walk's end in each cell, times `arriving`. Gives its mean."""
    stops, total = chances[1], _single(0.0)
    for v in range(len(moved)):
        for i in range(len(likelihood)):
            ahead = (future[1 + v, i] + stops * (future[0, i] - future[1 + v, i])) * likelihood[i]
            total, moved[v, i] = total + ahead * steady[v, i], ahead * arriving[v, i]
    return float(total)


@kernel
def before_leaving(
    future: Masses,
    chances: Masses,
    likelihood: Masses,
    moving: Masses,
    leaving: Masses,
    shares: Masses,
    mean: float,
    belief: Masses,
    earlier: Masses,
) -> float:
    """Fill in the likelihood of a step and its future, over `mean`.

    Gives the probability that a tag with this `belief` before the step rested throughout.
    """
    scale, jumps = _single(1.0 / mean), chances[2]
    resting, stayed, walked = _single(1.0 - chances[0]) * scale, _single(0.0), _single(0.0)
    for i in range(len(likelihood)):
        earlier[0, i] = resting * future[0, i] * likelihood[i]
        stayed += earlier[0, i] * belief[0, i]
    for v in range(len(moving)):
        rising = chances[0] * shares[v]
        for i in range(len(likelihood)):
            ahead = earlier[1 + v, i] = moving[v, i] * leaving[v, i] * scale + jumps
            earlier[0, i] += rising * ahead
            walked += ahead * (belief[1 + v, i] + rising * belief[0, i])
    return float(stayed / (stayed + walked))
