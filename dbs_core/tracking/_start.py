"""Where a tag may be when nothing is known but one step's readings."""

import math

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core._linalg import fill
from dbs_core.tracking._tables import BEARING, POSITION, RANGE, RSSI, Tables

_FIX_REACH = 100.0  # In deviations of the fix: wide enough not to count it twice.
_FASTER = 3.0  # Each search that fails allows for a tag this much faster.


@kernel
def _guess(tables: Tables, i: int, axis: int) -> tuple[float, float]:
    """One row's idea of a coordinate, which may be NaN, and how far off that could be."""
    heard, extent = tables.heard[i], tables.site[0]["extent"]
    sensor = tables.sensors[heard["sensor"]]
    kind, value = sensor["kind"], heard["value"] - sensor["offset"]
    place = (sensor["x"], sensor["y"], sensor["z"])[axis]
    if kind == POSITION:
        return value if axis == heard["axis"] else math.nan, _FIX_REACH * heard["noise"]
    if kind == RANGE:
        return place, 0.8 * abs(value) / sensor["scale"] + 5.0 * heard["noise"]
    if kind == RSSI:
        distance = 10.0 ** min((sensor["power"] - value) / (10.0 * sensor["exponent"]), 5.0)
        return place, min(max(distance, extent / 4, 2.0), 1.5 * extent + 0.2 * distance)
    if kind == BEARING:
        return place + extent * (math.cos(value), math.sin(value), 0.0)[axis], 1.5 * extent
    other = (sensor["reference_x"], sensor["reference_y"], sensor["reference_z"])[axis]
    return (place + other) / 2, 1.5 * extent


@kernel
def reach(tables: Tables, rows: int, radii: Floats) -> float:
    """The deviation of the search about its centre: the median guess, safe from a wild one."""
    for i in range(rows):
        radii[i] = _guess(tables, i, 0)[1]
    median = math.inf
    for i in range(rows):
        below = 0
        for m in range(rows):
            below += radii[m] <= radii[i]
        if 2 * below > rows:
            median = min(median, radii[i])
    return median


@kernel
def cold_prior(tables: Tables, rows: int, radius: float, searches: float, prior: Floats) -> None:
    """A Gaussian that covers all that the rows allow, at rest and with no drift known."""
    site = tables.site[0]
    axes = site["dimensions"]
    fill(prior, 0.0)
    speed = site["motion_noise"] * math.sqrt(min(site["damping_time"] / 2, 9.0))
    for axis in range(axes):
        centre = total = 0.0
        for i in range(rows):
            guess, spread = _guess(tables, i, axis)
            if not math.isnan(guess):
                weight = 1.0 / max(spread, 0.5 * radius) ** 2
                centre, total = centre + weight * guess, total + weight
            if tables.sensors[tables.heard[i]["sensor"]]["kind"] == POSITION:
                speed = max(
                    speed, 0.1 * _FIX_REACH * tables.sensors[tables.heard[i]["sensor"]]["noise"]
                )
        low, high = tables.bounds[0, axis], tables.bounds[1, axis]
        centre, deviation = centre / total if total > 0.0 else site["height"], radius
        if high - low < 2.0 * radius:
            centre, deviation = (low + high) / 2, (high - low) / 2
        prior[-1, axis], prior[axis, axis] = min(max(centre, low), high), deviation**2
        prior[axes + axis, axes + axis] = (speed * _FASTER ** min(searches, 3.0)) ** 2
    for i in range(2 * axes, prior.shape[1]):
        prior[i, i] = tables.drifts[tables.slots[i - 2 * axes]["key"], 0]
