"""The stored form of a reading on a site.

A row is a reading as the trackers take it, in big-endian bytes. Equal readings give equal rows, and
sorted rows have an order that owes nothing to the order of arrival. A fix's velocity is a second
row, which always follows it: the two are sorted, counted and stored as one.

What is in WGS84 keeps its degrees until `project` is given the track's frame. For the sensor i:

======================= ========== ====================
                        index      values
======================= ========== ====================
a fix                   -1 - i     lat, lon, height
its velocity            -1 - i     NaN, speed, course
an unlisted receiver's  -1.5 - i   lat, lon, strength
======================= ========== ====================
"""

import math
import struct
import sys
from array import array
from collections.abc import Callable, Sequence
from functools import lru_cache

from dbs_core.tracking.interface import READING_WIDTH
from dbs_service.geodesy import Frame

ROW_SIZE = 8 * READING_WIDTH

pack = struct.Struct(f">{READING_WIDTH}d").pack
_NO_VALUE = struct.pack(">d", math.nan)


@lru_cache(maxsize=256)
def unpacker(size: int) -> Callable[[bytes], tuple[float, ...]]:
    """What reads this many bytes of rows."""
    return struct.Struct(f">{size // 8}d").unpack


def as_array(rows: bytes) -> "array[float]":
    """The numbers in some rows."""
    values = array("d", rows)
    if sys.byteorder == "little":
        values.byteswap()
    return values


def split(rows: bytes) -> list[bytes]:
    """A step's joined rows, by reading."""
    readings: list[bytes] = []
    for at in range(0, len(rows), ROW_SIZE):
        if rows[at + 24 : at + 32] == _NO_VALUE:
            readings[-1] += rows[at : at + ROW_SIZE]
        else:
            readings.append(rows[at : at + ROW_SIZE])
    return readings


def repeats_fix(row: bytes, rows: Sequence[bytes]) -> bool:
    """Whether a fix is among `rows`, with whatever velocity. Phones leave that out of a repeat."""
    return any(other.startswith(row[:ROW_SIZE]) for other in rows)


def is_geodetic(rows: bytes) -> bool:
    """Whether the first of a site's rows is in WGS84, by the sign of its sensor index."""
    return rows[0] >= 0x80


def sensor_index(stored: float) -> int:
    """The sensor of a row that begins with this number."""
    return int(max(stored, -1 - stored))


def renumbered(row: bytes, indices: Sequence[int], differences: Sequence[bool]) -> bytes | None:
    """A reading under its sensor's new index, or None where that is -1.

    `differences` marks the sensors of time differences, whose rows may name a reference too.
    """
    values = [*unpacker(len(row))(row)]
    old = sensor_index(values[0])
    new = indices[old]
    if differences[old] and values[4] >= 0:
        values[4] = indices[int(values[4])]
        new = new if values[4] >= 0 else -1
    if new < 0:
        return None
    for at in range(0, len(values), READING_WIDTH):
        values[at] += old - new if values[at] < 0 else new - old
    return struct.pack(f">{len(values)}d", *values)


def first_fix(values: list[float]) -> tuple[float, float]:
    """The latitude and longitude of the first of some unpacked rows in WGS84."""
    return values[3], values[4]


def project(values: list[float], frame: Frame) -> None:
    """Bring those of some unpacked rows that are in WGS84 into `frame`."""
    place = math.nan, math.nan
    for at in range(0, len(values), READING_WIDTH):
        if (stored := values[at]) >= 0:
            continue
        values[at] = float(sensor_index(stored))
        first, second, third = values[at + 3 : at + 6]
        if stored % 1:
            values[at + 3 : at + 6] = third, *frame.to_local(first, second)
        elif math.isnan(first):
            values[at + 4 : at + 6] = frame.velocity(*place, second, third)
        else:
            place = first, second
            values[at + 3 : at + 5] = frame.to_local(first, second)
