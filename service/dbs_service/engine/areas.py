"""A zone's shape, made ready for the questions that each estimate asks of it."""

import math
from collections.abc import Sequence

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry.base import BaseGeometry

from dbs_core.polygons import mass_across
from dbs_core.tracking.interface import Mode
from dbs_service.columns import Floats, Mask, Rows
from dbs_service.geodesy import Frame

Point = tuple[float, float]

_REACH = 5.0  # Deviations, beyond which a Gaussian has no mass to speak of.
_NUDGE = 1e-5  # Deviations. It takes a centre off a border, where inside and outside are both true.
_METRES_A_DEGREE = 111_200.0


class Area:
    """A shape in metres, or else in degrees of longitude and latitude.

    `size` is in square metres, and `depth` about the radius of the largest circle inside.
    """

    def __init__(self, shape: BaseGeometry, in_degrees: bool) -> None:
        self._scale = np.ones(2)
        if in_degrees and not shape.is_empty:
            self._scale = _METRES_A_DEGREE * np.array((math.cos(math.radians(shape.centroid.y)), 1))
        self.size = float(shape.area * self._scale.prod())
        self.depth = 2 * self.size / (self._in_metres(shape).length or 1.0)
        self.shape = shapely.orient_polygons(_wrapped(shape) if in_degrees else shape)
        self._border = self._in_metres(self.shape).boundary
        shapely.prepare([self.shape, self._border])
        rings = shapely.get_rings(shapely.get_parts(self.shape))
        points, ring = shapely.get_coordinates(rings, return_index=True)
        is_side = (ring[1:] == ring[:-1]) & (points[1:] != points[:-1]).any(axis=1)
        self._sides = np.stack((points[:-1], points[1:]), axis=1)[is_side]
        self._boxes = Boxes(self._sides.min(axis=1), self._sides.max(axis=1))

    def _in_metres(self, shape: BaseGeometry) -> BaseGeometry:
        return shapely.transform(shape, lambda points: points * self._scale)

    def holds(self, point: Point) -> bool:
        """Whether a point is inside."""
        return bool(shapely.contains_xy(self.shape, *point))

    def is_near(self, point: Point, metres: float) -> bool:
        """Whether the border passes within a distance of a point."""
        return bool(shapely.dwithin(self._border, shapely.points(self._scale * point), metres))

    def mass(self, mode: Mode, box: Floats) -> float:
        """The share of a Gaussian that is inside. `box` is its `reach`."""
        centre = (
            mode.x + _NUDGE * math.sqrt(mode.cov_xx),
            mode.y + _NUDGE * math.sqrt(mode.cov_yy / math.pi),
        )
        mass = float(self.holds(centre))
        if len(near := self._boxes.meeting(box)):
            mass += mass_across(self._sides[near] - centre, mode.cov_xx, mode.cov_xy, mode.cov_yy)
        return mass

    def crossings(self, start: Point, end: Point) -> list[float]:
        """The rising shares of a straight way at which it meets the border."""
        way = shapely.linestrings(self._scale * (start, end))
        if start == end or not shapely.intersects(self._border, way):
            return []
        met = shapely.points(shapely.get_coordinates(shapely.intersection(self._border, way)))
        return sorted(map(float, np.ravel(shapely.line_locate_point(way, met, normalized=True))))


class Boxes:
    """Upright rectangles, each from its lowest corner to its highest."""

    def __init__(self, low: Floats, high: Floats) -> None:
        self._limits = np.ascontiguousarray(np.hstack((low, -high)).T)

    @classmethod
    def around(cls, areas: Sequence[Area]) -> "Boxes":
        """One for each area."""
        bounds = np.reshape([area.shape.bounds for area in areas], (-1, 4))
        return cls(bounds[:, :2], bounds[:, 2:])

    def meeting(self, box: Floats) -> Rows:
        """The indices of those that meet a box from `span` or `reach`."""
        meets: Mask = np.logical_and.reduce(self._limits <= box)
        return meets.nonzero()[0]


def span(start: Point, end: Point) -> Floats:
    """The box around two points."""
    (west, east), (south, north) = map(sorted, zip(start, end, strict=True))
    return np.array((east, north, -west, -south))[:, None]


def reach(mode: Mode) -> Floats:
    """The box that holds all of a Gaussian."""
    dx, dy = _REACH * math.sqrt(mode.cov_xx), _REACH * math.sqrt(mode.cov_yy)
    return np.array((mode.x + dx, mode.y + dy, dx - mode.x, dy - mode.y))[:, None]


def in_degrees(mode: Mode, frame: Frame) -> Mode:
    """A Gaussian of a frame's metres, as one of longitude and latitude."""
    latitude, longitude = frame.to_geodetic(mode.x, mode.y)
    (c, a), (d, b) = (
        (north - latitude, math.remainder(east - longitude, 360))
        for north, east in (
            frame.to_geodetic(mode.x + 1, mode.y),
            frame.to_geodetic(mode.x, mode.y + 1),
        )
    )
    xx, xy, yy = mode.cov_xx, mode.cov_xy, mode.cov_yy
    return Mode(
        *(mode.weight, mode.floor, longitude, latitude),
        a * a * xx + 2 * a * b * xy + b * b * yy,
        a * c * xx + (a * d + b * c) * xy + b * d * yy,
        c * c * xx + 2 * c * d * xy + d * d * yy,
    )


def _wrapped(shape: BaseGeometry) -> BaseGeometry:
    """A shape at the antimeridian lies at both ends of the map."""
    west, _, east, _ = shape.bounds
    shifts = [-360.0] * (east > 179) + [360.0] * (west < -179)
    return shapely.union_all([shape, *(translate(shape, shift) for shift in shifts)])
