"""A growth model seen through its square, after Lindsten, Bunch, Särkkä, Schön and Godsill."""

import math

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.model import CLGModel, Gaussian

_GAIN_DYNAMICS = np.array(
    [[3, -1.691, 0.849, -0.3201], [2, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.5, 0]], dtype=np.float64
)
_GAIN_WEIGHTS = np.array([0, 0.04, 0.044, 0.008])
_MEAN_GAIN = 25.0


def growth_model() -> tuple[CLGModel, Gaussian]:
    """The state is [z, u]: four linear states that set a gain, and a scalar of unknown sign::

        z' = A z + w_z
        u' = u / 2 + (25 + c·z) u / (1 + u²) + 8 cos(1.2 (k + 1)) + w_u
        y  = u² / 20 + e

    It is usually run for 100 steps.
    """
    model = CLGModel(
        linear_matrix=_GAIN_DYNAMICS,
        linear_offset=0.0,
        nonlinear_matrix=lambda u, _: (u / (1 + u**2))[:, :, None] * _GAIN_WEIGHTS,
        nonlinear_offset=_growth,
        measurement_matrix=0.0,
        measurement_offset=lambda u, _: 0.05 * u**2,
        process_covariance=np.diag([0.01, 0.01, 0.01, 0.01, 0.071**2]),
        measurement_covariance=0.1,
        transition_jacobian=_transition_jacobian,
        measurement_jacobian=lambda state, _: [[0, 0, 0, 0, 0.1 * state[4]]],
    )
    return model, Gaussian(np.zeros(5), np.diag([0.01, 0.01, 0.01, 0.01, 1.0]))


def _growth(u: Floats, k: int) -> Floats:
    return u / 2 + _MEAN_GAIN * u / (1 + u**2) + 8 * math.cos(1.2 * (k + 1))


def _transition_jacobian(state: Floats, _: int) -> Floats:
    u = state[4]
    gain = _MEAN_GAIN + _GAIN_WEIGHTS @ state[:4]
    jacobian = np.zeros((5, 5))
    jacobian[:4, :4] = _GAIN_DYNAMICS
    jacobian[4, :4] = u / (1 + u**2) * _GAIN_WEIGHTS
    jacobian[4, 4] = 0.5 + gain * (1 - u**2) / (1 + u**2) ** 2
    return jacobian
