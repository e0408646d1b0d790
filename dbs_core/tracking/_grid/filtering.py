"""The forward step and the backward pass of a site's grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from dbs_core.tracking._grid import model, stays
from dbs_core.tracking._grid.estimates import Moments, moments_of, with_velocity
from dbs_core.tracking._grid.hearing import Errors, Hearing, listen
from dbs_core.tracking._grid.lattice import Lattice, Masses
from dbs_core.tracking._grid.learning import Calibration, calibration
from dbs_core.tracking._grid.plan import Patch, Plan
from dbs_core.tracking._grid.radio import Radio
from dbs_core.tracking._grid.stays import Stay
from dbs_core.tracking._grid.walking import Belief, Walking, normalised
from dbs_core.tracking._recent import Recent
from dbs_core.tracking.interface import READING_WIDTH
from dbs_core.tracking.site import Site

_KEPT_GRIDS = 16  # Beside those that tracks are on.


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
        belief, stayed = self._forward(state, grid, seconds, likelihood)
        kept = 0.0 if last is None else stays.kept_share(stayed, seconds, hearing)
        stay = stays.with_step(last.stay if last else {}, kept, hearing)
        masses = grid.radio.of_stay(hearing, stay, learnt)
        found = moments_of(grid.radio, belief, masses, hearing, learnt)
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
        return State(trace.memory, self._forward(state, trace.memory.grid, *trace[1:])[0])

    def _forward(
        self, state: State | None, grid: Grid, seconds: float, likelihood: Masses
    ) -> tuple[Belief, float]:
        if state is None:
            return grid.walking.begin(likelihood), 0.0
        return grid.walking.forward(grid.take(state.belief, state.memory.grid), seconds, likelihood)

    def smooth(self, states: Sequence[State], later: Sequence[Trace], first: int) -> list[Moments]:
        """The moments of successive states from `first` on, given the steps after the oldest."""
        beliefs, kept = self._look_back(states, later)
        ahead = stays.ahead([trace.memory.hearing for trace in later], kept, len(states))
        stay, learnt = states[0].memory.stay, (later or states)[-1].memory.learnt
        found: list[Moments] = []
        for at in range(first, len(states)):
            grid, hearing = states[at].memory.grid, states[at].memory.hearing
            stay = stays.with_step(stay, kept[at - 1], hearing) if at else stay
            masses = grid.radio.of_stay(hearing, stays.joined(stay, ahead[at]), learnt)
            own = moments_of(grid.radio, beliefs[at], masses, hearing, learnt)
            found.append(
                with_velocity(own, found[-1], later[at - 1].seconds, 1.0) if found else own
            )
        velocity = found[1].velocity if len(found) > 1 else states[-1].memory.found.velocity
        return [found[0]._replace(velocity=velocity), *found[1:]]

    def _look_back(
        self, states: Sequence[State], later: Sequence[Trace]
    ) -> tuple[list[Belief], list[float]]:
        """The smoothed beliefs, and how much of a stay each later step keeps.

        Beyond the states that is judged from the last of them, whose stay is the one that matters.
        """
        grid = (later or states)[-1].memory.grid
        future = np.ones(grid.walking.shape, np.float32)
        beliefs, kept = [], [0.0] * len(later)
        for at in range(len(later), -1, -1):
            memory, belief = states[min(at, len(states) - 1)]
            if at < len(later):
                (after, seconds, likelihood), is_near = later[at], memory.grid is grid
                before = belief if is_near else future
                future, stayed = grid.walking.backward(future, seconds, likelihood, before)
                kept[at] = stays.kept_share(stayed * is_near, seconds, after.hearing)
                if (earlier := later[at - 1].memory.grid if at else memory.grid) is not grid:
                    future, grid = earlier.walking.adopt_future(future, grid.lattice), earlier
            if at < len(states):
                beliefs.append(normalised(belief * future))
        return beliefs[::-1], kept
