"""From a step's Gaussians to the estimate that is published."""

import math

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._gaussian import condition, mix
from dbs_core._jit import kernel
from dbs_core.tracking._model import RIVAL_DISTANCE, RIVAL_WEIGHT
from dbs_core.tracking._records import Record
from dbs_core.tracking.interface import DISAGREEMENT, EFFECTIVE_SHARE, ESTIMATE, INNOVATION, STATUS

PLANE_WIDTH, SPACE_WIDTH, MODE_WIDTH = 7, 5, 5
MODES_WIDTH = 1 + 2 * MODE_WIDTH
"""A result may end in the rivals' weight, then the place and covariance of each answer."""
_BEYOND = 1e-6  # The density beyond the bounds, over that within.


@kernel
def is_rival(main: Record, other: Record, site: Record) -> bool:
    """Whether a mode is another answer: far from the main one, or far wider."""
    own, its = main["covariance"], other["covariance"]
    dx, dy = other["position"][0] - main["position"][0], other["position"][1] - main["position"][1]
    xx, xy, yy = its[0, 0] + dx * dx, its[0, 1] + dx * dy, its[1, 1] + dy * dy
    determinant = np.float64(own[0, 0]) * own[1, 1] - np.float64(own[0, 1]) ** 2
    square = (own[1, 1] * xx - 2.0 * own[0, 1] * xy + own[0, 0] * yy) / determinant
    if site["dimensions"] == 3:
        dz = other["position"][2] - main["position"][2]
        square += (its[2, 2] + dz * dz) / own[2, 2]
    return bool(square > RIVAL_DISTANCE)


@kernel
def heaviest(weights: Floats) -> int:
    """The index of the largest."""
    best = 0
    for m in range(len(weights)):
        if weights[m] > weights[best]:
            best = m
    return best


@kernel
def _note_mode(gaussian: Floats, hidden: Floats, out: Floats) -> None:
    out[0], out[1], out[2] = gaussian[-1, 0], gaussian[-1, 1], gaussian[0, 0] + hidden[0, 0]
    out[3], out[4] = gaussian[0, 1] + hidden[0, 1], gaussian[1, 1] + hidden[1, 1]


@kernel
def report(
    site: Record,
    step: Record,
    main: Floats,
    rivals: Floats,
    share: float,
    hidden: Floats,
    spare: Floats,
    result: Floats,
) -> bool:
    """Fill in a result, and tell whether it is finite. `rivals` hold `share` of the weight.

    A rival draws the estimate towards it only as it nears the main answer's weight: a point between
    two places is in neither. The covariance is taken about the estimate.
    """
    axes, size = site["dimensions"], main.shape[1]
    mean, out, shift = main[size], result[ESTIMATE:], spare[:size]
    if len(out) > PLANE_WIDTH + SPACE_WIDTH:
        modes = out[len(out) - MODES_WIDTH :]
        modes[0] = share
        _note_mode(main, hidden, modes[1:])
        _note_mode(rivals if share > 0.0 else main, hidden, modes[1 + MODE_WIDTH :])
    if share > RIVAL_WEIGHT:
        pull = share * min(share / (1.0 - share), 1.0) ** 2
        for i in range(size):
            shift[i] = (pull - share) * (rivals[size, i] - mean[i])
        mix(main, rivals, share, size)
        condition(main, shift, 1.0, -1.0)
    for a in range(axes):
        _truncate(main, a, site["bounds"][0, a], site["bounds"][1, a], shift)
    for a in range(axes):
        mean[a] = min(max(mean[a], site["bounds"][0, a]), site["bounds"][1, a])
        for b in range(axes):
            main[a, b] += hidden[a, b]
    result[STATUS], result[INNOVATION] = step["status"], step["innovation"]
    result[EFFECTIVE_SHARE], result[DISAGREEMENT] = step["effective_share"], step["disagreement"]
    out[0], out[1], out[2], out[3] = mean[0], mean[1], mean[axes], mean[axes + 1]
    out[4], out[5], out[6] = main[0, 0], main[0, 1], main[1, 1]
    if axes == 3:
        out[7], out[8] = mean[2], mean[5]
        out[9], out[10], out[11] = main[0, 2], main[1, 2], main[2, 2]
    total = 0.0
    for value in out:
        total += value
    return math.isfinite(total)


@kernel
def _truncate(gaussian: Floats, axis: int, lowest: float, highest: float, cross: Floats) -> None:
    """Take the moments of what lies within the bounds on one axis."""
    deviation = math.sqrt(gaussian[axis, axis])
    low = max((lowest - gaussian[-1, axis]) / deviation, -40.0)
    high = min((highest - gaussian[-1, axis]) / deviation, 40.0)
    if low < -6.0 and high > 6.0:
        return
    inside = 0.5 * (math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2))) + _BEYOND
    scale = math.sqrt(2 * math.pi) * inside
    at_low, at_high = math.exp(-low * low / 2) / scale, math.exp(-high * high / 2) / scale
    pull = at_low - at_high
    for c in range(len(cross)):
        cross[c] = gaussian[axis, c] / deviation
    condition(gaussian, cross, pull, pull * pull + high * at_high - low * at_low)
