"""Trial runs of the tracker over recorded walks."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.fitting.walks import Walk
from dbs_core.settings import Settings
from dbs_core.tracking.interface import ESTIMATE, Placed, Tracker
from dbs_core.tracking.site import Site
from dbs_core.tracking.trackers import site_trackers


@dataclass(frozen=True, eq=False)
class Trace:
    """A walk's smoothed steps, in three dimensions."""

    times: Floats
    places: Floats
    velocities: Floats
    covariances: Floats


@dataclass(frozen=True)
class Runner:
    """Runs the default smoother with steps `step` seconds apart. It may raise `NumericalError`."""

    particles: int
    step: float

    def follow(self, site: Site, walks: Sequence[Walk], lag: float = math.inf) -> list[Trace]:
        """Smooth each walk, with `lag` seconds of hindsight and up to half as much again."""
        trackers = site_trackers(site, Settings(particles=self.particles), self.step)
        return [_follow(site, trackers.create(0), walk, lag) for walk in walks]


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """What to fit, as `calibrate` was given it."""

    site: Site
    walks: Sequence[Walk]
    runner: Runner
    lag: float
    may_lengthen_lag: bool
    carried: frozenset[int]
    report: Callable[[float], None]


def _follow(site: Site, tracker: Tracker, walk: Walk, lag: float) -> Trace:
    results: list[list[float]] = []

    def release(count: int) -> None:
        while count > 0:
            some = min(count, getattr(tracker, "batch", count))
            results.extend(tracker.smooth(some))
            tracker.forget(some)
            count -= some

    times = walk.step_times.tolist()
    for now, then, batch in zip(times, [*times[1:], times[-1]], walk.batches, strict=True):
        tracker.step(*batch)
        if now - times[len(results)] >= 1.5 * lag or then - now > lag:
            # As in the service, hindsight does not reach across a gap longer than the lag.
            release(bisect(times, now if then - now > lag else now - lag) - len(results))
    release(len(tracker))
    columns = np.array(results)[:, ESTIMATE:]
    if site.dimensions == 2:
        levels = [
            site.floors[r.floor] if site.floors and type(r) is Placed else 0.0 for r in results
        ]
        columns = np.column_stack(
            [columns, np.add(levels, site.height), np.zeros((len(levels), 4))]
        )
    covariances = columns[:, [[4, 5, 9], [5, 6, 10], [9, 10, 11]]]
    places, velocities = columns[:, [0, 1, 7]], columns[:, [2, 3, 8]]
    return Trace(walk.step_times, places, velocities, covariances)
