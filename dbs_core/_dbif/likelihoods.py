"""What the particles are weighed by: a measurement, or what the future says of the next state.

Both take one form, 0 = M(x_N) x_L + o(x_N) + N(0, I), so one exchange serves both.
"""

from typing import NamedTuple, Protocol

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core.errors import ModelError
from dbs_core.model import CLGModel


class Likelihood(Protocol):
    """A function of the state, which may differ between components."""

    def terms(self, points: Floats, components: Ints) -> tuple[Floats, Floats]:
        """M and o at the particles of these components, each in turn.

        The leading axis of either runs over all particles, or the components, or has length 1.
        """


class Whitener(NamedTuple):
    """The measured values that are present, scaled to independent errors of unit variance."""

    matrix: Floats  # (R, R)
    log_scale: float  # what a log density gains on the way back to the measurement's own units


def whitener_for(covariance: Floats, seen: Ints) -> Whitener:
    """The whitener of the values at `seen`."""
    try:
        factor = np.linalg.cholesky(covariance.take(seen, 0).take(seen, 1))
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "measurement_covariance is singular; give every measured value some noise"
        ) from error
    return Whitener(np.linalg.inv(factor), -float(np.log(factor.diagonal()).sum()))


class Measurement(NamedTuple):
    """The measurement of step `k`."""

    model: CLGModel
    k: int
    values: Floats  # (P,)
    seen: Ints  # (R,): the values that are not missing
    whitener: Whitener

    def terms(self, points: Floats, components: Ints) -> tuple[Floats, Floats]:
        model = self.model
        matrices, offsets = model.measurement_terms(points[:, model.linear_size :], self.k)
        offsets = offsets - self.values
        if model.periodic:
            offsets = model.nearest_turn(matrices, offsets, points[:, : model.linear_size])
        if len(self.seen) < len(self.values):
            matrices, offsets = matrices.take(self.seen, 1), offsets.take(self.seen, 1)
        return self.whitener.matrix @ matrices, offsets.dot(self.whitener.matrix.T)


class Future:
    """Backward information 0 = H x' + h + N(0, I) on step `k` + 1, as a likelihood of step `k`.

    With the process noise Q in it, the error of H (M x_L + o) + h has covariance I + H Q H'. That
    is never singular, whatever Q is.
    """

    def __init__(self, model: CLGModel, k: int, slopes: Floats, offsets: Floats) -> None:
        self._model, self._k = model, k
        errors = np.eye(model.size) + slopes @ model.process_noise(k) @ slopes.mT
        variances, directions = np.linalg.eigh(errors)
        whiteners = directions.mT / np.sqrt(np.maximum(variances, 1.0))[:, :, None]
        self._slopes = whiteners @ slopes  # (K, D, D)
        self._offsets = offsets[:, None] @ whiteners.mT  # (K, 1, D)

    def terms(self, points: Floats, components: Ints) -> tuple[Floats, Floats]:
        size, split, slopes = self._model.size, self._model.linear_size, self._slopes[components]
        matrices, offsets = self._model.transition_terms(points[:, split:], self._k)
        groups = len(components)
        matrices = slopes[:, None] @ _grouped(matrices, groups)
        offsets = _grouped(offsets, groups) @ slopes.mT + self._offsets[components]
        return matrices.reshape(groups * matrices.shape[1], size, split), offsets.reshape(-1, size)


def _grouped(term: Floats, groups: int) -> Floats:
    return (
        term[None] if len(term) == 1 else term.reshape(groups, len(term) // groups, *term.shape[1:])
    )


class Measurements:
    """Makes a model's measurements, and factorises their covariance only when it changes."""

    def __init__(self, model: CLGModel) -> None:
        self._model = model
        self._key: tuple[bytes, bytes] | None = None
        self._seen, self._whitener = np.zeros(0, np.int64), Whitener(np.zeros((0, 0)), 0.0)

    def at(self, k: int, values: Floats) -> Measurement | None:
        """The likelihood of step `k`, unless all its values are missing."""
        missing = np.isnan(values).tobytes()
        if all(missing):
            return None
        covariance = self._model.measurement_noise(k)
        if (key := (missing, covariance.tobytes())) != self._key:
            seen = np.flatnonzero(~np.isnan(values))
            self._whitener, self._seen, self._key = whitener_for(covariance, seen), seen, key
        return Measurement(self._model, k, values, self._seen, self._whitener)
