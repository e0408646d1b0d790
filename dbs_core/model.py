"""Conditionally linear Gaussian (CLG) models and their priors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dbs_core._arrays import Floats
from dbs_core.errors import ModelError

Term: TypeAlias = ArrayLike | Callable[[Floats, int], ArrayLike]
Covariance: TypeAlias = ArrayLike | Callable[[int], ArrayLike]
Jacobian: TypeAlias = Callable[[Floats, int], ArrayLike]


def as_floats(name: str, value: ArrayLike) -> Floats:
    """A float copy of `value`, or an error that names it."""
    try:
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} is not an array of numbers: {error}") from error


def as_covariance(name: str, value: ArrayLike) -> Floats:
    """A symmetric copy of `value`, which must be positive semidefinite whatever its units."""
    matrix = np.atleast_2d(as_floats(name, value))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise ModelError(f"{name} must be a square matrix of finite numbers, not {matrix.shape}")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    correlation = matrix / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max(initial=0) > 1e-7:
        raise ModelError(f"{name} is not symmetric; give a covariance, not its square root")
    if np.linalg.eigvalsh(correlation).min(initial=0) < -1e-7:
        raise ModelError(f"{name} has a negative eigenvalue; check its variances and correlations")
    return (matrix + matrix.T) / 2


@dataclass(frozen=True, init=False, eq=False)
class Gaussian:
    """A normal distribution. The covariance may be singular."""

    mean: Floats
    covariance: Floats

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        vector = np.atleast_1d(as_floats("mean", mean))
        matrix = as_covariance("covariance", covariance)
        if vector.shape != matrix.shape[:1] or not np.isfinite(vector).all():
            raise ModelError(
                f"mean must be {len(matrix)} finite numbers to suit the covariance, "
                f"not an array of shape {vector.shape}"
            )
        object.__setattr__(self, "mean", vector)
        object.__setattr__(self, "covariance", matrix)


class CLGModel:
    """A state-space model that is linear and Gaussian in x_L once x_N is given.

    The state is [x_L, x_N]::

        x_L' = linear_matrix      x_L + linear_offset      + w_L
        x_N' = nonlinear_matrix   x_L + nonlinear_offset   + w_N
        y    = measurement_matrix x_L + measurement_offset + e

    Each of the six terms is a constant array or a function `(x_n, k)` of the points `x_n`,
    shape (n, D_N), whose result has a leading axis n. The transition at `k` leads from step `k`
    to step `k + 1`. Either covariance may be a function of `k`, which with the terms' own use of
    `k` allows uneven time steps. `process_covariance`, of [w_L, w_N], may be singular.

    The optional Jacobians are functions `(x, k)` of one whole state, giving (D, D) and (P, D).
    Where a method needs one that is not given, it takes central differences.

    `periodic` lists the measured values that are angles in radians, counted from 0. A whole turn
    makes no difference to them.

    D_N is found from the terms; give `nonlinear_size` if they leave it in doubt.
    """

    def __init__(
        self,
        *,
        linear_matrix: Term,
        linear_offset: Term,
        nonlinear_matrix: Term,
        nonlinear_offset: Term,
        measurement_matrix: Term,
        measurement_offset: Term,
        process_covariance: Covariance,
        measurement_covariance: Covariance,
        transition_jacobian: Jacobian | None = None,
        measurement_jacobian: Jacobian | None = None,
        nonlinear_size: int | None = None,
        periodic: Iterable[int] = (),
    ) -> None:
        terms = {
            "linear_matrix": linear_matrix,
            "linear_offset": linear_offset,
            "nonlinear_matrix": nonlinear_matrix,
            "nonlinear_offset": nonlinear_offset,
            "measurement_matrix": measurement_matrix,
            "measurement_offset": measurement_offset,
        }
        self._terms = {n: t if callable(t) else as_floats(n, t) for n, t in terms.items()}
        noises = {
            "process_covariance": process_covariance,
            "measurement_covariance": measurement_covariance,
        }
        self._noises = {n: c if callable(c) else as_covariance(n, c) for n, c in noises.items()}
        self._transition_jacobian = transition_jacobian
        self._measurement_jacobian = measurement_jacobian
        self.size = len(self._noise("process_covariance", 0))
        self.measurement_size = len(self._noise("measurement_covariance", 0))
        self.periodic = _as_indices(periodic, self.measurement_size)
        self.nonlinear_size = nonlinear_size or self._find_nonlinear_size()
        self.linear_size = self.size - self.nonlinear_size
        if self.linear_size < 0 or self.nonlinear_size < 1:
            raise ModelError(
                f"the terms give D_N = {self.nonlinear_size}, but process_covariance has "
                f"{self.size} rows; it covers the whole state [x_L, x_N], with D_N at least 1"
            )
        self._shapes = self._shapes_for(self.nonlinear_size)
        for name, term in self._terms.items():
            if not callable(term):
                self._terms[name] = self._constant(name, term)
        upper, lower = self._terms["linear_matrix"], self._terms["nonlinear_matrix"]
        self._constant_matrix = None if callable(upper) or callable(lower) else _stack(upper, lower)

    def transition_terms(self, x_n: Floats, k: int) -> tuple[Floats, Floats]:
        """[A_L; A_N] and [f_L; f_N], shapes (n, D, D_L) and (n, D); n is 1 for a constant one."""
        matrix = self._constant_matrix
        if matrix is None:
            matrix = _stack(
                self._term("linear_matrix", x_n, k), self._term("nonlinear_matrix", x_n, k)
            )
        offsets = self._term("linear_offset", x_n, k), self._term("nonlinear_offset", x_n, k)
        return matrix, _stack(*offsets)

    def measurement_terms(self, x_n: Floats, k: int) -> tuple[Floats, Floats]:
        """B and g, shapes (n, P, D_L) and (n, P); n is 1 for a constant one."""
        return self._term("measurement_matrix", x_n, k), self._term("measurement_offset", x_n, k)

    def nearest_turn(self, matrices: Floats, misses: Floats, x_l: Floats) -> Floats:
        """g - y, less the whole turns that bring each angle's B x_L + g - y within ±π."""
        angles = list(self.periodic)
        errors = (matrices[:, angles] @ x_l[:, :, None])[:, :, 0] + misses[:, angles]
        turned = np.broadcast_to(misses, (len(errors), misses.shape[1])).copy()
        turned[:, angles] -= _whole_turns(errors)
        return turned

    def process_noise(self, k: int) -> Floats:
        """The covariance of the noise that enters between steps `k` and `k + 1`."""
        return self._noise("process_covariance", k, self.size)

    def measurement_noise(self, k: int) -> Floats:
        """The covariance of the measurement's error at step `k`."""
        return self._noise("measurement_covariance", k, self.measurement_size)

    def transition(self, states: Floats, k: int) -> Floats:
        """The noiseless successors of `states`, shape (n, D)."""
        return self._apply(self.transition_terms, states, k)

    def measurement(self, states: Floats, k: int) -> Floats:
        """The noiseless measurements of `states`, shape (n, P)."""
        return self._apply(self.measurement_terms, states, k)

    def transition_jacobian(self, state: Floats, k: int) -> Floats:
        """The derivative of `transition` at one state."""
        return self._jacobian(self._transition_jacobian, self.transition, self.size, state, k)

    def measurement_jacobian(self, state: Floats, k: int) -> Floats:
        """The derivative of `measurement` at one state."""
        rows = self.measurement_size
        return self._jacobian(self._measurement_jacobian, self._unwrapped, rows, state, k)

    def _unwrapped(self, states: Floats, k: int) -> Floats:
        """The measurements of neighbouring states, with no angle jumping by a turn among them."""
        values, angles = self.measurement(states, k), list(self.periodic)
        values[:, angles] -= _whole_turns(values[:, angles] - values[0, angles])
        return values

    def _jacobian(
        self,
        given: Jacobian | None,
        function: Callable[[Floats, int], Floats],
        rows: int,
        state: Floats,
        k: int,
    ) -> Floats:
        if given is not None:
            jacobian = as_floats("a Jacobian", given(state, k))
            if jacobian.shape != (rows, self.size):
                raise ModelError(f"a Jacobian has shape {jacobian.shape}, not {(rows, self.size)}")
            return jacobian
        steps = 1e-6 * np.maximum(np.abs(state), 1e-2)
        values = function(state + np.concatenate([np.diag(steps), -np.diag(steps)]), k)
        return np.ascontiguousarray((values[: self.size] - values[self.size :]).T / (2 * steps))

    def _apply(
        self, terms: Callable[[Floats, int], tuple[Floats, Floats]], states: Floats, k: int
    ) -> Floats:
        matrix, offset = terms(states[:, self.linear_size :], k)
        return (matrix @ states[:, : self.linear_size, None])[:, :, 0] + offset

    def _noise(self, name: str, k: int, size: int | None = None) -> Floats:
        noise = self._noises[name]
        matrix = as_covariance(f"{name}({k})", noise(k)) if callable(noise) else noise
        if size not in (None, len(matrix)):
            raise ModelError(f"{name}({k}) has {len(matrix)} rows, but {name}(0) had {size}")
        return matrix

    def _term(self, name: str, x_n: Floats, k: int) -> Floats:
        term = self._terms[name]
        if not callable(term):
            return term
        value = np.asarray(term(x_n.copy(), k), dtype=np.float64)
        shape = self._shapes[name]
        if value.shape == shape:  # It depends on k alone.
            return value[None]
        if value.shape != (len(x_n), *shape):
            raise ModelError(
                f"{name} returned shape {value.shape} for x_n of shape {x_n.shape}; "
                f"it must return {(len(x_n), *shape)}, one entry for each row of x_n"
            )
        return value

    def _constant(self, name: str, value: Floats) -> Floats:
        shape = self._shapes[name]
        if value.ndim == 0 and (value == 0 or np.prod(shape) == 1):
            value = np.full(shape, value)
        if value.shape != shape or not np.isfinite(value).all():
            raise ModelError(
                f"{name} has shape {value.shape}; it must be finite with shape {shape}, since "
                f"D_L = {self.linear_size}, D_N = {self.nonlinear_size}, "
                f"P = {self.measurement_size}"
            )
        return value[None]

    def _shapes_for(self, nonlinear: int) -> dict[str, tuple[int, ...]]:
        linear = self.size - nonlinear
        rows = {"linear": linear, "nonlinear": nonlinear, "measurement": self.measurement_size}
        matrices = {f"{part}_matrix": (n, linear) for part, n in rows.items()}
        return {**matrices, **{f"{part}_offset": (n,) for part, n in rows.items()}}

    def _find_nonlinear_size(self) -> int:
        for name, term in self._terms.items():
            if not callable(term) and term.ndim > 0 and name != "measurement_offset":
                size = int(term.shape[-1])
                return size if name == "nonlinear_offset" else self.size - size
        failure: Exception | None = None
        for size in range(1, self.size + 1):
            self._shapes = self._shapes_for(size)
            try:
                with np.errstate(all="ignore"):
                    for name in self._terms:
                        self._term(name, np.ones((self.size + 1, size)), 0)
            except (ValueError, IndexError) as error:
                failure = error
            else:
                return size
        raise ModelError(
            "no D_N suits the shapes that the terms return; pass nonlinear_size to see which "
            "term is wrong"
        ) from failure


def _as_indices(periodic: Iterable[int], size: int) -> tuple[int, ...]:
    indices = list(periodic) if np.iterable(periodic) else [None]
    if not all(isinstance(i, Integral) and type(i) is not bool and 0 <= i < size for i in indices):
        raise ModelError(
            f"periodic is {periodic!r}; list the measured values that are angles by their "
            f"places, from 0 to {size - 1}"
        )
    return tuple(sorted({int(index) for index in indices}))


def _whole_turns(angles: Floats) -> Floats:
    return 2 * np.pi * np.round(angles / (2 * np.pi))


def _stack(upper: Floats, lower: Floats) -> Floats:
    rows = upper.shape[1]
    both = np.empty((max(len(upper), len(lower)), rows + lower.shape[1], *upper.shape[2:]))
    both[:, :rows], both[:, rows:] = upper, lower
    return both
