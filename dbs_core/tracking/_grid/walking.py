"""How a tag's probabilities move between steps, forward and back.

A walk is separable, and scaled so that the prior is its steady state: so the prior counts once.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.tracking._grid import model, regimes
from dbs_core.tracking._grid.lattice import Lattice, Masses, overlap
from dbs_core.tracking._recent import Recent
from dbs_core.tracking.site import Motion

_COURSES = np.array([0.3, 0.4, 0.3])  # The shares of going back, neither way, and forth.
_SCALINGS = 24
_LONGEST = 1e6  # In seconds. By then a walk has forgotten where it began.
_NEGLIGIBLE = 1e-9  # Smaller products would be subnormal, and slow.


Belief = Masses
"""A row of cells for the mass at rest, then one for each velocity: in y, and within that in x.

The last may be for a tag in a hurry.
"""


Axes = tuple[Masses, ...]
"""The chances along z, y and x."""


class _Walk(NamedTuple):
    """From a cell to another: `leaving`, the matrices of each gait, then `arriving`."""

    leaving: Masses
    forward: list[Axes]
    arriving: Masses
    backward: list[Axes]  # transposed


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
        shares = np.outer(self._courses, self._courses).ravel()
        self._gaits = [(self._motion, keeps_course)]
        if self._motion.adaptation > 1.0:
            hurried = replace(self._motion, noise=self._motion.noise * self._motion.adaptation)
            self._gaits.append((hurried, False))
            shares = np.append((1.0 - model.HURRY) * shares, model.HURRY)
        self._shares = shares.astype(np.float32)
        self._steady: Masses = np.outer(self._shares, lattice.prior)
        self._walks = Recent[int, _Walk](24)
        self.shape = 1 + len(self._shares), lattice.size

    def begin(self, likelihood: Masses) -> Belief:
        """After a first step."""
        return normalised(np.vstack([self._lattice.prior, self._steady]) * likelihood)

    def adopt(self, belief: Belief, x_edges: Floats, y_edges: Floats, heights: Floats) -> Belief:
        """A belief that was on other cells, on these."""
        lattice = self._lattice
        nearest = np.abs(heights[:, None] - lattice.plan.heights).argmin(axis=1)
        layers = np.eye(lattice.shape[0], dtype=np.float32)[nearest]
        axes = layers, overlap(y_edges, lattice.y_edges), overlap(x_edges, lattice.x_edges)
        resting, walking = (
            _apply(part, *axes).ravel() + _NEGLIGIBLE * lattice.prior
            for part in (belief[0], belief[1:].sum(axis=0))
        )
        return normalised(np.vstack([resting, np.outer(self._shares, walking)]))

    def adopt_future(self, future: Belief, other: Lattice) -> Belief:
        """A likelihood on the lattice that a track moves to, on this one."""
        lattice, result = self._lattice, np.empty(self.shape, np.float32)
        along_y = overlap(lattice.y_edges, other.y_edges)
        along_x = overlap(lattice.x_edges, other.x_edges)
        for rows, part in ((result[:1], future[0]), (result[1:], future[1:].mean(axis=0))):
            rows[:] = (along_y @ part.reshape(other.shape) @ along_x.T).ravel() + _NEGLIGIBLE
        return result

    def forward(self, before: Belief, seconds: float, likelihood: Masses) -> tuple[Belief, float]:
        """The belief after a step, and the probability that the tag rested throughout."""
        walk, chances = self._walk_of(seconds), _chances(seconds)
        moving, belief = np.empty_like(self._steady), np.empty_like(before)
        jumped = regimes.set_off(before, chances, self._shares, walk.leaving, moving)
        moved = self._walked(moving, walk.forward)
        arrival = moved, walk.arriving, self._steady, jumped
        return belief, regimes.arrive(before, chances, *arrival, likelihood, belief)

    def backward(
        self, future: Belief, seconds: float, likelihood: Masses, before: Belief
    ) -> tuple[Belief, float]:
        """The likelihood of a step and its future, and that probability with hindsight."""
        walk, chances = self._walk_of(seconds), _chances(seconds)
        moved, earlier = np.empty_like(self._steady), np.empty_like(future)
        step = future, chances, likelihood
        mean = regimes.before_arriving(*step, walk.arriving, self._steady, moved)
        departure = self._walked(moved, walk.backward), walk.leaving, self._shares
        return earlier, regimes.before_leaving(*step, *departure, mean, before, earlier)

    def _walked(self, masses: Masses, gaits: list[Axes]) -> Masses:
        if len(masses) == 1:
            return _apply(masses, *gaits[0]).reshape(1, -1)
        count, (layers, rows, columns) = len(self._courses), self._lattice.shape
        usual = masses[: count * count].reshape(count, count, layers, rows, columns)
        by_axis, moved = usual.transpose(2, 0, 3, 1, 4), np.empty_like(masses)
        usual = _apply(by_axis, *gaits[0]).reshape(by_axis.shape).transpose(1, 3, 0, 2, 4)
        moved[: count * count].reshape(usual.shape)[:] = usual
        if len(gaits) > 1:
            moved[-1] = _apply(masses[-1], *gaits[1]).ravel()
        return moved

    def _walk_of(self, seconds: float) -> _Walk:
        return self._walks.get(round(4.0 * math.log2(min(seconds, _LONGEST))), self._build_walk)

    def _build_walk(self, quarter_octaves: int) -> _Walk:
        """Sinkhorn's scaling makes the chances from a cell add up to 1, and keeps the prior."""
        lattice, seconds = self._lattice, 2.0 ** (quarter_octaves / 4.0)
        layers, edges = self._between_layers(seconds), (lattice.y_edges, lattice.x_edges)
        forward = [(layers, *(_along(e, seconds, *gait) for e in edges)) for gait in self._gaits]
        backward = [tuple(matrix.T.copy() for matrix in axes) for axes in forward]
        steady, arriving = self._steady, np.ones_like(self._steady)
        for _ in range(_SCALINGS):
            leaving = 1.0 / self._walked(arriving, backward)
            arriving = steady / self._walked(steady * leaving, forward)
        return _Walk(1.0 / self._walked(arriving, backward), forward, arriving, backward)

    def _between_layers(self, seconds: float) -> Masses:
        plan = self._lattice.plan
        layers = np.arange(len(plan.heights))
        odds = seconds / model.STAIRS_TIME
        if plan.site.dimensions == 3:
            odds = model.CLIMB**2 * spread_of(self._motion, seconds) / (2.0 * plan.thickness**2)
        return _trimmed((odds / (1.0 + odds)) ** np.abs(layers[:, None] - layers))


def _along(edges: Floats, seconds: float, motion: Motion, keeps_course: bool) -> Masses:
    """The chances along an axis, from the rates between neighbouring cells."""
    widths = np.diff(edges)
    flow = 1.0 / np.diff(edges[1:] + edges[:-1])
    rates = np.diag(flow / widths[:-1], 1) + np.diag(flow / widths[1:], -1)
    if not keeps_course:
        return _trimmed(_exponential(rates * spread_of(motion, seconds)))
    speed = speed_of(motion) / math.sqrt(1.0 - _COURSES[1])
    back, forth = np.diag(speed / widths[1:], -1), np.diag(speed / widths[:-1], 1)
    turns = np.tile(_COURSES, (3, 1)) / min(motion.damping_time, 60.0)
    every = np.kron(turns, np.eye(len(widths)))
    for at, part in enumerate((back, 0.3 * speed**2 * rates, forth)):
        every += np.kron(np.diag(np.arange(3) == at), part)
    return _trimmed(_exponential(every * seconds))


def normalised(masses: Masses) -> Masses:
    """Scaled in place to a sum of 1."""
    masses *= 1.0 / masses.sum()
    return masses


@lru_cache(maxsize=256)
def _chances(seconds: float) -> Masses:
    jumps = min(model.JUMP_RATE * seconds, model.MOST_JUMP)
    chances = 1.0 - stays(seconds), seconds / (seconds + model.WALK_TIME), jumps
    return np.array(chances, np.float32)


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
