"""The paper's first model: an agent on a plane, drawn towards the origin."""

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.model import CLGModel, Gaussian

_INTERVAL = 0.01
_FORGETTING = 0.995
_PULL = 0.5
_REACH = 5e-3
# The pull has no direction at the origin. Inside this radius it fades linearly to nothing.
_CORE = _REACH / 10


def first_model() -> tuple[CLGModel, Gaussian]:
    """The state is [vx, vy, x, y], all measured with noise. The paper runs it for 200 steps.

    With a(p) = -a0 p / |p| / (1 + |p|² / d0²)::

        v' = rho v + T a(p) + w_v
        p' = p + T v + T² a(p) / 2 + w_p
    """
    model = CLGModel(
        linear_matrix=_FORGETTING * np.eye(2),
        linear_offset=lambda p, _: _INTERVAL * _acceleration(p),
        nonlinear_matrix=_INTERVAL * np.eye(2),
        nonlinear_offset=lambda p, _: p + _INTERVAL**2 / 2 * _acceleration(p),
        measurement_matrix=np.eye(4, 2),
        measurement_offset=lambda p, _: p @ np.eye(2, 4, 2),
        process_covariance=np.diag(np.repeat([1 - _FORGETTING, 5e-3], 2) ** 2),
        measurement_covariance=2e-2**2 * np.eye(4),
        transition_jacobian=_transition_jacobian,
        measurement_jacobian=lambda _state, _k: np.eye(4),
    )
    return model, Gaussian(np.full(4, 0.01), 0.01**2 * np.eye(4))


def _strength(squared_radius: Floats) -> Floats:
    """The acceleration divided by the position."""
    radius = np.sqrt(np.maximum(squared_radius, _CORE**2))
    return np.asarray(-_PULL / (radius * (1 + (radius / _REACH) ** 2)))


def _acceleration(positions: Floats) -> Floats:
    return positions * _strength(positions[:, :1] ** 2 + positions[:, 1:] ** 2)


def _transition_jacobian(state: Floats, _: int) -> Floats:
    position = state[2:]
    squared = np.asarray(position @ position)
    decay = 1 / squared + 2 / (_REACH**2 + squared) if squared > _CORE**2 else 0.0
    gradient = _strength(squared) * (np.eye(2) - decay * np.outer(position, position))
    jacobian = np.diag([_FORGETTING, _FORGETTING, 1.0, 1.0]) + _INTERVAL * np.eye(4, k=-2)
    jacobian[:2, 2:] += _INTERVAL * gradient
    jacobian[2:, 2:] += _INTERVAL**2 / 2 * gradient
    return jacobian
