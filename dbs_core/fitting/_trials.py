"""Trial runs of the tracker over recorded walks."""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.fitting.walks import Walk
from dbs_core.settings import Settings
from dbs_core.tracking._site_tracker import ExtrinsicSiteTrackers, SiteTracker
from dbs_core.tracking.interface import ESTIMATE
from dbs_core.tracking.site import Site


@dataclass(frozen=True, eq=False)
class Trace:
    """A walk's smoothed steps, in three dimensions, and the log-density of each step's readings."""

    times: Floats
    places: Floats
    velocities: Floats
    covariances: Floats
    evidence: Floats


@dataclass(frozen=True)
class Runner:
    """Runs the default smoother with steps `step` seconds apart. It may raise `NumericalError`."""

    particles: int
    step: float

    def quick(self, site: Site) -> "Runner":
        """For the many trials of a search. Only signal strengths need particles to rank them."""
        return self if _has_receivers(site) else replace(self, particles=0)

    def budget(self, site: Site) -> int:
        """The steps that one trial may take. Signal strengths need many states, and cost more."""
        return 1000 if _has_receivers(site) else 3000

    def follow(self, site: Site, walks: Sequence[Walk], lag: float = math.inf) -> list[Trace]:
        """Smooth each walk, with `lag` seconds of hindsight and up to half as much again."""
        trackers = ExtrinsicSiteTrackers(site, Settings(particles=self.particles), self.step)
        return [_follow(site, trackers.create(0), walk, lag) for walk in walks]


def _has_receivers(site: Site) -> bool:
    return any(sensor.kind == "rssi" for sensor in site.sensors)


def _follow(site: Site, tracker: SiteTracker, walk: Walk, lag: float) -> Trace:
    results: list[list[float]] = []
    evidence, times = [], walk.step_times.tolist()
    for now, then, batch in zip(times, [*times[1:], times[-1]], walk.batches, strict=True):
        tracker.step(*batch)
        evidence.append(tracker.evidence)
        if now - times[len(results)] >= 1.5 * lag or then - now > lag:
            # As in the service, hindsight does not reach across a gap longer than the lag.
            ripe = bisect(times, now if then - now > lag else now - lag) - len(results)
            results += tracker.smooth(ripe)
            tracker.forget(ripe)
    columns = np.array(results + tracker.smooth(len(tracker)))[:, ESTIMATE:]
    if site.dimensions == 2:
        columns = np.hstack([columns, np.tile([site.height, 0, 0, 0, 0], (len(columns), 1))])
    covariances = columns[:, [[4, 5, 9], [5, 6, 10], [9, 10, 11]]]
    places, velocities = columns[:, [0, 1, 7]], columns[:, [2, 3, 8]]
    return Trace(walk.step_times, places, velocities, covariances, np.array(evidence))
