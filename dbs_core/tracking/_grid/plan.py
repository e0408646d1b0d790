"""What a site's receivers, bounds, floors and zones say about where its tags can be."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.tracking._grid import model
from dbs_core.tracking._grid.hearing import Hearing
from dbs_core.tracking.site import Sensor, Site

if TYPE_CHECKING:
    from shapely.geometry.base import BaseGeometry

Patch = tuple[int, int]
"""The centre of a lattice, in strides. A small site has only (0, 0)."""
_LARGEST_ROOM = 4.0  # In areas of the receivers' box. More is a garden or a district.


class Plan:
    """`home` is the box that tags are usually in, or None if the receivers are not known."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.listed = [index for index, sensor in enumerate(site.sensors) if not sensor.unlisted]
        self.places = np.array([site.sensors[i].position for i in self.listed]).reshape(-1, 3)
        self.apart = _distance_apart(self.places, site.sensors)
        self.rooms = self._find_rooms()
        self.home = self._find_home()
        self.heights = self._find_heights()
        grids = [sensor.signal_map.spacing for sensor in site.sensors if sensor.signal_map]
        finest = self.apart / model.CELLS_APART
        size = math.inf if self.home is None else float(np.ptp(self.home, axis=0).max())
        self.is_whole = size / model.MOST_CELLS <= self.apart / model.FEWEST_CELLS_APART
        self.spacing = (
            max(min([finest, *grids]), size / model.MOST_CELLS) if self.is_whole else finest
        )

    def _find_rooms(self) -> list[int]:
        """The zones that have walls, largest first, so that one within another wins."""
        zones = self.site.zones
        if not zones or len(self.places) < 2:
            return []
        import shapely

        hull = shapely.MultiPoint(self.places[:, :2]).convex_hull.buffer(model.LEAST_MARGIN)
        largest = _LARGEST_ROOM * max(hull.envelope.area, self.apart**2)
        near = hull.buffer(2.0 * self.apart)
        rooms = [i for i, (s, _) in enumerate(zones) if s.area <= largest and s.intersects(near)]
        covered = shapely.union_all([zones[i].shape for i in rooms]).intersection(hull)
        if len(rooms) < 2 or covered.area < model.ROOMS_COVER * hull.area:
            return []
        return sorted(rooms, key=lambda i: -zones[i].shape.area)

    def _find_home(self) -> Floats | None:
        if self.site.bounds is not None:
            return np.array([corner[:2] for corner in self.site.bounds])
        if len(self.places) < (3 if len(self.listed) < len(self.site.sensors) else 1):
            return None
        points = self.places[:, :2]
        if self.rooms:
            corners = [self.site.zones[i].shape.bounds for i in self.rooms]
            points = np.vstack([points, np.reshape(corners, (-1, 2))])
            return np.array([points.min(axis=0), points.max(axis=0)])
        sides = np.ptp(points, axis=0)
        margin = max(model.LEAST_MARGIN, model.MARGIN * float(sides.max()))
        margins = np.maximum((self.apart - sides) / 2, margin)  # Receivers may stand in a line.
        return np.array([points.min(axis=0) - margins, points.max(axis=0) + margins])

    def _find_heights(self) -> Floats:
        site = self.site
        if site.dimensions == 2:
            return np.array([level + site.height for level in site.floors or [0.0]])
        known = self.places[:, 2] if len(self.places) else np.zeros(1)
        low, high = known.min() - model.LAYER, known.max() + model.LAYER
        if site.bounds is not None and len(site.bounds[0]) == 3:
            low, high = site.bounds[0][2], site.bounds[1][2]
        count = min(max(round((high - low) / max(model.LAYER, self.apart / 8)), 1), 8)
        return np.array(low + (np.arange(count) + 0.5) * (high - low) / count)

    @cached_property
    def thickness(self) -> float:
        """Of a layer in three dimensions."""
        return float(np.diff(self.heights)[0]) if len(self.heights) > 1 else 2 * model.LAYER

    def shapes_on(self, layer: int, zones: list[int]) -> list[tuple[int, "BaseGeometry"]]:
        """Those of these zones that lie on a layer, with their shapes."""
        found = ((index, self.site.zones[index]) for index in zones)
        return [(index, zone.shape) for index, zone in found if zone.floor in (None, layer)]

    def centroid(self, hearing: Hearing) -> tuple[float, float] | None:
        """Of the receivers that hear a tag, weighted by the power that they get."""
        x = y = total = 0.0
        gone = hearing.fallen_silent()
        for key, heard in hearing.receivers.items():
            if key not in gone:
                sensor, weight = self.site.sensors[key[0]], 10.0 ** (heard.value / 10.0)
                place = key[1:] if sensor.unlisted else sensor.position
                x, y, total = x + weight * place[0], y + weight * place[1], total + weight
        return (x / total, y / total) if total else None

    def patch_around(self, point: Sequence[float], last: Patch | None = None) -> Patch:
        """The patch for a tag near a point: the `last` one, if that still will do."""
        if self.is_whole:
            return 0, 0
        x, y = point[:2]
        if self.site.bounds is not None and self.home is not None:
            x, y = np.clip((x, y), *self.home).tolist()
        stride = model.PATCH_STRIDE * self.spacing
        if last is not None and math.dist((x / stride, y / stride), last) <= 1.0:
            return last
        return round(x / stride), round(y / stride)

    def edges(self, patch: Patch, axis: int) -> Floats:
        """Of a patch's cells along an axis."""
        if self.is_whole and self.home is not None:
            low, high = self.home[:, axis]
            fine = np.linspace(low, high, max(round((high - low) / self.spacing), 2) + 1)
        else:
            cells = np.arange(model.PATCH_CELLS + 1) - model.PATCH_CELLS / 2
            fine = (patch[axis] * model.PATCH_STRIDE + cells) * self.spacing
        outer = self.spacing * np.cumsum(model.OUTER_GROWTH ** np.arange(1, model.OUTER_CELLS + 1))
        edges = np.concatenate([fine[0] - outer[::-1], fine, fine[-1] + outer])
        if self.site.bounds is None or self.home is None:
            return edges
        low, high = max(self.home[0, axis], edges[0]), min(self.home[1, axis], edges[-1])
        slack = self.spacing / 4
        return np.array([low, *edges[(edges > low + slack) & (edges < high - slack)], high])


def _distance_apart(places: Floats, sensors: tuple[Sensor, ...]) -> float:
    """The median distance from a receiver to its nearest neighbour. Those on one mast are one."""
    unlisted = next((sensor for sensor in sensors if sensor.unlisted), None)
    if len(places) >= (2 if unlisted is None else 3):
        distances = np.linalg.norm(places[:, None] - places, axis=2)
        distances[distances <= 0.02 * np.median(distances) + 0.1] = math.inf
        if math.isfinite(apart := float(np.median(distances.min(axis=1)))):
            return max(apart, 1.0)
    sensor, level = (unlisted, model.UNLISTED_LEVEL) if unlisted else (sensors[0], model.LONE_LEVEL)
    decades = (sensor.power + sensor.offset - level) / (10.0 * sensor.exponent)
    return float(10.0 ** min(max(decades, 0.3), 4.0))
