"""Estimates as the bytes of a CSV or GeoJSON file, with every digit that they have."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from operator import attrgetter
from typing import Any

import msgspec

from dbs_service.errors import UserError
from dbs_service.files.cells import text_cell, value_cell
from dbs_service.messages import Estimate, StateEstimate
from dbs_service.text import quoted

Estimates = Sequence[Estimate | StateEstimate]

_VERTICAL = ("z", "vz", "cov_xz", "cov_yz", "cov_zz")
_GEOGRAPHIC = ("latitude", "longitude")
_EPOCH = datetime.fromtimestamp(0, UTC)
_encode = msgspec.json.Encoder().encode


@dataclass(frozen=True)
class TrackFormat:
    """A file is `start`, then pieces with `separator` between them, then `end`.

    `piece` takes one or more estimates, all of one track. A format may put pieces of its own
    at the `opening` and the `closing` of a track, and at each `gap` where it was cut.
    """

    start: bytes
    piece: Callable[[Estimates], bytes]
    separator: bytes = b"\n"
    end: bytes = b"\n"
    opening: Callable[[str], bytes] = lambda _: b""
    gap: bytes = b""
    closing: bytes = b""


def estimate_columns(
    dimensions: int, *, geographic: bool, floors: bool = False, zones: bool = False
) -> tuple[str, ...]:
    """The fields that a site's estimates have."""
    absent = _VERTICAL * (dimensions == 2) + _GEOGRAPHIC * (not geographic)
    absent += ("floor",) * (not floors) + ("zone", "zone_probability") * (not zones)
    return tuple(name for name in Estimate.__struct_fields__ if name not in absent)


def lacks_place(track: str, format_name: str) -> UserError:
    """The error for a local track in a format for maps."""
    return UserError(
        f"track {quoted(track)} has no latitude and longitude, which {format_name} needs; "
        "set origin under [site], or write CSV"
    )


def csv_format(
    dimensions: int, *, geographic: bool, floors: bool = False, zones: bool = False
) -> TrackFormat:
    """A row for each estimate of a tag."""
    columns = estimate_columns(dimensions, geographic=geographic, floors=floors, zones=zones)
    plain = len(estimate_columns(dimensions, geographic=geographic))
    after_track = attrgetter(*columns[1:plain])

    def piece(estimates: Estimates) -> bytes:
        # JSON arrays of numbers and a status become CSV by dropping some punctuation.
        rows = _encode(list(map(after_track, estimates)))[2:-2].replace(b'"', b"")
        if geographic:
            rows = rows.replace(b"null", b"")
        name = f"{text_cell(estimates[0].track)},".encode()
        if places := columns[plain:]:
            ends = (",".join(_cell(getattr(each, key)) for key in places) for each in estimates)
            pairs = zip(rows.split(b"],["), ends, strict=True)
            return b"\n".join(b"%s%s,%s" % (name, row, end.encode()) for row, end in pairs)
        return name + rows.replace(b"],[", b"\n" + name)

    return TrackFormat(f"{','.join(columns)}\n".encode(), piece)


def _cell(value: object) -> str:
    return text_cell(value) if isinstance(value, str) else value_cell(value)


def _state_rows(estimates: Estimates) -> bytes:
    rows = (
        ",".join((text_cell(track), *map(value_cell, numbers), status))
        for track, *numbers, status in map(msgspec.structs.astuple, estimates)
    )
    return "\n".join(rows).encode()


def _features(estimates: Estimates) -> bytes:
    return b",\n".join(_encode(_feature(fields)) for fields in msgspec.to_builtins(estimates))


def _feature(fields: dict[str, Any]) -> dict[str, Any]:
    if "latitude" not in fields:
        raise lacks_place(fields["track"], "GeoJSON")
    point = {"type": "Point", "coordinates": [fields.pop("longitude"), fields.pop("latitude")]}
    if fields["t"] >= 0:
        fields["time"] = _EPOCH + timedelta(seconds=fields["t"])
    return {"type": "Feature", "geometry": point, "properties": fields}


STATE_CSV = TrackFormat(f"{','.join(StateEstimate.__struct_fields__)}\n".encode(), _state_rows)
"""For a user's own model: the state and the covariance are JSON arrays, each in one cell."""

GEOJSON = TrackFormat(b'{"type":"FeatureCollection","features":[\n', _features, b",\n", b"\n]}\n")
"""A point for each estimate."""
