"""From a tracker's flat results to the estimates that are published."""

import math
from collections.abc import Callable
from typing import TypeAlias

from dbs_core.tracking import interface
from dbs_core.tracking.interface import ESTIMATE, STATUS, Placed
from dbs_service.geodesy import Frame
from dbs_service.messages import Estimate, StateEstimate, Status

Describe: TypeAlias = Callable[[str, float, list[float], Frame | None], Estimate | StateEstimate]

STATUSES: dict[float, Status] = {
    float(interface.Status.INITIALISING): "initialising",
    float(interface.Status.TRACKING): "tracking",
    float(interface.Status.AMBIGUOUS): "ambiguous",
    float(interface.Status.DIVERGED): "diverged",
}
_PLANE_END = ESTIMATE + 7


def position_estimate(track: str, t: float, result: list[float], frame: Frame | None) -> Estimate:
    """The estimate of a tag on a site."""
    is_flat = len(result) == _PLANE_END
    status, _, _, _, x, y, vx, vy, xx, xy, yy = result if is_flat else result[:_PLANE_END]
    estimate = Estimate(track, t, x, y, vx, vy, xx, xy, yy, STATUSES[status])
    if not is_flat:
        estimate.z, estimate.vz, *covariances = result[_PLANE_END:]
        estimate.cov_xz, estimate.cov_yz, estimate.cov_zz = covariances
    if frame is not None:
        estimate.latitude, estimate.longitude = frame.to_geodetic(x, y)
    return estimate


def floor_estimate(
    floors: list[str], track: str, t: float, result: list[float], frame: Frame | None
) -> Estimate:
    """The estimate of a tag on a site with these floors."""
    estimate = position_estimate(track, t, result, frame)
    estimate.floor = floors[result.floor if isinstance(result, Placed) else 0]
    return estimate


def state_estimate(track: str, t: float, result: list[float], frame: Frame | None) -> StateEstimate:
    """The estimate of a user's model, whose result holds D means and then D * D covariances."""
    size = math.isqrt(len(result) - ESTIMATE)
    state, *covariance = (result[at : at + size] for at in range(ESTIMATE, len(result), size))
    return StateEstimate(track, t, state, covariance, STATUSES[result[STATUS]])
