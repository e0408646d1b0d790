"""From a step's readings to rows, each a measured value with the slot of its sensor's drift."""

import math

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core.tracking._model import (
    BAND_WIDTH,
    BANDS,
    CLASSES,
    COURSE_NOISE,
    FIRST_FIX_WILD,
    REPEAT_DISTANCE,
    USUAL_MEMORY,
    VELOCITY_NOISE,
    WILD,
)
from dbs_core.tracking._records import BEARING, NONE, POSITION, TDOA, VELOCITY, Record, Records
from dbs_core.tracking._tables import OWN_SENSORS, Tables
from dbs_core.tracking.interface import READING_WIDTH


@kernel
def hear(tables: Tables, readings: Floats, rows: Records) -> int:
    """Make a row of each measured value, and count them. A negative sensor is the table's last."""
    count, last = 0, len(tables.sensors) - 1
    for at in range(0, len(readings), READING_WIDTH):
        index = int(readings[at]) if readings[at] >= 0.0 else last
        sensor, first, values = tables.sensors[index], count, readings[at + 3 : at + 6]
        kind, stated, delay = sensor["kind"], readings[at + 2], readings[at + 1] - sensor["latency"]
        axes = tables.site[0]["dimensions"] if kind == POSITION else 1 + (kind == BEARING)
        noise, shift = stated if stated > 0.0 else sensor["noise"], 0
        if kind == POSITION and math.isnan(values[0]):
            index, axes, shift, values, stated = last - 1, 2, VELOCITY, values[1:], 0.0
            noise = math.hypot(VELOCITY_NOISE, COURSE_NOISE * math.hypot(values[0], values[1]))
        for axis in range(axes):
            if math.isfinite(values[axis]):
                row, first = rows[count], first if kind == POSITION else count
                row["sensor"], row["axis"], row["value"] = index, axis + shift, values[axis]
                row["reference"] = int(values[1]) if kind == TDOA and values[1] >= 0 else NONE
                row["delay"], row["variance"] = delay, noise * noise
                row["band"] = 0 if stated > 0.0 and readings[at] >= 0.0 else NONE
                row["excess"], row["load"], row["joint"], row["since"] = 0.0, 1.0, 0, 0.0
                rows[first]["joint"] += 1
                count += 1
    return count


@kernel
def split_statements(tables: Tables, summary: Record, rows: Records) -> None:
    """Split the noise that a row states into the usual for this track, and an excess.

    What is learnt about the usual says nothing of a fix that claims to be far worse. A receiver
    that states a small error also drifts little.
    """
    for row in rows:
        if row["band"] == NONE:
            continue
        sensor = tables.sensors[row["sensor"]]
        kind, own = sensor["kind"], sensor["noise"] ** 2
        stated = 0.5 * math.log(row["variance"] / own)
        if row["joint"]:
            seen = summary["stated"][kind] = min(summary["stated"][kind] + 1.0, USUAL_MEMORY)
            change = stated - summary["usual"][kind]
            summary["usual"][kind] += (change if seen == 1.0 else min(change, 0.5)) / seen
        usual = min(stated, summary["usual"][kind])
        row["variance"] = own * math.exp(2.0 * usual)
        row["excess"] = row["variance"] * math.expm1(2.0 * sensor["trust"] * (stated - usual))
        row["band"] = min(int((stated - usual) / BAND_WIDTH), BANDS - 1)
        if kind == POSITION:
            row["load"] = math.exp(usual if sensor["learns_drift"] else min(usual, 0.0))


@kernel
def drift_variance(sensor: Record, tuning: Record) -> float:
    """The variance of a sensor's drift, a priori."""
    factor = tuning["drift"][sensor["kind"]] if sensor["learns_drift"] else 1.0
    return float(sensor["drift"] ** 2 * factor)


@kernel
def assign_slots(
    tables: Tables, summary: Record, tuning: Record, slots: Records, rows: Records
) -> None:
    """Find the slot of each row's drift, and count those in use in the summary."""
    index = summary["index"]
    for slot in slots[len(tables.shared) : summary["slots"]]:
        since = (index - slot["heard"]) * tables.site[0]["step"]
        for row in rows:
            if slot["axis"] == row["axis"] and slot["sensor"] == row["sensor"]:
                row["since"], slot["heard"] = since, index
            elif slot["sensor"] == row["reference"]:
                slot["heard"] = index
    for row in rows:
        at, fresh = _slot_of(tables, summary, tuning, slots, row["sensor"] + 0, row["axis"] + 0)
        row["slot"], row["fresh"], row["repeated"] = at, fresh, False
        if at != NONE:
            moved, slots[at]["value"] = row["value"] - slots[at]["value"], row["value"]
            row["repeated"] = moved * moved <= REPEAT_DISTANCE**2 * row["excess"]
        at, fresh = NONE, False
        if row["reference"] != NONE:
            at, fresh = _slot_of(tables, summary, tuning, slots, row["reference"] + 0, 0)
        row["reference_slot"], row["fresh_reference"] = at, fresh
    for first in range(len(rows)):
        for row in rows[first + 1 : first + rows[first]["joint"]]:
            rows[first]["repeated"] &= row["repeated"]


@kernel
def _slot_of(
    tables: Tables, summary: Record, tuning: Record, slots: Records, sensor: int, axis: int
) -> tuple[int, bool]:
    """A drift's slot, and whether it is new to it. Where all are taken, the stalest yields."""
    stalest, oldest = NONE, summary["index"]
    if sensor >= len(tables.sensors) - OWN_SENSORS:
        return NONE, False
    for at in range(len(tables.shared), summary["slots"]):
        if slots[at]["sensor"] == sensor and slots[at]["axis"] == axis:
            return at, False
        if slots[at]["heard"] < oldest:
            stalest, oldest = at, slots[at]["heard"]
    if summary["slots"] < len(tables.shared) + tables.site[0]["drift_states"]:
        stalest = summary["slots"]
        summary["slots"] += 1
    if stalest != NONE:
        occupy(tables, tuning, slots[stalest], sensor, axis)
        slots[stalest]["heard"] = summary["index"]
    return stalest, stalest != NONE


@kernel
def occupy(tables: Tables, tuning: Record, slot: Record, sensor: int, axis: int) -> None:
    """Give a slot to a sensor of which nothing is known."""
    about = tables.sensors[sensor]
    slot["sensor"], slot["axis"], slot["variance"] = sensor, axis, drift_variance(about, tuning)
    slot["value"], slot["residual"], slot["noise"], slot["load"] = math.nan, 0.0, 0.0, 1.0
    for a in range(3):
        slot["gradient"][a] = 0.0
    for c in range(CLASSES):
        slot["classes"][c] = 0.0
    if about["kind"] == POSITION:
        slot["classes"][WILD] = FIRST_FIX_WILD


@kernel
def restore_slots(start: Records, slots: Records) -> None:
    """Make `slots` those at the start of a window. Any more have no owner yet."""
    for at in range(len(slots)):
        if at < len(start):
            slots[at] = start[at]
        else:
            slots[at]["sensor"], slots[at]["variance"] = NONE, 0.0


@kernel
def follow_slots(tables: Tables, tuning: Record, slots: Records, row: Record) -> None:
    """Hand slots over as the forward filter did at this row."""
    if row["fresh"]:
        occupy(tables, tuning, slots[row["slot"]], row["sensor"] + 0, row["axis"] + 0)
    if row["fresh_reference"]:
        occupy(tables, tuning, slots[row["reference_slot"]], row["reference"] + 0, 0)
