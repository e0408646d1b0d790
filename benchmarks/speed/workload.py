"""The data that every contestant gets, and how they are timed."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from benchmarks import traffic
from dbs_core._arrays import Floats

STEP, LAG = traffic.STEP, 2.0
NOISE = 0.1
SETTLING = 30
"""Steps left out of the error, while the velocity is found."""


class Workload(NamedTuple):
    """A tag on a figure of eight at a walking pace, and its range to each anchor at each step."""

    anchors: Floats  # (A, 2)
    ranges: Floats  # (T, A)
    truth: Floats  # (T, 2)

    def first(self, steps: int) -> "Workload":
        return Workload(self.anchors, self.ranges[:steps], self.truth[:steps])


def workload(steps: int, anchors: int = 4) -> Workload:
    """Beyond the site's four, anchors stand on a circle around it."""
    angles = np.linspace(0, 2 * np.pi, anchors - 4, endpoint=False)
    circle = [15, 10] + 18 * np.c_[np.cos(angles), np.sin(angles)]
    places = np.vstack([list(traffic.ANCHORS.values()), circle])
    phase = np.arange(steps) * STEP * 0.15
    truth = [15, 10] + np.c_[8 * np.cos(phase), 4 * np.sin(2 * phase)]
    ranges = np.linalg.norm(truth[:, None] - places, axis=2)
    noisy = ranges + np.random.default_rng(0).normal(0, NOISE, ranges.shape)
    return Workload(places, noisy.round(3), truth)


Run = Callable[[], Floats]
"""Does the timed work, all set-up done, and gives a position for each step."""


class Entry(NamedTuple):
    """A contestant: how to set it up on a workload, and the workload."""

    prepare: Callable[[Workload], Run]
    data: Workload
    tracks: int = 1


class Figure(NamedTuple):
    microseconds: float
    rmse: float


def race(entries: Mapping[str, Entry], repeats: int) -> dict[str, Figure]:
    """The best of `repeats` turns each, taken in rotation so that load falls on all alike."""
    best: dict[str, Figure] = {}
    for _ in range(repeats):
        for name, (prepare, data, tracks) in entries.items():
            run = prepare(data)
            start = time.perf_counter()
            positions = run()
            cost = 1e6 * (time.perf_counter() - start) / (len(data.truth) * tracks)
            figure = Figure(cost, rmse(positions, data))
            best[name] = min(figure, best.get(name, figure))
    return best


def rmse(positions: Floats, data: Workload) -> float:
    return float(np.sqrt(np.sum((positions - data.truth)[SETTLING:] ** 2, axis=1).mean()))
