"""A Kalman filter in every cell, for the tag's power and the scales of path loss and obstacles.

Cells lie in blocks, so that the compiler can work on all of a block's at once.
"""

import math
from typing import Any

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._jit import kernel, viewing_kernel
from dbs_core.tracking._grid.lattice import Masses
from dbs_core.tracking._records import Record, Records, layout

BLOCK = 64
LAW = layout(*((name, "f4", (BLOCK,)) for name in ("level", "path", "obstacles", "variance")))
"""What a receiver would read, its slopes in the two scales, and the variance that a place adds."""
MEANS = ("power", "scale", "thickness")
COVARIANCES = ("pp", "ps", "pt", "ss", "st", "tt")
FILTERS = layout(*((name, "f4", (BLOCK,)) for name in (*MEANS, *COVARIANCES, "square", "factor")))
"""With the sum of the squared innovations, and the rest of the likelihood."""

_single: Any = np.float32  # A double in a formula would halve the cells that are done at once.
_ONE, _HALF, _QUARTER, _EIGHTH, _BEND, _LEAST = map(_single, (1.0, 0.5, 0.25, 0.125, 0.8, 1e-12))


@kernel
def start(filters: Records, prior: Floats) -> None:
    """Give every cell this Gaussian: its covariance, then its mean."""
    for cells in filters:
        for i in range(BLOCK):
            cells["power"][i], cells["scale"][i] = prior[3, 0], prior[3, 1]
            cells["thickness"][i], cells["square"][i], cells["factor"][i] = prior[3, 2], 0.0, 1.0
            cells["pp"][i], cells["ps"][i], cells["pt"][i] = prior[0, 0], prior[0, 1], prior[0, 2]
            cells["ss"][i], cells["st"][i], cells["tt"][i] = prior[1, 1], prior[1, 2], prior[2, 2]


@viewing_kernel
def _predict(cells: Record, law: Record, i: int) -> tuple[float, float, tuple[float, float, float]]:
    """The mean and the variance of a cell's level, and its covariance with the state."""
    path, obstacles = law["path"][i], law["obstacles"][i]
    p = cells["pp"][i] + cells["ps"][i] * path + cells["pt"][i] * obstacles
    s = cells["ps"][i] + cells["ss"][i] * path + cells["st"][i] * obstacles
    t = cells["pt"][i] + cells["st"][i] * path + cells["tt"][i] * obstacles
    level = law["level"][i] + cells["power"][i] + cells["scale"][i] * path
    return level + cells["thickness"][i] * obstacles, p + s * path + t * obstacles, (p, s, t)


@viewing_kernel
def _update(
    cells: Record, i: int, cross: tuple[float, float, float], pull: float, firmness: float
) -> None:
    p, s, t = cross
    cells["power"][i] += p * pull
    cells["scale"][i] += s * pull
    cells["thickness"][i] += t * pull
    cells["pp"][i] -= p * p * firmness
    cells["ps"][i] -= p * s * firmness
    cells["pt"][i] -= p * t * firmness
    cells["ss"][i] -= s * s * firmness
    cells["st"][i] -= s * t * firmness
    cells["tt"][i] -= t * t * firmness


@kernel
def hear(
    filters: Records,
    laws: Records,
    value: float,
    variance: float,
    weight: float,
    tail: float,
    counts: bool,
) -> None:
    """Update each filter with `weight` of a reading, and the likelihood too if it `counts`.

    The error is Student's t with `tail` degrees of freedom: a far reading gets a wider variance.
    """
    y, own, share = _single(value), _single(variance), _single(weight)
    counted, lightness = _single(counts), _single(1.0 / tail)
    for b in range(len(filters)):
        cells, law = filters[b], laws[b]
        for i in range(BLOCK):
            level, spread, cross = _predict(cells, law, i)
            innovation, noise = y - level, own + law["variance"][i]
            far = innovation * innovation * lightness / (spread + noise)
            widening = _ONE + far * (_HALF - _QUARTER * far / (_ONE + _BEND * far))
            firmness = share / (share * spread + noise * widening)
            cells["square"][i] += counted * firmness * innovation * innovation
            volume = _ONE + counted * share * (spread + law["variance"][i]) / own
            cells["factor"][i] /= np.sqrt(volume)
            _update(cells, i, cross, firmness * innovation, firmness)


@kernel
def miss(filters: Records, laws: Records, weakest: float, variance: float, weight: float) -> None:
    """Update each filter with a silence: 1 less `weight` of the chance that the receiver is louder.

    That chance is a sigmoid within 0.02 of the normal distribution's.
    """
    floor, own, share = _single(weakest), _single(variance), _single(weight)
    for b in range(len(filters)):
        cells, law = filters[b], laws[b]
        for i in range(BLOCK):
            level, spread, cross = _predict(cells, law, i)
            sharpness = _BEND / np.sqrt(spread + own + law["variance"][i])
            z = (level - floor) * sharpness
            bent = z + _QUARTER * z * z * z
            root = _ONE / np.sqrt(_ONE + bent * bent)
            chance = _ONE - share * (_HALF + _HALF * bent * root)
            slope = (_HALF + (_QUARTER + _EIGHTH) * z * z) * root * root * root
            pull = -share * slope * sharpness / chance
            cells["factor"][i] = max(cells["factor"][i] * chance, _LEAST * _LEAST)
            _update(cells, i, cross, pull, min(pull * pull, sharpness * sharpness))


@kernel
def level_at(filters: Records, laws: Records, cell: int) -> float:
    """What one cell's filter expects a receiver to read."""
    return float(_predict(filters[cell // BLOCK], laws[cell // BLOCK], cell % BLOCK)[0])


@kernel
def conclude(filters: Records, freedom: float, doublings: int, likelihood: Masses) -> float:
    """Fill in factor (1 + square / freedom) ^ -(2 ^ doublings), scaled to a peak of 1.

    `likelihood` has room for whole blocks. With much freedom this is a Gaussian's density. Gives
    the least square.
    """
    least = _single(math.inf)
    for cells in filters:
        for i in range(BLOCK):
            least = min(least, cells["square"][i])
    base, peak = _single(freedom), _single(0.0)
    for b in range(len(filters)):
        cells, part = filters[b], likelihood[b * BLOCK : (b + 1) * BLOCK]
        for i in range(BLOCK):
            part[i] = (base + least) / (base + cells["square"][i])
        for _ in range(doublings):
            for i in range(BLOCK):
                part[i] = max(part[i] * part[i], _LEAST)
        for i in range(BLOCK):
            part[i] *= cells["factor"][i]
            peak = max(peak, part[i])
    for i in range(len(likelihood)):
        likelihood[i] = max(likelihood[i] / peak, _LEAST)
    return float(least)
