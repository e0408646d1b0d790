"""One step of the forward filter: a Gaussian sum over regimes, places and verdicts on readings."""

import math

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._gaussian import condition, mix
from dbs_core._jit import kernel, short_loop_kernel
from dbs_core._linalg import copy
from dbs_core._patterns import VARIANTS
from dbs_core._views import move, records, view
from dbs_core.tracking import _status as status
from dbs_core.tracking._hidden import hidden_covariance, note_residual
from dbs_core.tracking._laws import linearise
from dbs_core.tracking._mixture import Mixture, gaussian_of, prune, reduce
from dbs_core.tracking._model import HOMING, LONG_DETOURS, MERGE_LOSS, MOST_MODES, SOUND
from dbs_core.tracking._prediction import predict_mixture
from dbs_core.tracking._records import (
    BYTE,
    FLOAT,
    NONE,
    RANGE,
    VELOCITY,
    Belief,
    Record,
    Records,
    Trellis,
    belief_in,
    unpack,
)
from dbs_core.tracking._report import heaviest, is_rival, report
from dbs_core.tracking._rows import assign_slots, hear, split_statements
from dbs_core.tracking._tables import Tables
from dbs_core.tracking._traces import MOST_VALUES, trace_at, trace_bytes
from dbs_core.tracking._update import use_reading
from dbs_core.tracking._workspace import Workspace
from dbs_core.tracking.interface import READING_WIDTH

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_LEAST_SHARE = 1e-6
_ESCAPE = 5.0  # In deviations: readings that insist on a place beyond the bounds prevail.


@short_loop_kernel
def advance(
    work: Workspace,
    tables: Tables,
    packed: bytes,
    readings: bytes,
    index: int,
    seed: int,
    counted: bool,
) -> tuple[int, int]:
    """Filter step `index` after the belief `packed`, into the workspace's outcome.

    Gives the lengths of the new belief and of the trace, which are 0 if nothing finite came of the
    step. Only a step that is `counted` adds to the sensors' health.
    """
    site, mixture, budget = tables.site[0], work.mixture, work.budget[0]
    step, health = trace_at(work.trace, 0).steps[0], work.health[: counted * len(work.health)]
    key = np.int64((np.uint64(seed) + np.uint64(index)) * _MIXER >> np.uint64(40))
    axes, before = site["dimensions"], belief_in(packed)
    head = len(packed) - before.gaussians.nbytes - before.modes.nbytes
    move(records(packed, 0, head, BYTE), work.belief)
    room = unpack(work.belief, len(work.cross) - 2 * axes, 0)
    summary, tuning = room.summary[0], room.tuning[0]
    values = records(readings, 0, len(readings) // 8, FLOAT)
    step["index"], step["rows"] = index, len(values) // READING_WIDTH * MOST_VALUES
    step["rows"] = hear(tables, values, trace_at(work.trace, 0).rows)
    rows = trace_at(work.trace, 0).rows
    step["seconds"] = (index - summary["index"]) * site["step"] if len(before.modes) else 0.0
    summary["index"], budget["variant"], budget["drawn"] = index, key % VARIANTS, 0
    split_statements(tables, summary, rows)
    assign_slots(tables, summary, tuning, room.slots, rows)
    slots, step["slots"] = room.slots[: summary["slots"]], summary["slots"]

    predict_mixture(work, tables, before, summary, slots, rows, step)
    misfit = _use_readings(work, tables, tuning, slots, rows, step, health)
    _confine(work, site)
    _draw_home(work, site, tuning, step["seconds"])
    _condense(work, len(tables.regimes), step)
    summary["modes"] = step["modes"] = mixture.counts[0]["alive"]
    if summary["modes"] == 0:
        return 0, 0
    after, step["edges"] = belief_in(work.belief), MOST_MODES**2  # At most.
    _store(mixture, after, trace_at(work.trace, 0))

    best, rivals = _sort_answers(work, site, after.modes, step)
    _note_residuals(work, tables, tuning, slots, rows, gaussian_of(mixture, best), health)
    status.judge(tables, summary, rows, misfit, rivals)
    step["status"], step["searches"] = summary["status"], summary["searches"]
    step["alarmed"] = summary["alarm"] > 0.0
    main, hidden = work.answers[0], work.geometry[3]
    hidden_covariance(tables, tuning, slots, rows, index, main, work.geometry)
    if not report(site, step, main, work.answers[1], rivals, hidden, work.cross, work.result):
        return 0, 0
    size = 2 * axes + len(slots)
    length = len(work.belief) - after.gaussians.nbytes + 8 * len(after.modes) * (size + 1) * size
    return int(length), trace_bytes(step)


@kernel
def _use_readings(
    work: Workspace,
    tables: Tables,
    tuning: Record,
    slots: Records,
    rows: Records,
    step: Record,
    health: Floats,
) -> float:
    """Use each reading in turn. Gives what they add to the alarm."""
    reading = work.reading[0]
    step["evidence"] = step["innovation"] = misfit = 0.0
    for at in range(len(rows)):
        count, index = rows[at]["joint"], rows[at]["sensor"]
        if count:
            step["evidence"] += use_reading(work, tables, tuning, slots, rows[at : at + count])
            step["innovation"] += reading["surprise"] * count / len(rows)
            classes = reading["posterior"]
            if rows[at]["axis"] < VELOCITY:
                misfit += count * status.misfit(work.error[0], classes)
            if index < len(health):
                status.count_reading(health[index], 1.0 - classes[SOUND])
    return misfit


@kernel
def _confine(work: Workspace, site: Record) -> None:
    """Bring each mean that lies beyond the bounds back to them, and weigh it by the distance.

    What lies inside is left as it is, so the bounds do not count anew at every step.
    """
    mixture = work.mixture
    for axis in range(site["dimensions"]):
        low, high = site["bounds"][0, axis], site["bounds"][1, axis]
        for c in mixture.order[: mixture.counts[0]["alive"]]:
            gaussian = gaussian_of(mixture, c)
            beyond = gaussian[-1, axis] - min(max(gaussian[-1, axis], low), high)
            if beyond != 0.0:
                square = beyond * beyond / gaussian[axis, axis]
                mixture.components[c]["weight"] *= math.exp(-0.5 * min(square, _ESCAPE**2))
                if square < _ESCAPE**2:
                    cross = work.cross[: gaussian.shape[1]]
                    copy(gaussian[axis], cross)
                    condition(gaussian, cross, -beyond / gaussian[axis, axis], 0.0)


@kernel
def _draw_home(work: Workspace, site: Record, tuning: Record, seconds: float) -> None:
    """Counter the push of blocked ranges. This tips only what the readings leave open."""
    mixture, detours = work.mixture, 0.0
    for c in LONG_DETOURS:
        detours += tuning["shares"][RANGE, c]
    strength = HOMING * detours**2 * min(seconds, 1.0)
    for axis in range(2):
        low, high = site["box"][0, axis], site["box"][1, axis]
        for c in mixture.order[: mixture.counts[0]["alive"]]:
            gaussian = gaussian_of(mixture, c)
            beyond = gaussian[-1, axis] - min(max(gaussian[-1, axis], low), high)
            if beyond != 0.0:
                variance = gaussian[axis, axis]
                firmness = strength / (beyond * beyond + (0.1 * site["extent"]) ** 2)
                pull = -beyond * firmness / (1.0 + firmness * variance)
                for i in range(gaussian.shape[1]):
                    gaussian[-1, i] += pull * gaussian[axis, i]


@kernel
def _condense(work: Workspace, regimes: int, step: Record) -> None:
    """Note how many of the particles still count, and merge the components into modes."""
    mixture, budget = work.mixture, work.budget[0]
    total = square = 0.0
    for c in mixture.order[: mixture.counts[0]["alive"]]:
        weight = mixture.components[c]["weight"]
        total, square = total + weight, square + weight * weight
    step["effective_share"] = min(total * total / square / max(budget["drawn"], 1), 1.0)
    if budget["particles"]:
        reduce(mixture, MERGE_LOSS, MOST_MODES)
    else:
        reduce(mixture, math.inf, regimes + 1)
    prune(mixture)


@kernel
def _store(mixture: Mixture, after: Belief, trace: Trellis) -> None:
    counts, step = mixture.counts[0], trace.steps[0]
    size, axes = counts["size"], counts["axes"]
    gaussians = view(after.gaussians, 0, (counts["alive"], size + 1, size))
    step["edges"] = 0
    for m in range(counts["alive"]):
        component, mode = mixture.components[mixture.order[m]], after.modes[m]
        gaussian = gaussian_of(mixture, mixture.order[m])
        copy(gaussian, gaussians[m])
        for i in range(size):  # Rounding would let it drift from symmetry.
            for j in range(i):
                gaussians[m, i, j] = gaussian[j, i]
        mode["weight"], mode["regime"] = component["weight"], component["regime"]
        for a in range(3):
            mode["position"][a] = gaussian[size, a] if a < axes else 0.0
            mode["velocity"][a] = gaussian[size, axes + a] if a < axes else 0.0
            for b in range(3):
                mode["covariance"][a, b] = gaussians[m, a, b] if max(a, b) < axes else 0.0
        trace.modes[m] = mode
        for parent in range(counts["parents"]):
            if component["ancestry"][parent] > _LEAST_SHARE:
                edge = trace.edges[step["edges"]]
                edge["mode"], edge["parent"] = m, parent
                edge["share"] = component["ancestry"][parent]
                step["edges"] += 1


@kernel
def _sort_answers(work: Workspace, site: Record, modes: Records, step: Record) -> tuple[int, float]:
    """Sum the modes into the main answer and its rivals. Gives the heaviest, and their weight."""
    mixture, main = work.mixture, work.answers[0]
    axes, best = mixture.counts[0]["axes"], heaviest(modes["weight"])
    near = far = 0.0
    for m in range(len(modes)):
        weight, gaussian = modes[m]["weight"], gaussian_of(mixture, mixture.order[m])
        if m != best and is_rival(modes[best], modes[m], site):
            far += weight
            mix(work.answers[1], gaussian, weight / far, 2 * axes)
        else:
            near += weight
            mix(main, gaussian, weight / near, 2 * axes)
    step["disagreement"] = 0.0
    for a in range(axes):
        step["disagreement"] += (modes[best]["position"][a] - main[-1, a]) ** 2 / main[a, a] / axes
    return mixture.order[best], far


@kernel
def _note_residuals(
    work: Workspace,
    tables: Tables,
    tuning: Record,
    slots: Records,
    rows: Records,
    gaussian: Floats,
    health: Floats,
) -> None:
    """Keep what the heaviest mode leaves of each row, and what it puts down to drifts."""
    axes, size = tables.site[0]["dimensions"], gaussian.shape[1]
    slope, mean, shared_end = work.slopes[0, :size], gaussian[size], 2 * axes + len(tables.shared)
    for row in rows:
        miss, _ = linearise(tables, tuning, row, mean, gaussian, slope)
        row["bias"] = 0.0
        for i in range(size):
            if i < shared_end:
                miss += slope[i] * mean[i]
            if i >= 2 * axes:
                row["bias"] += slope[i] * mean[i]
        if row["slot"] != NONE:
            note_residual(slots[row["slot"]], row, slope[:axes], -miss)
        if row["sensor"] < len(health):
            status.note_bias(health[row["sensor"]], -miss, math.sqrt(row["variance"]))
