"""Smoothing a user's model: all at once, or a step at a time in bounded memory."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from dbs_core._arrays import Floats
from dbs_core._exchanges import as_measurements, window_maker
from dbs_core.errors import ModelError
from dbs_core.model import CLGModel, Gaussian, as_floats
from dbs_core.settings import Exchange, Method, Settings


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state [x_L, x_N] at one step. The sampling methods add `samples`, shape (M, D).

    Row m of the samples is one trajectory only across the estimates of one backward pass.
    """

    step: int
    mean: Floats
    covariance: Floats
    samples: Floats | None = None


@dataclass(frozen=True, eq=False)
class Update:
    """What a measurement gave: its step's estimate, those now ripe, and the filters' health."""

    filtered: Estimate
    smoothed: list[Estimate]
    innovation: float
    """Normalised innovation squared for each measured value: near 1 when the model is right."""
    effective_share: float
    """Effective sample size as a share of the particles drawn."""
    disagreement: float
    """Squared Mahalanobis distance between the two filters' means of x_N, for each dimension."""


@dataclass(frozen=True, eq=False)
class Result:
    """Means (T, D), covariances (T, D, D) and, from the sampling methods, (M, T, D) draws."""

    filtered_means: Floats
    filtered_covariances: Floats
    smoothed_means: Floats
    smoothed_covariances: Floats
    trajectories: Floats | None


class FixedLagSmoother:
    """Filters each measurement as it comes, and smooths each step once `lag` more have followed.

    A backward pass runs every `period` steps, so it holds at most `lag` + `period` steps. The
    other options are those of `smooth`.
    """

    def __init__(
        self,
        model: CLGModel,
        prior: Gaussian,
        *,
        lag: int,
        period: int = 1,
        method: Method = "sdbsa",
        exchange: Exchange = "extrinsic",
        particles: int = 256,
        iterations: int = 1,
        trajectories: int = 100,
        reuse_weights: bool = True,
        seed: int = 0,
    ) -> None:
        for name, value, least in (("lag", lag, 0), ("period", period, 1), ("seed", seed, 0)):
            if not isinstance(value, Integral) or value < least:
                raise ModelError(f"{name} is {value!r}; give a whole number of at least {least}")
        settings = Settings(
            method=method,
            exchange=exchange,
            particles=particles,
            iterations=iterations,
            trajectories=trajectories,
            reuse_weights=reuse_weights,
        )
        self._model, self._lag, self._period = model, lag, period
        self._window = window_maker(model, prior, settings)(int(seed) % 2**63)
        self._next = 0

    def step(self, measurement: ArrayLike) -> Update:
        """Use the next step's measurement, shape (P,), in which NaN marks a missing value.

        If this raises, the smoother is as it was before.
        """
        vector = as_measurements(self._model, as_floats("the measurement", measurement)[None])[0]
        mean, covariance, *health = self._window.step(self._next, vector)
        filtered = Estimate(self._next, mean, covariance)
        self._next += 1
        ripe = len(self._window) - self._lag
        return Update(filtered, self._release(ripe) if ripe >= self._period else [], *health)

    def flush(self) -> list[Estimate]:
        """Smooth the steps that are still held, with what hindsight they have."""
        return self._release(len(self._window)) if len(self._window) else []

    def _release(self, count: int) -> list[Estimate]:
        first = self._next - len(self._window)
        means, covariances, paths = self._window.smooth(count)
        self._window.forget(count)
        return [
            Estimate(first + i, means[i], covariances[i], None if paths is None else paths[:, i])
            for i in range(count)
        ]


def smooth(
    model: CLGModel,
    prior: Gaussian,
    measurements: ArrayLike,
    *,
    method: Method = "sdbsa",
    exchange: Exchange = "extrinsic",
    particles: int = 256,
    iterations: int = 1,
    trajectories: int = 100,
    reuse_weights: bool = True,
    seed: int = 0,
) -> Result:
    """Filter and smooth `measurements`, shape (T, P), in which NaN marks a missing value.

    `prior` is the state at step 0, before its measurement. `iterations` counts the rounds of
    exchange between the two filters in a step. `dbsa` and `ddbsa` draw `trajectories` whole paths.
    Without `reuse_weights`, the `paper` exchange weighs each measurement again on the way back.
    """
    vectors = as_measurements(model, measurements)
    smoother = FixedLagSmoother(
        model,
        prior,
        lag=len(vectors),
        method=method,
        exchange=exchange,
        particles=particles,
        iterations=iterations,
        trajectories=trajectories,
        reuse_weights=reuse_weights,
        seed=seed,
    )
    filtered = [smoother.step(vector).filtered for vector in vectors]
    smoothed = smoother.flush()
    samples = [estimate.samples for estimate in smoothed if estimate.samples is not None]
    return Result(
        filtered_means=np.array([estimate.mean for estimate in filtered]),
        filtered_covariances=np.array([estimate.covariance for estimate in filtered]),
        smoothed_means=np.array([estimate.mean for estimate in smoothed]),
        smoothed_covariances=np.array([estimate.covariance for estimate in smoothed]),
        trajectories=np.stack(samples, axis=1) if samples else None,
    )
