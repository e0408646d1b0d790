"""The measurement update: rounds of exchange between the Gaussian filter and the particles.

A driver repeats `draw`, has the model fill in its values less the measurement, and calls `absorb`,
until nothing is drawn.
"""

import math

from dbs_core._extrinsic.noise import (
    BELIEVED,
    IGNORED,
    SOUND,
    UNDECIDED,
    WILD,
    classify,
    influence,
    restrict,
)
from dbs_core._extrinsic.particles import (
    clone,
    exchange,
    fit_lines,
    largest_pattern,
    room,
    split,
    weigh,
)
from dbs_core._extrinsic.workspace import DONE, Work
from dbs_core._gaussian import condition, project, separation
from dbs_core._jit import kernel
from dbs_core._linalg import copy

ROUNDING = 1e-12
"""A bend below this share of a variance is rounding error: the model is linear."""

_FOLD = 0.1  # A bend above this share of the innovation's variance may hide a second mode.
_SEVERE = 0.5  # Below this many noise variances in all, weighing copes with it unsplit.
_SLIGHT = 0.01  # Below this share of the noise, the smallest set of particles is enough.
_HEALTHY = 0.6  # The effective share of particles whose moments are believed.
_SETTLED = 0.02  # A squared Mahalanobis shift between rounds that ends them.
_MOST_ROUNDS = 24
_FORK_ODDS = 0.02  # The least probability for which a verdict on a reading gets its own piece.
_FORK_GAP = 1.0  # The squared deviations between two verdicts that one Gaussian cannot cover.


@kernel
def begin_update(work: Work, rows: int) -> None:
    """Have every piece await the first round for `rows` values, described in `work.rows`."""
    work.control[0]["rows"] = rows
    for p in range(work.control[0]["pieces"]):
        piece = work.pieces[p]
        piece["round"] = 0 if rows > 0 else DONE
        piece["pattern"] = 0
        piece["evidence"] = piece["disagreement"] = 0.0
        piece["effective_share"] = 1.0
        copy(work.priors[p], work.posteriors[p])
        for i in range(rows):
            work.lines[p, i]["verdict"] = UNDECIDED


@kernel
def absorb(work: Work) -> None:
    """Play one round for each piece whose particles have their values."""
    for p in range(work.control[0]["pieces"]):
        if work.pieces[p]["drawn"] == 0:
            continue
        if work.pieces[p]["round"] == 0:
            _first_round(work, p)
        else:
            _later_round(work, p)


@kernel
def _first_round(work: Work, p: int) -> None:
    """Linearise over the prior. Where no line will do, the particles take over."""
    control, piece = work.control[0], work.pieces[p]
    fit_lines(work, p)
    fold = bend = 0.0
    for i in range(control["rows"]):
        missed = work.lines[p, i]["bend"] + work.lines[p, i]["scatter"]
        bend += missed / work.rows[i]["variance"]
        if missed > _FOLD * work.rows[i]["variance"]:
            _, spread = project(work.priors[p], work.slopes[p, i], work.scratch[0, 0])
            fold = max(fold, missed / (spread + work.rows[i]["variance"]))
    if control["disjoint"] and bend > ROUNDING and split(work, p, 0.0):
        return
    if fold > _FOLD and bend > _SEVERE and split(work, p, 0.5 * math.sqrt(_FOLD / fold)):
        return
    _filter(work, p)
    piece["round"] = DONE if control["particles"] == 0 and bend < _SLIGHT else 1
    if bend >= _SLIGHT:
        piece["pattern"] = max(largest_pattern(work, piece["allowance"]), 0)


@kernel
def _later_round(work: Work, p: int) -> None:
    """Let the particles correct the Gaussian filter, or if they collapse, linearise afresh."""
    control, piece = work.control[0], work.pieces[p]
    if control["particles"] > 0:
        log_ratio = weigh(work, p)
        accept = piece["effective_share"] >= _HEALTHY and piece["round"] >= control["iterations"]
        exchange(work, p, accept)
        if accept:
            piece["evidence"] += log_ratio
            piece["round"] = DONE
            return
    fit_lines(work, p)
    nonlinear, shift = work.roots.shape[1], work.scratch[2, 0]
    for a in range(nonlinear):
        shift[a] = work.posteriors[p, -1, a]
    _filter(work, p)
    for a in range(nonlinear):
        shift[a] -= work.posteriors[p, -1, a]
    moved = separation(work.posteriors[p], shift, work.scratch[0], nonlinear)
    piece["round"] += 1
    extra = piece["round"] - control["iterations"]
    if ((extra >= 3 and not moved > _SETTLED) or extra >= _MOST_ROUNDS) and not split(work, p, 0.3):
        piece["round"] = DONE


@kernel
def _filter(work: Work, p: int) -> None:
    """The Gaussian filter's update from the prior, one row at a time, along the fitted lines."""
    gaussian, cross, odds = work.posteriors[p], work.scratch[0, 0], work.values[-2]
    copy(work.priors[p], gaussian)
    evidence = 0.0
    for i in range(work.control[0]["rows"]):
        row, line = work.rows[i], work.lines[p, i]
        square = 0.0
        for m in range(i + 1, i + row["joint"]):
            level, _ = project(gaussian, work.slopes[p, m], cross)
            square += (level + work.lines[p, m]["intercept"]) ** 2
        level, variance = project(gaussian, work.slopes[p, i], cross)
        innovation = -(level + line["intercept"])
        spread = variance + line["bend"] + line["scatter"]
        if row["joint"] > 0:
            square += innovation * innovation
            evidence += classify(row, square, innovation, spread, odds)
            verdict = line["verdict"]
            # The gap between believing the reading and not, in deviations of the former.
            gap = variance / row["variance"] * max(square / (spread + row["variance"]), 1.0)
            if verdict == UNDECIDED and odds[WILD] * gap > _FORK_GAP:
                verdict = _judge(work, p, i, odds[WILD])
            if verdict != UNDECIDED:
                evidence += restrict(odds, verdict)
        pull, firmness = influence(row, innovation, spread, odds)
        condition(gaussian, cross, pull, firmness)
        line["surprise"] = innovation * innovation / (spread + row["variance"])
        line["noise_share"] = row["variance"] / (spread + row["variance"])
        line["doubt"] = 1.0 - odds[SOUND]
        line["target_variance"] = math.inf
        if firmness * (spread + row["variance"]) > 1e-6:
            line["target"] = pull / firmness - innovation
            floor = row["variance"] + line["bend"] + line["scatter"]
            line["target_variance"] = max(1.0 / firmness - variance, floor)
    work.pieces[p]["evidence"] = evidence


@kernel
def _judge(work: Work, p: int, i: int, wild: float) -> int:
    """Decide whether row `i` is wild, or follow both answers and let hindsight choose."""
    if min(wild, 1.0 - wild) < _FORK_ODDS:
        return BELIEVED if wild < 0.5 else IGNORED
    if room(work, p) < 2:
        return UNDECIDED
    piece = work.pieces[p]
    piece["allowance"] //= 2
    piece["pattern"] = min(piece["pattern"], max(largest_pattern(work, piece["allowance"]), 0))
    work.lines[clone(work, p), i]["verdict"] = IGNORED
    work.lines[p, i]["verdict"] = BELIEVED
    return BELIEVED
