"""Estimates as the bytes of a GPX 1.1 file."""

import re
from collections.abc import Mapping
from functools import lru_cache
from operator import attrgetter
from xml.sax.saxutils import escape

import numpy as np

from dbs_service.columns import Floats, ReadingColumns
from dbs_service.files.tracks import Estimates, TrackFormat, lacks_place

_START = (
    b'<?xml version="1.0" encoding="UTF-8"?>\n'
    b'<gpx version="1.1" creator="dbsmooth" xmlns="http://www.topografix.com/GPX/1/1">\n'
)
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_FIELDS = attrgetter("t", "latitude", "longitude", "z")


def gpx_format(tracks: Mapping[str, ReadingColumns], ground: float = 0.0) -> TrackFormat:
    """A `trk` for each track, and a `trkseg` for each stretch of it.

    The elevation is z above `ground`. In two dimensions it is that of the fixes, interpolated.
    """

    @lru_cache(maxsize=1)
    def altitudes(track: str) -> tuple[Floats, Floats]:
        rows = tracks[track].numbers("t", "alt")
        rows = rows[~np.isnan(rows[:, 1])]
        times, heights = np.ascontiguousarray(rows[np.argsort(rows[:, 0], kind="stable")].T)
        return times, heights

    def piece(estimates: Estimates) -> bytes:
        t, lat, lon, z = np.array(list(map(_FIELDS, estimates)), dtype=float).T
        if np.isnan(lat).any():
            raise lacks_place(estimates[0].track, "GPX")
        z += ground
        if np.isnan(z[0]) and len((known := altitudes(estimates[0].track))[0]):
            z = np.interp(t, *known)
        lon = np.where(np.round(lon, 9) < 180, lon, -180.0)
        dates = np.datetime_as_string(np.round(t * 1e6).astype("datetime64[us]")).tolist()
        heights = ["" if h != h else f"<ele>{h:.2f}</ele>" for h in z.tolist()]
        return "\n".join(
            f'<trkpt lat="{north:.9f}" lon="{east:.9f}">{height}'
            f"<time>{date.rstrip('0').rstrip('.')}Z</time></trkpt>"
            for north, east, height, date in zip(
                lat.tolist(), lon.tolist(), heights, dates, strict=True
            )
        ).encode()

    def opening(track: str) -> bytes:
        name = escape(_NOT_IN_XML.sub("\ufffd", track), {"\r": "&#13;"})
        return f"<trk><name>{name}</name><trkseg>".encode()

    return TrackFormat(
        _START, piece, b"\n", b"\n</gpx>\n", opening, b"</trkseg><trkseg>", b"</trkseg></trk>"
    )
