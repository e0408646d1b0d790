"""A model with many linear states, on which no two particles can share a Kalman filter."""

import numpy as np
from scipy.linalg import expm

from dbs_core import CLGModel, Gaussian

_SENSORS = 4
_PERSISTENCE, _NOISE = 0.95, 0.1


def wide_model(linear_size: int) -> tuple[CLGModel, Gaussian]:
    """Four sensors read x_N, plus a mix of slowly turning amplitudes x_L whose phases it sets."""
    orders = np.arange(1, linear_size + 1)
    phases, scale = np.outer(np.arange(_SENSORS), orders), linear_size**-0.5
    turn = expm(0.1 * scale * np.sin(orders[:, None] - orders))  # A slow rotation.
    model = CLGModel(
        linear_matrix=_PERSISTENCE * turn,
        linear_offset=0.0,
        nonlinear_matrix=0.0,
        nonlinear_offset=lambda x, _: _PERSISTENCE * x,
        measurement_matrix=lambda x, _: (
            scale * np.cos(x[:, :, None] * orders / linear_size + phases)
        ),
        measurement_offset=lambda x, _: x.repeat(_SENSORS, axis=1),
        process_covariance=(1 - _PERSISTENCE**2) * np.eye(linear_size + 1),
        measurement_covariance=_NOISE * np.eye(_SENSORS),
    )
    return model, Gaussian(np.zeros(linear_size + 1), np.eye(linear_size + 1))
