"""Floors as rival hypotheses: a tracker for each, weighed by how well it foretells the readings."""

import math
import struct
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.errors import ModelError
from dbs_core.settings import Settings
from dbs_core.tracking._model import FLOOR_EVIDENCE, FLOOR_TIME, RIVAL_WEIGHT, THROUGH_SLAB
from dbs_core.tracking._site_tracker import NO_LESSON, ExtrinsicSiteTrackers, SiteTracker
from dbs_core.tracking.interface import READING_WIDTH, Hindsight, Placed
from dbs_core.tracking.site import Site

_VERSION = 4.0  # The dumps of one floor's tracker begin with a lower one.
_HEAD = struct.Struct("<d2q")  # The version, the floors, and the marks that follow their levels.
_NEGLIGIBLE = 1e-3


class FloorTrackers:
    """A `TrackerFactory` for a site with floors."""

    def __init__(self, site: Site, settings: Settings, step: float) -> None:
        self.levels, self.step = site.floors, step
        self.floors = [
            ExtrinsicSiteTrackers(_floor(site, at), settings, step) for at in site.floors
        ]
        self.sensor_health: Floats = np.zeros((len(site.sensors), 3))
        ranging = [sensor.kind not in ("rssi", "position") for sensor in site.sensors]
        slabs = [
            [site.slabs_between(level + site.height, sensor.position[2]) for level in site.floors]
            for sensor in site.sensors
        ]
        self.hearing = np.array(slabs) * np.array(ranging)[:, None] * math.log(THROUGH_SLAB)
        """The log of the odds that each sensor reads a tag on each floor."""

    def create(self, seed: int) -> "FloorTracker":
        """A tracker with no steps."""
        return FloorTracker(self, [floor.create(seed) for floor in self.floors])

    def warm_up(self) -> None:
        """Compile the kernels, or load them from the cache."""
        self.floors[0].warm_up()


def _floor(site: Site, level: float) -> Site:
    """The site as a tag on one floor finds it."""
    height, sensors = level + site.height, []
    for sensor in site.sensors:
        is_dimmed = sensor.kind == "rssi" and sensor.signal_map is None
        loss = site.slab_loss * site.slabs_between(height, sensor.position[2]) * is_dimmed
        sensors.append(replace(sensor, offset=sensor.offset - loss))
    return replace(site, sensors=tuple(sensors), height=height)


class _Mark(NamedTuple):
    """A step's index, and for each floor its likelihood and its filtered probability."""

    step: float
    likelihoods: Floats
    weights: Floats


class FloorTracker:
    """A `ContinuousTracker`. The floor is a Markov chain, and the likeliest gives the estimate."""

    def __init__(self, site: FloorTrackers, trackers: list[SiteTracker]) -> None:
        self._site, self._trackers, self.batch = site, trackers, trackers[0].batch
        even = np.full(len(trackers), 1.0 / len(trackers))
        self._marks = [_Mark(-math.inf, even, even)]  # The first is the last one forgotten.

    def __len__(self) -> int:
        return len(self._marks) - 1

    def step(self, index: int, readings: Sequence[float]) -> list[float]:
        """Filter step `index`, and give its result."""
        site, last = self._site, self._marks[-1]
        sensors = [int(sensor) for sensor in readings[::READING_WIDTH] if sensor >= 0]
        for floor in site.floors:
            floor.sensor_health[sensors] = site.sensor_health[sensors]
        # On the wrong floor a tracker would learn to explain anything, and be slow to unlearn it.
        results = [
            tracker.step(index, readings if weight > RIVAL_WEIGHT else [*readings, *NO_LESSON])
            for tracker, weight in zip(self._trackers, last.weights, strict=True)
        ]
        logs = site.hearing[sensors].sum(axis=0) + [each.evidence for each in self._trackers]
        most = FLOOR_EVIDENCE * min((index - last.step) * site.step, 1.0)
        likelihoods = np.exp(np.maximum(logs - logs.max(), -most))
        weights = self._switched(last.weights, index - last.step) * likelihoods
        self._marks.append(_Mark(index, likelihoods, weights / weights.sum()))
        site.sensor_health[sensors] = site.floors[weights.argmax()].sensor_health[sensors]
        return _combined(results, self._marks[-1].weights)

    def _switched(self, weights: Floats, steps: float) -> Floats:
        kept = FLOOR_TIME / (FLOOR_TIME + steps * self._site.step)
        return np.array(kept * weights + (1.0 - kept) * weights.mean())

    def smooth(self, count: int) -> list[list[float]]:
        """Run a backward pass from the newest step, and give the oldest `count` results."""
        return self.look_back(count).results

    def look_back(self, count: int, moments: Sequence[float] | None = None) -> Hindsight:
        """As `smooth`, but with results at `moments` if given, and with the wild readings."""
        found = [tracker.look_back(count, moments) for tracker in self._trackers]
        marks = self._marks[: count + self._trackers[0].reach + 1]
        future, smoothed = np.ones(len(found)), []
        for mark, before in pairwise(reversed(marks)):
            smoothed.append(mark.weights * future / (mark.weights @ future))
            future = self._switched(future * mark.likelihoods, mark.step - before.step)
            future /= future.sum()
        smoothed.reverse()
        floors = [weights.argmax() for weights in smoothed]
        wild = [w for at, each in enumerate(found) for w in each.wild if floors[w.step] == at]
        if moments is not None and count:
            after = np.searchsorted([mark.step for mark in marks[1:count]], moments)
            smoothed = [smoothed[at] for at in after]
        steps = zip(*(each.results for each in found), strict=True)
        return Hindsight([*map(_combined, steps, smoothed)], sorted(wild))

    def forecast(self, moments: Sequence[float]) -> list[list[float]]:
        """The filtered results at moments in or after the newest step, counted in steps."""
        steps = zip(*(tracker.forecast(moments) for tracker in self._trackers), strict=True)
        return [_combined(results, self._marks[-1].weights) for results in steps]

    def forget(self, count: int) -> None:
        """Drop the oldest `count` steps."""
        for tracker in self._trackers:
            tracker.forget(count)
        del self._marks[:count]

    def rewind(self, count: int) -> None:
        """Take back the newest `count` steps."""
        for tracker in self._trackers:
            tracker.rewind(count)
        del self._marks[len(self._marks) - count :]

    def dump(self, *, brief: bool = False) -> bytes:
        """A head, the levels, the marks, the lengths of the floors' dumps, and those."""
        dumps = [tracker.dump(brief=brief) for tracker in self._trackers]
        marks = self._marks[: 1 if brief else None]
        numbers = np.hstack([self._site.levels, *map(np.hstack, marks), [*map(len, dumps)]])
        head = _HEAD.pack(_VERSION, len(dumps), len(marks))
        return head + numbers.astype("<f8").tobytes() + b"".join(dumps)

    def load(self, state: bytes) -> None:
        """Take over what `dump` gave, each floor from the nearest; or a site's with no floors."""
        version, floors, count = _HEAD.unpack_from(state.ljust(_HEAD.size, b"\0"))
        if version != _VERSION:
            for tracker in self._trackers:
                tracker.load(state)
            even = self._marks[0]
            self._marks = [even._replace(step=step) for step in (-math.inf, *tracker.indices)]
            return
        try:
            numbers = np.frombuffer(state, "<f8", 2 * floors + count * (2 * floors + 1), _HEAD.size)
            levels, marks, lengths = np.split(numbers, [floors, len(numbers) - floors])
            nearest = np.abs(np.array(self._site.levels)[:, None] - levels).argmin(axis=1)
            self._marks = [
                _Mark(mark[0], mark[1 + nearest], mark[1 + floors + nearest])
                for mark in marks.reshape(count, -1)
            ]
            ends = np.cumsum([_HEAD.size + numbers.nbytes, *map(int, lengths)])
        except (ValueError, OverflowError) as error:
            raise ModelError("the saved steps are damaged") from error
        for tracker, at in zip(self._trackers, nearest, strict=True):
            tracker.load(state[ends[at] : ends[at + 1]])

    def renumber(self, sensors: Sequence[int]) -> None:
        """After `load`, give each sensor of the dump its new index, or -1 if it is gone."""
        for tracker in self._trackers:
            tracker.renumber(sensors)


def _combined(results: Sequence[list[float]], weights: Floats) -> list[float]:
    placed = Placed(results[int(weights.argmax())])
    placed.floor = int(weights.argmax())
    placed.modes = [
        mode._replace(weight=mode.weight * weight, floor=floor)
        for floor, (result, weight) in enumerate(zip(results, weights.tolist(), strict=True))
        if weight > _NEGLIGIBLE and isinstance(result, Placed)
        for mode in result.modes
    ]
    return placed
