"""One origin for all of a track's x and y.

On a site with no origin the engine gives each stretch of a track the frame of its own first fix,
which keeps the arithmetic well scaled however far a track has gone meanwhile.
"""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from dbs_service.columns import ReadingColumns
from dbs_service.geodesy import Frame
from dbs_service.messages import Estimate

_PLANE = ("x", "y", "vx", "vy", "cov_xx", "cov_xy", "cov_yy")


def frame_of(estimate: Estimate) -> Frame | None:
    """The frame that an estimate is in, or None for a local one."""
    if estimate.latitude is None or estimate.longitude is None:
        return None
    return Frame.through(estimate.x, estimate.y, estimate.latitude, estimate.longitude)


def first_frame(readings: ReadingColumns) -> Frame | None:
    """The frame of the earliest WGS84 fix, if there is one."""
    if not readings.geographic:
        return None
    rows = readings.numbers("t", "lat", "lon")
    rows = rows[~np.isnan(rows.sum(axis=1))]
    return Frame(*rows[rows[:, 0].argmin(), 1:].tolist()) if len(rows) else None


def move_into(home: Frame, own: Frame, estimates: Sequence[Estimate]) -> None:
    """Restate estimates in another frame. Velocity and covariance turn with the axes."""
    numbers = np.array(list(map(attrgetter(*_PLANE), estimates)))
    points, velocities = numbers[:, :2], numbers[:, 2:4, None]
    covariances = numbers[:, [4, 5, 5, 6]].reshape(-1, 2, 2)
    moved = home.points(own.places(points))
    jacobians = np.stack([home.points(own.places(points + e)) - moved for e in np.eye(2)], axis=2)
    covariances = (jacobians @ covariances @ jacobians.mT).reshape(-1, 4)
    rows = np.hstack((moved, (jacobians @ velocities)[..., 0], covariances[:, [0, 1, 3]]))
    for e, row, jacobian in zip(estimates, rows.tolist(), jacobians, strict=True):
        e.x, e.y, e.vx, e.vy, e.cov_xx, e.cov_xy, e.cov_yy = row
        if e.cov_xz is not None:
            e.cov_xz, e.cov_yz = (jacobian @ np.array([e.cov_xz, e.cov_yz])).tolist()
