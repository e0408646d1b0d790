"""The position error due to biases that no state follows.

Survey errors, antenna patterns and reflections change too slowly to average out and too quickly to
learn. They do not move the estimate, but its covariance must allow for them, as the geometry of
the sensors in use magnifies them. Their size is what is stated, and what the residuals show.
"""

import math

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core._linalg import cholesky, fill, solve_lower, solve_upper
from dbs_core.tracking._laws import Vector, regress
from dbs_core.tracking._model import IN_USE, LASTING_BIAS, LASTING_FIX, LEAST_LASTING
from dbs_core.tracking._records import NONE, POSITION, Record, Records
from dbs_core.tracking._tables import Tables

_MOST = 100.0  # Where the geometry is blind, the added variance stays below this many of the rest.


@kernel
def note_residual(slot: Record, row: Record, gradient: Floats, residual: float) -> None:
    """Keep a sensor's gradient, and its mean residual over a second or three readings."""
    limit = 10.0 * math.sqrt(slot["noise"])
    rate = min(max(row["since"], 0.02), 0.3)
    slot["residual"] += rate * (min(max(residual, -limit), limit) - slot["residual"])
    slot["load"] = row["load"]
    for a in range(len(gradient)):
        slot["gradient"][a] = gradient[a]


@kernel
def hidden_covariance(
    tables: Tables,
    tuning: Record,
    slots: Records,
    rows: Records,
    index: int,
    gaussian: Floats,
    scratch: Floats,
) -> None:
    """Leave in the last of `scratch` the covariance that the biases give a least-squares fix.

    With g each sensor's gradient and b, c its own and shared bias, J = sum g g' / b^2 and
    u = sum g c / b^2, it is K J K + K u u' K, where K inverts J. A sensor that is off just now has
    a larger b, and casts doubt on all the others too.
    """
    site, mean = tables.site[0], gaussian[-1]
    axes = site["dimensions"]
    geometry, factor, own, result = scratch[0, :axes], scratch[1], scratch[2], scratch[3]
    fill(geometry, 0.0)
    doubts = count = 0.0
    for slot in slots[len(tables.shared) :]:
        if slot["sensor"] == NONE or (index - slot["heard"]) * site["step"] > IN_USE:
            continue
        sensor, (x, y, z) = tables.sensors[slot["sensor"]], slot["gradient"]
        variance = _bias_variance(sensor, tuning, slot["load"], slot["noise"])
        if sensor["adaptation"] > 1.0 and sensor["kind"] != POSITION and slot["noise"] > 0.0:
            doubt = math.sqrt(1.0 + slot["residual"] ** 2 / (variance + 0.25 * slot["noise"]))
            variance, doubts, count = variance * doubt, doubts + doubt, count + 1.0
        _add_sensor(sensor, variance, (x, y, z), geometry)
    at = (mean[0], mean[1], mean[2] if axes == 3 else site["height"])
    for row in rows:
        if row["slot"] == NONE:
            sensor = tables.sensors[row["sensor"]]
            gradient = regress(tables.sensors, tables.maps, row, at, gaussian, axes)[1]
            variance = _bias_variance(sensor, tuning, row["load"] + 0.0, row["variance"])
            _add_sensor(sensor, variance, gradient, geometry)
    variance, common = 0.0, (doubts / count) ** 2 if count else 1.0
    for a in range(axes):
        variance += gaussian[a, a]
    cholesky(geometry, own, axes)
    for a in range(axes):
        own[a, axes] = geometry[a, 3]
        geometry[a, a] += 1.0 / (_MOST * (variance + _typical_variance(geometry)))
    cholesky(geometry, factor, axes)
    solve_lower(factor, own, axes, axes + 1)
    solve_upper(factor, own, axes, axes + 1)
    for a in range(axes):
        for b in range(axes):
            result[a, b] = own[a, axes] * own[b, axes]
            for c in range(axes):
                result[a, b] += common * own[a, c] * own[b, c]


@kernel
def _typical_variance(geometry: Floats) -> float:
    """About the variance that the biases give in a direction that the sensors see well."""
    total = 0.0
    for a in range(len(geometry)):
        total += geometry[a, a]
    return len(geometry) / total if total > 0.0 else 0.0


@kernel
def _bias_variance(sensor: Record, tuning: Record, load: float, noise: float) -> float:
    variance = (load * sensor["hidden_bias"]) ** 2
    if sensor["adaptation"] == 1.0:
        return float(variance)
    if sensor["kind"] == POSITION:
        return float(variance + LASTING_FIX**2 * noise)
    lasting = (LASTING_BIAS * sensor["noise"]) ** 2 * tuning["lasting"][sensor["kind"]]
    return float(variance + max(lasting, LEAST_LASTING * noise))


@kernel
def _add_sensor(sensor: Record, variance: float, gradient: Vector, geometry: Floats) -> None:
    if variance == 0.0:
        return
    for a in range(len(geometry)):
        weight = gradient[a] / variance
        geometry[a, 3] += weight * sensor["shared_hidden_bias"]
        for b in range(len(geometry)):
            geometry[a, b] += weight * gradient[b]
