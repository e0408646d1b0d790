"""Tracking held-out walks against the truth, and whether one result is better than another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dbs_core._arrays import Floats, Ints
from dbs_core.fitting._trials import Runner, Trace
from dbs_core.fitting.result import Figures
from dbs_core.fitting.walks import BLOCK_SECONDS, Folds, Walk, number, shorten
from dbs_core.tracking.site import Site

ELLIPSE = -2.0 * math.log(0.05)
"""The squared Mahalanobis distance within which 95% of errors lie."""

LIKELY, SURE = 0.8, 0.99
"""Confidences that a gain is more than luck."""

_STEPS = 3000  # That one trial may take.
_CONTEXT = 2000
_LOST = 20.0  # A squared error this many times the usual counts for less and less.
_LEAST_GAIN = 0.04  # Of the mean squared error.
_MOST_BLOCKS = 20
_LAG_LOSS = 1.03
_LAG_FACTORS = (1.0, 2.5, 5.0)


@dataclass(frozen=True, eq=False)
class Misses:
    """Errors in the plane, (T, 2), and the covariances that were claimed, (T, 2, 2).

    Errors in one of the `blocks` are taken to be correlated.
    """

    offsets: Floats
    covariances: Floats
    blocks: Ints

    @cached_property
    def squared_mahalanobis(self) -> Floats:
        """The errors in units of their covariances."""
        scaled = np.linalg.solve(self.covariances, self.offsets[:, :, None])[:, :, 0]
        return np.asarray((scaled * self.offsets).sum(axis=1))

    @cached_property
    def squares(self) -> Floats:
        """The squared distance of each error."""
        return np.asarray((self.offsets**2).sum(axis=1))

    @property
    def figures(self) -> Figures:
        """The RMSE and the coverage."""
        rmse = math.sqrt(self.squares.mean())
        return Figures(rmse, float(np.mean(self.squared_mahalanobis <= ELLIPSE)))

    def beats(self, other: "Misses", confidence: float) -> bool:
        """Whether these errors of the same steps are smaller, by more than luck or one mishap."""
        limit = _LOST * float(np.median(other.squares)) + 1e-12
        before, after = (np.log1p(each.squares / limit) for each in (other, self))
        return self.figures.rmse < other.figures.rmse and is_gain(
            before, after, self.blocks, _LEAST_GAIN, confidence
        )


def is_gain(before: Floats, after: Floats, blocks: Ints, least: float, confidence: float) -> bool:
    """Whether losses fell by the share `least`, and by a t-test of their ratios in blocks."""
    count = min(int(blocks.max()) + 1, _MOST_BLOCKS)
    runs = blocks * count // (blocks.max() + 1)
    gains = np.log((np.bincount(runs, before) + 1e-12) / (np.bincount(runs, after) + 1e-12))
    if count < 2 or after.sum() >= (1.0 - least) * before.sum():
        return False
    return bool(gains.sum() > stdtrit(count - 1, confidence) * gains.std(ddof=1) * count**0.5)


class Trial(NamedTuple):
    """A walk to track with the site of a fold, and which of its steps count."""

    fold: int
    walk: Walk
    scored: slice


@dataclass(frozen=True, eq=False)
class Validation:
    """Each trial is tracked with the site of its fold, fitted without the steps that count.

    A list of sites may go on past the last fold, to have more sites changed along with these.
    """

    runner: Runner
    trials: Sequence[Trial]
    _known: dict[tuple[object, ...], Misses] = field(default_factory=dict)

    @classmethod
    def of(cls, runner: Runner, folds: Folds) -> "Validation":
        """Each fold's walks alone, or as much of them as there is time for."""
        chosen = shorten(folds.walks, _STEPS).items()
        return cls(runner, [Trial(int(folds.fold[i]), walk, slice(None)) for i, walk in chosen])

    def in_context(self, walks: Sequence[Walk]) -> "Validation":
        """The same steps, each tracked along with the walk around it.

        A piece alone is too short for what a track learns by itself, which would flatter any fit.
        """
        trials = []
        for fold, piece, _ in self.trials:
            walk = next(walk for walk in walks if walk.truth is piece.truth)
            first, count = (
                int(np.searchsorted(walk.steps[walk.firsts], piece.steps[0])),
                len(piece.firsts),
            )
            start, edges = max(first - _CONTEXT, 0), np.append(walk.firsts, len(walk))
            end = min(first + count + _CONTEXT // 4, len(walk.firsts))
            around = walk.take(slice(edges[start], edges[end]))
            trials.append(Trial(fold, around, slice(first - start, first - start + count)))
        return Validation(self.runner, trials)

    def hastened(self, factor: int) -> "Validation":
        """The whole of each walk, so many times as fast."""
        step = self.runner.step
        trials = [Trial(k, walk.hastened(factor, step), slice(None)) for k, walk, _ in self.trials]
        return Validation(self.runner, trials)

    def misses(self, sites: Sequence[Site], lag: float = math.inf) -> Misses:
        """The errors of every step that counts and has a truth."""
        if all(np.ptp(trial.walk.times) <= lag for trial in self.trials):
            lag = math.inf
        if (key := (lag, *sites)) not in self._known:
            self._known[key] = self._measure(sites, lag)
        return self._known[key]

    def _measure(self, sites: Sequence[Site], lag: float) -> Misses:
        parts = []
        for count, ((_, walk, scored), trace) in enumerate(self.traces(sites, lag)):
            times = trace.times[scored]
            offsets = (trace.places[scored] - walk.true_places(times))[:, :2]
            keys = np.full(len(times), count), (times - times[0]) // BLOCK_SECONDS
            parts.append((offsets, trace.covariances[scored, :2, :2], *keys))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        known = np.isfinite(columns[0][:, 0])
        offsets, covariances, *stretches = (column[known] for column in columns)
        return Misses(offsets, covariances, number(*stretches))

    def traces(self, sites: Sequence[Site], lag: float) -> Iterator[tuple[Trial, Trace]]:
        """Each trial, as it was smoothed."""
        for fold, site in enumerate(sites):
            if trials := [trial for trial in self.trials if trial.fold == fold]:
                walks = [trial.walk for trial in trials]
                yield from zip(trials, self.runner.follow(site, walks, lag), strict=True)

    def choose_lag(self, sites: Sequence[Site], least: float) -> float:
        """The shortest of a few lags whose error bars are nearly as small as the whole walk's."""

        def deviation(lag: float) -> float:
            covariances = self.misses(sites, lag).covariances
            return float(np.sqrt(np.trace(covariances, axis1=1, axis2=2)).mean())

        allowed = _LAG_LOSS * deviation(math.inf)
        *shorter, longest = (factor * least for factor in _LAG_FACTORS)
        return next((lag for lag in shorter if deviation(lag) <= allowed), longest)
