"""Standard normal particle sets, laid out so that loops over particles vectorise."""

from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats, Ints

VARIANTS = 16
_POINTS_PER_AXIS = 8
_WIDEST_BLUR = 0.6


class Patterns(NamedTuple):
    """Sets of rising size, end to end. Each has exactly zero mean and unit covariance."""

    starts: Ints  # (sets + 1,)
    blurs: Floats  # (sets,): the deviation that each particle needs to fill the gaps of its set
    normals: Floats  # (VARIANTS, D_N, points)
    weights: Floats  # (VARIANTS, points)


@lru_cache(maxsize=16)
def patterns(dimension: int, particles: int) -> Patterns:
    """Sets that double in size up to `particles`. A step's seed chooses among their variants."""
    sizes = [_POINTS_PER_AXIS * dimension]
    while sizes[-1] < particles - 1:
        sizes.append(min(2 * sizes[-1], particles - particles % 2))
    generator = np.random.default_rng(dimension)
    sets = [[_pattern(dimension, size, generator) for size in sizes] for _ in range(VARIANTS)]
    return Patterns(
        starts=np.cumsum([0, *sizes], dtype=np.int64),
        blurs=np.minimum(2.2 * np.array(sizes) ** (-1 / dimension), _WIDEST_BLUR),
        normals=np.array([np.hstack([points for points, _ in row]) for row in sets]),
        weights=np.array([np.hstack([weights for _, weights in row]) for row in sets]),
    )


def _pattern(dimension: int, size: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """An antithetic low-discrepancy set, drawn wide to reach the tails and weighed back."""
    index = np.arange(size // 2)
    golden = 2.0
    for _ in range(40):
        golden = (1 + golden) ** (1 / max(dimension, 2))
    strides = golden ** -np.arange(dimension, dtype=np.float64)
    uniform = (generator.random((dimension, 1)) + np.outer(strides, index)) % 1
    uniform[1:] = (uniform[1:].argsort(axis=1).argsort(axis=1) + 0.5) / len(index)
    uniform[0] = 0.5 + (index + generator.uniform(0.4, 0.6)) / size
    half = np.vectorize(NormalDist().inv_cdf)(uniform)
    widening = 1 + 1.25 / dimension
    points = np.sqrt(widening) * np.hstack([half, -half])
    weights = np.exp(-0.5 * (1 - 1 / widening) * (points**2).sum(axis=0))
    weights /= weights.sum()
    white = np.linalg.solve(np.linalg.cholesky((weights * points) @ points.T), points)
    turn, _ = np.linalg.qr(generator.standard_normal((dimension, dimension)))
    return turn @ white, weights
