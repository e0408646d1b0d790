"""Heavy-tailed and one-sided errors, as a mixture of four classes.

A reading is sound, rough (wider), blocked (biased one way) or wild. A wild one says nothing about
the state, and its Cauchy density takes over however far out the reading lies.
"""

import math
from typing import Any

from dbs_core._arrays import Floats
from dbs_core._jit import kernel

SOUND, ROUGH, BLOCKED, WILD = range(4)
UNDECIDED, BELIEVED, IGNORED = range(3)

ROUGH_WIDTH = 3.5
"""The deviation of a rough reading, over that of a sound one."""
WILD_WIDTH = 10.0
WILD_SHARE = 0.15
"""Of all outliers."""
BLOCKED_WIDTH = 0.6
"""The deviation of a blocked path's bias, over its mean."""


@kernel
def moments(row: Any, kind: int) -> tuple[float, float]:
    """The mean and variance of the error in a class that is not wild."""
    if kind == BLOCKED:
        return row["blocked_bias"], row["variance"] + (BLOCKED_WIDTH * row["blocked_bias"]) ** 2
    return 0.0, row["variance"] * (ROUGH_WIDTH**2 if kind == ROUGH else 1.0)


@kernel
def classify(row: Any, square: float, innovation: float, spread: float, odds: Floats) -> float:
    """Fill `odds` with each class's probability, and return the log-density of the innovation.

    `spread` is the variance of the prediction, and `square` the squared innovation summed over the
    rows that share a class.
    """
    rows = row["joint"]
    if row["outliers"] == 0.0 and row["blocked"] == 0.0:
        odds[SOUND], odds[ROUGH], odds[BLOCKED], odds[WILD] = 1.0, 0.0, 0.0, 0.0
        total = spread + row["variance"]
        return float(-0.5 * (square / total + rows * math.log(2.0 * math.pi * total)))
    odds[SOUND] = 1.0 - row["outliers"] - row["blocked"]
    odds[ROUGH] = row["outliers"] * (1.0 - WILD_SHARE)
    odds[BLOCKED] = row["blocked"]
    for kind in range(WILD):
        if odds[kind] > 0.0:
            mean, variance = moments(row, kind)
            total = spread + variance
            distance = square + mean * (mean - 2.0 * innovation)
            odds[kind] *= math.exp(-0.5 * distance / total)
            for _ in range(rows):
                odds[kind] /= math.sqrt(2.0 * math.pi * total)
    width = spread + WILD_WIDTH**2 * row["variance"]
    odds[WILD] = row["outliers"] * WILD_SHARE * math.sqrt(width / (width + square))
    for _ in range(rows):
        odds[WILD] /= math.pi * math.sqrt(width + square)
    odds[WILD] += 1e-300
    density = odds[SOUND] + odds[ROUGH] + odds[BLOCKED] + odds[WILD]
    for kind in range(WILD + 1):
        odds[kind] /= density
    return math.log(density)


@kernel
def restrict(odds: Floats, verdict: int) -> float:
    """Keep the classes that a verdict allows, and return the log of their probability."""
    kept = odds[SOUND] + odds[ROUGH] + odds[BLOCKED] if verdict == BELIEVED else odds[WILD]
    if kept == 0.0:
        return -math.inf
    for kind in range(WILD + 1):
        odds[kind] = odds[kind] / kept if (kind == WILD) == (verdict == IGNORED) else 0.0
    return math.log(kept)


@kernel
def influence(row: Any, innovation: float, spread: float, odds: Floats) -> tuple[float, float]:
    """The `pull` and `firmness` that match the posterior's moments.

    Doubt between classes can make the firmness negative. A floor keeps the pair a measurement.
    """
    pull = firmness = square = 0.0
    for kind in range(WILD):
        mean, variance = moments(row, kind)
        precision = 1.0 / (spread + variance)
        slope = (innovation - mean) * precision
        pull += odds[kind] * slope
        square += odds[kind] * slope * slope
        firmness += odds[kind] * precision
    if odds[SOUND] == 1.0:
        return pull, firmness
    return pull, max(firmness - max(square - pull * pull, 0.0), 0.25 * firmness)
