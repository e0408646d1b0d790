"""Files of positions in time: the truth, and the estimates that `smooth` wrote."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from operator import attrgetter
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dbs_service.files.header import COMMON_ALIASES, Layout
from dbs_service.files.numbers import read_numbers
from dbs_service.files.table import Table, read_table, track_names
from dbs_service.files.times import read_times
from dbs_service.messages import Estimate

Floats = NDArray[np.float64]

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


def read_truth(path: Path, zone: tzinfo | None = None) -> dict[str, Trajectory]:
    """The true path of each track."""
    return _trajectories(read_table(path, Layout("truth", _PLACE, _NEEDS, COMMON_ALIASES)), zone)


def read_tracks(path: Path, zone: tzinfo | None = None) -> dict[str, Trajectory]:
    """The estimated path of each track."""
    layout = Layout("tracks", _PLACE + _COVARIANCE, _NEEDS, COMMON_ALIASES)
    return _trajectories(read_table(path, layout), zone)


def read_coordinates(table: Table, *columns: str) -> Floats:
    """Columns side by side, with NaN for a missing number. A place off the globe is rejected."""
    numbers = np.array([read_numbers(table, column) for column in columns], dtype=float).T
    if columns == ("lat", "lon"):
        for row in np.flatnonzero((np.abs(numbers) > (90, 360)).any(axis=1)):
            lat, lon = numbers[row]
            table.reject(int(row), f"lat {lat:g}, lon {lon:g} is not on Earth; give degrees")
    return numbers


def _trajectories(table: Table, zone: tzinfo | None) -> dict[str, Trajectory]:
    tracks = track_names(table)
    times = read_times(table, tracks, zone)
    groups = {"xy": ("x", "y"), "latlon": ("lat", "lon"), "z": ("z",), "covariance": _COVARIANCE}
    parts = {
        part: read_coordinates(table, *columns)
        for part, columns in groups.items()
        if all(column in table for column in columns)
    }
    known = {part: np.isfinite(numbers.sum(axis=1)) for part, numbers in parts.items()}
    placed = known.get("xy", False) | known.get("latlon", False)
    for row in np.flatnonzero(np.logical_not(placed)).tolist():
        table.reject(row, "it has no position: a coordinate is empty or not a number")
    rows_by_track: dict[str, list[int]] = {}
    for row in sorted(table.good_rows()[0], key=times.__getitem__):
        rows_by_track.setdefault(tracks[row], []).append(row)
    if "z" in parts:
        parts["z"] = parts["z"][:, 0]
    return {
        track: Trajectory(
            np.array([times[row] for row in rows]),
            **{part: numbers[rows] for part, numbers in parts.items() if known[part][rows].any()},
        )
        for track, rows in rows_by_track.items()
    }
