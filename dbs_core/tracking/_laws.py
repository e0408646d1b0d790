"""What each kind of sensor would read, and the line that stands in for that near a Gaussian."""

import math

from dbs_core._arrays import Floats
from dbs_core._jit import inlined_kernel, kernel
from dbs_core.tracking._records import (
    BEARING,
    ELEVATION,
    NONE,
    POSITION,
    RANGE,
    RSSI,
    TDOA,
    VELOCITY,
    Record,
    Records,
)
from dbs_core.tracking._tables import Tables

NEAREST = 0.1
"""Metres within which received power stops rising."""

_DECIBELS = 10.0 / math.log(10.0)
_REACH = math.sqrt(3.0)  # Of a sigma point: it matches a Gaussian's fourth moment.
_FINEST = 1e-8  # A variance below which differences would be rounding error.

Vector = tuple[float, float, float]


@inlined_kernel
def law(sensors: Records, maps: Floats, row: Record, x: float, y: float, z: float) -> float:
    """The part of a row's value that depends on where the tag is."""
    sensor = sensors[row["sensor"]]
    if sensor["kind"] == RANGE:
        return float(sensor["scale"] * math.sqrt(_square(sensor["position"], x, y, z)))
    return _other_law(sensors, maps, row, x, y, z)


@kernel
def _square(place: Floats, x: float, y: float, z: float) -> float:
    return float((x - place[0]) ** 2 + (y - place[1]) ** 2 + (z - place[2]) ** 2)


@kernel
def _other_law(sensors: Records, maps: Floats, row: Record, x: float, y: float, z: float) -> float:
    sensor = sensors[row["sensor"]]
    kind, place = sensor["kind"], sensor["position"]
    if kind == POSITION:
        return x if row["axis"] == 0 else y if row["axis"] == 1 else z
    square = _square(place, x, y, z)
    if kind == TDOA:
        named = row["reference"]
        other = sensor["reference"] if named == NONE else sensors[named]["position"]
        return math.sqrt(square) - math.sqrt(_square(other, x, y, z))
    if kind == BEARING:
        dx, dy, dz = x - place[0], y - place[1], z - place[2]
        return (
            math.atan2(dz, math.hypot(dx, dy)) if row["axis"] == ELEVATION else math.atan2(dy, dx)
        )
    loss = 0.5 * _DECIBELS * sensor["exponent"] * math.log(max(square, NEAREST**2))
    return float(_read_map(sensor, maps, x, y) - loss)


@kernel
def baseline(sensor: Record) -> float:
    """The part of a value that is the same everywhere."""
    return float(sensor["offset"] + (sensor["power"] if sensor["kind"] == RSSI else 0.0))


@kernel
def gap(sensor: Record, value: float, other: float) -> float:
    """One value less another, the short way round if they are angles."""
    difference = value - other
    if sensor["kind"] == BEARING and abs(difference) > math.pi:
        return (difference + math.pi) % (2.0 * math.pi) - math.pi
    return difference


@kernel
def _read_map(sensor: Record, maps: Floats, x: float, y: float) -> float:
    columns = sensor["map_columns"]
    if min(columns, sensor["map_rows"]) < 2:
        return 0.0
    across = (x - sensor["map_corner"][0]) / sensor["map_spacing"]
    up = (y - sensor["map_corner"][1]) / sensor["map_spacing"]
    if not (0.0 <= across <= columns - 1 and 0.0 <= up <= sensor["map_rows"] - 1):
        return 0.0
    column, row = min(int(across), columns - 2), min(int(up), sensor["map_rows"] - 2)
    at, across, up = sensor["map_start"] + row * columns + column, across - column, up - row
    lower = maps[at] + across * (maps[at + 1] - maps[at])
    upper = maps[at + columns] + across * (maps[at + columns + 1] - maps[at + columns])
    return float(lower + up * (upper - lower))


@kernel
def misses(sensors: Records, maps: Floats, row: Record, places: Floats, values: Floats) -> None:
    """The noiseless reading less the row's, for a tag at each column of `places`.

    Angles wrap about the first, so that a cloud is not torn where the reading is wild.
    """
    sensor, first = sensors[row["sensor"]], 0.0
    for j in range(len(values)):
        value = law(sensors, maps, row, places[0, j], places[1, j], places[2, j]) + baseline(sensor)
        values[j] = first + gap(sensor, value - row["value"], first)
        first = values[0]


@kernel
def misses_of(tables: Tables, rows: Records, at: int, places: Floats, values: Floats) -> None:
    """`misses`, for one of `rows`. Python takes far longer to hand a kernel a single record."""
    misses(tables.sensors, tables.maps, rows[at], places, values)


@kernel
def regress(
    sensors: Records, maps: Floats, row: Record, at: Vector, covariance: Floats, axes: int
) -> tuple[float, Vector, float]:
    """The law's mean, its regression on the position and the variance that this line leaves.

    The position is Gaussian about `at`. Two sigma points on each axis of the covariance's
    Cholesky factor give central differences, so no Jacobian is needed.
    """
    sensor, (x, y, z) = sensors[row["sensor"]], at
    centre = law(sensors, maps, row, x, y, z)
    if sensor["kind"] == POSITION:
        axis = row["axis"]
        return centre, (1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)), 0.0
    xx = math.sqrt(max(covariance[0, 0], _FINEST))
    yx = covariance[0, 1] / xx
    yy = math.sqrt(max(covariance[1, 1] - yx * yx, _FINEST))
    zx = zy = rise_z = bow_z = 0.0
    if axes == 3:
        zx = covariance[0, 2] / xx
        zy = (covariance[1, 2] - zx * yx) / yy
        zz = math.sqrt(max(covariance[2, 2] - zx * zx - zy * zy, _FINEST))
        rise_z, bow_z = _differences(sensors, maps, row, at, centre, (0.0, 0.0, zz))
        rise_z /= zz
    rise_y, bow_y = _differences(sensors, maps, row, at, centre, (0.0, yy, zy))
    rise_y = (rise_y - rise_z * zy) / yy
    rise_x, bow_x = _differences(sensors, maps, row, at, centre, (xx, yx, zx))
    rise_x = (rise_x - rise_y * yx - rise_z * zx) / xx
    residual = 2.0 * (bow_x * bow_x + bow_y * bow_y + bow_z * bow_z)
    return centre + bow_x + bow_y + bow_z, (rise_x, rise_y, rise_z), residual


@inlined_kernel
def _differences(
    sensors: Records, maps: Floats, row: Record, at: Vector, centre: float, along: Vector
) -> tuple[float, float]:
    """The linear and the quadratic coefficient of the law along a line."""
    sensor, (x, y, z) = sensors[row["sensor"]], at
    dx, dy, dz = _REACH * along[0], _REACH * along[1], _REACH * along[2]
    ahead = gap(sensor, law(sensors, maps, row, x + dx, y + dy, z + dz), centre)
    behind = gap(sensor, law(sensors, maps, row, x - dx, y - dy, z - dz), centre)
    return (ahead - behind) / (2.0 * _REACH), (ahead + behind) / (2.0 * _REACH**2)


@kernel
def linearise(
    tables: Tables, tuning: Record, row: Record, mean: Floats, covariance: Floats, slope: Floats
) -> tuple[float, float]:
    """The row's expected value less its own, as intercept + slope . state near a Gaussian.

    Gives the intercept and the variance of what the line leaves. Only the position's part of
    `covariance` is read.
    """
    site, sensor, delay = tables.site[0], tables.sensors[row["sensor"]], row["delay"]
    axes = site["dimensions"]
    for c in range(len(slope)):
        slope[c] = 0.0
    if row["axis"] >= VELOCITY:
        slope[axes + row["axis"] - VELOCITY] = 1.0
        return -row["value"], 0.0
    x, y = mean[0] + delay * mean[axes], mean[1] + delay * mean[axes + 1]
    z = mean[2] + delay * mean[5] if axes == 3 else site["height"]
    level, rises, residual = regress(tables.sensors, tables.maps, row, (x, y, z), covariance, axes)
    stretch = 1.0
    intercept = gap(sensor, level + baseline(sensor), row["value"])
    if sensor["kind"] == RANGE:
        stretch += tuning["scale"]
        intercept += tuning["offset"] + tuning["scale"] * level
    if sensor["scale_slot"] != NONE:
        slope[2 * axes + sensor["scale_slot"]] = level
        stretch += mean[2 * axes + sensor["scale_slot"]]
    if sensor["offset_slot"] != NONE:
        slope[2 * axes + sensor["offset_slot"]] = 1.0
    if row["slot"] != NONE:
        slope[2 * axes + row["slot"]] = row["load"]
    if row["reference_slot"] != NONE:
        slope[2 * axes + row["reference_slot"]] -= 1.0
    for a in range(axes):
        slope[a], slope[axes + a] = stretch * rises[a], stretch * rises[a] * delay
        intercept -= slope[a] * (x, y, z)[a]
    return intercept, residual
