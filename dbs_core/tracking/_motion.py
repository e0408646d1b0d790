"""How the state moves between steps."""

import math

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core._simd import add_scaled, scale_both_ways
from dbs_core.tracking._model import BRAKING, CRUISING_SPEED, CRUISING_STRIDE, REST
from dbs_core.tracking._records import NONE, Record, Records
from dbs_core.tracking._tables import Tables

Terms = tuple[float, float, float, float, float]


@kernel
def motion_terms(seconds: float, noise: float, damping_time: float) -> Terms:
    """One axis of dv = -v dt / damping_time + noise dW, integrated exactly.

    Gives what velocity adds to position and to itself, then the noise's pp, pv and vv terms.
    """
    rate, power = seconds / damping_time, noise * noise
    decay = math.exp(-rate)
    if rate < 1e-3:  # The closed forms cancel here, so use their series.
        once, twice = 1.0 - rate / 2 + rate**2 / 6, 1.0 - rate + 2 * rate**2 / 3
        cubic = 1 / 3 - rate / 4 + 7 * rate**2 / 60
    else:
        once = -math.expm1(-rate) / rate
        twice = once * (1.0 + decay) / 2
        cubic = (1.0 - 2.0 * once + twice) / rate**2
    carry = seconds * once
    return carry, decay, power * seconds**3 * cubic, power * carry**2 / 2, power * seconds * twice


@kernel
def regime_terms(seconds: float, noise: float, damping_time: float) -> Terms:
    """`motion_terms`, but that a tag at rest has lost its velocity, and goes no further on it."""
    carry, decay, pp, pv, vv = motion_terms(seconds, noise, damping_time)
    if damping_time == REST and seconds > 0.0:
        return 0.0, 0.0, noise * noise * REST * REST * seconds, 0.0, noise * noise * REST / 2
    return carry, decay, pp, pv, vv


@kernel
def switch_probability(site: Record, seconds: float) -> float:
    """The chance that a tag draws its regime anew. Its tail is heavy: some spells last hours."""
    return float(seconds / (seconds + site["switch_time"]))


@kernel
def entry_odds(regime: Record, gaussian: Floats, axes: int, seconds: float) -> float:
    """How well a tag's speed suits a regime: rest needs little of it, and a steady course some."""
    rests, cruises = regime["damping_time"] == REST, math.isinf(regime["damping_time"])
    square = 0.0
    for v in range(axes, 2 * axes):
        if rests:
            square += gaussian[-1, v] ** 2 / (gaussian[v, v] + (BRAKING * (seconds + REST)) ** 2)
        else:
            square += (gaussian[-1, v] ** 2 + gaussian[v, v]) / CRUISING_SPEED**2
    if rests:
        return math.exp(-0.5 * square)
    if not cruises or regime["noise"] >= 0.1 * CRUISING_SPEED:
        return 1.0
    return float(min(square + regime["noise"] ** 2 * seconds**3 / 3 / CRUISING_STRIDE**2, 1.0) ** 2)


@kernel
def drift_terms(
    tables: Tables,
    tuning: Record,
    slots: Records,
    rows: Records,
    seconds: float,
    decays: Floats,
    added: Floats,
) -> None:
    """Each slot's x' = decay x + N(0, added), by its state. One with a new owner starts afresh."""
    first, last_rate, decay = 2 * tables.site[0]["dimensions"], 0.0, 1.0
    for at in range(len(slots)):
        slot = slots[at]
        if at < len(tables.shared):
            rate = 1.0 / tables.shared[at]["time"]
        elif slot["sensor"] == NONE:
            rate = 0.0
        else:
            sensor = tables.sensors[slot["sensor"]]
            rate = 1.0 / sensor["drift_time"]
            if sensor["learns_drift_time"]:
                rate *= tuning["pace"][sensor["kind"]]
        if rate != last_rate:
            last_rate, decay = rate, math.exp(-seconds * rate)
        decays[first + at] = decay
    for row in rows:
        if row["fresh"]:
            decays[first + row["slot"]] = 0.0
        if row["fresh_reference"]:
            decays[first + row["reference_slot"]] = 0.0
    for at in range(len(slots)):
        added[first + at] = slots[at]["variance"] * (1.0 - decays[first + at] ** 2)


@kernel
def predict(gaussian: Floats, axes: int, terms: Terms, decays: Floats, added: Floats) -> None:
    """Move a Gaussian on. `decays` and `added` describe the slots, and have room for the rest."""
    carry, decay, pp, pv, vv = terms
    size = gaussian.shape[1]
    for p in range(axes):
        add_scaled(gaussian[p], carry, gaussian[axes + p])
    for p in range(axes):
        for i in range(size + 1):
            gaussian[i, p] += carry * gaussian[i, axes + p]
    _decay(gaussian, axes, decay, decays)
    for p in range(axes):
        v = axes + p
        gaussian[p, p] += pp
        gaussian[p, v] += pv
        gaussian[v, p] += pv
        gaussian[v, v] += vv
    for i in range(2 * axes, size):
        gaussian[i, i] += added[i]


@kernel
def pull_back(adjoint: Floats, axes: int, carry: float, decay: float, decays: Floats) -> None:
    """Take an adjoint (N, r) through the motion F the other way: F' N F and F' r."""
    size = adjoint.shape[1]
    _decay(adjoint, axes, decay, decays)
    for p in range(axes):
        add_scaled(adjoint[axes + p], carry, adjoint[p])
    for p in range(axes):
        for i in range(size + 1):
            adjoint[i, axes + p] += carry * adjoint[i, p]


@kernel
def _decay(gaussian: Floats, axes: int, decay: float, decays: Floats) -> None:
    for p in range(axes):
        decays[p], decays[axes + p] = 1.0, decay
    scale_both_ways(gaussian, decays)


@kernel
def delay_variance(noise: float, delay: float, slope: Floats, axes: int) -> float:
    """The variance of a value due to the acceleration between the reading and its step."""
    square = 0.0
    for a in range(axes):
        square += slope[a] * slope[a]
    return square * noise * noise * abs(delay) ** 3 / 3
