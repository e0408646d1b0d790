"""A site as arrays for the kernels, with the scratch memory that describes one step."""

from dataclasses import astuple
from typing import NamedTuple, get_args

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._extrinsic.workspace import Records
from dbs_core.tracking.interface import ESTIMATE
from dbs_core.tracking.site import Kind, Sensor, Site

KINDS = get_args(Kind)
RANGE, RSSI, BEARING, TDOA, POSITION = range(len(KINDS))

# Every drift has a key: an offset for each kind, a scale for ranges and for path loss, then three
# offsets for each sensor.
SCALE_KEYS = len(KINDS)
OWN_KEYS = SCALE_KEYS + 2
NO_SLOT = -1
_SCALE_TIME = 3600.0
_SHARED_SLOWER = 10.0
# How much a place beyond the bounds counts at each step. Above zero, wrong bounds trap no track.
_HARD, _SOFT = 1e-6, 0.3
_MARGIN, _LEAST_MARGIN = 0.05, 1.0  # Of the receivers' span, and in metres.

_NUMBERS = ("noise", "offset", "latency", "scale", "power", "exponent", "adaptation", "trust")
_ERRORS = ("outliers", "blocked", "blocked_bias", "hidden_bias", "shared_hidden_bias")
_SENSOR = np.dtype(
    [
        ("kind", "i8"),
        *((name, "f8") for name in ("x", "y", "z", "reference_x", "reference_y", "reference_z")),
        *((name, "f8") for name in (*_NUMBERS, *_ERRORS, "map_x", "map_y", "map_spacing")),
        *((name, "i8") for name in ("map_start", "map_rows", "map_columns")),
    ]
)
_SITE = np.dtype(
    [
        ("dimensions", "i8"),
        ("drift_states", "i8"),
        *((name, "f8") for name in ("height", "step", "extent", "escape")),
        *((name, "f8") for name in ("motion_noise", "damping_time", "calm", "switch_time")),
        ("adaptation", "f8"),
    ]
)
_HEARD = np.dtype(
    [
        ("sensor", "i8"),
        ("axis", "i8"),
        ("delay", "f8"),
        ("value", "f8"),
        ("noise", "f8"),
        ("drift", "f8"),  # the factor on its drifts
        ("own", "i8"),  # the states that hold its drifts, or NO_SLOT
        ("shared", "i8"),
        ("scale", "i8"),
    ]
)
_SLOT = np.dtype([("key", "i8"), ("heard", "f8"), ("fresh", "i8")])


class Tables(NamedTuple):
    """The state is the position, the velocity, then a drift in each slot."""

    site: Records  # (1,)
    bounds: Floats  # (2, 3), infinite where there are none
    walls: Floats  # the bounds that no estimate passes
    sensors: Records
    maps: Floats  # every signal map, end to end
    drifts: Floats  # (keys, 2): variance and correlation time
    health: Floats  # (sensors, 3)
    heard: Records  # one row for each measured value of the step
    slots: Records
    moments: Floats  # (2 dimensions + 1, 2 dimensions)
    geometry: Floats  # (3, 3, 4)
    result: Floats


def tables(site: Site, step: float, rows: int) -> Tables:
    """Lay out `site` for steps `step` seconds apart, of up to `rows` measured values."""
    dimensions = site.dimensions
    open_space = np.repeat([[-np.inf], [np.inf]], 3, axis=1)
    bounds = open_space.copy()
    for row, corner in zip(bounds, site.bounds or _coverage(site), strict=False):
        row[: len(corner)] = corner
    escape = _HARD if site.bounds else _SOFT
    about = (site.height, step, _extent(site), escape, *astuple(site.motion))
    grids = [s.signal_map.values.ravel() for s in site.sensors if s.signal_map is not None]
    return Tables(
        site=np.array([(dimensions, site.drift_states, *about)], _SITE),
        bounds=bounds,
        walls=bounds if site.bounds else open_space,
        sensors=_sensor_table(site.sensors),
        maps=np.concatenate([np.zeros(0), *grids]),
        drifts=_drift_table(site.sensors),
        health=np.zeros((len(site.sensors), 3)),
        heard=np.zeros(rows, _HEARD),
        slots=np.zeros(site.drift_states + OWN_KEYS, _SLOT),
        moments=np.zeros((2 * dimensions + 1, 2 * dimensions)),
        geometry=np.zeros((3, 3, 4)),
        result=np.zeros(ESTIMATE + (7 if dimensions == 2 else 12)),
    )


def _sensor_table(sensors: tuple[Sensor, ...]) -> Records:
    rows, start = [], 0
    for sensor in sensors:
        grid, about = sensor.signal_map, (0.0, 0.0, 1.0, 0, 0, 0)
        if grid is not None:
            about = (*grid.corner, grid.spacing, start, len(grid.values), len(grid.values[0]))
            start += grid.values.size
        numbers = (getattr(sensor, name) for name in (*_NUMBERS, *_ERRORS))
        kind = KINDS.index(sensor.kind)
        rows.append((kind, *sensor.position, *sensor.reference, *numbers, *about))
    return np.array(rows, _SENSOR)


def _drift_table(sensors: tuple[Sensor, ...]) -> Floats:
    drifts = np.tile([0.0, 1.0], (OWN_KEYS + 3 * len(sensors), 1))
    for index, sensor in enumerate(sensors):
        drifts[OWN_KEYS + 3 * index :][:3] = sensor.drift**2, sensor.drift_time
        kind = KINDS.index(sensor.kind)
        if kind != POSITION and sensor.shared_drift**2 > drifts[kind, 0]:
            drifts[kind] = sensor.shared_drift**2, _SHARED_SLOWER * sensor.drift_time
        if kind in (RANGE, RSSI) and sensor.scale_error**2 > drifts[SCALE_KEYS + kind, 0]:
            drifts[SCALE_KEYS + kind] = sensor.scale_error**2, _SCALE_TIME
    return drifts


def _coverage(site: Site) -> tuple[tuple[float, ...], ...]:
    """Soft bounds for a site of receivers alone, to whom a loud tag far off is like a near one."""
    if len(site.sensors) < 3 or any(sensor.kind != "rssi" for sensor in site.sensors):
        return ()
    places = np.array([sensor.position[:2] for sensor in site.sensors])
    margin = max(_LEAST_MARGIN, _MARGIN * float(np.ptp(places, axis=0).max()))
    return tuple(places.min(axis=0) - margin), tuple(places.max(axis=0) + margin)


def _extent(site: Site) -> float:
    """The root mean square distance of the fixed sensors from their centre, at least a metre."""
    places = np.array([s.position for s in site.sensors if s.kind != "position"])
    return max(float(np.sqrt(places.var(axis=0).sum())), 1.0) if len(places) else 1.0
