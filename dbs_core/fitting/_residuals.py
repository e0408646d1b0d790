"""How far readings lie from a site's laws, by the tracker's own formulas."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.fitting.walks import Samples
from dbs_core.tracking._laws import misses
from dbs_core.tracking._records import NONE, ROW
from dbs_core.tracking._tables import tables
from dbs_core.tracking.site import Point, Sensor, Site

_NUDGE = 1e-4  # Metres.
_MAD = 1.4826  # A Gaussian's deviation over its median absolute deviation.
_FINEST = 0.01


def residuals(site: Site, samples: Samples, places: Floats) -> Floats:
    """Each value less what its sensor would read of a tag at that row of `places`."""
    table, result = tables(site, 1.0), np.empty(len(samples))
    row = np.zeros(1, ROW)[0]
    for (sensor, axis), rows in samples.channels.items():
        expected = np.empty(len(rows))
        row["sensor"], row["axis"], row["reference"] = sensor, axis, NONE
        misses(table.sensors, table.maps, row, places[rows].T.copy(), expected)
        result[rows] = samples.value[rows] - expected
    return wrapped(site, samples, result)


def wrapped(site: Site, samples: Samples, differences: Floats) -> Floats:
    """Differences of values, with those of bearings taken the short way round."""
    angles = np.array([sensor.kind == "bearing" for sensor in site.sensors])[samples.sensor]
    differences[angles] = np.angle(np.exp(1j * differences[angles]))
    return differences


def tag_gradients(site: Site, samples: Samples, places: Floats) -> Floats:
    """The derivative of each expected value by the tag's position, signal map included."""
    here = residuals(site, samples, places)
    nudges = _NUDGE * np.eye(3)[: site.dimensions]
    rises = [wrapped(site, samples, here - residuals(site, samples, places + n)) for n in nudges]
    return np.column_stack(rises) / _NUDGE


def sensor_gradients(site: Site, samples: Samples, places: Floats, field: str) -> Floats:
    """The derivative of each expected value by its sensor's `position` or `reference`."""
    here, rises = residuals(site, samples, places), []
    for nudge in _NUDGE * np.eye(3)[: site.dimensions]:
        changes = {i: {field: point(getattr(s, field) + nudge)} for i, s in enumerate(site.sensors)}
        there = residuals(changed(site, changes), samples, places)
        rises.append(wrapped(site, samples, here - there))
    return np.column_stack(rises) / _NUDGE


def deviation(errors: Floats) -> float:
    """The deviation about the median, which outliers leave alone."""
    return float(_MAD * np.median(np.abs(errors - np.median(errors))))


def least_noise(sensor: Sensor) -> float:
    """A floor for readings that are simulated without noise, or rounded to one value."""
    return _FINEST * Sensor.typical(sensor.kind).noise


def point(coordinates: Any) -> Point:
    """Three plain floats."""
    x, y, z = map(float, coordinates)
    return x, y, z


def changed(site: Site, changes: Mapping[int, Mapping[str, Any]]) -> Site:
    """The site with new values for some fields of some sensors, which tracks will not learn."""
    sensors = (
        replace(s, stated=s.stated | set(changes[i]), **changes[i]) if i in changes else s
        for i, s in enumerate(site.sensors)
    )
    return replace(site, sensors=tuple(sensors))


def families(site: Site) -> list[list[int]]:
    """Sensors that are taken to be alike: those of one kind, but each source of fixes alone."""
    found: dict[object, list[int]] = {}
    for index, sensor in enumerate(site.sensors):
        found.setdefault(index if sensor.kind == "position" else sensor.kind, []).append(index)
    return list(found.values())
