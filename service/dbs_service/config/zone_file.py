"""Zones from a GeoJSON file."""

import json
import logging
import math
import unicodedata
from pathlib import Path
from typing import Any

import msgspec

from dbs_service.config.zones import Feature, Ring, ZoneSection
from dbs_service.errors import UserError
from dbs_service.files.encoding import UNDECODED, UNKNOWN_CODE_PAGE, read_text
from dbs_service.text import PADDING, counted, listed, printable, quoted

_log = logging.getLogger(__name__)

_WGS84 = ("CRS84", "CRS:84", "4326", "4979", "4258", "4269")
_Position = tuple[float, ...]
_Polygon = list[list[_Position]]


class _Unusable(Exception):
    """What is wrong with a feature, worded to follow its name."""


def read_zones(path: Path, key: str, table: ZoneSection, has_floors: bool) -> tuple[Feature, ...]:
    """A zone for each name and floor in the file. One that names nothing is the table's zone."""
    entries = [(entry, _properties(entry)) for entry in _entries(path)]
    wanted = (table.name_property or "name").casefold()
    is_named = any(_text(given.get(wanted)) for _, given in entries)
    if not is_named and table.name_property:
        found = listed(dict.fromkeys(name for _, given in entries for name in given)) or "none"
        raise UserError(
            f"{path} has no property {quoted(table.name_property)}; set name_property to one of "
            f"those that it has ({found})"
        )
    zones: dict[tuple[str, str | None], Feature] = {}
    passed_over = 0
    for number, (entry, given) in enumerate(entries, 1):
        name = table.name or (_text(given.get(wanted)) if is_named else key)
        floor = table.floor or (has_floors and _text(given.get("floor"))) or None
        try:
            zone = zones.get((name, floor), Feature(name, floor, in_degrees=True))
            grown = _with_geometry(zone, entry.get("geometry", entry), given.get("radius"))
            if grown is zone:
                passed_over += 1
                continue
            if not name:
                raise _Unusable(f"has no {quoted(wanted)} among its properties; give it one")
            if UNDECODED.search(name + (floor or "")):
                raise _Unusable(UNKNOWN_CODE_PAGE)
        except _Unusable as error:
            called = f" ({quoted(name)})" if name else ""
            raise UserError(f"{path}: feature {number}{called} {error}") from None
        zones[name, floor] = grown
    if not zones:
        raise UserError(f"{path} has no area; draw polygons, or give points a radius property")
    if passed_over:
        _log.warning(
            "%s: passed over %s with no area; a zone is a polygon, or a point with a radius",
            *(path, counted(passed_over, "feature")),
        )
    if not is_named and not table.name and len(entries) - passed_over > 1:
        _log.warning(
            "%s names no feature, so together they are the zone %s; to tell them apart, set "
            "name_property",
            *(path, quoted(key)),
        )
    return tuple(zones.values())


def _entries(path: Path) -> list[dict[str, Any]]:
    """The features of a collection, a list or a sequence, or a lone feature or geometry."""
    text, decoder = read_text(path).replace("\x1e", " "), json.JSONDecoder()
    entries: list[Any] = []
    at = 0
    try:
        while (at := len(text) - len(text[at:].lstrip(PADDING))) < len(text):
            document, at = decoder.raw_decode(text, at)
            if isinstance(document, dict):
                _check_system(path, document.get("crs"))
                document = document.get("features", document)
            entries += document if isinstance(document, list) else [document]
    except (ValueError, RecursionError) as error:
        if UNDECODED.search(text):
            raise UserError(f"{path} {UNKNOWN_CODE_PAGE}") from None
        problem = printable(str(error), 200)
        raise UserError(f"{path} is not GeoJSON ({problem}); export it again") from None
    if not all(isinstance(entry, dict) for entry in entries):
        raise UserError(f"{path} is not GeoJSON (it lists no features); export it again")
    return entries


def _check_system(path: Path, crs: Any) -> None:
    name = str(crs.get("properties", "")) if isinstance(crs, dict) else ""
    if name and not any(code in name for code in _WGS84):
        raise UserError(
            f"{path} has its coordinates in {quoted(name)}; export it in WGS84 (EPSG:4326)"
        )


def _properties(entry: dict[str, Any]) -> dict[str, Any]:
    given = entry.get("properties")
    given = given if isinstance(given, dict) else {}
    return {"id": entry.get("id")} | {key.strip(PADDING).casefold(): given[key] for key in given}


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) not in (str, int):
        return ""
    return unicodedata.normalize("NFC", str(value)).strip(PADDING)


def _with_geometry(zone: Feature, geometry: Any, radius: Any) -> Feature:
    """The zone with a geometry's areas added, or the same object if it has none."""
    if not isinstance(geometry, dict):
        return zone
    kind, coordinates = str(geometry.get("type")).casefold(), geometry.get("coordinates")
    try:
        if kind == "geometrycollection":
            for part in msgspec.convert(geometry.get("geometries"), list[Any]):
                zone = _with_geometry(zone, part, radius)
        elif kind in ("polygon", "multipolygon") and coordinates:
            parts = [coordinates] if kind == "polygon" else coordinates
            polygons = msgspec.convert(parts, list[_Polygon], strict=False)
            added = (tuple(map(_ring, rings)) for rings in polygons if rings)
            zone = msgspec.structs.replace(zone, polygons=(*zone.polygons, *added))
        elif kind == "point" and radius is not None:
            circle = (
                *_place(msgspec.convert(coordinates, _Position, strict=False)),
                _radius(radius),
            )
            zone = msgspec.structs.replace(zone, circles=(*zone.circles, circle))
    except msgspec.ValidationError as error:
        problem = printable(str(error), 200)
        raise _Unusable(f"has damaged coordinates ({problem}); export it again") from None
    return zone


def _radius(value: Any) -> float:
    try:
        if 0 < (radius := float(value)) < math.inf:
            return radius
    except (TypeError, ValueError, OverflowError):
        pass
    raise _Unusable(f"has the radius {quoted(str(value))}; give a number of metres above 0")


def _ring(positions: list[_Position]) -> Ring:
    if len(positions) < 3:
        raise _Unusable("has a ring of fewer than three corners; draw it again")
    return tuple(map(_place, positions))


def _place(position: _Position) -> tuple[float, float]:
    if len(position) < 2 or not (abs(position[0]) <= 360 and abs(position[1]) <= 90):
        raise _Unusable(
            f"has the position {printable(str(list(position)))}; GeoJSON takes "
            "[longitude, latitude] in degrees (WGS84)"
        )
    return position[1], position[0]
