"""From a step's readings to the rows of the measurement model, and their values at particles."""

import math
from typing import Any

from dbs_core._arrays import Floats
from dbs_core._extrinsic.particles import add_scaled
from dbs_core._extrinsic.workspace import Work
from dbs_core._jit import kernel
from dbs_core.tracking._laws import gradient, misses
from dbs_core.tracking._learning import bound_gain
from dbs_core.tracking._notes import GAINS, REPORTS, SLOTS, USUAL_REPORT
from dbs_core.tracking._tables import (
    NO_SLOT,
    OWN_KEYS,
    POSITION,
    RANGE,
    RSSI,
    SCALE_KEYS,
    TDOA,
    Tables,
)
from dbs_core.tracking.interface import READING_WIDTH

# A scale error is hard to tell from distance, so it gets a state only once the ranges have proved
# twice as noisy as they should be.
_MISFIT = math.log(4.0)
_REPORT_MEMORY = 1000.0  # In measured values.


@kernel
def hear(tables: Tables, readings: Floats) -> int:
    """Make a row of each measured value, and count them."""
    rows = 0
    for at in range(0, len(readings), READING_WIDTH):
        index = int(readings[at])
        sensor = tables.sensors[index]
        for axis in range(tables.site[0]["dimensions"] if sensor["kind"] == POSITION else 1):
            if math.isfinite(readings[at + 3 + axis]):
                row = tables.heard[rows]
                row["sensor"], row["axis"] = index, axis
                row["delay"] = readings[at + 1] - sensor["latency"]
                row["noise"] = readings[at + 2] if readings[at + 2] > 0.0 else sensor["noise"]
                row["value"] = readings[at + 3 + axis]
                rows += 1
    return rows


@kernel
def assign_slots(tables: Tables, rows: int, notes: Floats, index: int) -> int:
    """Give each drift that the rows need a state, after the last step's `notes`. Counts them."""
    slots = max(len(notes) - SLOTS, 0) // 2
    for s in range(slots):
        slot = tables.slots[s]
        slot["key"], slot["heard"] = int(notes[SLOTS + 2 * s]), notes[SLOTS + 2 * s + 1]
        slot["fresh"] = False
        for row in tables.heard[:rows]:
            if slot["key"] == OWN_KEYS + 3 * row["sensor"] + row["axis"]:
                slot["heard"] = index
    misfit = len(notes) > 0 and notes[GAINS + RANGE] > _MISFIT
    misfit = misfit or _find(tables, SCALE_KEYS + RANGE, slots) != NO_SLOT
    for row in tables.heard[:rows]:
        kind, key = tables.sensors[row["sensor"]]["kind"], OWN_KEYS + 3 * row["sensor"]
        row["shared"], slots = _state_of(tables, kind, slots, index)
        row["scale"] = NO_SLOT
        if kind == RSSI or (kind == RANGE and misfit):
            row["scale"], slots = _state_of(tables, SCALE_KEYS + kind, slots, index)
        row["own"], slots = _state_of(tables, key + row["axis"], slots, index)
    return slots


@kernel
def _find(tables: Tables, key: int, slots: int) -> int:
    for s in range(slots):
        if tables.slots[s]["key"] == key:
            return s
    return NO_SLOT


@kernel
def _state_of(tables: Tables, key: int, slots: int, index: int) -> tuple[int, int]:
    """The state for a drift and the new count of slots. If all are taken, the stalest yields."""
    site = tables.site[0]
    if tables.drifts[key, 0] == 0.0:
        return NO_SLOT, slots
    found = _find(tables, key, slots)
    if found != NO_SLOT:
        return 2 * site["dimensions"] + found, slots
    taken, stalest, oldest = 0, NO_SLOT, float(index)
    for s in range(slots):
        slot = tables.slots[s]
        taken += slot["key"] >= OWN_KEYS
        if slot["key"] >= OWN_KEYS and slot["heard"] < oldest:
            stalest, oldest = s, slot["heard"]
    if key < OWN_KEYS or taken < site["drift_states"]:
        stalest, slots = slots, slots + 1
    if stalest == NO_SLOT:
        return NO_SLOT, slots
    slot = tables.slots[stalest]
    slot["key"], slot["heard"], slot["fresh"] = key, index, True
    return 2 * site["dimensions"] + stalest, slots


@kernel
def describe_errors(work: Work, tables: Tables, rows: int, notes: Floats) -> None:
    """Tell the update each row's errors. A drift that found no state counts as noise."""
    leader = 0
    for i in range(rows):
        heard, row = tables.heard[i], work.rows[i]
        sensor = tables.sensors[heard["sensor"]]
        gain = bound_gain(notes[GAINS + sensor["kind"]], sensor["adaptation"])
        heard["drift"] = 1.0
        if sensor["trust"] < 1.0:
            _temper(heard, sensor, notes)
        row["variance"] = heard["noise"] ** 2 * math.exp(gain)
        if sensor["kind"] in (RANGE, TDOA, POSITION):  # The tag swerves between reading and step.
            row["variance"] += tables.site[0]["motion_noise"] ** 2 * abs(heard["delay"]) ** 3 / 3
        if heard["own"] == NO_SLOT:
            row["variance"] += (
                tables.drifts[OWN_KEYS + 3 * heard["sensor"], 0] * heard["drift"] ** 2
            )
        row["outliers"], row["blocked"] = sensor["outliers"], sensor["blocked"]
        row["blocked_bias"] = sensor["blocked_bias"]
        before = tables.heard[max(i - 1, 0)]
        if heard["axis"] <= before["axis"] or heard["sensor"] != before["sensor"]:
            leader = i
        row["joint"] = 0
        work.rows[leader]["joint"] += 1


@kernel
def _temper(heard: Any, sensor: Any, notes: Floats) -> None:
    """Believe only in part a reported noise above the track's usual, in logs.

    A receiver that usually reports less than the sensor's noise also drifts that much less.
    """
    reported = math.log(heard["noise"] / sensor["noise"])
    notes[REPORTS] = min(notes[REPORTS] + 1, _REPORT_MEMORY)
    notes[USUAL_REPORT] += (reported - notes[USUAL_REPORT]) / notes[REPORTS]
    heard["noise"] *= math.exp((sensor["trust"] - 1.0) * max(reported - notes[USUAL_REPORT], 0.0))
    heard["drift"] = math.exp(min(notes[USUAL_REPORT], 0.0))


@kernel
def evaluate(work: Work, tables: Tables, places: Floats) -> None:
    """Fill in each row's miss at the particles drawn, and its slopes on x_L."""
    site, size = tables.site[0], work.priors.shape[2]
    axes = site["dimensions"]
    for p in range(work.control[0]["pieces"]):
        first, count = work.pieces[p]["first"], work.pieces[p]["drawn"]
        if count == 0:
            continue
        mean, delay = work.posteriors[p, size], math.nan
        x, y, z = mean[0], mean[1], mean[2] if axes == 3 else site["height"]
        for i in range(work.control[0]["rows"]):
            heard, slope = tables.heard[i], work.matrices[p, i]
            sensor, values = tables.sensors[heard["sensor"]], work.values[i, first : first + count]
            if heard["delay"] != delay:
                delay = heard["delay"]
                _place(work.points, first, count, axes, delay, z, places)
            misses(sensor, tables.maps, heard["axis"], heard["value"], places, values)
            for c in range(size):
                slope[c] = 0.0
            rises = gradient(sensor, heard["axis"], x, y, z)
            for a in range(axes):
                slope[axes + a] = delay * rises[a]
            if heard["scale"] != NO_SLOT:
                errors = work.points[heard["scale"], first : first + count]
                level = sensor["offset"] + (sensor["power"] if sensor["kind"] == RSSI else 0.0)
                slope[heard["scale"]] = _rescale(values, errors, heard["value"] - level)
            for state in (heard["own"], heard["shared"]):
                if state != NO_SLOT:
                    slope[state] = heard["drift"]
                    add_scaled(values, slope[state], work.points[state, first : first + count])


@kernel
def _rescale(values: Floats, errors: Floats, shift: float) -> float:
    """Scale the part of each value that depends on distance, `values` + `shift`. Gives its mean."""
    total = 0.0
    for j in range(len(values)):
        total += values[j] + shift
        values[j] += errors[j] * (values[j] + shift)
    return total / len(values)


@kernel
def _place(
    points: Floats, first: int, count: int, axes: int, delay: float, height: float, places: Floats
) -> None:
    """Where the particles were when a reading was taken."""
    for a in range(3):
        row = places[a, :count]
        if a < axes:
            positions, velocities = points[a, first:], points[axes + a, first:]
            for j in range(count):
                row[j] = positions[j] + delay * velocities[j]
        else:
            for j in range(count):
                row[j] = height
