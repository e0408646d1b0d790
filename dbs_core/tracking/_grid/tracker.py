"""The trackers of a site of receivers: which steps a track keeps, and what it gives of them."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.tracking._grid import dumps, model
from dbs_core.tracking._grid.estimates import Moments, between, result_of
from dbs_core.tracking._grid.filtering import Memory, Passes, State, Trace
from dbs_core.tracking._grid.hearing import receiver_of
from dbs_core.tracking._grid.walking import spread_of, stays
from dbs_core.tracking._status import count_reading, note_bias
from dbs_core.tracking._steps import checked_count
from dbs_core.tracking.interface import READING_WIDTH, Hindsight, WildReading
from dbs_core.tracking.site import Site

_BATCH = _REACH = 512  # The most steps that a pass puts out, and the most hindsight that it uses.


class GridTrackers:
    """A `TrackerFactory` for a site whose sensors all read signal strengths."""

    def __init__(self, site: Site, step: float) -> None:
        self.passes = Passes(site, step)
        self.sensor_health: Floats = np.zeros((len(site.sensors), 3))

    def create(self, seed: int) -> "GridTracker":
        """A tracker with no steps. It draws no random numbers."""
        return GridTracker(self.passes, self.sensor_health)

    def warm_up(self) -> None:
        """Compile the kernels, or load them from the cache."""
        site = self.passes.site
        trial = GridTracker(self.passes, np.zeros((len(site.sensors), 3)))
        for index in range(2):
            trial.step(index, [0.0, 0.0, math.nan, -70.0, *site.sensors[0].position[:2]])
        trial.smooth(2)


class GridTracker:
    """A `ContinuousTracker`.

    It keeps the state before its oldest step, every step's readings, and the traces of the oldest
    steps. Whatever else is needed is filtered again.
    """

    batch = _BATCH

    def __init__(self, passes: Passes, health: Floats) -> None:
        self._passes, self._health = passes, health
        self._start_from(None, [], [])

    def _start_from(self, start: State | None, indices: list[int], readings: list[bytes]) -> None:
        self._start, self._indices, self._readings = start, indices, readings
        self._traces: list[Trace] = []
        self._replayed: list[State] = []  # Of the oldest steps, from a pass until they are dropped.
        self._traced = self._newest = start  # After the traces, and after `_filtered` steps.
        self._filtered = 0

    def __len__(self) -> int:
        return len(self._indices)

    def step(self, index: int, readings: Sequence[float]) -> list[float]:
        """Filter step `index`, and give its result."""
        self._indices.append(index)
        self._readings.append(array("d", readings).tobytes())
        found, sensors = self._catch_up().found, self._passes.site.sensors
        for at in range(0, len(readings), READING_WIDTH):
            if (key := receiver_of(readings[at : at + READING_WIDTH], sensors)) is not None:
                health, (residual, deviations) = self._health[key[0]], found.residuals[key]
                count_reading(health, float(abs(deviations) > model.WILD))
                note_bias(health, residual, float(sensors[key[0]].noise))
        return result_of(self._passes.site, found, found.settled)

    def _advance(self, state: State | None, at: int) -> State:
        readings = array("d", self._readings[at]).tolist()
        state, trace = self._passes.advance(state, self._indices[at], readings)
        if at == len(self._traces) < _BATCH + _REACH:
            self._traces.append(trace)
            self._traced = state
        return state

    def _catch_up(self) -> Memory:
        while self._filtered < len(self):
            self._newest = self._advance(self._newest, self._filtered)
            self._filtered += 1
        assert self._newest is not None
        return self._newest.memory

    def _trace(self, count: int) -> list[Trace]:
        """The traces of the oldest steps."""
        self._catch_up()
        while len(self._traces) < min(count, len(self)):
            self._advance(self._traced, len(self._traces))
        return self._traces[:count]

    def _replay(self, count: int) -> list[State]:
        """The states of the oldest steps."""
        for trace in self._trace(count)[len(self._replayed) :]:
            last = self._replayed[-1] if self._replayed else self._start
            self._replayed.append(self._passes.replay(last, trace))
        return self._replayed[:count]

    def smooth(self, count: int) -> list[list[float]]:
        """Run a backward pass from the newest step, and give the oldest `count` results."""
        return self.look_back(count).results

    def look_back(self, count: int, moments: Sequence[float] | None = None) -> Hindsight:
        """As `smooth`, but with results at `moments` if given, and with the wild readings."""
        if checked_count(count, len(self)) == 0:
            return Hindsight([], [])
        found, newest = self._smoothed(count, moments is not None), self._catch_up().found
        if len(self) == 1:  # With no hindsight, it is the filtered estimate.
            found[-1] = newest
        wild = [each for at, own in enumerate(found[-count:]) for each in self._wild(at, own)]
        if moments is None:
            found = found[-count:]
        else:
            indices = ([self._start.memory.step] if self._start else []) + self._indices[:count]
            found = [self._at(moment, indices, found) for moment in moments]
        return Hindsight([result_of(self._passes.site, f, newest.settled) for f in found], wild)

    def _smoothed(self, count: int, with_start: bool) -> list[Moments]:
        """The moments of the oldest steps, and before them perhaps those of the last forgotten."""
        if count > _BATCH:
            twin = GridTracker(self._passes, self._health)
            twin._start_from(self._start, self._indices.copy(), self._readings.copy())
            found = twin._smoothed(_BATCH, with_start)
            for done in range(_BATCH, count, _BATCH):
                twin.forget(_BATCH)
                found += twin._smoothed(min(count - done, _BATCH), False)
            return found
        states, traces = self._replay(count), self._trace(_BATCH + _REACH)
        if self._start is None:
            return self._passes.smooth(states, traces[1:], 0)
        return self._passes.smooth([self._start, *states], traces, int(not with_start))

    def _at(self, moment: float, indices: list[int], found: list[Moments]) -> Moments:
        after = min(bisect_left(indices, moment), len(indices) - 1)
        if after == 0 or moment >= indices[after]:
            return found[after]
        steps = indices[after] - indices[after - 1]
        share = (moment - indices[after - 1]) / steps
        spread = self._spread(found[after], share * (1.0 - share) * steps)
        return between(found[after - 1], found[after], share, spread)

    def _spread(self, found: Moments, steps: float) -> float:
        """The variance that so many steps with no reading add."""
        seconds = max(steps, 0.0) * self._passes.step
        return (1.0 - found.resting * stays(seconds)) * spread_of(self._passes.site.motion, seconds)

    def _wild(self, at: int, found: Moments) -> list[WildReading]:
        far = {key for key, (_, off) in found.residuals.items() if abs(off) > model.WILD}
        if not far:
            return []
        rows = np.frombuffer(self._readings[at]).reshape(-1, READING_WIDTH).tolist()
        sensors = self._passes.site.sensors
        return [WildReading(at, int(r[0]), r[1]) for r in rows if receiver_of(r, sensors) in far]

    def forecast(self, moments: Sequence[float]) -> list[list[float]]:
        """The filtered results at moments in or after the newest step, counted in steps."""
        memory = self._catch_up()
        found, site = memory.found, self._passes.site
        spreads = (self._spread(found, moment - memory.step) for moment in moments)
        return [result_of(site, between(found, found, 0.0, s), found.settled) for s in spreads]

    def forget(self, count: int) -> None:
        """Drop the oldest `count` steps."""
        for left in range(checked_count(count, len(self)), 0, -_BATCH):
            count = min(left, _BATCH)
            self._start, self._replayed = self._replay(count)[-1], []
            del self._indices[:count], self._readings[:count], self._traces[:count]
            self._filtered -= count

    def rewind(self, count: int) -> None:
        """Take back the newest `count` steps."""
        if checked_count(count, len(self)):
            del self._indices[-count:], self._readings[-count:], self._traces[len(self) :]
            state, self._replayed = self._start, []
            for trace in self._traces:
                state = self._passes.replay(state, trace)
            self._traced, self._newest, self._filtered = state, state, len(self._traces)

    def dump(self, *, brief: bool = False) -> bytes:
        """The state before the oldest step, and unless `brief` the readings since."""
        held = 0 if brief else len(self)
        return dumps.Saved(self._start, self._indices[:held], self._readings[:held]).to_bytes()

    def load(self, state: bytes) -> None:
        """Take over what `dump` gave. Its steps are run again when they are first needed."""
        self._start_from(*dumps.Saved.from_bytes(state, self._passes))

    def renumber(self, sensors: Sequence[int]) -> None:
        """After `load`, give each sensor of the dump its new index, or -1 if it is gone."""
        saved = dumps.Saved(self._start, self._indices, self._readings)
        self._start_from(*saved.renumbered(sensors))
