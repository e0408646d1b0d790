"""Files of positions in time: the truth, and the estimates that `smooth` wrote."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from operator import attrgetter
from pathlib import Path
from typing import Self

import numpy as np

from dbs_service.columns import Floats, ReadingColumns, Rows, rows_by_name
from dbs_service.files.fixes import read_places, sift_fixes
from dbs_service.files.formats import open_table
from dbs_service.files.header import COMMON_ALIASES, Layout
from dbs_service.files.numbers import number_array
from dbs_service.files.plausibility import check_metres, check_movers
from dbs_service.files.table import Table, tallied
from dbs_service.files.unused import warn_of_lookalikes
from dbs_service.messages import Estimate

__all__ = ["Floats", "Trajectory", "read_coordinates", "read_tracks", "read_truth"]

_NEEDS = (("t", "x", "y"), ("t", "lat", "lon"))
_PLACE = ("t", "track", "x", "y", "z", "lat", "lon")
_COVARIANCE = ("cov_xx", "cov_xy", "cov_yy")


@dataclass(frozen=True)
class Trajectory:
    """One track's positions, in rising `t`. What its file did not give is None.

    `xy` and `latlon` are (T, 2), `z` is (T,), and `covariance` is (T, 3): xx, xy and yy.
    """

    t: Floats
    xy: Floats | None = None
    z: Floats | None = None
    latlon: Floats | None = None
    covariance: Floats | None = None

    @classmethod
    def of(cls, estimates: Sequence[Estimate]) -> Self:
        """What `read_tracks` would give for these estimates of one track, with no file."""

        def part(*fields: str) -> Floats | None:
            numbers = np.array(list(map(attrgetter(*fields), estimates)), dtype=float)
            return numbers if np.isfinite(numbers).any() else None

        t = np.array([estimate.t for estimate in estimates])
        return cls(t, part("x", "y"), part("z"), part("latitude", "longitude"), part(*_COVARIANCE))


def read_truth(
    path: Path, zone: tzinfo | None = None, *, columns: Mapping[str, str] | None = None
) -> dict[str, Trajectory]:
    """The true path of each track. `columns` maps fields to titles."""
    return _trajectories(path, Layout("truth", _PLACE, _NEEDS, COMMON_ALIASES, columns or {}), zone)


def read_tracks(path: Path, zone: tzinfo | None = None) -> dict[str, Trajectory]:
    """The estimated path of each track."""
    return _trajectories(path, Layout("tracks", _PLACE + _COVARIANCE, _NEEDS, COMMON_ALIASES), zone)


def read_coordinates(table: Table, *columns: str) -> Floats:
    """Columns side by side, with NaN for a missing number. A place off the globe is rejected."""
    numbers = np.column_stack([number_array(table, column) for column in columns])
    if columns == ("lat", "lon"):
        for row in np.flatnonzero((np.abs(numbers) > (90, 360)).any(axis=1)):
            lat, lon = numbers[row]
            table.reject(int(row), f"lat {lat:g}, lon {lon:g} is not on Earth; give degrees")
    return numbers


def _trajectories(path: Path, layout: Layout, zone: tzinfo | None) -> dict[str, Trajectory]:
    table = open_table(path, layout)
    tracks, arrays = read_places(table, zone)
    sift_fixes(table, tracks, arrays)
    places = ReadingColumns(arrays)
    parts = {"xy": places.numbers("x", "y"), "latlon": places.numbers("lat", "lon")}
    parts |= {"z": number_array(table, "z"), "covariance": read_coordinates(table, *_COVARIANCE)}
    rows, _ = table.usable_rows()
    if table.passed_over:
        table.warn(f"passed over {tallied(table.passed_over)}")
    rows = rows[np.argsort(arrays["t"][rows], kind="stable")]
    tracks, usable = [tracks[row] for row in rows.tolist()], places.take(rows)
    if layout.noun == "truth":
        check_metres(table, tracks, usable, outdoors=False)
        warn_of_lookalikes(table, layout)
    if "track" not in table and "track" not in layout.chosen:
        check_movers(table, rows, usable)
    groups = sorted(rows_by_name(tracks).items(), key=lambda group: group[1][0])
    return {track: _trajectory(arrays["t"], parts, rows[own]) for track, own in groups}


def _trajectory(times: Floats, parts: Mapping[str, Floats], rows: Rows) -> Trajectory:
    own = {part: numbers[rows] for part, numbers in parts.items()}
    known = {p: n for p, n in own.items() if np.isfinite(n.reshape(len(n), -1).sum(axis=1)).any()}
    return Trajectory(times[rows], **known)
