"""How far estimates lie from the truth, and whether their error bars say so.

The truth is interpolated linearly at the estimates' times, and never extrapolated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dbs_service.columns import Floats
from dbs_service.errors import UserError
from dbs_service.files.truth import Trajectory
from dbs_service.geodesy import east_and_north

ELLIPSE_95 = -2 * math.log(0.05)
"""The squared Mahalanobis distance that holds 95% of a Gaussian in two dimensions."""

Window = tuple[float, float]
ALWAYS: Window = (-math.inf, math.inf)


@dataclass(frozen=True)
class Errors:
    """The estimates that have a truth to compare with, a row for each.

    `truth` and `offsets` (estimate less truth) are (T, 2), in metres. `heights` holds the errors
    in z and `covariance` the estimates' xx, xy and yy; they are NaN where a file lacks them.
    """

    t: Floats
    truth: Floats
    offsets: Floats
    heights: Floats
    covariance: Floats

    @property
    def distances(self) -> Floats:
        """The 2-D error of each estimate."""
        return np.hypot(self.offsets[:, 0], self.offsets[:, 1])

    @property
    def squared_mahalanobis(self) -> Floats:
        """The error in units of the covariance; infinite if that is not positive definite."""
        (dx, dy), (xx, xy, yy) = self.offsets.T, self.covariance.T
        determinant = xx * yy - xy * xy
        with np.errstate(all="ignore"):
            squared = (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / determinant
        return np.where((determinant <= 0) | (xx <= 0), np.inf, squared)


@dataclass(frozen=True)
class Score:
    """2-D errors in metres. `coverage` is the share of 95% ellipses that hold the truth."""

    estimates: int
    rmse: float
    median: float
    p95: float
    max: float
    rmse_3d: float | None
    coverage: float | None


def compare(
    estimates: Trajectory, truth: Trajectory, *, window: Window = ALWAYS, truth_shift: float = 0.0
) -> Errors:
    """The errors inside `window`, with `truth_shift` added to the truth's times."""
    truth_times = truth.t + truth_shift
    if estimates.latlon is not None and truth.latlon is not None:
        estimated, true, geographic = estimates.latlon, _unwrapped(truth.latlon), True
    elif estimates.xy is not None and truth.xy is not None:
        estimated, true, geographic = estimates.xy, truth.xy, False
    else:
        raise UserError(
            "one file has only x and y, the other only lat and lon; set origin under [site] and "
            "smooth again, or give the truth in the site's x and y"
        )
    expected = np.column_stack([_interpolate(estimates.t, truth_times, axis) for axis in true.T])
    rows = (window[0] <= estimates.t) & (estimates.t <= window[1])
    rows &= np.isfinite((expected + estimated).sum(axis=1))
    t, estimated, expected = estimates.t[rows], estimated[rows], expected[rows]
    if geographic:
        offsets = east_and_north(expected, estimated)
        expected = east_and_north(np.repeat(expected[:1], len(t), axis=0), expected)
    else:
        offsets = estimated - expected
    heights, covariance = np.full(len(t), np.nan), np.full((len(t), 3), np.nan)
    if estimates.z is not None and truth.z is not None:
        heights = estimates.z[rows] - _interpolate(t, truth_times, truth.z)
    if estimates.covariance is not None:
        covariance = estimates.covariance[rows]
        if geographic and estimates.xy is not None and len(t) > 1:
            covariance = _to_east_and_north(covariance, estimates.xy[rows], estimated)
    return Errors(t, expected, offsets, heights, covariance)


def summarise(tracks: Sequence[Errors]) -> Score:
    """The score of all these errors together, each estimate counting the same."""
    if not any(len(errors.t) for errors in tracks):
        raise UserError("no estimate lies within the times of the truth and the window")
    distances = np.concatenate([errors.distances for errors in tracks])
    squared_3d = distances**2 + np.concatenate([errors.heights for errors in tracks]) ** 2
    squared_3d = squared_3d[~np.isnan(squared_3d)]
    mahalanobis = np.concatenate([errors.squared_mahalanobis for errors in tracks])
    mahalanobis = mahalanobis[~np.isnan(mahalanobis)]
    return Score(
        estimates=len(distances),
        rmse=math.sqrt(np.mean(distances**2)),
        median=float(np.median(distances)),
        p95=float(np.percentile(distances, 95)),
        max=float(distances.max()),
        rmse_3d=math.sqrt(squared_3d.mean()) if len(squared_3d) else None,
        coverage=float(np.mean(mahalanobis <= ELLIPSE_95)) if len(mahalanobis) else None,
    )


def score_track(
    estimates: Trajectory, truth: Trajectory, *, window: Window = ALWAYS, truth_shift: float = 0.0
) -> Score:
    """`compare`, then `summarise`."""
    return summarise([compare(estimates, truth, window=window, truth_shift=truth_shift)])


def _to_east_and_north(covariance: Floats, xy: Floats, latlon: Floats) -> Floats:
    """Covariances of a site whose y is not north. The estimates' steps show how it is turned."""
    true, own = east_and_north(latlon[:-1], latlon[1:]), np.diff(xy, axis=0)
    angle = np.angle(np.nansum((true @ (1, 1j)) * (own @ (1, -1j))))
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    turned = turn @ covariance[:, [0, 1, 1, 2]].reshape(-1, 2, 2) @ turn.T
    return np.asarray(turned.reshape(-1, 4)[:, [0, 1, 3]])


def _interpolate(at: Floats, times: Floats, values: Floats) -> Floats:
    """Linear between the known values, and NaN outside them."""
    known = np.isfinite(values)
    return np.asarray(np.interp(at, times[known], values[known], left=np.nan, right=np.nan))


def _unwrapped(latlon: Floats) -> Floats:
    """Longitudes with no jump at the antimeridian, so that they can be interpolated."""
    unwrapped, known = latlon.copy(), np.isfinite(latlon[:, 1])
    unwrapped[known, 1] = np.unwrap(latlon[known, 1], period=360)
    return unwrapped
