"""What a track learns: the most probable tuning, given the evidence of its backward passes."""

import math

from dbs_core._arrays import Floats
from dbs_core._gaussian import condition
from dbs_core._jit import kernel
from dbs_core._linalg import copy
from dbs_core._views import move, records, view
from dbs_core.tracking import _model as model
from dbs_core.tracking._parity import offset_and_scale
from dbs_core.tracking._records import (
    BYTE,
    EVIDENCE,
    KIND_COUNT,
    POSITION,
    RANGE,
    Belief,
    Record,
    belief_in,
)
from dbs_core.tracking._rows import drift_variance
from dbs_core.tracking._tables import Tables
from dbs_core.tracking._workspace import Workspace

_BIASES = (*map(float, model.LEARNT.biases), 0.0)


@kernel
def learn(work: Workspace, tables: Tables, evidences: Floats, packed: bytes) -> float:
    """Leave in `work` the belief with the tuning that the evidence suggests, or else the prior.

    Gives about how far the tuning has moved, as the log of a factor on a variance.
    """
    move(records(packed, 0, len(packed), BYTE), work.belief)
    belief, evidence = belief_in(work.belief), records(evidences, 0, 1, EVIDENCE)[0]
    tuning, moved = belief.tuning[0], 0.0
    for kind in range(KIND_COUNT):
        noise, drift = tuning["noise"][kind], tuning["drift"][kind]
        _learn_kind(tables.kinds[kind], kind, evidence, tuning)
        moved = max(moved, abs(math.log(tuning["noise"][kind] / noise)))
        moved = max(moved, 0.25 * abs(math.log(tuning["drift"][kind] / drift)))
    for band in range(model.BANDS):
        tuning["excess"][band] = _factor(evidence["excess"][band], model.FACTOR_DEVIATION)
    offset, scale = offset_and_scale(tables, evidence)
    shift = abs(offset - tuning["offset"]) + abs(scale - tuning["scale"]) * tables.site[0]["extent"]
    tuning["offset"], tuning["scale"] = offset, scale
    habits = tuning["habits"][: len(tables.regimes)]
    for r in range(len(habits)):
        habits[r] = tables.regimes[r]["share"]
    _shares(evidence["regimes"][: len(habits)], model.HABIT_STRENGTH, model.HABIT_FLOOR, habits)
    _exchange_priors(tables, belief, work.cross)
    return max(moved, shift / (tables.kinds[RANGE]["noise"] * math.sqrt(tuning["noise"][RANGE])))


@kernel
def _learn_kind(usual: Record, kind: int, evidence: Record, tuning: Record) -> None:
    noise = _factor(evidence["noise"][kind], model.NOISE_DEVIATION)
    drift, pace, lasting = 1.0, 1.0, 0.0
    if kind == POSITION:  # A lone source's drift shows only in how fast it changes.
        pace = min(_factor(evidence["pace"][kind], model.NOISE_DEVIATION), 1.0)
        lasting = (model.UNCHECKED_FIX / model.LASTING_FIX) ** 2 / (
            1.0 + evidence["noise"][kind, 1]
        )
        drift = min(
            noise * (model.MOST_FIX_DRIFT * usual["noise"] / (usual["drift"] + 1e-100)) ** 2, 1.0
        )
    else:
        products, freedom = evidence["lasting"][kind]
        lasting = max(products, 0.0) / max(freedom, 0.1 * evidence["white"][kind, 1], 1e-100)
        noise = max(noise, usual["lasting_noise"] * lasting)
        # Drifts earn their place if they can be most of what lasts. Else they take up real moves.
        earned = min((usual["drift"] / usual["noise"]) ** 2 / (lasting + 1e-100), 1.0) ** 2
        drift = min(_factor(evidence["drift"][kind], model.FACTOR_DEVIATION), 1.0) * earned
    tuning["noise"][kind], tuning["drift"][kind] = noise, max(drift, 1e-6)
    tuning["pace"][kind], tuning["lasting"][kind] = pace, lasting
    stuck, chances = evidence["stuck"][kind]
    tuning["stickiness"][kind] = min((stuck + 5.0) / (chances + 10.0), usual["most_stickiness"])
    shares = tuning["shares"][kind]
    for c in range(model.CLASSES):
        shares[c] = usual["shares"][c]
    _shares(evidence["classes"][kind], model.SHARE_STRENGTH, model.SHARE_FLOOR, shares)
    outliers = blocked = 0.0
    for c in range(1, model.CLASSES):
        blocked += shares[c] * (_BIASES[c] != 0.0)
        outliers += shares[c] * (_BIASES[c] == 0.0)
    for c in range(1, model.CLASSES):
        excess = blocked / model.MOST_BLOCKED if _BIASES[c] else outliers / model.MOST_OUTLIERS
        shares[c] /= max(excess, 1.0)


@kernel
def _shares(counts: Floats, strength: float, floor: float, shares: Floats) -> None:
    """Turn the mean of a Dirichlet prior into its posterior's, but keep `floor` of it."""
    total = 0.0
    for count in counts:
        total += count
    kept = max(strength / (strength + total), floor)
    for i in range(len(counts)):
        shares[i] = kept * shares[i] + (1.0 - kept) * counts[i] / max(total, 1e-300)


@kernel
def _factor(sums: Floats, deviation: float) -> float:
    """The most probable factor on a variance, with a log-normal prior, by Newton's method."""
    squares, freedom, prior = max(sums[0], 0.0), max(sums[1], 0.0), 2.0 / deviation**2
    if freedom == 0.0:
        return 1.0
    log = math.log((squares + prior) / (freedom + prior))
    for _ in range(8):
        seen = squares * math.exp(-log)
        log += min(max((seen - freedom - prior * log) / (seen + prior), -1.5), 1.5)
    return math.exp(min(max(log, -12.0), 20.0))


@kernel
def _exchange_priors(tables: Tables, belief: Belief, cross: Floats) -> None:
    """Make each Gaussian what it would be had each drift's prior variance been the tuning's."""
    first = 2 * tables.site[0]["dimensions"]
    size = first + len(belief.slots)
    for at in range(len(tables.shared), len(belief.slots)):
        slot, i = belief.slots[at], first + at
        old, new = (
            slot["variance"],
            drift_variance(tables.sensors[slot["sensor"]], belief.tuning[0]),
        )
        slot["variance"] = new
        for m in range(len(belief.modes) if new != old else 0):
            gaussian = view(belief.gaussians, m * (size + 1) * size, (size + 1, size))
            own = gaussian[i, i]
            if own <= 0.0:
                gaussian[i, i] = new
                continue
            # The precision 1 / new - 1 / old, scaled down where mixing has left more than `old`.
            gain = (old - new) * min(own / old, 1.0) if old > 0.0 else 0.0
            firmness = gain / (own * (new + gain)) if gain != 0.0 else 0.0
            copy(gaussian[i], cross[:size])
            condition(gaussian, cross[:size], -max(firmness, 0.0) * gaussian[-1, i], firmness)
