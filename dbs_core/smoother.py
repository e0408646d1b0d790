"""Smoothing a user's model: all at once, or a step at a time in bounded memory."""

import math
import warnings
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from dbs_core._arrays import Floats
from dbs_core._exchanges import as_measurements, window_maker
from dbs_core._window import Window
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
    log_likelihood: float = math.nan
    """Of this measurement, given all before it."""


@dataclass(frozen=True, eq=False)
class Result:
    """Means (T, D), covariances (T, D, D) and, from the sampling methods, (M, T, D) draws."""

    filtered_means: Floats
    filtered_covariances: Floats
    smoothed_means: Floats
    smoothed_covariances: Floats
    trajectories: Floats | None
    log_likelihood: float = math.nan
    """The log density of all the measurements under the model, for comparing models."""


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
        _check_count("lag", lag, 0)
        _check_count("period", period, 1)
        settings = Settings(
            method=method,
            exchange=exchange,
            particles=particles,
            iterations=iterations,
            trajectories=trajectories,
            reuse_weights=reuse_weights,
        )
        self._model, self._lag, self._period = model, lag, period
        self._window = _open_window(model, prior, settings, seed)
        self._next = 0

    def step(self, measurement: ArrayLike) -> Update:
        """Use the next step's measurement, shape (P,), in which NaN marks a missing value.

        If this raises, the smoother is as it was before.
        """
        vector = as_measurements(self._model, as_floats("the measurement", measurement)[None])[0]
        window, k = self._window, self._next
        mean, covariance, innovation, effective_share, disagreement = window.step(k, vector)
        self._next, ripe = k + 1, len(window) - self._lag
        try:
            smoothed = self._release(ripe) if ripe >= self._period else []
        except BaseException:
            self._next = k
            window.rewind(1)
            raise
        health = innovation, effective_share, disagreement, window.log_likelihood
        return Update(Estimate(k, mean, covariance), smoothed, *health)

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
    exchange between the two filters at each step of either pass; the default exchange adds more
    until they settle. `dbsa` and `ddbsa` draw `trajectories` whole paths. Without `reuse_weights`,
    the `paper` exchange weighs each measurement again on the way back. An option that does nothing
    with the others gives a warning.
    """
    settings = Settings(
        method=method,
        exchange=exchange,
        particles=particles,
        iterations=iterations,
        trajectories=trajectories,
        reuse_weights=reuse_weights,
    )
    window = _open_window(model, prior, settings, seed)
    filtered, log_likelihood = [], 0.0
    for k, vector in enumerate(as_measurements(model, measurements)):
        filtered.append(window.step(k, vector))
        log_likelihood += window.log_likelihood
    smoothed = window.smooth(len(window))
    return Result(
        filtered_means=np.array([estimate.mean for estimate in filtered]),
        filtered_covariances=np.array([estimate.covariance for estimate in filtered]),
        smoothed_means=smoothed.means,
        smoothed_covariances=smoothed.covariances,
        trajectories=smoothed.trajectories,
        log_likelihood=log_likelihood,
    )


def _open_window(model: CLGModel, prior: Gaussian, settings: Settings, seed: int) -> Window:
    _check_count("seed", seed, 0)
    for note in settings.unused_options():
        warnings.warn(note, UserWarning, stacklevel=3)
    return window_maker(model, prior, settings)(int(seed) % 2**63)


def _check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, Integral) or value < least:
        raise ModelError(f"{name} is {value!r}; give a whole number of at least {least}")
