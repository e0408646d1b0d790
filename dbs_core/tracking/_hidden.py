"""The position error due to biases that no state follows.

Survey errors, antenna patterns and the like change too slowly to average out and too quickly to
learn. They do not move the estimate, but its covariance must allow for them, as the geometry of
the sensors in use magnifies them.
"""

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core._linalg import cholesky, fill, solve_lower, solve_upper
from dbs_core._views import view
from dbs_core.tracking._laws import gradient
from dbs_core.tracking._tables import NO_SLOT, OWN_KEYS, Tables

_RECENT = 5.0  # Seconds for which a sensor counts as in use.
_MOST = 100.0  # Where the geometry is blind, the added variance stays below this many of the rest.


@kernel
def hidden_covariance(tables: Tables, rows: int, slots: int, index: int, result: Floats) -> None:
    """The covariance that the biases give a least-squares fix at `tables.moments`.

    With g each sensor's gradient and b, c its own and shared bias, J = sum g g' / b^2 and
    u = sum g c / b^2, it is K J K + K u u' K, where K inverts J.
    """
    axes = tables.site[0]["dimensions"]
    geometry, factor = tables.geometry[0, :axes], tables.geometry[1]
    fill(geometry, 0.0)
    for slot in tables.slots[:slots]:
        if slot["key"] >= OWN_KEYS and (index - slot["heard"]) * tables.site[0]["step"] <= _RECENT:
            sensor, axis = divmod(slot["key"] - OWN_KEYS, 3)
            _add_sensor(tables, sensor, axis, geometry)
    for row in tables.heard[:rows]:
        if row["own"] == NO_SLOT:
            _add_sensor(tables, row["sensor"], row["axis"], geometry)
    variance = 0.0
    for a in range(axes):
        variance += tables.moments[a, a]
    own, both = tables.geometry[2], view(result, 0, (axes, axes))
    cholesky(geometry, own, axes)
    for a in range(axes):
        own[a, axes] = geometry[a, 3]
        geometry[a, a] += 1.0 / (_MOST * variance)
    cholesky(geometry, factor, axes)
    solve_lower(factor, own, axes, axes + 1)
    solve_upper(factor, own, axes, axes + 1)
    for a in range(axes):
        for b in range(axes):
            both[a, b] = 0.0
            for c in range(axes + 1):
                both[a, b] += own[a, c] * own[b, c]


@kernel
def _add_sensor(tables: Tables, index: int, axis: int, geometry: Floats) -> None:
    sensor, mean, axes = tables.sensors[index], tables.moments[-1], len(geometry)
    if sensor["hidden_bias"] == 0.0:
        return
    height = mean[2] if axes == 3 else tables.site[0]["height"]
    rises = gradient(sensor, axis, mean[0], mean[1], height)
    for a in range(axes):
        weight = rises[a] / sensor["hidden_bias"] ** 2
        geometry[a, 3] += weight * sensor["shared_hidden_bias"]
        for b in range(axes):
            geometry[a, b] += weight * rises[b]
