"""How the state moves between steps, and the walls that it stays within."""

import math

from dbs_core._arrays import Floats
from dbs_core._extrinsic.workspace import Work
from dbs_core._gaussian import condition
from dbs_core._jit import kernel
from dbs_core._linalg import fill
from dbs_core.tracking._tables import Tables


@kernel
def motion_terms(
    seconds: float, noise: float, damping_time: float
) -> tuple[float, float, float, float, float]:
    """One axis of dv = -v dt / damping_time + noise dW, integrated exactly.

    Gives what velocity adds to position and to itself, then the noise's pp, pv and vv terms.
    """
    rate, power = seconds / damping_time, noise * noise
    decay = math.exp(-rate)
    if rate < 1e-3:  # The closed forms cancel here, so use their series.
        once, twice = 1.0 - rate / 2 + rate**2 / 6, 1.0 - rate + 2 * rate**2 / 3
        cubic = 1 / 3 - rate / 4 + 7 * rate**2 / 60
    else:
        once, twice = -math.expm1(-rate) / rate, -math.expm1(-2 * rate) / (2 * rate)
        cubic = (1.0 - 2.0 * once + twice) / rate**2
    carry = seconds * once
    return carry, decay, power * seconds**3 * cubic, power * carry**2 / 2, power * seconds * twice


@kernel
def fill_transition(
    tables: Tables, seconds: float, motion_noise: float, matrix: Floats, noise: Floats
) -> None:
    """x' = matrix x + noise over `seconds`. A slot that has a new owner starts afresh."""
    site = tables.site[0]
    axes = site["dimensions"]
    carry, decay, pp, pv, vv = motion_terms(seconds, motion_noise, site["damping_time"])
    fill(matrix, 0.0)
    fill(noise, 0.0)
    for p in range(axes):
        v = axes + p
        matrix[p, p], matrix[p, v], matrix[v, v] = 1.0, carry, decay
        noise[p, p], noise[p, v], noise[v, p], noise[v, v] = pp, pv, pv, vv
    for i in range(2 * axes, matrix.shape[1]):
        slot = tables.slots[i - 2 * axes]
        kept = 0.0 if slot["fresh"] else math.exp(-seconds / tables.drifts[slot["key"], 1])
        matrix[i, i], noise[i, i] = kept, tables.drifts[slot["key"], 0] * (1.0 - kept * kept)


@kernel
def confine(work: Work, bounds: Floats, escape: float) -> None:
    """Truncate each piece at the bounds, an axis at a time, and weigh it by what is left.

    A place outside them counts `escape`, and one inside 1 + `escape`.
    """
    cross = work.scratch[0, 0]
    for axis in range(work.roots.shape[1]):
        if math.isinf(bounds[0, axis]) and math.isinf(bounds[1, axis]):
            continue
        for p in range(work.control[0]["pieces"]):
            gaussian = work.posteriors[p]
            deviation = math.sqrt(gaussian[axis, axis])
            low = max((bounds[0, axis] - gaussian[-1, axis]) / deviation, -40.0)
            high = min((bounds[1, axis] - gaussian[-1, axis]) / deviation, 40.0)
            if low < -6.0 and high > 6.0:
                continue
            inside = 0.5 * (math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2))) + escape
            scale = math.sqrt(2 * math.pi) * inside
            at_low, at_high = math.exp(-low * low / 2) / scale, math.exp(-high * high / 2) / scale
            pull = at_low - at_high
            firmness = pull * pull + high * at_high - low * at_low
            for c in range(len(cross)):
                cross[c] = gaussian[axis, c] / deviation
            condition(gaussian, cross, pull, firmness)
            work.pieces[p]["evidence"] += math.log(inside / (1.0 + escape))
