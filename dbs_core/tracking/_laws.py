"""What each kind of sensor would read at many points at once."""

import math
from typing import Any

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core.tracking._tables import BEARING, RANGE, RSSI, TDOA

NEAREST = 0.1
"""Metres within which received power stops rising."""

_DECIBELS = 10.0 / math.log(10.0)


@kernel
def add_distances(
    values: Floats, scale: float, places: Floats, x: float, y: float, z: float
) -> None:
    """values += scale times the distance from each column of `places` to (x, y, z)."""
    xs, ys, zs = places[0], places[1], places[2]
    for j in range(len(values)):
        values[j] += scale * math.sqrt((xs[j] - x) ** 2 + (ys[j] - y) ** 2 + (zs[j] - z) ** 2)


@kernel
def misses(
    sensor: Any, maps: Floats, axis: int, value: float, places: Floats, values: Floats
) -> None:
    """The noiseless reading less `value`, for a tag at each of the first columns of `places`."""
    kind, x, y, z = sensor["kind"], sensor["x"], sensor["y"], sensor["z"]
    xs, ys, zs = places[0], places[1], places[2]
    for j in range(len(values)):
        values[j] = sensor["offset"] - value
    if kind == RANGE:
        add_distances(values, sensor["scale"], places, x, y, z)
    elif kind == TDOA:
        add_distances(values, 1.0, places, x, y, z)
        x, y, z = sensor["reference_x"], sensor["reference_y"], sensor["reference_z"]
        add_distances(values, -1.0, places, x, y, z)
    elif kind == RSSI:
        for j in range(len(values)):
            square = max((xs[j] - x) ** 2 + (ys[j] - y) ** 2 + (zs[j] - z) ** 2, NEAREST**2)
            loss = 0.5 * _DECIBELS * sensor["exponent"] * math.log(square)
            values[j] += sensor["power"] - loss + _read_map(sensor, maps, xs[j], ys[j])
    elif kind == BEARING:
        # Wrap about the first point, so that a cloud is not torn where the reading is wild.
        centre = wrap(values[0] + math.atan2(ys[0] - y, xs[0] - x))
        for j in range(len(values)):
            values[j] = centre + wrap(values[j] + math.atan2(ys[j] - y, xs[j] - x) - centre)
    else:
        for j in range(len(values)):
            values[j] += places[axis, j]


@kernel
def wrap(angle: float) -> float:
    """The same direction, between -pi and pi."""
    return (angle + math.pi) % (2.0 * math.pi) - math.pi


@kernel
def _read_map(sensor: Any, maps: Floats, x: float, y: float) -> float:
    across = (x - sensor["map_x"]) / sensor["map_spacing"]
    up = (y - sensor["map_y"]) / sensor["map_spacing"]
    columns = sensor["map_columns"]
    if not (0.0 <= across <= columns - 1 and 0.0 <= up <= sensor["map_rows"] - 1):
        return 0.0
    column, row = min(int(across), columns - 2), min(int(up), sensor["map_rows"] - 2)
    if min(column, row) < 0:
        return 0.0
    at, across, up = sensor["map_start"] + row * columns + column, across - column, up - row
    lower = maps[at] + across * (maps[at + 1] - maps[at])
    upper = maps[at + columns] + across * (maps[at + columns + 1] - maps[at + columns])
    return float(lower + up * (upper - lower))


@kernel
def gradient(sensor: Any, axis: int, x: float, y: float, z: float) -> tuple[float, float, float]:
    """The derivative of the reading by the tag's position, without the signal map."""
    kind, dx, dy, dz = sensor["kind"], x - sensor["x"], y - sensor["y"], z - sensor["z"]
    square = max(dx * dx + dy * dy + dz * dz, NEAREST**2)
    if kind == RANGE:
        factor = sensor["scale"] / math.sqrt(square)
    elif kind == RSSI:
        factor = -_DECIBELS * sensor["exponent"] / square
    elif kind == BEARING:
        level = max(dx * dx + dy * dy, NEAREST**2)
        return -dy / level, dx / level, 0.0
    elif kind == TDOA:
        x, y, z = x - sensor["reference_x"], y - sensor["reference_y"], z - sensor["reference_z"]
        near, far = math.sqrt(square), max(math.sqrt(x * x + y * y + z * z), NEAREST)
        return dx / near - x / far, dy / near - y / far, dz / near - z / far
    else:
        return 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)
    return factor * dx, factor * dy, factor * dz
