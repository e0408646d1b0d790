"""The geometry of zones. Only a site that has some loads this module, and shapely with it."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from dbs_service.columns import Floats
from dbs_service.config.zones import Feature, Ring
from dbs_service.geodesy import Frame

_CIRCLE_SIDES = 96
_LONGEST_SIDE = 0.02  # In degrees. A side this long bends by a decimetre when it is projected.
_SLIVER = 0.01  # The share of its area by which mending an outline may change it.


def shape_of(feature: Feature, frame: Frame | None = None) -> BaseGeometry:
    """A zone in metres, or if it is in degrees and there is no frame, in longitude and latitude.

    A zone across the antimeridian goes on beyond 180 degrees.
    """
    parts = [_mended(_polygon(rings, feature.in_degrees)) for rings in feature.polygons]
    parts += [_circle(*circle, feature.in_degrees) for circle in feature.circles]
    shape = shapely.union_all(parts)
    if frame is None or not feature.in_degrees:
        return shape
    dense = shapely.segmentize(shape, _LONGEST_SIDE)
    return _mended(shapely.transform(dense, lambda points: frame.points(points[:, ::-1])))


def flaw(rings: tuple[Ring, ...], in_degrees: bool) -> str | None:
    """Why an outline and its holes are no area. Sides that only touch or double back do no harm."""
    polygon = _polygon(rings, in_degrees)
    for ring in map(shapely.Polygon, (polygon.exterior, *polygon.interiors)):
        if (area := _mended(ring).area) == 0:
            return "encloses nothing; give three corners or more that are not in one line"
        if abs(area - ring.area) > _SLIVER * area:
            return "has sides that cross; list its corners in their order around it"
    outline = _mended(shapely.Polygon(polygon.exterior))
    if not all(outline.intersects(hole) for hole in polygon.interiors):
        return "has a hole that lies outside it, or around it; give the outline first"
    return None


def _polygon(rings: tuple[Ring, ...], in_degrees: bool) -> shapely.Polygon:
    outline, *holes = (np.array(ring) for ring in rings)
    if in_degrees:
        outline = _unbroken(outline, outline[0, 1])
        middle = (outline[:, 0].min() + outline[:, 0].max()) / 2
        holes = [_unbroken(hole, middle) for hole in holes]
    return shapely.Polygon(outline, holes)


def _circle(first: float, second: float, radius: float, in_degrees: bool) -> BaseGeometry:
    """A regular polygon with the circle's area."""
    turn = 2 * np.pi / _CIRCLE_SIDES
    angles, reach = turn * np.arange(_CIRCLE_SIDES), radius * np.sqrt(turn / np.sin(turn))
    points = reach * np.column_stack((np.cos(angles), np.sin(angles)))
    if in_degrees:
        return _mended(shapely.Polygon(_unbroken(Frame(first, second).places(points), second)))
    return shapely.Polygon(points + np.array((first, second)))


def _unbroken(places: Floats, near: float) -> Floats:
    """A ring of latitudes and longitudes as longitudes that never leap, and latitudes."""
    latitudes, longitudes = places.T
    if np.abs(np.diff(longitudes)).max() < 360:  # A side from -180 to 180 is meant so.
        longitudes = np.unwrap(longitudes, period=360)
    turns = np.round((longitudes[0] - near) / 360)
    longitudes = longitudes - 360 * turns
    if abs(around := longitudes[-1] - longitudes[0]) > 180:  # It goes round a pole.
        pole, back = np.copysign(90, latitudes.mean()), longitudes[0] + np.copysign(360, around)
        longitudes = np.append(longitudes, (back, back, longitudes[0]))
        latitudes = np.append(latitudes, (latitudes[0], pole, pole))
    return np.column_stack((longitudes, latitudes))


def _mended(shape: BaseGeometry) -> BaseGeometry:
    if shape.is_valid:
        return shape
    return shapely.make_valid(shape, method="structure", keep_collapsed=False)
