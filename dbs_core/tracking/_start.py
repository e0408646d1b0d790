"""Where a tag may be when nothing is known but one step's readings."""

import math

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core._linalg import fill
from dbs_core.tracking._records import (
    BEARING,
    ELEVATION,
    NONE,
    POSITION,
    RANGE,
    RSSI,
    Record,
    Records,
)
from dbs_core.tracking._tables import Tables

_FIX_REACH = 1000.0  # In deviations of the fix: as far as a first fix may be wrong.
_FASTER = 3.0  # Each search that fails allows for a tag this much faster.


@kernel
def _guess(tables: Tables, row: Record, axis: int) -> tuple[float, float]:
    """One row's idea of a coordinate, which may be NaN, and how far off that could be."""
    sensor, extent = tables.sensors[row["sensor"]], tables.site[0]["extent"]
    kind, value, place = sensor["kind"], row["value"] - sensor["offset"], sensor["position"][axis]
    if kind == POSITION:
        noise = max(math.sqrt(row["variance"] + row["excess"]), sensor["noise"])
        return value if axis == row["axis"] else math.nan, _FIX_REACH * noise
    if kind == RANGE:
        return place, 0.8 * abs(value) / sensor["scale"] + 5.0 * math.sqrt(row["variance"])
    if kind == RSSI:
        distance = 10.0 ** min((sensor["power"] - value) / (10.0 * sensor["exponent"]), 5.0)
        return place, min(max(distance, extent / 4, 2.0), 1.5 * extent + 0.2 * distance)
    if kind == BEARING:
        if row["axis"] == ELEVATION:
            return math.nan, 1.5 * extent
        return place + extent * (math.cos(value), math.sin(value), 0.0)[axis], 1.5 * extent
    named = row["reference"]
    other = sensor["reference"] if named == NONE else tables.sensors[named]["position"]
    return (place + other[axis]) / 2, 1.5 * extent


@kernel
def _median_reach(tables: Tables, rows: Records) -> float:
    """The median of the rows' guesses at how far the tag is, safe from a wild one."""
    low, high = 0.0, 0.0
    for row in rows:
        high = max(high, _guess(tables, row, 0)[1])
    while high - low > 0.1 * high:
        middle, below = (low + high) / 2, 0
        for row in rows:
            below += _guess(tables, row, 0)[1] <= middle
        low, high = (low, middle) if 2 * below > len(rows) else (middle, high)
    return high if len(rows) else float(tables.site[0]["extent"])


@kernel
def plan_search(tables: Tables, rows: Records, searches: int, step: Record) -> None:
    """Note in `step` a region that covers all that the rows allow."""
    site, radius = tables.site[0], _median_reach(tables, rows)
    step["speed"] = site["speed"] * _FASTER ** min(searches, 3)
    for axis in range(site["dimensions"]):
        centre = total = 0.0
        for row in rows:
            guess, spread = _guess(tables, row, axis)
            if not math.isnan(guess):
                weight = 1.0 / max(spread, 0.5 * radius) ** 2
                centre, total = centre + weight * guess, total + weight
        low, high = site["bounds"][0, axis], site["bounds"][1, axis]
        centre, deviation = centre / total if total > 0.0 else site["height"], radius
        if high - low < 2.0 * radius:
            centre, deviation = (low + high) / 2, (high - low) / 2
        step["centre"][axis], step["radius"][axis] = min(max(centre, low), high), deviation


@kernel
def search_prior(step: Record, slots: Records, axes: int, prior: Floats) -> None:
    """The Gaussian of a step's search, with nothing known of any drift."""
    fill(prior, 0.0)
    for a in range(axes):
        prior[-1, a], prior[a, a] = step["centre"][a], step["radius"][a] ** 2
        prior[axes + a, axes + a] = step["speed"] ** 2
    for at in range(len(slots)):
        prior[2 * axes + at, 2 * axes + at] = slots[at]["variance"]
