"""From the pieces of a step to the few modes that carry on."""

import math

from dbs_core._arrays import Floats
from dbs_core._extrinsic.workspace import MOST_MODES, Work
from dbs_core._gaussian import mix
from dbs_core._jit import kernel
from dbs_core._linalg import cholesky, log_determinant

DROPPED = -1
_NEGLIGIBLE = 1e-6  # Of the heaviest piece's weight.
_CHEAP_MERGE = 0.03  # In nats.
_DEAREST = 1e300


@kernel
def condense(work: Work) -> bool:
    """Weigh the pieces, drop the negligible and group the rest. False if none is finite.

    Groups are merged cheapest first, by Runnalls' bound on what the marginal of x_N loses.
    """
    groups = _normalise(work)
    if groups > 1:
        groups = _merge(work, groups)
    control, pieces = work.control[0], work.pieces
    control["modes"] = 0
    for p in range(control["pieces"]):
        if pieces[p]["group"] == p:
            pieces[p]["mode"] = control["modes"]
            control["modes"] += 1
    for p in range(control["pieces"]):
        group = pieces[p]["group"]
        pieces[p]["mode"] = DROPPED if group == DROPPED else pieces[group]["mode"]
    return groups > 0


@kernel
def _normalise(work: Work) -> int:
    control, pieces = work.control[0], work.pieces[: work.control[0]["pieces"]]
    peak = -math.inf
    for p in range(len(pieces)):
        total = pieces[p]["log_weight"] + pieces[p]["evidence"]
        check = total
        for c in range(work.posteriors.shape[2]):
            check += work.posteriors[p, -1, c] + work.posteriors[p, c, c]
        pieces[p]["weight"] = total if math.isfinite(check) else -math.inf
        if pieces[p]["weight"] > peak:
            peak, control["best"] = total, p
    alive, mass = 0, 0.0
    for p in range(len(pieces)):
        weight = math.exp(pieces[p]["weight"] - peak)
        kept = weight > _NEGLIGIBLE
        pieces[p]["weight"], pieces[p]["group"] = (weight, p) if kept else (0.0, DROPPED)
        alive += kept
        mass += pieces[p]["weight"]
    for p in range(len(pieces)):
        pieces[p]["weight"] /= mass
    control["evidence"] = peak + math.log(mass)
    return alive


@kernel
def _merge(work: Work, groups: int) -> int:
    """The priors are spent by now, so they hold each group's marginal of x_N."""
    pieces, nonlinear = work.pieces[: work.control[0]["pieces"]], work.roots.shape[1]
    for p in range(len(pieces)):
        if pieces[p]["group"] == p:
            mix(work.priors[p], work.posteriors[p], 1.0, nonlinear)
            pieces[p]["mass"] = pieces[p]["weight"]
            pieces[p]["volume"] = _volume(work.priors[p], work.scratch[1], nonlinear)
            pieces[p]["cost"] = -math.inf
            pieces[p]["partner"] = DROPPED
    most = MOST_MODES if work.control[0]["particles"] > 0 else 1
    while groups > 1:
        p = DROPPED
        for q in range(len(pieces)):
            if pieces[q]["group"] == q and (p == DROPPED or pieces[q]["cost"] < pieces[p]["cost"]):
                p = q
        partner = pieces[p]["partner"]
        if pieces[p]["cost"] == math.inf:
            break
        if partner == DROPPED:  # Its cost is stale, and only a lower bound.
            _find_partner(work, p)
            continue
        if groups <= most and pieces[p]["cost"] > _CHEAP_MERGE:
            break
        pieces[p]["mass"] += pieces[partner]["mass"]
        share = pieces[partner]["mass"] / pieces[p]["mass"]
        mix(work.priors[p], work.priors[partner], share, nonlinear)
        pieces[p]["volume"] = _volume(work.priors[p], work.scratch[1], nonlinear)
        for q in range(len(pieces)):
            if pieces[q]["group"] == partner:
                pieces[q]["group"] = p
            if pieces[q]["partner"] == p or pieces[q]["partner"] == partner:
                pieces[q]["partner"] = DROPPED
        groups -= 1
    return groups


@kernel
def _find_partner(work: Work, p: int) -> None:
    pieces, nonlinear = work.pieces[: work.control[0]["pieces"]], work.roots.shape[1]
    piece, merged, factor = pieces[p], work.scratch[0], work.scratch[1]
    piece["cost"] = math.inf
    for q in range(len(pieces)):
        other = pieces[q]
        if other["group"] != q or q == p or other["regime"] != piece["regime"]:
            continue
        mass = piece["mass"] + other["mass"]
        if mass * _least_loss(work.priors, p, q, other["mass"] / mass, nonlinear) > piece["cost"]:
            continue
        mix(merged, work.priors[p], 1.0, nonlinear)
        mix(merged, work.priors[q], other["mass"] / mass, nonlinear)
        before = piece["mass"] * piece["volume"] + other["mass"] * other["volume"]
        cost = 0.5 * abs(mass * _volume(merged, factor, nonlinear) - before)
        cost = cost if cost < _DEAREST else _DEAREST
        if cost < piece["cost"]:
            piece["cost"], piece["partner"] = cost, q


@kernel
def _least_loss(gaussians: Floats, p: int, q: int, share: float, size: int) -> float:
    """A cheap lower bound on a merge's cost for each unit of weight, from single axes."""
    last, widest = gaussians.shape[1] - 1, 0.0
    for a in range(size):
        variance = gaussians[p, a, a] + share * (gaussians[q, a, a] - gaussians[p, a, a])
        if variance > 0.0:
            widest = max(widest, (gaussians[p, last, a] - gaussians[q, last, a]) ** 2 / variance)
    growth = share * (1.0 - share) * widest
    return growth / (2.0 + growth)  # At most log(1 + growth) / 2.


@kernel
def _volume(gaussian: Floats, factor: Floats, size: int) -> float:
    cholesky(gaussian, factor, size)
    return log_determinant(factor, size)


@kernel
def health(work: Work) -> tuple[float, float, float]:
    """The normalised innovation, the effective share and the disagreement, over all pieces."""
    rows = work.control[0]["rows"]
    innovation = effective_share = disagreement = 0.0
    for p in range(work.control[0]["pieces"]):
        piece = work.pieces[p]
        if piece["mode"] != DROPPED:
            effective_share += piece["weight"] * piece["effective_share"]
            if math.isfinite(piece["disagreement"]):
                disagreement += piece["weight"] * piece["disagreement"]
            for i in range(rows):
                innovation += piece["weight"] * work.lines[p, i]["surprise"] / rows
    return innovation, effective_share if math.isfinite(effective_share) else 0.0, disagreement
