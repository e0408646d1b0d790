"""How a tag's probabilities move between steps, forward and back.

A belief has the mass at rest in each cell, and the mass that walks, by cell and velocity. A walk is
separable, and scaled so that the prior is its steady state: so the prior counts once.
"""

import math
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.tracking._grid import model
from dbs_core.tracking._grid.lattice import Lattice, Masses, overlap
from dbs_core.tracking._recent import Recent
from dbs_core.tracking.site import Motion

_COURSES = np.array([0.3, 0.4, 0.3])  # The shares of going back, neither way, and forth.
_SCALINGS = 24
_LONGEST = 1e6  # In seconds. By then a walk has forgotten where it began.
_NEGLIGIBLE = 1e-9  # Smaller products would be subnormal, and slow.


class Belief(NamedTuple):
    """`walking` is by layer, velocity in y, row, velocity in x, column."""

    resting: Masses  # (layers, 1, rows, 1, columns)
    walking: Masses

    @property
    def masses(self) -> Masses:
        """Of each cell."""
        total: Masses = (self.resting + _over_velocities(self.walking)).ravel()
        return total

    def times(self, factors: Masses) -> "Belief":
        """Multiplied cell by cell, and scaled to a sum of 1."""
        factors = factors.reshape(self.resting.shape)
        return Belief(self.resting * factors, self.walking * factors).normalised()

    def normalised(self) -> "Belief":
        """Scaled in place to a sum of 1."""
        scale = 1.0 / (self.resting.sum() + self.walking.sum())
        for part in self:
            part *= scale
        return self


class _Walk(NamedTuple):
    """From a cell to another: `leaving`, the three matrices, then `arriving`."""

    leaving: Masses
    along_z: Masses
    along_y: Masses
    along_x: Masses
    arriving: Masses


def speed_of(motion: Motion) -> float:
    """The deviation of a walking tag's velocity along an axis."""
    return motion.noise * math.sqrt(min(motion.damping_time / 2, 9.0))


def spread_of(motion: Motion, seconds: float) -> float:
    """The variance that a walk of so many seconds adds along an axis."""
    memory = min(2.0 * motion.damping_time, model.STRIDE_TIME + seconds)
    return speed_of(motion) ** 2 * seconds * memory


class Walking:
    """The motion on one lattice."""

    def __init__(self, lattice: Lattice, step: float) -> None:
        self._lattice, self._motion = lattice, lattice.plan.site.motion
        keeps_course = self._motion.damping_time >= model.COURSE_TIME and step < model.TOGETHER
        self._courses = _COURSES if keeps_course else np.ones(1)
        count, (layers, rows, columns) = len(self._courses), lattice.shape
        shares = np.outer(self._courses, self._courses).reshape(count, 1, count, 1)
        self._shares = shares.astype(np.float32)
        self._prior = lattice.prior.reshape(layers, 1, rows, 1, columns)
        self._steady: Masses = self._prior * self._shares
        self._walks = Recent[int, _Walk](24)

    def begin(self) -> Belief:
        """Before any reading."""
        return Belief(self._prior.copy(), self._steady.copy()).normalised()

    def adopt(self, belief: Belief, x_edges: Floats, y_edges: Floats, heights: Floats) -> Belief:
        """A belief that was on other cells, on these."""
        lattice = self._lattice
        nearest = np.abs(heights[:, None] - lattice.plan.heights).argmin(axis=1)
        layers = np.eye(lattice.shape[0], dtype=np.float32)[nearest]
        axes = layers, overlap(y_edges, lattice.y_edges), overlap(x_edges, lattice.x_edges)
        resting, walking = (
            _apply(part, *axes).reshape(self._prior.shape) + _NEGLIGIBLE * self._prior
            for part in (belief.resting, _over_velocities(belief.walking))
        )
        return Belief(resting, walking * self._shares).normalised()

    def forward(self, belief: Belief, seconds: float) -> Belief:
        """The prediction."""
        walk, (rises, stops, jumps) = self._walk_of(seconds), _chances(seconds)
        moving = belief.walking + belief.resting * (rises * self._shares)
        jumped = moving.sum() * jumps
        moving *= walk.leaving
        moved = _apply(moving, walk.along_z, walk.along_y, walk.along_x).reshape(moving.shape)
        moved *= walk.arriving
        moved += jumped * self._steady
        resting = (1.0 - rises) * belief.resting + stops * _over_velocities(moved)
        moved *= 1.0 - stops
        return Belief(resting, moved)

    def backward(self, future: Belief, seconds: float) -> Belief:
        """The likelihood of what is to come, so many seconds earlier."""
        walk, (rises, stops, jumps) = self._walk_of(seconds), _chances(seconds)
        moved = (1.0 - stops) * future.walking + stops * future.resting
        jumped = np.vdot(moved, self._steady) * jumps
        moved *= walk.arriving
        moving = _apply(moved, walk.along_z.T, walk.along_y.T, walk.along_x.T).reshape(moved.shape)
        moving *= walk.leaving
        moving += jumped
        risen = _over_velocities(moving * (rises * self._shares))
        return Belief((1.0 - rises) * future.resting + risen, moving)

    def _walk_of(self, seconds: float) -> _Walk:
        return self._walks.get(round(4.0 * math.log2(min(seconds, _LONGEST))), self._build_walk)

    def _build_walk(self, quarter_octaves: int) -> _Walk:
        """Sinkhorn's scaling makes the chances from a cell add up to 1, and keeps the prior."""
        lattice, seconds = self._lattice, 2.0 ** (quarter_octaves / 4.0)
        along_y, along_x = (self._along(e, seconds) for e in (lattice.y_edges, lattice.x_edges))
        axes = self._between_layers(seconds), along_y, along_x
        backward = [matrix.T for matrix in axes]
        steady, arriving = self._steady, np.ones_like(self._steady)
        for _ in range(_SCALINGS):
            leaving = 1.0 / _apply(arriving, *backward).reshape(steady.shape)
            arriving = steady / _apply(steady * leaving, *axes).reshape(steady.shape)
        leaving = 1.0 / _apply(arriving, *backward).reshape(steady.shape)
        return _Walk(leaving, *axes, arriving)

    def _between_layers(self, seconds: float) -> Masses:
        plan = self._lattice.plan
        layers = np.arange(len(plan.heights))
        odds = seconds / model.STAIRS_TIME
        if plan.site.dimensions == 3:
            odds = model.CLIMB**2 * spread_of(self._motion, seconds) / (2.0 * plan.thickness**2)
        return _trimmed((odds / (1.0 + odds)) ** np.abs(layers[:, None] - layers))

    def _along(self, edges: Floats, seconds: float) -> Masses:
        """The chances along an axis, from the rates between neighbouring cells."""
        widths, motion = np.diff(edges), self._motion
        flow = 1.0 / np.diff(edges[1:] + edges[:-1])
        rates = np.diag(flow / widths[:-1], 1) + np.diag(flow / widths[1:], -1)
        if len(self._courses) == 1:
            return _trimmed(_exponential(rates * spread_of(motion, seconds)))
        speed = speed_of(motion) / math.sqrt(1.0 - _COURSES[1])
        back, forth = np.diag(speed / widths[1:], -1), np.diag(speed / widths[:-1], 1)
        turns = np.tile(_COURSES, (3, 1)) / min(motion.damping_time, 60.0)
        every = np.kron(turns, np.eye(len(widths)))
        for at, part in enumerate((back, 0.3 * speed**2 * rates, forth)):
            every += np.kron(np.diag(np.arange(3) == at), part)
        return _trimmed(_exponential(every * seconds))


def _chances(seconds: float) -> tuple[float, float, float]:
    """That a tag at rest sets off, that a walk ends, and that it jumps."""
    jumps = min(model.JUMP_RATE * seconds, model.MOST_JUMP)
    return 1.0 - stays(seconds), seconds / (seconds + model.WALK_TIME), jumps


def stays(seconds: float) -> float:
    """The chance that a tag at rest stays so."""
    return model.REST_TIME / (seconds + model.REST_TIME)


def _exponential(rates: Floats) -> Floats:
    """The chances after a unit of time, by squaring. No entry is negative, as in SciPy's may be."""
    generator = rates - np.diag(rates.sum(axis=1))
    halvings = max(math.ceil(math.log2(-generator.min() + 1e-9)), 0) + 6
    chances: Floats = np.eye(len(rates)) + generator / 2.0**halvings
    for _ in range(halvings):
        chances = chances @ chances
        chances[chances < _NEGLIGIBLE**2] = 0.0
    return chances


def _trimmed(chances: Floats) -> Masses:
    return np.where(chances < _NEGLIGIBLE, 0.0, chances).astype(np.float32)


def _apply(masses: Masses, along_z: Masses, along_y: Masses, along_x: Masses) -> Masses:
    moved = (masses.reshape(-1, len(along_x)) @ along_x).reshape(len(along_z), len(along_y), -1)
    moved = along_y.T @ moved
    result: Masses = along_z.T @ moved.reshape(len(along_z), -1) if along_z.size > 1 else moved
    return result


def _over_velocities(masses: Masses) -> Masses:
    return masses if masses.shape[1] == 1 else masses.sum(axis=(1, 3), keepdims=True)
