"""The times and places of a table, without the rows that their writer meant to hold nothing."""

import re
from collections.abc import Mapping
from datetime import tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs_service.columns import Floats, Mask, ReadingColumns, group_codes
from dbs_service.files.dialects import AIS, GPX, MOVEBANK, NMEA, OPENSKY, PLAIN
from dbs_service.files.numbers import MISSING, number_array
from dbs_service.files.table import Table, track_names
from dbs_service.files.times import time_array

Arrays = dict[str, NDArray[Any]]

_NO_FIX = ("false", "0", "no", "none", "no fix", "invalid", "v")
_AS_QUANTITY = re.compile(r"\d+[.,]0|\d{1,3}(\W\d{3}){2}")
_UNTIMED = "point(s) with no time"


def read_places(
    table: Table, zone: tzinfo | None, *, assume_utc: bool = False
) -> tuple[list[str], Arrays]:
    """The track of every row, and its `t` and those of `x`, `y`, `lat` and `lon` that it has."""
    if "tag" in table and table.says("track", MISSING).all():
        table.cells["track"], table.header.places["track"] = (
            table.cells["tag"],
            table.header.places["tag"],
        )
    tracks = track_names(table)
    if table.header.dialect in AIS:  # A spreadsheet takes an MMSI for a quantity.
        plain = {
            n: re.sub(r"[.,]0$|\D", "", n) if _AS_QUANTITY.fullmatch(n) else n for n in set(tracks)
        }
        tracks = list(map(plain.__getitem__, tracks))
    arrays = {"t": time_array(table, tracks, zone, assume_utc=assume_utc)}
    arrays |= {n: number_array(table, n) for n in ("x", "y", "lat", "lon") if n in table}
    for name, side, negative in (("lat", "n/s", "s"), ("lon", "e/w", "w")):
        if name in arrays and side in table:
            arrays[name] = np.where(table.says(side, [negative]), -abs(arrays[name]), arrays[name])
    return tracks, arrays


def sift_fixes(table: Table, tracks: list[str], arrays: Mapping[str, Floats]) -> None:
    """Pass over what is no fix, in a table that has nothing but fixes."""
    dialect, columns, times = table.header.dialect, ReadingColumns(arrays), arrays["t"]
    lat, lon = columns.numbers("lat", "lon").T
    unplaced = np.isnan(lat + lon) & np.isnan(columns.numbers("x", "y").sum(axis=1))
    unknown = (lat == 91) | ((lon == 181) & (dialect in AIS)) | ((lat == 0) & (lon == 0))
    untimed = table.says("t", MISSING) if np.isnan(times).any() else np.isnan(times)
    if (unplaced & ~table.sound).any():  # A row that cannot be read is reported, not passed over.
        is_empty = table.says("lat" if "lat" in table else "x", MISSING) & ~np.isnan(times)
        unplaced &= table.sound | untimed | is_empty
    table.pass_over(unplaced | unknown, "failed fix(es)")
    doubted = "fix(es) marked as not visible" if dialect is MOVEBANK else "failed fix(es)"
    table.pass_over(table.says("valid", _NO_FIX), doubted)
    table.pass_over(untimed, _UNTIMED)
    if dialect is MOVEBANK:
        table.pass_over(table.says("track", MISSING), "fix(es) of a tag on no animal")
    if dialect not in (PLAIN, NMEA):  # Programs write 1970 or the year 1 for a time they lack.
        table.pass_over(times <= 0, _UNTIMED)
    if dialect is GPX:
        table.pass_over(_all_at_once(tracks, times, table.sound), _UNTIMED)
    if dialect is OPENSKY:
        table.pass_over(_stale(table, tracks, times, lat, lon), "stale position(s)")
    for row in np.flatnonzero((abs(lat) > 90) | (abs(lon) > 360)).tolist():
        table.reject(row, f"lat {lat[row]:g}, lon {lon[row]:g} is not on Earth; give degrees")


def _all_at_once(tracks: list[str], times: Floats, sound: Mask) -> Mask:
    """Marks the tracks whose many points have one time: the hour at which a route was saved."""
    names, codes = group_codes(tracks)
    first, last = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    np.minimum.at(first, codes[sound], times[sound])
    np.maximum.at(last, codes[sound], times[sound])
    is_timeless = (first == last) & (np.bincount(codes[sound], minlength=len(names)) > 2)
    return np.asarray(is_timeless[codes] & sound)


def _stale(table: Table, tracks: list[str], times: Floats, lat: Floats, lon: Floats) -> Mask:
    """Marks each row that repeats the very time or place of the aircraft's row before."""
    rows, codes = np.flatnonzero(table.sound), group_codes(tracks)[1]
    rows = rows[np.lexsort((times[rows], codes[rows]))]
    now, before = rows[1:], rows[:-1]
    stays = (lat[now] == lat[before]) & (lon[now] == lon[before])
    stale = np.zeros(len(table), np.bool_)
    stale[now] = (codes[now] == codes[before]) & (stays | (times[now] == times[before]))
    return stale
