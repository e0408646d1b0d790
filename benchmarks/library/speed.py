"""A user's own `CLGModel` as a contestant on the speed workload."""

import numpy as np

from benchmarks.speed.workload import LAG, NOISE, STEP, Run, Workload
from dbs_core import CLGModel, FixedLagSmoother, Gaussian
from dbs_core._arrays import Floats

_PERIOD = 1.0


def own_model(data: Workload, motion: float) -> Run:
    """Constant velocity and plain NumPy ranges, with no Jacobians. It is not told the start."""
    anchors, plane = data.anchors, np.eye(2)
    kicks = np.kron([[STEP, STEP**2 / 2], [STEP**2 / 2, STEP**3 / 3]], plane)
    model = CLGModel(
        linear_matrix=plane,
        linear_offset=0.0,
        nonlinear_matrix=STEP * plane,
        nonlinear_offset=lambda positions, _: positions,
        measurement_matrix=0.0,
        measurement_offset=lambda points, _: np.linalg.norm(points[:, None] - anchors, axis=2),
        process_covariance=motion**2 * kicks,
        measurement_covariance=NOISE**2 * np.eye(len(anchors)),
    )
    prior = Gaussian([0, 0, *anchors.mean(axis=0)], np.diag([4.0, 4.0, 100.0, 100.0]))
    smoother = FixedLagSmoother(model, prior, lag=round(LAG / STEP), period=round(_PERIOD / STEP))

    def run() -> Floats:
        estimates = [e for ranges in data.ranges for e in smoother.step(ranges).smoothed]
        return np.array([estimate.mean[2:] for estimate in estimates + smoother.flush()])

    return run
