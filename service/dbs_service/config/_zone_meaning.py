"""Checks of what floors and zones mean."""

from dbs_service.config import Config, resolve
from dbs_service.config._faults import KeyFault, Place
from dbs_service.config.zones import Feature, ZoneSection, features_of
from dbs_service.kinds import FIX_KINDS
from dbs_service.text import PADDING, quoted, suggestion

_FARTHEST = 1e9
_LARGEST_RADIUS = 5e6
_SMALLEST_IN_METRES = 0.05
_WAYS = (
    {"polygon"},
    {"polygon", "holes"},
    {"corners"},
    {"corners", "holes"},
    {"center", "radius"},
    {"latitude", "longitude", "radius"},
    {"file"},
    {"file", "name_property"},
)
_SHAPE_KEYS = frozenset[str]().union(*_WAYS)


def check_floors(config: Config) -> None:
    """Raise a `KeyFault` for floors that cannot be told apart."""
    if not config.floors:
        return
    if config.model is not None:
        raise KeyFault(("floors",), "cannot go with a model of your own; remove one of the two")
    if config.site.dimensions != 2:
        raise KeyFault(("floors",), "are for a 2-D site; remove them, or set site.dimensions = 2")
    names: dict[float, str] = {}
    for name, floor in config.floors.items():
        _check_name(("floors", name), name)
        place = ("floors", name, "level")
        if abs(floor.level) > _FARTHEST:
            raise KeyFault(place, "is too far from the origin; give metres")
        if (other := names.setdefault(floor.level, name)) != name:
            raise KeyFault(place, f"is also that of {quoted(other)}; give each floor its height")
    for name, sensor in config.sensors.items():
        if len(names) > 1 and sensor.kind not in FIX_KINDS and len(sensor.position or ()) == 2:
            raise KeyFault(
                ("sensors", name, "position"),
                "has no z; with floors give [x, y, z], with z measured as the floors' levels are",
            )


def check_keys(key: str, zone: ZoneSection) -> None:
    """Raise a `KeyFault` unless a table has the keys of just one shape."""
    given = {name for name in _SHAPE_KEYS if getattr(zone, name) not in (None, ())}
    if given in _WAYS or (zone.features and not given):
        return
    if given and len(wider := [way for way in _WAYS if given < way]) == 1:
        raise KeyFault(("zones", key), f"lacks {' and '.join(sorted(wider[0] - given))}; add it")
    has = f"has {' and '.join(sorted(given))}" if given else "has no shape"
    raise KeyFault(
        ("zones", key),
        f"{has}; give a polygon, or corners in degrees, or a radius with a center or with a "
        "latitude and longitude, or a GeoJSON file",
    )


def check_zones(config: Config) -> None:
    """Raise a `KeyFault` for the first zone that no tag could be found in."""
    if config.zones and config.model is not None:
        raise KeyFault(("zones",), "cannot go with a model of your own; remove one of the two")
    tables: dict[tuple[str, str | None], str] = {}
    units: set[bool] = set() if resolve.takes_degrees(config) else {False}
    for key, zone in config.zones.items():
        place = ("zones", key)
        for feature in features_of(key, zone):
            _check_name(place, feature.name)
            if fault := _floor_fault(config, feature) or _shape_fault(config, feature):
                source = f"takes {quoted(feature.name)} from {zone.file}, which " * bool(zone.file)
                raise KeyFault(place, source + fault)
            if (other := tables.setdefault((feature.name, feature.floor), key)) != key:
                raise KeyFault(
                    place,
                    f"has the name {quoted(feature.name)}, as has the table {quoted(other)} on "
                    "the same floor; rename one",
                )
            units.add(feature.in_degrees)
        if config.site.origin is None and len(units) > 1:
            raise KeyFault(
                place,
                "needs site.origin = [latitude, longitude], since the site has both degrees and "
                "metres; add it",
            )


def _check_name(place: Place, name: str) -> None:
    if not name.strip(PADDING):
        raise KeyFault(place, "has an empty name; give it one")


def _floor_fault(config: Config, feature: Feature) -> str | None:
    if feature.floor is None or feature.floor in config.floors:
        return None
    remedy = "add a [floors.NAME] table with its level"
    if config.floors:
        remedy = suggestion(feature.floor, config.floors)
    return f"is on the floor {quoted(feature.floor)}, and there is none of that name; {remedy}"


def _shape_fault(config: Config, feature: Feature) -> str | None:
    from dbs_service.config.zone_shapes import flaw

    points = [point for rings in feature.polygons for ring in rings for point in ring]
    points += [circle[:2] for circle in feature.circles]
    if not points:
        return "has no shape; give it one"
    is_on_earth = all(abs(first) <= 90 and abs(second) <= 360 for first, second in points)
    if feature.in_degrees and not is_on_earth:
        return "is not on Earth; give the latitude and then the longitude, in degrees"
    if any(abs(coordinate) > _FARTHEST for point in points for coordinate in point):
        return "is too far from the origin; give metres"
    if any(radius > _LARGEST_RADIUS for *_, radius in feature.circles):
        return f"has too long a radius; give at most {_LARGEST_RADIUS:,.0f} metres"
    if feature.polygons and not feature.in_degrees and is_on_earth:
        extent = max(max(axis) - min(axis) for axis in zip(*points, strict=True))
        if 0 < extent < _SMALLEST_IN_METRES and any(
            sensor.kind == "gnss" for sensor in config.sensors.values()
        ):
            return f"is {extent:.2g} m across; if its points are degrees, write them as corners"
    flaws = (flaw(rings, feature.in_degrees) for rings in feature.polygons)
    return next(filter(None, flaws), None)
