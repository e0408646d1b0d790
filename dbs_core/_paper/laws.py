"""A model as the filters see it: Gaussian laws for each particle, and their tangents."""

from typing import Protocol

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._paper.gaussians import Affine
from dbs_core._paper.stacks import add, product, shared, stacked
from dbs_core.model import CLGModel


class Laws(Protocol):
    """Arguments and results are stacks. A measurement is given as evidence, less its value."""

    linear_size: int
    size: int

    def transition(self, x_n: Floats, k: int, following: int) -> Affine:
        """The whole state at step `following`, as a function of x_L at step `k`."""

    def measurement(self, x_n: Floats, k: int, values: Floats) -> Affine:
        """What `values` say about x_L."""

    def transition_jacobian(self, state: Floats, k: int, following: int) -> Floats:
        """The derivative of the transition by the whole state."""

    def measurement_jacobian(self, state: Floats, k: int, values: Floats) -> Floats:
        """The derivative of the measurement by the whole state."""


class ModelLaws:
    """The laws of a `CLGModel`, whose steps follow one another with no gap."""

    def __init__(self, model: CLGModel) -> None:
        self._model = model
        self.linear_size = model.linear_size
        self.size = model.size

    def values(self, measurement: Floats, predicted: Floats) -> Floats:
        """The measurement. If it has angles, the x_L that decides their turn follows it."""
        if not self._model.periodic:
            return measurement
        return np.concatenate([measurement, predicted[: self.linear_size, 0, 0]])

    def transition(self, x_n: Floats, k: int, following: int) -> Affine:
        matrix, offset = self._model.transition_terms(x_n[:, 0].T, k)
        return Affine(stacked(matrix), stacked(offset), shared(self._model.process_noise(k)))

    def measurement(self, x_n: Floats, k: int, values: Floats) -> Affine:
        matrix, offset = self._model.measurement_terms(x_n[:, 0].T, k)
        values, x_l = values[: offset.shape[1]], values[offset.shape[1] :]
        offset, noise = offset - values, self._model.measurement_noise(k)
        if self._model.periodic:
            offset = self._model.nearest_turn(matrix, offset, x_l[None])
        seen = ~np.isnan(values)
        if not seen.all():
            matrix, offset, noise = matrix[:, seen], offset[:, seen], noise[np.ix_(seen, seen)]
        return Affine(stacked(matrix), stacked(offset), shared(noise))

    def transition_jacobian(self, state: Floats, k: int, following: int) -> Floats:
        return shared(self._model.transition_jacobian(state.flatten(), k))

    def measurement_jacobian(self, state: Floats, k: int, values: Floats) -> Floats:
        seen = ~np.isnan(values[: self._model.measurement_size])
        return shared(self._model.measurement_jacobian(state.flatten(), k)[seen])


def transition_tangent(laws: Laws, state: Floats, k: int, following: int) -> Affine:
    """The transition of the whole state, linearised at `state`."""
    law = laws.transition(state[laws.linear_size :], k, following)
    return _tangent(law, laws.transition_jacobian(state, k, following), state)


def measurement_tangent(laws: Laws, state: Floats, k: int, values: Floats) -> Affine:
    """What `values` say about the whole state, linearised at `state`."""
    law = laws.measurement(state[laws.linear_size :], k, values)
    return _tangent(law, laws.measurement_jacobian(state, k, values), state)


def _tangent(law: Affine, jacobian: Floats, state: Floats) -> Affine:
    value = law.at(state[: law.matrix.shape[1]]).mean
    return Affine(jacobian, add(value, product(jacobian, state), -1.0), law.noise)
