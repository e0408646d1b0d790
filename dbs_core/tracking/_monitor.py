"""Watching a track: whether to trust it, when to search anew, and how its sensors fare."""

import math

from dbs_core._arrays import Floats
from dbs_core._extrinsic.modes import DROPPED
from dbs_core._extrinsic.workspace import Work
from dbs_core._gaussian import separation
from dbs_core._jit import kernel
from dbs_core.tracking import _notes as note
from dbs_core.tracking._tables import NO_SLOT, POSITION, Tables
from dbs_core.tracking.interface import Status

INITIALISING, TRACKING, AMBIGUOUS, DIVERGED = (float(status) for status in Status)

# The alarm is a cumulative sum of each row's normalised innovation, capped, less an allowance.
# With these two, one bad sensor in four never raises it, and two in four do.
_CAP, _ALLOWANCE = 12.0, 4.0
_ALARM = 40.0
_TROUBLE_STEPS, _TROUBLE_SECONDS = 3, 0.4
_CALM_STEPS = 3
_APART = 16.0  # The squared Mahalanobis distance between modes that are different answers.
_RIVAL = 0.05  # The weight that other answers must hold to make a track ambiguous.
_SEARCH_GAIN = 1.0  # In the log of the variance.
_HEALTH_MEMORY = 200.0  # In readings.


@kernel
def is_lost(notes: Floats, index: int, step: float) -> bool:
    """Whether the readings have been at odds with the track for too long."""
    lasting = (index - notes[note.TROUBLE_SINCE]) * step >= _TROUBLE_SECONDS
    return bool(notes[note.ALARM] >= _ALARM and notes[note.TROUBLE] >= _TROUBLE_STEPS and lasting)


@kernel
def begin_search(notes: Floats) -> None:
    """Note that the track is lost. The noise may have been too small, so it is learnt anew."""
    notes[note.SEARCHES] += 1
    notes[note.CALM] = notes[note.STEPS] = 0.0
    if notes[note.STATUS] != INITIALISING:
        notes[note.STATUS] = DIVERGED
    for at in range(note.GAINS, note.SLOTS):
        notes[at] += _SEARCH_GAIN


@kernel
def listen(work: Work, tables: Tables, notes: Floats) -> None:
    """Feed the innovations and the disagreement to the alarm."""
    rise = 0.0
    for i in range(work.control[0]["rows"]):
        heard = tables.heard[i]
        sensor = tables.sensors[heard["sensor"]]
        # A track that has learnt a smaller noise is not lost over an error within the stated one.
        leeway = math.expm1(max(-notes[note.GAINS + sensor["kind"]], 0.0))
        for p in range(work.control[0]["pieces"]):
            if work.pieces[p]["mode"] != DROPPED:
                weight, line = work.pieces[p]["weight"], work.lines[p, i]
                surprise = line["surprise"] / (1.0 + line["noise_share"] * leeway)
                rise += weight * (min(surprise, _CAP) - _ALLOWANCE)
        if sensor["kind"] == POSITION or notes[note.FIRST_SENSOR] not in (0, heard["sensor"] + 1):
            notes[note.FIRST_SENSOR] = -1
        else:
            notes[note.FIRST_SENSOR] = heard["sensor"] + 1
    rise += min(notes[note.DISAGREEMENT], _CAP)
    notes[note.ALARM] = min(max(notes[note.ALARM] + rise, 0.0), 1.5 * _ALARM)
    notes[note.CALM] = 0.0 if rise > 0.0 else notes[note.CALM] + 1
    if notes[note.ALARM] == 0.0:
        notes[note.TROUBLE] = 0.0
    elif rise > 0.0:
        if notes[note.TROUBLE] == 0.0:
            notes[note.TROUBLE_SINCE] = notes[note.INDEX]
        notes[note.TROUBLE] += 1


@kernel
def record_health(work: Work, tables: Tables) -> None:
    """Add the heaviest piece's residuals, drift included, to each sensor's running means."""
    best = work.control[0]["best"]
    mean = work.posteriors[best, -1]
    for i in range(work.control[0]["rows"]):
        heard, line, slope = tables.heard[i], work.lines[best, i], work.slopes[best, i]
        residual = -line["intercept"]
        for c in range(len(mean)):
            residual -= slope[c] * mean[c]
        if heard["own"] != NO_SLOT:
            residual += mean[heard["own"]]
        health, limit = tables.health[heard["sensor"]], 10.0 * heard["noise"]
        health[0] += heard["axis"] == 0
        rate = 1.0 / min(max(health[0], 1.0), _HEALTH_MEMORY)
        health[1] += rate * (min(max(residual, -limit), limit) - health[1])
        health[2] += rate * (line["doubt"] - health[2])


@kernel
def is_ambiguous(weights: Floats, gaussians: Floats, axes: int, scratch: Floats) -> bool:
    """Whether modes far from the heaviest hold real weight."""
    best, rivals = 0, 0.0
    for m in range(len(weights)):
        if weights[m] > weights[best]:
            best = m
    for m in range(len(weights)):
        if m == best or weights[m] == 0.0:
            continue
        spread, gap = scratch[0], scratch[0, axes]
        for a in range(axes):
            gap[a] = gaussians[m, -1, a] - gaussians[best, -1, a]
            for b in range(axes):
                spread[a, b] = gaussians[m, a, b] + gaussians[best, a, b]
        if separation(spread, gap, scratch[1], axes) > _APART:
            rivals += weights[m]
    return rivals > _RIVAL


@kernel
def judge(notes: Floats, ambiguous: bool) -> None:
    """Move the status on. A new or lost track must be calm and of one mind to be trusted."""
    if notes[note.STATUS] in (INITIALISING, DIVERGED):
        located = notes[note.FIRST_SENSOR] < 0 and not ambiguous
        if located and notes[note.CALM] >= _CALM_STEPS and notes[note.ALARM] == 0.0:
            notes[note.STATUS], notes[note.SEARCHES] = TRACKING, 0.0
    else:
        notes[note.STATUS] = AMBIGUOUS if ambiguous or notes[note.ALARM] >= _ALARM else TRACKING
