"""The forward step and the backward pass of a site's grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from dbs_core.tracking._grid import model
from dbs_core.tracking._grid.estimates import Moments, moments_of, with_velocity
from dbs_core.tracking._grid.hearing import Average, Errors, Hearing, Receiver, listen
from dbs_core.tracking._grid.lattice import Lattice, Masses, overlap
from dbs_core.tracking._grid.learning import Calibration, calibration
from dbs_core.tracking._grid.plan import Patch, Plan
from dbs_core.tracking._grid.radio import Radio
from dbs_core.tracking._grid.walking import Belief, Walking, stays
from dbs_core.tracking._recent import Recent
from dbs_core.tracking.interface import READING_WIDTH
from dbs_core.tracking.site import Site

_KEPT_GRIDS = 16  # Beside those that tracks are on.
Stay = dict[Receiver, Average]
"""Each receiver's readings since the tag came to where it is."""


class Grid:
    """A lattice, with the motion and the receivers' laws on it."""

    def __init__(self, plan: Plan, patch: Patch, errors: list[Errors], step: float) -> None:
        self.lattice = Lattice(plan, patch)
        self.walking, self.radio = Walking(self.lattice, step), Radio(self.lattice, errors)

    def take(self, belief: Belief, other: "Grid") -> Belief:
        """A belief on another grid, on this one."""
        if other is self:
            return belief
        old = other.lattice
        return self.walking.adopt(belief, old.x_edges, old.y_edges, old.plan.heights)

    def take_back(self, future: Belief, other: "Grid") -> Belief:
        """A likelihood on the grid that follows, on this one."""
        if other is self:
            return future
        along_y = overlap(self.lattice.y_edges, other.lattice.y_edges)
        along_x = overlap(self.lattice.x_edges, other.lattice.x_edges)
        parts = (along_y @ part.mean(axis=(1, 3)) @ along_x.T for part in future)
        resting, walking = (part[:, None, :, None] + np.float32(1e-9) for part in parts)
        return Belief(resting, walking * np.ones_like(self.walking.begin().walking))


class Memory(NamedTuple):
    """All but the belief that the filter carries from one step to the next."""

    step: int
    grid: Grid
    hearing: Hearing
    stay: Stay
    learnt: Calibration
    lesson: tuple[float, float]  # where the tag was when the track last learnt
    found: Moments


class State(NamedTuple):
    """After a step."""

    memory: Memory
    belief: Belief


class Trace(NamedTuple):
    """What a step leaves for the backward pass."""

    memory: Memory
    seconds: float
    likelihood: Masses


class Passes:
    """The grids of a site. They have scratch memory, so use them from one thread."""

    def __init__(self, site: Site, step: float) -> None:
        self.site, self.step, self.plan = site, step, Plan(site)
        self.errors = [Errors.of(sensor, bool(self.plan.rooms)) for sensor in site.sensors]
        self.unlearnt = calibration(site, np.zeros((4, 3)), {})
        self._in_use: WeakValueDictionary[Patch, Grid] = WeakValueDictionary()
        self._grids = Recent[Patch, Grid](_KEPT_GRIDS)

    def grid(self, patch: Patch) -> Grid:
        """The one that all tracks on a patch share."""
        return self._grids.get(patch, self._grid)

    def _grid(self, patch: Patch) -> Grid:
        grid = self._in_use.get(patch) or Grid(self.plan, patch, self.errors, self.step)
        self._in_use[patch] = grid
        return grid

    def advance(
        self, state: State | None, index: int, readings: Sequence[float]
    ) -> tuple[State, Trace]:
        """Filter a step."""
        last = None if state is None else state.memory
        seconds = math.inf if last is None else (index - last.step) * self.step
        time, sensors = index * self.step, self.site.sensors
        hearing = listen(last and last.hearing, time, readings, sensors, self.errors, self.step)
        grid, learnt = self._grid_for(hearing, last), last.learnt if last else self.unlearnt
        likelihood = grid.radio.of_step(hearing, seconds, learnt)
        for at in range(0, len(readings), READING_WIDTH):
            if readings[at] < 0.0:  # An estimate that an old dump hands on.
                place = np.array(readings[at + 3 : at + 6])
                likelihood *= grid.lattice.around(place, readings[at + 2] ** 2)
        belief, kept = grid.walking.begin(), 0.0
        if state is not None:
            before = grid.take(state.belief, state.memory.grid)
            belief = grid.walking.forward(before, seconds)
            stayed = stays(seconds) * float(before.resting.ravel() @ likelihood)
            kept = _kept(stayed / float(belief.masses @ likelihood), seconds, hearing)
        belief = belief.times(likelihood)
        stay = _next_stay(last.stay if last else {}, kept, hearing)
        masses = grid.radio.of_stay(hearing, stay, learnt)
        found = moments_of(grid, belief, masses, hearing, learnt)
        lesson = found.position[:2]
        if last is not None:
            memory_time = min(self.site.motion.damping_time, model.STRIDE_TIME)
            found = with_velocity(found, last.found, seconds, -math.expm1(-seconds / memory_time))
            doubt = model.BEYOND_DOUBT * math.sqrt(found.covariance[0] + found.covariance[2])
            if math.dist(lesson, last.lesson) > max(model.ELSEWHERE * self.plan.apart, doubt):
                learnt = learnt.after(grid.radio.lesson(hearing, stay, masses), self.site)
            else:
                lesson = last.lesson
        memory = Memory(index, grid, hearing, stay, learnt, lesson, found)
        return State(memory, belief), Trace(memory, seconds, likelihood)

    def _grid_for(self, hearing: Hearing, last: Memory | None) -> Grid:
        if self.plan.is_whole:
            return self.grid((0, 0))
        if (centroid := self.plan.centroid(hearing)) is None:
            return last.grid if last else self.grid(self.plan.patch_around((0.0, 0.0)))
        return self.grid(self.plan.patch_around(centroid, last and last.grid.lattice.patch))

    def replay(self, state: State | None, trace: Trace) -> State:
        """The state after a step that has been filtered before."""
        grid = trace.memory.grid
        if state is None:
            return State(trace.memory, grid.walking.begin().times(trace.likelihood))
        belief = grid.walking.forward(grid.take(state.belief, state.memory.grid), trace.seconds)
        return State(trace.memory, belief.times(trace.likelihood))

    def smooth(self, states: Sequence[State], later: Sequence[Trace]) -> list[Moments]:
        """The moments of successive states, given the traces of all steps after the first."""
        beliefs, kept = self._look_back(states, later)
        # A stay reaches both ways, as far as the tag did not move.
        ahead: list[Stay] = [{}]
        for trace, share in zip(reversed(later), reversed(kept), strict=True):
            ahead.append(_scaled(_with_step(ahead[-1], 1.0, trace.memory.hearing), share))
        stay, learnt = states[0].memory.stay, (later or states)[-1].memory.learnt
        found: list[Moments] = []
        for at, (memory, _) in enumerate(states):
            stay = _next_stay(stay, kept[at - 1], memory.hearing) if at else stay
            masses = memory.grid.radio.of_stay(
                memory.hearing, _joined(stay, ahead[-1 - at]), learnt
            )
            own = moments_of(memory.grid, beliefs[at], masses, memory.hearing, learnt)
            found.append(with_velocity(own, found[-1], later[at - 1].seconds, 1.0) if at else own)
        if len(found) > 1:
            found[0] = found[0]._replace(velocity=found[1].velocity)
        return found

    def _look_back(
        self, states: Sequence[State], later: Sequence[Trace]
    ) -> tuple[list[Belief], list[float]]:
        """The smoothed beliefs, and how much of a stay each later step keeps.

        Beyond the states that is judged from the last of them, whose stay is the one that matters.
        """
        grid = (later or states)[-1].memory.grid
        future = Belief(*map(np.ones_like, grid.walking.begin()))
        beliefs, kept = [], [0.0] * len(later)
        for at in range(len(later), -1, -1):
            memory, belief = states[min(at, len(states) - 1)]
            if at < len(later):
                seconds, ahead = later[at].seconds, future.times(later[at].likelihood)
                future = grid.walking.backward(ahead, seconds)
                if memory.grid is grid:
                    stayed = stays(seconds) * np.vdot(belief.resting, ahead.resting)
                    stayed /= sum(map(np.vdot, belief, future))
                    kept[at] = _kept(float(stayed), seconds, later[at].memory.hearing)
                earlier = later[at - 1].memory.grid if at else memory.grid
                future, grid = earlier.take_back(future, grid), earlier
            if at < len(states):
                beliefs.append(Belief(*map(np.multiply, belief, future)).normalised())
        return beliefs[::-1], kept


def _next_stay(stay: Stay, kept: float, hearing: Hearing) -> Stay:
    stay = _with_step(stay, kept, hearing)
    return {key: sums for key, sums in stay.items() if key in hearing.receivers}


def _kept(stayed: float, seconds: float, hearing: Hearing) -> float:
    """How much of a stay's averages a step keeps, given the chance that the tag has not moved."""
    most = math.exp(-seconds / (model.LONGEST_STAY * max(hearing.rhythm, seconds)))
    return max(min(stayed, most), math.exp(-seconds / model.SHORTEST_STAY), 1e-3)


def _scaled(stay: Stay, kept: float) -> Stay:
    return {key: (precision * kept, total * kept) for key, (precision, total) in stay.items()}


def _with_step(stay: Stay, kept: float, hearing: Hearing) -> Stay:
    new = {key: (heard.news, heard.news * heard.value) for key, heard in hearing.new.items()}
    return _joined(_scaled(stay, kept), new)


def _joined(stay: Stay, other: Stay) -> Stay:
    joined = dict(stay)
    for key, (precision, total) in other.items():
        own = joined.get(key, (0.0, 0.0))
        joined[key] = own[0] + precision, own[1] + total
    return joined
