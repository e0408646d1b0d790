"""The Gaussian side of the backward pass: one linear chain over the window.

Each row enters as a pseudo-measurement. A Kalman filter runs forward, and the backward information
filter runs in its adjoint form (Bryson and Frazier), which inverts no matrix. With it, a step's
smoothed Gaussian is N(m + P r, P - P N P), where m and P are the filtered moments.
"""

from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._gaussian import condition, project
from dbs_core._jit import kernel
from dbs_core._linalg import copy, fill
from dbs_core._simd import add_outer, add_scaled, dot
from dbs_core._views import view, wipe
from dbs_core.tracking._errors import ERROR, kalman_terms
from dbs_core.tracking._model import CLASSES, MOST_MODES
from dbs_core.tracking._motion import drift_terms, predict, pull_back, regime_terms
from dbs_core.tracking._records import (
    EVIDENCE,
    NONE,
    SLOT,
    Belief,
    Record,
    Records,
    Trellis,
    layout,
)
from dbs_core.tracking._rows import follow_slots, restore_slots
from dbs_core.tracking._start import search_prior
from dbs_core.tracking._tables import Tables

LINK = layout(
    ("noise", "f8"),  # of the motion that led to this step
    ("damping_time", "f8"),
    ("carry", "f8"),  # what that motion's velocity adds to the position, and to itself
    ("decay", "f8"),
    ("restarts", "?"),  # whether the track was found anew here
    ("rivals", "f8"),  # the weight of other histories
    ("roughness", "f8"),  # what lines leave of its signal maps about the guide, over the noise
)
LINE = layout(
    ("intercept", "f8"),  # the row's miss is this + slope . state
    ("extra", "f8"),  # the variance that the line leaves
    ("miss", "f8"),  # at the smoothed mean, without the sensor's own drift
    ("precision", "f8"),  # of its pseudo-measurement
    ("information", "f8"),
    ("stride", "f8"),  # the share of a change that the pseudo-measurement takes
    ("change", "f8"),  # its last
    ("mean", "f8"),  # of the miss, given the rows before
    ("variance", "f8"),
    ("innovation", "f8"),  # given all the other rows
    ("spread", "f8"),
    ("likelihoods", "f8", (CLASSES,)),
    ("future", "f8", (CLASSES,)),  # the likelihood of its sensor's later readings, by class
    ("soundness", "f8"),  # these three follow from the probabilities of its classes
    ("fit", "f8"),
    ("noise", "f8"),
)
LAST_ERROR = layout(("time", "f8"), ("error", "f8"), ("soundness", "f8"))
_COUNTED = 0.01  # The share of a drift's estimate that is news at each step, as it changes slowly.


class Chain(NamedTuple):
    """Room for T steps and R rows of D states, of which the first Z are shared by all sensors."""

    links: Records  # (T,)
    lines: Records  # (R,)
    slopes: Floats  # (R, D)
    crosses: Floats  # (R, D): the state's covariance with each row, before it
    filtered: Floats  # (T, Z + 1, D): the first rows of the covariance, then the mean
    drifts: Floats  # (T, 2, D): each state's decay, and the variance added
    marginals: Floats  # (T, Z + 1, Z)
    guides: Floats  # (T, 2 axes + 1, 2 axes): the forward filter's modes along the lineage
    rivals: Floats  # (T, 2 axes + 1, 2 axes): and off it
    wild: Floats  # (R, 3): the readings that are not believed, by step, sensor and delay
    prior: Floats  # (D + 1, D)
    slots: Records
    last_errors: Records  # by slot
    evidence: Records  # (1,)
    error: Records  # (1,)
    weights: Floats  # (4, MOST_MODES)
    vectors: Floats  # (3, D + CLASSES)
    geometry: Floats  # (4, 3, 4)
    moments: Floats  # flat, for one Gaussian


def blank_chain(tables: Tables, steps: int, rows: int, slots: int) -> Chain:
    """Room for a window."""
    moving = 2 * int(tables.site[0]["dimensions"])
    size, shown = moving + slots, moving + len(tables.shared)
    return Chain(
        links=np.zeros(steps, LINK),
        lines=np.zeros(rows, LINE),
        slopes=np.empty((rows, size)),
        crosses=np.empty((rows, size)),
        filtered=np.empty((steps, shown + 1, size)),
        drifts=np.empty((steps, 2, size)),
        marginals=np.zeros((steps, shown + 1, shown)),
        guides=np.zeros((steps, moving + 1, moving)),
        rivals=np.zeros((steps, moving + 1, moving)),
        wild=np.empty((rows, 3)),
        prior=np.zeros((size + 1, size)),
        slots=np.zeros(slots, SLOT),
        last_errors=np.zeros(slots, LAST_ERROR),
        evidence=np.zeros(1, EVIDENCE),
        error=np.zeros(1, ERROR),
        weights=np.zeros((4, MOST_MODES)),
        vectors=np.zeros((3, size + CLASSES)),
        geometry=np.zeros((4, 3, 4)),
        moments=np.empty((size + 3) * (size + 3)),
    )


@kernel
def clear(chain: Chain, steps: int, rows: int) -> None:
    """Make as much of a used chain as a window needs as blank as a new one."""
    wipe(chain.links[:steps])
    wipe(chain.lines[:rows])
    wipe(chain.marginals[:steps])
    wipe(chain.guides[:steps])
    wipe(chain.rivals[:steps])
    wipe(chain.slots)
    wipe(chain.last_errors)
    wipe(chain.evidence)
    wipe(chain.prior)
    wipe(chain.weights)


@kernel
def filter_chain(
    tables: Tables, start: Belief, trellis: Trellis, chain: Chain, learns: bool
) -> None:
    """Run the Kalman filter over the pseudo-measurements, and keep what the way back needs."""
    axes, size, tuning = tables.site[0]["dimensions"], chain.prior.shape[1], start.tuning[0]
    gaussian, slots, first = view(chain.moments, 0, (size + 1, size)), chain.slots, 0
    shown = chain.filtered.shape[1] - 1
    copy(chain.prior, gaussian)
    restore_slots(start.slots, slots)
    for k in range(len(trellis.steps)):
        step, link = trellis.steps[k], chain.links[k]
        decays, added = chain.drifts[k, 0], chain.drifts[k, 1]
        rows = trellis.rows[first : first + step["rows"]]
        for row in rows:
            follow_slots(tables, tuning, slots, row)
        drift_terms(tables, tuning, slots, rows, step["seconds"], decays, added)
        if link["restarts"]:
            search_prior(step, slots, axes, gaussian)
        else:
            terms = regime_terms(step["seconds"], link["noise"], link["damping_time"])
            link["carry"], link["decay"] = terms[0], terms[1]
            predict(gaussian, axes, terms, decays, added)
        for at in range(first, first + step["rows"]):
            line = chain.lines[at]
            mean, line["variance"] = project(gaussian, chain.slopes[at], chain.crosses[at])
            line["mean"] = mean + line["intercept"]
            pull, firmness = _terms(line)
            condition(gaussian, chain.crosses[at], pull, firmness)
        first += step["rows"]
        if learns:
            _observe_drifts(tables, slots, gaussian, chain.evidence[0])
        copy(gaussian[:shown], chain.filtered[k, :shown])
        copy(gaussian[size], chain.filtered[k, shown])


@kernel
def _terms(line: Record) -> tuple[float, float]:
    return kalman_terms(line["precision"], line["information"], line["mean"], line["variance"])


@kernel
def _observe_drifts(tables: Tables, slots: Records, gaussian: Floats, evidence: Record) -> None:
    """A drift's estimate should have the variance that the readings have taken from its prior."""
    for at in range(len(tables.shared), len(slots)):
        slot, i = slots[at], 2 * tables.site[0]["dimensions"] + at
        if slot["sensor"] != NONE and tables.sensors[slot["sensor"]]["learns_drift"]:
            sensor = tables.sensors[slot["sensor"]]
            sums = evidence["drift"][sensor["kind"]]
            sums[0] += _COUNTED * (gaussian[-1, i] / sensor["drift"]) ** 2
            sums[1] += _COUNTED * max(1.0 - gaussian[i, i] / slot["variance"], 0.0)


@kernel
def smooth_chain(
    tables: Tables, tuning: Record, trellis: Trellis, chain: Chain, learns: bool
) -> None:
    """Run the adjoint back. Leaves each step's marginal, and what the others say of each row."""
    axes, size = tables.site[0]["dimensions"], chain.prior.shape[1]
    adjoint, end = view(chain.moments, 0, (size + 1, size)), len(trellis.rows)
    spare = chain.vectors[0, :size]
    fill(adjoint, 0.0)
    for k in range(len(trellis.steps) - 1, -1, -1):
        step, link = trellis.steps[k], chain.links[k]
        _marginal(chain.filtered[k], adjoint, chain.marginals[k], spare)
        for at in range(end - 1, end - step["rows"] - 1, -1):
            _pass_row(adjoint, chain.lines[at], chain.slopes[at], chain.crosses[at], spare)
        end -= step["rows"]
        if link["restarts"]:
            fill(adjoint, 0.0)
            continue
        if learns:
            _observe_pace(tables, tuning, chain, k, adjoint)
        pull_back(adjoint, axes, link["carry"], link["decay"], chain.drifts[k, 0])


@kernel
def _observe_pace(tables: Tables, tuning: Record, chain: Chain, k: int, adjoint: Floats) -> None:
    """The two terms of the likelihood's slope in the variance that a step adds to a drift."""
    for at in range(len(tables.shared), len(chain.slots)):
        i, owner = 2 * tables.site[0]["dimensions"] + at, chain.slots[at]["sensor"]
        if chain.drifts[k, 0, i] > 0.0 and owner != NONE:
            kind, added = tables.sensors[owner]["kind"], chain.drifts[k, 1, i]
            sums = chain.evidence[0]["pace"][kind]
            sums[0] += added * min(adjoint[-1, i] ** 2, 16.0 * adjoint[i, i]) * tuning["pace"][kind]
            sums[1] += added * adjoint[i, i]


@kernel
def _marginal(filtered: Floats, adjoint: Floats, marginal: Floats, product: Floats) -> None:
    shown = marginal.shape[1]
    for i in range(shown):
        shift, _ = project(adjoint, filtered[i], product)
        marginal[shown, i] = filtered[shown, i] + shift
        for j in range(i + 1):
            marginal[i, j] = marginal[j, i] = filtered[i, j] - dot(product, filtered[j])
        marginal[i, i] = max(marginal[i, i], 1e-14 * filtered[i, i])


@kernel
def _pass_row(adjoint: Floats, line: Record, slope: Floats, cross: Floats, spare: Floats) -> None:
    """Note the forward prediction times the backward information at a row, and take the row in."""
    size, variance = len(slope), max(line["variance"], 1e-150)
    pull, firmness = _terms(line)
    shift, shrinkage = project(adjoint, cross, spare)
    left = max(variance - (1.0 - firmness * variance) * shrinkage, 1e-12 * variance)
    line["spread"] = variance * left / (left + shrinkage)
    line["innovation"] = -line["mean"] - line["spread"] * (shift + shrinkage * pull) / left
    add_scaled(spare, -0.5 * (1.0 + firmness * shrinkage), slope)
    add_outer(adjoint, -firmness, slope, spare)
    add_outer(adjoint, -firmness, spare, slope)
    add_scaled(adjoint[size], pull - firmness * shift, slope)
