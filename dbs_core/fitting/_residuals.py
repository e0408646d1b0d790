"""How far readings lie from a site's laws, by the tracker's own formulas."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core.fitting.walks import Samples
from dbs_core.tracking._laws import misses
from dbs_core.tracking._records import ROW
from dbs_core.tracking._tables import tables
from dbs_core.tracking.site import Point, Sensor, Site

_NUDGE = 1e-4  # Metres.
_MAD = 1.4826  # A Gaussian's deviation over its median absolute deviation.
_FINEST = 0.01


def residuals(site: Site, samples: Samples, places: Floats) -> Floats:
    """Each value less what its sensor would read of a tag at that row of `places`."""
    table, result = tables(site, 1.0), np.empty(len(samples))
    row = np.zeros(1, ROW)[0]
    for rows in samples.channels:
        expected = np.empty(len(rows))
        for name in ("sensor", "axis", "reference"):
            row[name] = getattr(samples, name)[rows[0]]
        at = places[rows] + samples.shift[rows]
        misses(table.sensors, table.maps, row, at.T.copy(), expected)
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


def sensor_gradients(
    site: Site, samples: Samples, places: Floats, index: int, axis: int
) -> tuple[Ints, Floats]:
    """The rows that a sensor's position bears on, and their derivatives along one of its axes."""
    rows = rows_of(site, samples, index)
    samples, places = samples.take(rows), places[rows]
    nudged = changed(site, moves(site, index, _NUDGE * np.eye(3)[axis]))
    rises = residuals(site, samples, places) - residuals(nudged, samples, places)
    return rows, wrapped(site, samples, rises) / _NUDGE


def rows_of(site: Site, samples: Samples, index: int) -> Ints:
    """The rows that a sensor took, or was the reference of."""
    refers = np.isin(samples.sensor, _referring_to(site, index)) & (samples.reference < 0)
    return np.flatnonzero((samples.sensor == index) | (samples.reference == index) | refers)


def moves(site: Site, index: int, by: Floats) -> dict[int, dict[str, Point]]:
    """The changes that move a sensor, also as the reference of others."""
    place = point(site.sensors[index].position + by)
    changes = {other: {"reference": place} for other in _referring_to(site, index)}
    changes.setdefault(index, {})["position"] = place
    return changes


def _referring_to(site: Site, index: int) -> list[int]:
    place = site.sensors[index].position
    return [i for i, s in enumerate(site.sensors) if s.kind == "tdoa" and s.reference == place]


def lasting_errors(samples: Samples, errors: Floats) -> Floats:
    """For each row, the median error of its block: what neither noise nor outliers explain."""
    order, counts = np.lexsort((errors, samples.blocks)), np.bincount(samples.blocks)
    starts = np.cumsum(counts) - counts
    middles = errors[order[starts + (counts - 1) // 2]] + errors[order[starts + counts // 2]]
    return np.asarray(middles[samples.blocks] / 2)


def lasting_size(samples: Samples, errors: Floats) -> float:
    """The deviation of the lasting errors about each channel's own level."""
    left = lasting_errors(samples, errors)
    for rows in samples.channels:
        left[rows] -= np.median(left[rows])
    return float(np.sqrt(np.mean(left**2)))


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


def adopted(site: Site, source: Site, sensors: Iterable[int], *fields: str) -> Site:
    """The site with these fields of these sensors as `source` has them."""
    return changed(site, {i: {f: getattr(source.sensors[i], f) for f in fields} for i in sensors})


def families(site: Site) -> list[list[int]]:
    """Sensors that are taken to be alike: those of one kind, but each source of fixes alone."""
    found: dict[object, list[int]] = {}
    for index, sensor in enumerate(site.sensors):
        found.setdefault(index if sensor.kind == "position" else sensor.kind, []).append(index)
    return list(found.values())
