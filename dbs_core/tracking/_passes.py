"""A track's forward step and backward pass, each one compiled call."""

import math

from dbs_core._arrays import Floats, Ints
from dbs_core._extrinsic import record as records
from dbs_core._extrinsic.backward import Hindsight, begin_backward, smoothed_modes, step_back
from dbs_core._extrinsic.modes import condense, health
from dbs_core._extrinsic.particles import draw
from dbs_core._extrinsic.update import absorb, begin_update
from dbs_core._extrinsic.workspace import Work
from dbs_core._gaussian import predict
from dbs_core._jit import kernel, viewing_kernel
from dbs_core._linalg import fill
from dbs_core._views import view
from dbs_core.tracking import _monitor as monitor
from dbs_core.tracking import _notes as note
from dbs_core.tracking._hidden import hidden_covariance
from dbs_core.tracking._learning import learn_motion, learn_noise
from dbs_core.tracking._motion import confine, fill_transition, motion_terms
from dbs_core.tracking._sensing import assign_slots, describe_errors, evaluate, hear
from dbs_core.tracking._start import cold_prior, reach
from dbs_core.tracking._tables import Tables
from dbs_core.tracking.interface import DISAGREEMENT, EFFECTIVE_SHARE, ESTIMATE, INNOVATION, STATUS

FAILED = 0

_SEARCH_WEIGHT = 0.1  # The prior belief that a track which raised the alarm is elsewhere.
_SEARCH_SHARE = 0.75  # Of the particles.
_LONE_SHARE = 0.25  # Of the particles, for a first step of one value: many ids never send another.
_FORGOTTEN = 3.0  # A gap that spreads a track this many times wider than a search starts it anew.


@viewing_kernel
def notes_of(record: Floats) -> Floats:
    """A view of a record's notes, empty if the record is."""
    count = int(record[records.NOTES]) if len(record) else 0
    return record[records.HEADER : records.HEADER + count]


@kernel
def forward(
    work: Work,
    tables: Tables,
    places: Floats,
    record: Floats,
    last: Floats,
    readings: Floats,
    seed: int,
    index: int,
) -> int:
    """Filter step `index` after the record `last`, into `record` and `tables.result`.

    Returns the record's length; or FAILED; or, if `work` is of another size, minus the size needed.
    """
    axes, before = tables.site[0]["dimensions"], notes_of(last)
    rows = hear(tables, readings)
    slots = assign_slots(tables, rows, before, index)
    if 2 * axes + slots != work.priors.shape[2]:
        return -int(2 * axes + slots)
    notes = record[records.HEADER : records.HEADER + note.SLOTS + 2 * slots]
    for i in range(note.SLOTS):
        notes[i] = before[i] if len(before) else 0.0
    for s in range(slots):
        notes[note.SLOTS + 2 * s] = tables.slots[s]["key"]
        notes[note.SLOTS + 2 * s + 1] = tables.slots[s]["heard"]
    records.begin_step(work, seed, index)
    _predict(work, tables, last, notes, rows, index)
    notes[note.INDEX], notes[note.STEPS] = index, notes[note.STEPS] + 1
    describe_errors(work, tables, rows, notes)
    begin_update(work, rows)
    while draw(work) > 0:
        evaluate(work, tables, places)
        absorb(work)
    confine(work, tables.bounds, tables.site[0]["escape"])
    if not condense(work):
        return FAILED
    notes[note.INNOVATION], notes[note.EFFECTIVE_SHARE], notes[note.DISAGREEMENT] = health(work)
    notes[note.EVIDENCE] = work.control[0]["evidence"]
    learn_noise(work, tables, notes)
    monitor.listen(work, tables, notes)
    if tables.site[0]["adaptation"] > 1.0 and rows > 0:
        learn_motion(work, tables, notes)
    if notes[note.STATUS] == monitor.TRACKING:
        monitor.record_health(work, tables)
    length = records.write(work, record, len(notes))
    weights, _, gaussians, _ = records.unpack(record)
    monitor.judge(notes, monitor.is_ambiguous(weights, gaussians, axes, work.scratch))
    records.collapse(weights, gaussians, tables.moments)
    hidden_covariance(tables, rows, slots, index, notes[note.HIDDEN :])
    _report(tables, notes, tables.result)
    return length


@kernel
def _predict(
    work: Work, tables: Tables, last: Floats, notes: Floats, rows: int, index: int
) -> None:
    """Carry the last step's modes on. A track that is new, lost or long silent gets a search."""
    site, matrix, noise = tables.site[0], work.scratch[6], work.scratch[7]
    if len(last) == 0:
        cold_prior(tables, rows, reach(tables, rows, work.values[-1]), 0.0, noise)
        records.add_piece(work, noise, 1.0, _LONE_SHARE if rows == 1 else 1.0, 0)
        return
    weights, _, gaussians, _ = records.unpack(last)
    best = 0
    for m in range(len(weights)):
        if weights[m] > weights[best]:
            best = m
    seconds, axes = (index - notes[note.INDEX]) * site["step"], site["dimensions"]
    swerve = site["motion_noise"] * math.exp(notes[note.AGILITY] / 2)
    carry, _, spread, _, _ = motion_terms(seconds, swerve, site["damping_time"])
    spread += carry**2 * gaussians[best, axes, axes]
    radius = reach(tables, rows, work.values[-1])
    forgotten = spread > (_FORGOTTEN * radius) ** 2
    lost = rows > 0 and not forgotten and monitor.is_lost(notes, index, site["step"])
    if not forgotten:
        _carry_on(work, tables, last, seconds, swerve, 1.0 - _SEARCH_SHARE if lost else 1.0)
    if forgotten or lost:
        p = records.add_piece(
            work, gaussians[best], _SEARCH_WEIGHT, _SEARCH_SHARE if lost else 1.0, best
        )
        fill(matrix, 0.0)
        cold_prior(tables, rows, radius, notes[note.SEARCHES], noise)
        predict(work.priors[p], matrix, noise, work.links[p], work.scratch)
        notes[note.ALARM] = notes[note.TROUBLE] = 0.0
    if lost:
        monitor.begin_search(notes)


@kernel
def _carry_on(
    work: Work, tables: Tables, last: Floats, seconds: float, swerve: float, share: float
) -> None:
    """Predict each mode under each regime of motion: manoeuvring, and steady if there is one."""
    site, matrix, noise = tables.site[0], work.scratch[6], work.scratch[7]
    regimes = 2 if site["calm"] < 1.0 else 1
    switch = -0.5 * math.expm1(-2.0 * seconds / site["switch_time"]) * (regimes - 1)
    for regime in range(regimes):
        first = work.control[0]["pieces"]
        records.resume(work, last, share / regimes)
        fill_transition(tables, seconds, swerve * site["calm"] ** regime, matrix, noise)
        for p in range(first, work.control[0]["pieces"]):
            piece = work.pieces[p]
            piece["log_weight"] += math.log(1.0 - switch if piece["regime"] == regime else switch)
            piece["regime"] = regime
            predict(work.priors[p], matrix, noise, work.links[p], work.scratch)


@kernel
def backward(seen: Hindsight, tables: Tables, pool: Floats, starts: Ints, results: Floats) -> None:
    """Smooth the steps that begin at `starts`, and fill in the results of the oldest."""
    last, axes = len(starts) - 1, tables.site[0]["dimensions"]
    scratch = view(seen.scratch, 0, (2, axes + 1, axes))
    begin_backward(seen, pool[starts[last] :], last)
    found = astray = False
    for step in range(last, -1, -1):
        record = pool[starts[step] :]
        notes = notes_of(record)
        status = notes[note.STATUS]
        # Hindsight settles the first steps of a track, and spoils those that led to a search.
        found = found or status == monitor.TRACKING
        astray = status == monitor.DIVERGED or (astray and notes[note.ALARM] > 0.0)
        if step < len(results):
            weights, gaussians = smoothed_modes(seen, record, step)
            records.collapse(weights, gaussians, tables.moments)
            _report(tables, notes, results[step])
            ambiguous = monitor.is_ambiguous(weights, gaussians, axes, scratch)
            if astray:
                results[step, STATUS] = monitor.DIVERGED
            elif status != monitor.INITIALISING or (found and not ambiguous):
                results[step, STATUS] = monitor.AMBIGUOUS if ambiguous else monitor.TRACKING
        if step > 0:
            previous = pool[starts[step - 1] :]
            found = found and notes[note.SEARCHES] <= notes_of(previous)[note.SEARCHES]
            step_back(seen, record, previous, step)


@kernel
def _report(tables: Tables, notes: Floats, result: Floats) -> None:
    axes, moments = tables.site[0]["dimensions"], tables.moments
    result[STATUS], result[INNOVATION] = notes[note.STATUS], notes[note.INNOVATION]
    result[EFFECTIVE_SHARE] = notes[note.EFFECTIVE_SHARE]
    result[DISAGREEMENT] = notes[note.DISAGREEMENT]
    mean, out = moments[-1], result[ESTIMATE:]
    for a in range(axes):
        mean[a] = min(max(mean[a], tables.walls[0, a]), tables.walls[1, a])
        for b in range(axes):
            moments[a, b] += notes[note.HIDDEN + a * axes + b]
    out[0], out[1], out[2], out[3] = mean[0], mean[1], mean[axes], mean[axes + 1]
    out[4], out[5], out[6] = moments[0, 0], moments[0, 1], moments[1, 1]
    if axes == 3:
        out[7], out[8] = mean[2], mean[5]
        out[9], out[10], out[11] = moments[0, 2], moments[1, 2], moments[2, 2]
