"""Floors, and the named areas whose visits are reported."""

from typing import Annotated

import msgspec

from dbs_service.config._section import Positive, Section
from dbs_service.config.paths import FilePath

Ring = Annotated[tuple[tuple[float, float], ...], msgspec.Meta(min_length=3)]


class FloorSection(Section, frozen=True):
    """A storey of a 2-D site. Tags on it are `site.height` above its `level`.

    `plan` is its image in the live view, in place of `view.floor_plan`.
    """

    level: float
    plan: FilePath | None = None


class Feature(Section, frozen=True):
    """One zone, however it was written: polygons and circles, on a floor or on all.

    A polygon is its outline and then its holes. A circle is its centre and its radius in metres.
    Points are [x, y], or if `in_degrees` [latitude, longitude].
    """

    name: str
    floor: str | None = None
    in_degrees: bool = False
    polygons: tuple[tuple[Ring, ...], ...] = ()
    circles: tuple[tuple[float, float, Positive], ...] = ()


class ZoneSection(Section, frozen=True):
    """An area, published under `name` or else the name of its table.

    It is a `polygon` of [x, y] or of `corners` as [latitude, longitude], less any `holes`; or a
    circle of `radius` metres about a `center` or a `latitude` and `longitude`. A GeoJSON `file`
    gives a zone for each name in it, which loading puts in `features`.
    """

    name: Annotated[str, msgspec.Meta(min_length=1)] | None = None
    floor: str | None = None
    polygon: Ring | None = None
    corners: Ring | None = None
    holes: tuple[Ring, ...] = ()
    center: tuple[float, float] | None = None
    latitude: float | None = None
    longitude: float | None = None
    radius: Positive | None = None
    file: FilePath | None = None
    name_property: str | None = None
    features: tuple[Feature, ...] = ()


def features_of(key: str, zone: ZoneSection) -> tuple[Feature, ...]:
    """The zones of one sound table."""
    name, in_degrees = zone.name or key, zone.polygon is None and zone.center is None
    if (outline := zone.polygon or zone.corners) is not None:
        return (Feature(name, zone.floor, in_degrees, polygons=((outline, *zone.holes),)),)
    if zone.radius is not None:
        center = zone.center or (zone.latitude or 0.0, zone.longitude or 0.0)
        return (Feature(name, zone.floor, in_degrees, circles=((*center, zone.radius),)),)
    return zone.features


def without_features(zones: dict[str, ZoneSection]) -> dict[str, ZoneSection]:
    """The tables as they were written: a file's name, and not what was read from it."""
    return {
        key: msgspec.structs.replace(zone, features=()) if zone.file else zone
        for key, zone in zones.items()
    }


Key = tuple[str, str]
"""A zone's name and its floor's, which is empty if it is on all."""
