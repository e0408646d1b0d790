"""The laws of `_laws` over many places at once, for callers in Python."""

from dataclasses import replace

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.tracking._laws import misses
from dbs_core.tracking._records import NONE, ROW
from dbs_core.tracking._tables import SHARED, sensor_table
from dbs_core.tracking.site import Sensor, SignalMap


def read_law(sensor: Sensor, x: Floats, y: Floats, z: Floats) -> Floats:
    """What a sensor would read of a tag at each place, with no error."""
    row, values = np.zeros(1, ROW), np.empty(len(x))
    row["reference"] = NONE
    maps = np.zeros(0) if sensor.signal_map is None else sensor.signal_map.values.flatten()
    table = sensor_table((sensor,), np.zeros(0, SHARED))
    misses(table, maps.astype(np.float64), row[0], np.array([x, y, z]), values)
    return values


def read_map(grid: SignalMap, x: Floats, y: Floats, values: Floats | None = None) -> Floats:
    """A map at each place, or other `values` on its grid."""
    grid = grid if values is None else replace(grid, values=values)
    return read_law(Sensor(kind="rssi", noise=1, power=0, exponent=0, signal_map=grid), x, y, x)
