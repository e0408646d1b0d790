"""GeoJSON: points with a time among their properties, or lines with a list of times.

The properties are the columns, so they are recognised as those of a CSV file are.
"""

import re
from collections.abc import Iterator
from typing import Any

import msgspec

from dbs_service.errors import UserError
from dbs_service.files.encoding import UNDECODED
from dbs_service.files.formats.nesting import Nesting
from dbs_service.files.formats.records import Records
from dbs_service.files.header import Layout
from dbs_service.files.source import Source
from dbs_service.files.table import Table
from dbs_service.files.titles import squashed
from dbs_service.text import printable, quoted, to_cell

_START = re.compile(r"\s*(?:(?://|```).*\s+)?[\x1e{\[]")
_MARK = re.compile(r'"type"\s*:\s*"Feature(Collection)?"|"features"\s*:\s*\[')
_STRING_OR_NAN = re.compile(rb'("(?:[^"\\]++|\\.)*+")|NaN|-?Infinity')
_WGS84 = re.compile(r"CRS:?84|\b(4326|4979|4258|4269)\b")
_TIMES = ("coordTimes", "times", "timestamps", "time", "datetimes")
_OF_THE_GEOMETRY = frozenset(("lat", "latitude", "lon", "lng", "long", "longitude"))


class _Document(msgspec.Struct):
    """A collection, whose features are parsed one at a time, or else a feature."""

    features: list[msgspec.Raw] | None = None
    crs: Any = None


class _Geometry(msgspec.Struct):
    type: str = ""
    coordinates: list[Any] | None = None


class _Feature(msgspec.Struct):
    geometry: _Geometry | None = None
    properties: dict[str, Any] | list[Any] | None = None
    id: Any = None


_decode_feature = msgspec.json.Decoder(_Feature).decode


def recognises(beginning: str) -> bool:
    """Whether a file that begins so is GeoJSON."""
    return bool(_START.match(beginning) and _MARK.search(beginning))


def read(source: Source, layout: Layout) -> Table:
    """The points of a collection, or of a list or a sequence of features."""
    records, lines = Records(source.path, ("lat", "lon")), set[str]()
    is_place: dict[str, bool] = {}
    for number, text in enumerate(_features(source), 1):
        try:
            feature = _decode_feature(text)
        except msgspec.DecodeError:
            records.passed_over["damaged feature(s)"] += 1
            continue
        geometry = feature.geometry or _Geometry("Point")
        given = feature.properties if isinstance(feature.properties, dict) else {}
        if geometry.type == "Point":
            for key in given.keys() - is_place.keys():
                is_place[key] = squashed(key) in _OF_THE_GEOMETRY
            record = {key: value for key, value in given.items() if not is_place[key]}
            if type(name := record.get("track")) is str:
                record["track"] = to_cell(name)
            if feature.id is not None:
                record.setdefault("id", feature.id)
            records.add(_placed(record, geometry.coordinates), number)
        elif points := _timed_points(geometry, given):
            name = str(given.get("name") or f"track {number}")
            lines.add(name := f"{name} ({number})" if name in lines else name)
            for time, position in points:
                records.add(_placed({"track": to_cell(name), "time": time}, position), number)
        else:
            records.passed_over["line(s) or area(s) with no time for each point"] += 1
    table = records.table(layout)
    table.format, table.row_noun = "GeoJSON", "feature"
    return table


def _features(source: Source) -> Iterator[msgspec.Raw]:
    data, nesting = bytearray(), Nesting(source.path)
    for part in source.text():
        block = (part if part.isascii() else UNDECODED.sub("\ufffd", part)).encode()
        nesting.follow(block)
        data += block.replace(b"\x1e", b"")
    if b"NaN" in data or b"Infinity" in data:  # Python writes these, though JSON has neither.
        data = bytearray(_STRING_OR_NAN.sub(lambda found: found[1] or b"null", data))
    try:
        documents = msgspec.json.Decoder(msgspec.Raw).decode_lines(data)
        for text in documents:
            document = msgspec.json.decode(text, type=_Document | list[msgspec.Raw])
            if isinstance(document, list):
                yield from document
                continue
            _check_system(source, document.crs)
            yield from [text] if document.features is None else document.features
    except msgspec.DecodeError as error:
        raise UserError(
            f"{source.path} is broken GeoJSON ({printable(str(error), 200)}); export it again"
        ) from None


def _check_system(source: Source, crs: Any) -> None:
    """GeoJSON from before 2016 may name any system of coordinates."""
    name = str(crs.get("properties", "")) if isinstance(crs, dict) else ""
    if name and not _WGS84.search(name):
        raise UserError(
            f"{source.path} has its coordinates in {quoted(name)}; export it in WGS84 (EPSG:4326)"
        )


def _placed(record: dict[str, Any], position: Any) -> dict[str, Any]:
    if isinstance(position, list):
        record.update(zip(("lon", "lat", "alt"), position, strict=False))
    return record


def _timed_points(geometry: _Geometry, properties: dict[str, Any]) -> list[tuple[Any, Any]]:
    """The times and positions of a line, if it has a time for each."""
    if isinstance(nested := properties.get("coordinateProperties"), dict):
        properties = nested | properties
    times = next((t for key in _TIMES if isinstance(t := properties.get(key), list)), [])
    positions = geometry.coordinates or []
    if geometry.type == "MultiLineString":
        times, positions = _flat(times), _flat(positions)
    elif geometry.type not in ("LineString", "MultiPoint"):
        return []
    return list(zip(times, positions, strict=True)) if len(times) == len(positions) else []


def _flat(parts: list[Any]) -> list[Any]:
    return [each for part in parts for each in (part if isinstance(part, list) else [part])]
