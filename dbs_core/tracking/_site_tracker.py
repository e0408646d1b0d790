"""Trackers for the built-in sensors, compiled from end to end."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._extrinsic.backward import hindsight
from dbs_core._extrinsic.record import HEADER, blank_record
from dbs_core._extrinsic.ring import Ring
from dbs_core._extrinsic.workspace import workspace
from dbs_core._jit import entry_point
from dbs_core.errors import NumericalError
from dbs_core.settings import Settings
from dbs_core.tracking import _notes as note
from dbs_core.tracking._passes import FAILED, backward, forward
from dbs_core.tracking._tables import tables
from dbs_core.tracking.interface import READING_WIDTH
from dbs_core.tracking.site import Site

_USUAL_READINGS = 64  # A step with more gets scratch memory of its own, which is not kept.


class _Bench(NamedTuple):
    """`forward` with its scratch arguments for one size of state, and its input and output."""

    forward: Callable[[Floats, Floats, int, int], int]
    readings: Floats
    record: Floats


class ExtrinsicSiteTrackers:
    """A `TrackerFactory` of the `extrinsic` exchange."""

    def __init__(self, site: Site, settings: Settings, step: float) -> None:
        self._settings, self._axes = settings, site.dimensions
        self.tables = tables(site, step, 0)
        self.sensor_health = self.tables.health
        self._benches: dict[int, _Bench] = {}

    def create(self, seed: int) -> "SiteTracker":
        """A tracker with no steps."""
        return SiteTracker(self, seed, 2 * self._axes)

    def warm_up(self) -> None:
        """Compile the kernels, or load them from the cache."""
        if len(self.tables.sensors):
            tracker = self.create(0)
            tracker.step(0, [0.0, 0.0, math.nan, 1.0, 1.0, 1.0])
            tracker.smooth(1)

    def bench(self, size: int, floats: int) -> _Bench:
        """The scratch memory for states of this size, and readings this long end to end."""
        if floats > _USUAL_READINGS * READING_WIDTH:
            return self._build(size, floats // READING_WIDTH)
        if size not in self._benches:
            self._benches[size] = self._build(size, _USUAL_READINGS)
        return self._benches[size]

    def _build(self, size: int, readings: int) -> _Bench:
        rows, buffer = self._axes * readings, np.zeros(readings * READING_WIDTH)
        work = workspace(size, self._axes, rows, self._settings)
        places = np.zeros((3, int(np.diff(work.starts).max())))
        record = blank_record(work, note.SLOTS + 2 * size)
        heard = np.zeros(rows, self.tables.heard.dtype)
        scratch = work, self.tables._replace(heard=heard), places, record
        compiled = entry_point(forward, *scratch, record, buffer, 0, 0)
        return _Bench(partial(compiled, *scratch), buffer, record)

    @cached_property
    def backward(self) -> Callable[[Floats, Ints, Floats], None]:
        """`backward` with its scratch arguments."""
        scratch = hindsight(2 * self._axes + len(self.tables.slots)), self.tables
        examples = np.zeros(1), np.zeros(1, np.int64), np.zeros((1, 1))
        return partial(entry_point(backward, *scratch, *examples), *scratch)


class SiteTracker(Ring):
    """A `Tracker` of the `extrinsic` exchange."""

    __slots__ = ("_seed", "_shared", "_size")

    def __init__(self, shared: ExtrinsicSiteTrackers, seed: int, size: int) -> None:
        super().__init__()
        self._shared, self._seed, self._size = shared, seed, size

    def step(self, index: int, readings: list[float]) -> list[float]:
        """Filter step `index`, and give its result."""
        shared = self._shared
        while True:
            bench = shared.bench(self._size, len(readings))
            heard = bench.readings[: len(readings)]
            heard[:] = readings
            length = bench.forward(self.newest(), heard, self._seed, index)
            if length >= 0:
                break
            self._size = -length
        if length == FAILED:
            raise NumericalError("the readings of a step gave no finite estimate")
        self.append(bench.record, length)
        result: list[float] = shared.tables.result.tolist()
        return result

    def smooth(self, count: int) -> list[list[float]]:
        """Run a backward pass from the newest step, and give the oldest `count` results."""
        shared = self._shared
        results = np.empty((self._check(count), len(shared.tables.result)))
        if count:
            shared.backward(self.pool, self.starts(), results)
        rows: list[list[float]] = results.tolist()
        return rows

    @property
    def evidence(self) -> float:
        """The log-density of the newest step's readings, given those before."""
        return float(self.newest()[HEADER + note.EVIDENCE])
