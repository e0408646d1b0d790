"""The paper's second model: three targets, heard by 25 sensors as one summed power each."""

import math

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.errors import ModelError
from dbs_core.model import CLGModel, Gaussian

_TARGETS = 3
_SPACING = 250.0
_TOP_SPEED = 0.1
_ACCELERATION_VARIANCE = 0.1
# Power is infinite at a sensor. It stops rising at the reference distance, 1 m.
_NEAREST_SQUARED = 1.0

SENSOR_GRID: Floats = _SPACING * np.array([(x, y) for y in range(5) for x in range(5)])
"""Where the second model's sensors stand, in metres and in the order of a measurement."""
SENSOR_GRID.flags.writeable = False


def second_model(
    *, start_deviation: float = 1.0, noise_variance: float = 10**-3.5, layout: int = 0
) -> tuple[CLGModel, Gaussian]:
    """The state is three velocities, then three positions. The paper runs it for 60 steps of 1 s.

    Each target moves at a constant velocity but for a random acceleration, which makes the
    process noise singular. Sensor q reads 10 log10(sum_i 1 / |s_q - p_i|²), in dB, with an error
    of `noise_variance`. `layout` seeds the choice of the starting points, one to a square of the
    grid, and the prior knows them to `start_deviation` metres.
    """
    if not (0 <= start_deviation < math.inf and 0 < noise_variance < math.inf):
        raise ModelError("give a start_deviation of at least 0 and a noise_variance above 0")
    identity = np.eye(2 * _TARGETS)
    transition = np.kron([[1.0, 0.0], [1.0, 1.0]], identity)
    model = CLGModel(
        linear_matrix=identity,
        linear_offset=0.0,
        nonlinear_matrix=identity,
        nonlinear_offset=lambda positions, _: positions,
        measurement_matrix=0.0,
        measurement_offset=_summed_power,
        process_covariance=_ACCELERATION_VARIANCE * np.kron([[1, 0.5], [0.5, 0.25]], identity),
        measurement_covariance=noise_variance * np.eye(len(SENSOR_GRID)),
        transition_jacobian=lambda _state, _k: transition,
        measurement_jacobian=_measurement_jacobian,
    )
    deviations = np.repeat([_TOP_SPEED, start_deviation], 2 * _TARGETS)
    return model, Gaussian(_start(layout), np.diag(deviations**2))


def _start(layout: int) -> Floats:
    # The second word keeps this stream apart from that of a simulation with the same seed.
    generator = np.random.default_rng([layout, 1])
    squares = np.column_stack(np.divmod(generator.choice(16, _TARGETS, replace=False), 4))
    positions = _SPACING * (squares + generator.random((_TARGETS, 2)))
    speeds = generator.uniform(0, _TOP_SPEED, (_TARGETS, 1))
    headings = generator.uniform(0, math.tau, _TARGETS)
    velocities = speeds * np.column_stack([np.cos(headings), np.sin(headings)])
    return np.concatenate([velocities.ravel(), positions.ravel()])


def _summed_power(positions: Floats, _: int) -> Floats:
    power = np.zeros((len(positions), len(SENSOR_GRID)))
    for target in range(_TARGETS):
        squared = (positions[:, 2 * target, None] - SENSOR_GRID[:, 0]) ** 2
        squared += (positions[:, 2 * target + 1, None] - SENSOR_GRID[:, 1]) ** 2
        power += 1 / np.maximum(squared, _NEAREST_SQUARED)
    return 10 * np.log10(power)


def _measurement_jacobian(state: Floats, _: int) -> Floats:
    offsets = state[2 * _TARGETS :].reshape(_TARGETS, 2) - SENSOR_GRID[:, None]
    squared = (offsets**2).sum(axis=2, keepdims=True)
    power = 1 / np.maximum(squared, _NEAREST_SQUARED)
    slopes = -2 * offsets * power**2 * (squared > _NEAREST_SQUARED)
    jacobian = np.zeros((len(SENSOR_GRID), len(state)))
    jacobian[:, 2 * _TARGETS :] = slopes.reshape(len(SENSOR_GRID), -1) / power.sum(axis=1)
    return 10 / math.log(10) * jacobian
