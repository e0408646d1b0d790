"""From the last step's modes to this step's components, before its readings."""

import math

from dbs_core._gaussian import mix
from dbs_core._jit import kernel
from dbs_core._linalg import copy, fill
from dbs_core._views import view
from dbs_core.tracking._mixture import add, clone, gaussian_of, prune, reduce, reset
from dbs_core.tracking._model import MERGE_LOSS, MOST_MODES, SEARCH_WEIGHT
from dbs_core.tracking._motion import (
    drift_terms,
    entry_odds,
    predict,
    regime_terms,
    switch_probability,
)
from dbs_core.tracking._records import NONE, POSITION, Belief, Record, Records
from dbs_core.tracking._start import plan_search, search_prior
from dbs_core.tracking._status import begins_search
from dbs_core.tracking._tables import Tables
from dbs_core.tracking._workspace import Workspace

_FORGOTTEN = 3.0  # A gap that spreads a component this many times wider than a search ends it.
_PLACE_LOSS = 10.0  # In `MERGE_LOSS`: modes this alike start a new regime from one Gaussian.
_LEAST_WEIGHT = 1e-8


@kernel
def predict_mixture(
    work: Workspace,
    tables: Tables,
    before: Belief,
    summary: Record,
    slots: Records,
    rows: Records,
    step: Record,
) -> None:
    """Carry the modes on under each regime. A new, lost or long silent track is searched for."""
    site, mixture, seconds = tables.site[0], work.mixture, step["seconds"]
    axes = site["dimensions"]
    _branch(work, tables, before, 2 * axes + len(slots), seconds)
    drift_terms(tables, before.tuning[0], slots, rows, seconds, work.decays, work.added)
    lost = len(rows) > 0 and begins_search(summary, site["step"])
    searched = 1.0 if len(before.modes) == 0 else SEARCH_WEIGHT * lost
    # A fix needs no search however wide the prediction, since its law is a line.
    curved = len(rows) > 0 and tables.sensors[rows[0]["sensor"]]["kind"] != POSITION
    planned = False
    for c in mixture.order[: mixture.counts[0]["alive"]]:
        component, gaussian = mixture.components[c], gaussian_of(mixture, c)
        regime = tables.regimes[component["regime"]]
        terms = regime_terms(seconds, regime["noise"], regime["damping_time"])
        predict(gaussian, axes, terms, work.decays, work.added)
        if curved and gaussian[0, 0] > (_FORGOTTEN * site["extent"]) ** 2:
            if not planned:
                plan_search(tables, rows, summary["searches"], step)
                planned = True
            if gaussian[0, 0] > (_FORGOTTEN * step["radius"][0]) ** 2:
                searched, component["weight"] = searched + component["weight"], 0.0
    if searched > 0.0:
        if not planned:
            plan_search(tables, rows, summary["searches"], step)
        c = add(mixture, searched, NONE)
        for parent in range(len(before.modes)):
            mixture.components[c]["ancestry"][parent] = before.modes[parent]["weight"]
        search_prior(step, slots, axes, gaussian_of(mixture, c))
    prune(mixture)


@kernel
def _branch(work: Workspace, tables: Tables, before: Belief, size: int, seconds: float) -> None:
    """Each mode may keep its regime, and each place may draw any."""
    mixture, places, axes = work.mixture, work.places, tables.site[0]["dimensions"]
    count, held = len(before.modes), 2 * axes + len(before.slots)
    gaussians = view(before.gaussians, 0, (count, held + 1, held))
    switch = switch_probability(tables.site[0], seconds) if len(tables.regimes) > 1 else 0.0
    tolerance = MERGE_LOSS if work.budget[0]["particles"] else math.inf
    reset(mixture, size, axes, count)
    reset(places, size, axes, count)
    for m in range(count):
        mode = before.modes[m]
        leaving = mode["weight"] * (1.0 if mode["regime"] == NONE else switch)
        c = add(places, leaving, NONE)
        places.components[c]["ancestry"][m] = 1.0
        if held == size:
            copy(gaussians[m], gaussian_of(places, c))
        else:
            fill(gaussian_of(places, c), 0.0)
            mix(gaussian_of(places, c), gaussians[m], 1.0, held)
        if leaving < mode["weight"]:
            staying = clone(places, c, mixture, mode["weight"] - leaving)
            mixture.components[staying]["regime"] = mode["regime"]
        if leaving == 0.0:
            places.counts[0]["alive"] -= 1
    reduce(places, _PLACE_LOSS * tolerance, MOST_MODES)
    for c in places.order[: places.counts[0]["alive"]]:
        for r in range(len(tables.regimes)):
            weight = places.components[c]["weight"] * before.tuning[0]["habits"][r]
            if tables.site[0]["has_ladder"]:
                weight *= entry_odds(tables.regimes[r], gaussian_of(places, c), axes, seconds)
            if weight > _LEAST_WEIGHT:
                mixture.components[clone(places, c, mixture, weight)]["regime"] = r
    if places.counts[0]["alive"]:
        reduce(mixture, tolerance, 2 * MOST_MODES)
