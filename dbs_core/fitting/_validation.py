"""Tracking held-out walks against the truth, to choose motion, lag and the size of error bars."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.fitting._residuals import changed
from dbs_core.fitting._trials import Runner, Trace
from dbs_core.fitting.result import Figures
from dbs_core.fitting.walks import Walk
from dbs_core.tracking.site import Site

_COVERAGE = 0.95
_ELLIPSE = -2.0 * math.log(1.0 - _COVERAGE)
_TOO_WIDE = 0.97
_NARROWEST = 0.85  # Further would misstate the noise that was measured.
_LOST = 20.0  # A squared error this many times the usual counts for less and less.
_DEVIATIONS = ("noise", "drift", "hidden_bias")
_LAG_LOSS = 1.03
_LAG_FACTORS = (1.0, 2.5, 5.0)


@dataclass(frozen=True, eq=False)
class Misses:
    """Errors in the plane, (T, 2), and the covariances that were claimed, (T, 2, 2)."""

    offsets: Floats
    covariances: Floats

    @property
    def squared_mahalanobis(self) -> Floats:
        """The errors in units of their covariances."""
        scaled = np.linalg.solve(self.covariances, self.offsets[:, :, None])[:, :, 0]
        return np.asarray((scaled * self.offsets).sum(axis=1))

    @property
    def figures(self) -> Figures:
        """The RMSE and the coverage."""
        rmse = math.sqrt(self.squares.mean())
        return Figures(rmse, float(np.mean(self.squared_mahalanobis <= _ELLIPSE)))

    @property
    def squares(self) -> Floats:
        """The squared distance of each error."""
        return np.asarray((self.offsets**2).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Validation:
    """`walks[k]` are tracked with `sites[k]`, which was fitted without them.

    A list of sites may be longer than `walks`, to have more sites changed along with these.
    """

    runner: Runner
    walks: Sequence[Sequence[Walk]]

    def misses(self, sites: Sequence[Site], lag: float = math.inf) -> Misses:
        """The errors of every step that has a truth."""
        offsets, covariances = [], []
        for walk, trace in self._traces(sites, lag):
            offsets.append((trace.places - walk.true_places(trace.times))[:, :2])
            covariances.append(trace.covariances[:, :2, :2])
        known = np.isfinite(np.concatenate(offsets)[:, 0])
        return Misses(np.concatenate(offsets)[known], np.concatenate(covariances)[known])

    def cost(self, first: Sequence[Site]) -> Callable[[Sequence[Site]], Floats]:
        """Each step's share of the squared error that `first` has, but gentle on a lost stretch."""
        squares = self.misses(first).squares
        limit = _LOST * float(np.median(squares)) + 1e-12
        total = np.log1p(squares / limit).sum() + 1e-12
        return lambda sites: np.log1p(self.misses(sites).squares / limit) / total

    def _traces(self, sites: Sequence[Site], lag: float) -> Iterator[tuple[Walk, Trace]]:
        for site, walks in zip(sites, self.walks, strict=False):
            if walks:
                yield from zip(walks, self.runner.follow(site, walks, lag), strict=True)

    def widen(
        self, sites: list[Site], sensors: Sequence[int], lag: float
    ) -> tuple[list[Site], Figures]:
        """Size the error bars so that 95% of them hold the truth, leaving the estimates alone."""
        plain = self.misses(sites, lag)
        if plain.figures.coverage > _TOO_WIDE:
            factor = math.sqrt(np.quantile(plain.squared_mahalanobis, _COVERAGE) / _ELLIPSE)
            sites = [_scaled(site, sensors, max(factor, _NARROWEST)) for site in sites]
            plain = self.misses(sites, lag)
        if plain.figures.coverage >= _COVERAGE:
            return sites, plain.figures
        share, widened = 0.5, plain
        for _ in range(2):  # The added covariance is nearly, not quite, the square of the bias.
            if widened is not plain:
                share *= _needed(plain, widened)
            widened = self.misses([_hiding(site, sensors, share) for site in sites], lag)
        factor = _needed(plain, widened)
        sites = [_hiding(site, sensors, share * factor) for site in sites]
        return sites, _blend(plain, widened, factor).figures


def _scaled(site: Site, sensors: Sequence[int], factor: float) -> Site:
    """With all deviations scaled alike, only the covariances change."""
    changes = {
        i: {field: factor * getattr(site.sensors[i], field) for field in _DEVIATIONS}
        for i in sensors
    }
    motion = site.motion
    if not motion.ladder:  # A ladder finds its own level.
        motion = replace(motion, noise=factor * motion.noise)
    return replace(changed(site, changes), motion=motion)


def _hiding(site: Site, sensors: Sequence[int], share: float) -> Site:
    sizes = {i: math.hypot(site.sensors[i].noise, site.sensors[i].drift) for i in sensors}
    return changed(site, {i: {"hidden_bias": share * size} for i, size in sizes.items()})


def _blend(plain: Misses, widened: Misses, factor: float) -> Misses:
    added = factor**2 * (widened.covariances - plain.covariances)
    return Misses(plain.offsets, plain.covariances + added)


def _needed(plain: Misses, widened: Misses) -> float:
    """The least factor on the hidden biases of `widened` that gives the coverage, within reason."""
    factors = np.geomspace(0.05, 3.0, 60).tolist()
    enough = (f for f in factors if _blend(plain, widened, f).figures.coverage >= _COVERAGE)
    return float(next(enough, factors[-1]))


def choose_lag(runner: Runner, site: Site, walks: Sequence[Walk], least: float) -> float:
    """The shortest of a few lags whose error bars are nearly as small as the whole walk's."""

    def deviation(lag: float) -> float:
        covariances = np.concatenate([t.covariances for t in runner.follow(site, walks, lag)])
        return float(np.sqrt(np.trace(covariances, axis1=1, axis2=2)).mean())

    allowed = _LAG_LOSS * deviation(math.inf)
    *shorter, longest = (factor * least for factor in _LAG_FACTORS)
    return next((lag for lag in shorter if deviation(lag) <= allowed), longest)
