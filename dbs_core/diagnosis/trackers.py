"""Trackers that withhold the readings of a faulty sensor, and say so in their status."""

import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from copy import copy
from typing import Any, cast
from weakref import WeakSet

from dbs_core.diagnosis import _stored, _velocities
from dbs_core.diagnosis._stored import State, Stored
from dbs_core.diagnosis._watch import Watch
from dbs_core.diagnosis.faults import Diagnosis
from dbs_core.errors import ModelError
from dbs_core.tracking._steps import checked_count
from dbs_core.tracking.interface import (
    STATUS,
    ContinuousTracker,
    Hindsight,
    Status,
    Tracker,
    TrackerFactory,
    WildReading,
)
from dbs_core.tracking.site import Site

_HEALTHY = Diagnosis()
_TRACKING, _AMBIGUOUS, _DIVERGED = map(float, (Status.TRACKING, Status.AMBIGUOUS, Status.DIVERGED))


class WatchedTrackers:
    """A `TrackerFactory` around another. `news` gains each new diagnosis, for a caller to take.

    `axes` has the bearing from which each sensor counts, where that is not +x.
    """

    def __init__(
        self, trackers: TrackerFactory, site: Site, step: float, axes: Sequence[float] = ()
    ) -> None:
        self.trackers, self.sensor_health = trackers, trackers.sensor_health
        self.watch, self.digest = Watch(site, step, axes), _stored.digest(site)
        self.velocities = _velocities.VelocityCheck(site, step)
        self.news: list[Diagnosis] = []
        self.troubled: WeakSet[WatchedTracker] = WeakSet()

    def create(self, seed: int) -> "WatchedTracker":
        """A tracker with no steps."""
        first = self.trackers.create(seed)
        kind = _WatchedContinuous if hasattr(first, "look_back") else WatchedTracker
        return kind(self, seed, first)

    def warm_up(self) -> None:
        """Compile the kernels, or load them from the cache."""
        self.trackers.warm_up()
        self.watch.warm_up()

    def diagnoses(self) -> set[Diagnosis]:
        """What the trackers that still exist find fault with."""
        return {each for tracker in self.troubled for each in tracker.diagnoses} - {_HEALTHY}


class WatchedTracker:
    """A `Tracker` whose steps are shared among several, oldest first.

    What a tracker has learnt from a faulty sensor would go on misleading it, so a new one takes
    over when a suspect is withheld. `_states` has the state before the held steps, and one after
    each. Until `_is_marked`, no step has had a diagnosis.
    """

    __slots__ = (
        *("__weakref__", "_factory", "_indices", "_is_marked"),
        *("_seed", "_states", "_statuses", "_trackers"),
    )

    def __init__(self, factory: WatchedTrackers, seed: int, first: Tracker) -> None:
        self._factory, self._seed, self._trackers = factory, seed, [first]
        self._indices: list[int] = []
        self._states = [State(factory.watch.blank)]
        self._is_marked = False
        self._statuses: list[float] = []  # With hindsight, if no step has come since.

    def __len__(self) -> int:
        return len(self._indices)

    @property
    def diagnoses(self) -> list[Diagnosis]:
        """As of the newest step: that of the watch, and one for each sensor's velocities."""
        state = self._states[-1]
        velocities = _velocities.faults(state.reckonings)
        return [state.findings.diagnosis, *(Diagnosis(rivals=(each,)) for each in velocities)]

    def step(self, index: int, readings: Sequence[float]) -> list[float]:
        """Filter step `index`, and give its result."""
        state = self._states[-1]
        if self._factory.velocities.is_needed:
            state, readings = self._sifted(state, index, readings)
        if self._is_marked:
            result = self._step_with_care(state, index, readings)
            state = state._replace(restarts=False) if state.restarts else state
        else:
            result = self._trackers[-1].step(index, readings)
        if index > state.findings.wake:
            state = self._looked(state, index, readings, result)
        self._indices.append(index)
        self._states.append(state)
        return _marked(result, _status(self._states[-2])) if self._is_marked else result

    def _sifted(
        self, state: State, index: int, readings: Sequence[float]
    ) -> tuple[State, Sequence[float]]:
        factory, old = self._factory, state.reckonings
        new, kept = factory.velocities.sift(old, index, [*readings])
        if new is old:
            return state, kept
        for fault in _velocities.faults(new):
            if fault not in _velocities.faults(old):
                factory.news.append(Diagnosis(rivals=(fault,)))
                factory.troubled.add(self)
        return State(state.findings, state.look, state.restarts, new), kept

    def _step_with_care(self, state: State, index: int, readings: Sequence[float]) -> list[float]:
        if withheld := state.findings.diagnosis.withheld:
            readings = self._factory.watch.sampler.without(withheld, readings)
        if not state.restarts:
            return self._trackers[-1].step(index, readings)
        tracker = self._factory.trackers.create(self._seed)
        result = tracker.step(index, readings)
        self._trackers.append(tracker)
        return result

    def _looked(
        self, state: State, index: int, readings: Sequence[float], result: list[float]
    ) -> State:
        look = (*state.look, (index, array("d", readings)))
        if len(look) < state.findings.span:
            return State(state.findings, look, False, state.reckonings)
        findings = self._factory.watch.look(state.findings, look, result, self._seed)
        old, new = state.findings.diagnosis, findings.diagnosis
        if new == old:
            return State(findings, (), False, state.reckonings)
        self._mark()
        if new != _HEALTHY:
            self._factory.news.append(new)
        was_misled = not old.locates or not set(old.withheld).issuperset(new.withheld)
        return State(findings, (), new.locates and was_misled, state.reckonings)

    def _mark(self) -> None:
        self._is_marked = True
        self._factory.troubled.add(self)

    def smooth(self, count: int) -> list[list[float]]:
        """Run a backward pass from the newest step, and give the oldest `count` results."""
        if not self._is_marked:
            return self._trackers[0].smooth(count)
        shares = [(tracker, share) for tracker, _, share in self._shares(count) if share]
        results = [result for tracker, share in shares for result in tracker.smooth(share)]
        return list(map(_marked, results, self._hindsight()))

    def _shares(self, count: int) -> list[tuple[Any, int, int]]:
        """Each tracker, the place of its first step, and how many of the oldest `count` it has."""
        checked_count(count, len(self))
        shares, first = [], 0
        for tracker in self._trackers:
            shares.append((tracker, first, min(max(count - first, 0), len(tracker))))
            first += len(tracker)
        return shares

    def _hindsight(self) -> list[float]:
        """Each step's status, now that later ones may have found fault with its readings."""
        if len(self._statuses) == len(self):
            return self._statuses
        statuses, since, later = [], math.inf, self._states[-1].findings
        for index, state in zip(self._indices[::-1], self._states[-2::-1], strict=True):
            if later.diagnosis != state.findings.diagnosis:
                since = min(since, later.since)
            status, later = _status(state), state.findings
            statuses.append(_DIVERGED if status == _TRACKING and index >= since else status)
        self._statuses = statuses[::-1]
        return self._statuses

    def forget(self, count: int) -> None:
        """Drop the oldest `count` steps."""
        if len(self._trackers) == 1:
            self._trackers[0].forget(count)
        elif shares := [each for each in self._shares(count) if each[2]]:
            tracker, _, share = shares[-1]
            tracker.forget(share)
            del self._trackers[: self._trackers.index(tracker)]
        del self._indices[:count], self._states[:count], self._statuses[:count]

    def rewind(self, count: int) -> None:
        """Take back the newest `count` steps."""
        kept = len(self) - count
        for at, (tracker, _, share) in reversed(list(enumerate(self._shares(kept)))):
            if at and not share:
                self._trackers.pop()
            elif share < len(tracker):
                tracker.rewind(len(tracker) - share)
        del self._indices[kept:], self._states[kept + 1 :], self._statuses[:]

    def dump(self, *, brief: bool = False) -> bytes:
        """If `brief`, the held steps are left out."""
        if not (self._factory.watch.is_needed or self._is_marked or self._states[-1].reckonings):
            return self._trackers[0].dump(brief=brief)
        count, trackers = (0, self._trackers[:1]) if brief else (len(self), self._trackers)
        dumps = [tracker.dump(brief=brief) for tracker in trackers]
        digest = self._factory.digest
        return Stored(digest, self._indices[:count], self._states[: count + 1], dumps).to_bytes()

    def load(self, state: bytes) -> None:
        """Take over what `dump` gave, or the dump of a tracker with no watch."""
        factory, stored = self._factory, _stored.read(state)
        trackers = []
        for dump in stored.trackers if stored else [state]:
            trackers.append(factory.trackers.create(self._seed))
            trackers[-1].load(dump)
        self._trackers, blank = trackers, State(factory.watch.blank)
        self._statuses = []
        if stored is None:
            self._indices, self._states = [0] * len(trackers[0]), [blank]
            self._states *= len(self) + 1
            if factory.watch.is_needed:  # Which steps they are is not known: have them run again.
                self.rewind(len(self))
            return
        if not stored.indices and len(trackers[0]):
            trackers[0].rewind(len(trackers[0]))
        self._indices, self._states = stored.indices, stored.states
        if stored.site != factory.digest:
            self._states = [blank._replace(restarts=_is_misled(each)) for each in stored.states]
        if len(trackers) > 1 or any(s.restarts or _status(s) != _TRACKING for s in self._states):
            self._mark()
        elif any(_velocities.faults(each.reckonings) for each in self._states):
            factory.troubled.add(self)

    def renumber(self, sensors: Sequence[int]) -> None:
        """After `load`, give each sensor of the dump its new index, or -1 if it is gone."""
        for tracker in self._trackers:
            if not hasattr(tracker, "renumber"):
                raise ModelError("this tracker cannot renumber its sensors")
            tracker.renumber(sensors)


class _WatchedContinuous(WatchedTracker):
    """A `ContinuousTracker`, around others."""

    __slots__ = ()

    @property
    def batch(self) -> int:
        return cast(ContinuousTracker, self._trackers[0]).batch

    def look_back(self, count: int, moments: Sequence[float] | None = None) -> Hindsight:
        if not self._is_marked:
            return cast(ContinuousTracker, self._trackers[0]).look_back(count, moments)
        results: list[list[float]] = []
        wild: list[WildReading] = []
        for tracker, first, share in self._shares(count):
            own: Sequence[float] | None = None
            beyond: Sequence[float] = ()
            if moments is not None:
                own, beyond = self._moments_of(first + share, count, moments[len(results) :])
            if share:
                found = tracker.look_back(share, own)
                results += found.results
                wild += (each._replace(step=each.step + first) for each in found.wild)
            if beyond := beyond if share else [*(own or ()), *beyond]:
                results += tracker.forecast(beyond)
        statuses = self._hindsight()
        if moments is not None:
            statuses = [statuses[min(bisect_left(self._indices, m), count - 1)] for m in moments]
        return Hindsight(list(map(_marked, results, statuses)), wild)

    def _moments_of(
        self, end: int, count: int, moments: Sequence[float]
    ) -> tuple[Sequence[float], Sequence[float]]:
        """Those among a tracker's steps, which stop at `end`, and those before the next one's."""
        if end == count:
            return moments, ()
        among = bisect_right(moments, self._indices[end - 1]) if end else 0
        return moments[:among], moments[among : bisect_left(moments, self._indices[end])]

    def forecast(self, moments: Sequence[float]) -> list[list[float]]:
        results = cast(ContinuousTracker, self._trackers[-1]).forecast(moments)
        status = _status(self._states[-1])
        return [_marked(result, status) for result in results]


def _is_misled(state: State) -> bool:
    return state.restarts or not state.findings.diagnosis.locates


def _status(state: State) -> float:
    """The best status that the step after this state can have."""
    diagnosis = state.findings.diagnosis
    return _TRACKING if diagnosis == _HEALTHY else _AMBIGUOUS if diagnosis.locates else _DIVERGED


def _marked(result: list[float], status: float) -> list[float]:
    if status == _DIVERGED or (status == _AMBIGUOUS and result[STATUS] == _TRACKING):
        result = copy(result)
        result[STATUS] = status
    return result
