"""How well one place of the tag can agree with a snapshot of its readings.

A cost is twice a negative log-likelihood, by the errors that the site states and the scatter from
one reading to the next. A fault that lasts changes neither. The cost of a large residual grows only
linearly, and most slowly for a range that is too long, since reflections make such errors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._jit import entry_point
from dbs_core._pinned import Pinned
from dbs_core.diagnosis._explanations import undone
from dbs_core.diagnosis._samples import NO_REFERENCE, Channel, Samples
from dbs_core.diagnosis.faults import Fault
from dbs_core.tracking._laws import misses_of
from dbs_core.tracking._records import NONE, ROW
from dbs_core.tracking._tables import tables
from dbs_core.tracking.site import Sensor, Site

POINTS = 3
"""The readings of a channel in a snapshot: enough for a line, and the scatter about it."""

TAILS = {"range": (0.2, 0.6), "tdoa": (0.4, 0.4), "bearing": (0.12, 0.12)}
"""The mean size of a large error that is too low, and of one too high. It is at least the noise.

Signal strengths are not fitted: walls and bodies make them stray as far as a fault would.
"""
_TAIL_COST = 4.0
_LOOSE = 1e3  # In metres: the deviation of an offset that is unknown.
_ITERATIONS = 8
_NUDGE = 1e-4  # Of the site's size.
_RINGS = (0.3, 0.7, 1.1, 2.0, 5.0, 15.0)  # The radii at which a search starts, by the site's size.
_SPOKES = 12


class Snapshot(NamedTuple):
    """Each channel's newest `values`, and the weights that bring them to one `moment`."""

    channels: list[Channel]
    moment: float
    values: Floats  # (channels, POINTS)
    weights: Floats
    contrasts: Floats  # the weights that give the deviation from a line
    variances: Floats  # as stated

    @property
    def roughness(self) -> float:
        """The channels' usual scatter, over their stated deviation."""
        scatter = np.abs((self.contrasts * self.values).sum(axis=1))
        return float(np.median(scatter / np.sqrt(self.variances)))


class Fitter:
    """Fits snapshots on one site."""

    def __init__(self, site: Site, axes: Sequence[float]) -> None:
        self._sensors = sensors = site.sensors
        # A time difference is taken as two ranges, so that either anchor can be moved.
        plain = (
            replace(s, kind="range", offset=0.0, scale=1.0) if s.kind == "tdoa" else s
            for s in sensors
        )
        self._tables = Pinned(tables(replace(site, sensors=tuple(plain)), 1.0))
        rows = np.zeros(len(sensors), ROW)
        rows["sensor"], rows["reference"] = range(len(sensors)), NONE
        self._rows = rows
        self.dimensions = site.dimensions
        self._heights = [level + site.height for level in site.floors or (0.0,)]
        self._positions = np.array([s.position for s in sensors])
        self._tails = np.array([TAILS.get(s.kind, (0.0, 0.0)) for s in sensors]).T
        self._axes = np.array(axes or [0.0] * len(sensors))
        self._angles = np.array([s.kind == "bearing" for s in sensors])
        self._offsets = np.array([s.offset * (s.kind == "tdoa") for s in sensors])
        self._column, self._expected = np.zeros((3, 1)), np.zeros(1)
        self._lasting = [s.drift**2 + s.hidden_bias**2 for s in sensors]

    def warm_up(self) -> None:
        """Compile the laws, or load them from the cache."""
        self._law(0, np.ones((3, 1)), np.empty(1))

    def cost_at(self, samples: Samples, place: Sequence[float], floor: int) -> float:
        """That of the newest readings at this place, which is quick to find."""
        column = self._column
        column[0, 0], column[1, 0], column[2, 0] = (*place, self._heights[floor])[:3]
        expected, cost = self._expected, 0.0
        for (index, reference), series in samples.items():
            sensor = self._sensors[index]
            residual = series[-1][1] - self._law(index, column, expected).item()
            if reference != NO_REFERENCE:
                residual += self._law(reference, column, expected).item() - sensor.offset
            elif sensor.kind == "bearing":
                residual = math.remainder(residual, math.tau)
            square = residual * residual / (sensor.noise**2 + self._lasting[index])
            tail = max(TAILS[sensor.kind][residual > 0.0], sensor.noise)
            cost += min(square, _TAIL_COST + 2.0 * abs(residual) / tail)
        return cost

    def snapshot(self, samples: Samples) -> Snapshot | None:
        """Of the channels that have enough readings."""
        full = {key: samples[key][-POINTS:] for key in sorted(samples)}
        full = {key: series for key, series in full.items() if len(series) == POINTS}
        if not full:
            return None
        times, values, stated = np.array(list(full.values())).transpose(2, 0, 1)
        moment, centres = float(np.median(times[:, 1])), times.mean(axis=1, keepdims=True)
        times = times - centres
        spread = np.maximum((times**2).sum(axis=1, keepdims=True), 1e-6)
        weights = 1.0 / POINTS + times * (moment - centres) / spread
        contrasts = np.roll(times, 1, axis=1) - np.roll(times, -1, axis=1)
        contrasts /= np.maximum(np.linalg.norm(contrasts, axis=1, keepdims=True), 1e-6)
        own = np.array([self._sensors[index].noise for index, _ in full])
        noise = np.fmax(own, stated[:, 1])
        variances = noise**2 + [self._lasting[index] for index, _ in full]
        return Snapshot(list(full), moment, values, weights, contrasts, variances)

    def costs(
        self, snapshot: Snapshot, faults: Sequence[Fault | None], guess: Sequence[float], tries: int
    ) -> tuple[Floats, Floats]:
        """Each channel's cost at the best place under each explanation, and the whole cost.

        The search starts from `guess` and from the best few, `tries`, of many other places.
        """
        problem = _Problem(self, snapshot, faults)
        anchors = self._positions[problem.anchors]
        places, size = self._spread_places(anchors)
        shared = np.broadcast_to(places.T[:, None], (3, 1, len(places)))
        rough = problem.rough_costs(shared)
        starts = places[np.argsort(rough, axis=1, kind="stable")[:, :tries]]
        guesses = np.array([[*guess, height][:3] for height in self._heights])
        starts = np.hstack((starts, np.broadcast_to(guesses, (len(faults), *guesses.shape))))
        parts, totals = problem.descend(starts.transpose(2, 0, 1), size)
        best = np.arange(len(faults)), np.argmin(totals, axis=1)
        return parts[best], totals[best]

    def _spread_places(self, anchors: Floats) -> tuple[Floats, float]:
        """Rings about the anchors at each height, and the distance of the farthest anchor."""
        centre = anchors.mean(axis=0)
        size = max(float(np.linalg.norm(anchors - centre, axis=1).max()), 1.0)
        turns = (np.arange(_SPOKES) + 0.5 * np.arange(len(_RINGS))[:, None] + 0.1) / _SPOKES
        ring = (size * np.array(_RINGS)[:, None] * np.exp(2j * np.pi * turns)).ravel()
        heights = self._heights
        if self.dimensions == 3:
            heights = [centre[2] - 0.2 * size, centre[2] + 0.2 * size]
        layers = [
            (centre[0] + ring.real, centre[1] + ring.imag, 0 * ring.real + z) for z in heights
        ]
        return np.hstack(layers).T, size

    def _law(self, sensor: int, places: Floats, values: Floats) -> Floats:
        """`places` has the shape (3, n), and both arrays are contiguous."""
        self._misses(self._tables, self._rows, sensor, places, values)
        return values

    @cached_property
    def _misses(self) -> Callable[..., None]:
        return entry_point(misses_of, self._tables, self._rows, 0, np.ones((3, 2)), np.ones(2))


class _Problem:
    """Robust least squares under many explanations at once, each from several places.

    Arrays have the shape (explanations, places, channels). The unknowns are the place, and the
    ranges' common offset and scale and that of loose channels, in units of their stated deviations.
    """

    def __init__(self, fitter: Fitter, snapshot: Snapshot, faults: Sequence[Fault | None]) -> None:
        self._fitter = fitter
        readings = undone(snapshot.channels, faults, fitter._axes)
        own = [sensor for sensor, _ in snapshot.channels]
        self.anchors = sorted({*readings.sources.ravel().tolist()} - {NO_REFERENCE})
        rows = np.full(len(fitter._sensors) + 1, len(self.anchors))
        rows[self.anchors] = range(len(self.anchors))
        self._rows: Ints = rows[readings.sources][:, :, None]
        self._angles = fitter._angles[own]
        values = snapshot.values * readings.scales[..., None] + readings.shifts[..., None]
        changes = self._wrapped((values - values[..., 1:2]).swapaxes(1, 2)).swapaxes(1, 2)
        level = values[..., 1] + (snapshot.weights * changes).sum(axis=2) - fitter._offsets[own]
        scatter = (snapshot.contrasts * changes).sum(axis=2) ** 2
        # Any readings agree once they are shrunk enough, so their density pays for the change.
        shrunk = snapshot.variances * readings.scales**2
        self._stretch = np.log((snapshot.variances + scatter) / (shrunk + scatter)).sum(axis=1)
        sensors = [fitter._sensors[index] for index in own]
        for kind in {sensor.kind for sensor in sensors}:
            alike = [sensor.kind == kind for sensor in sensors]
            usual = np.median(scatter[:, alike], axis=1, keepdims=True)
            scatter[:, alike] = np.maximum(scatter[:, alike], usual)
        gain = np.maximum((snapshot.weights**2).sum(axis=1), 1.0)
        self._values, self._used = level[:, None], readings.used[:, None]
        self._deviations = np.sqrt(gain * (snapshot.variances + scatter))[:, None]
        self._tails = np.maximum(fitter._tails[:, None, None, own], self._deviations)
        offsets, self._scales = _common_errors(sensors)
        self._offsets = offsets + _LOOSE * readings.loose[:, None, :, None] * (0.0, 0.0, 1.0)

    def rough_costs(self, places: Floats) -> Floats:
        """The sum of absolute residuals, for ranking the places that a search may start from."""
        residuals = self._wrapped(self._values - self._expected(places))
        costs: Floats = (np.abs(residuals) * (self._used / self._deviations)).sum(axis=2)
        return costs

    def descend(self, places: Floats, size: float) -> tuple[Floats, Floats]:
        """Reweighted Gauss-Newton steps. Gives the channels' costs, and the whole, at the best."""
        axes, shape = self._fitter.dimensions, places.shape[1:]
        places, nudges = places.copy(), _NUDGE * size * np.eye(3, axes + 1, 1)
        common = np.zeros((*shape, len(self._scales.T)))
        prior = np.diag([1.0 / size**2] * axes + [1.0] * common.shape[2])
        least, parts = np.full(shape, np.inf), np.zeros((*shape, len(self._angles)))
        for _ in range(_ITERATIONS):
            nudged = (places[:, :, None] + nudges[:, None, :, None]).reshape(3, shape[0], -1)
            expected = self._expected(nudged).reshape(shape[0], axes + 1, shape[1], -1)
            here = expected[:, 0]
            slopes = self._wrapped(expected[:, 1:] - here[:, None]) / (_NUDGE * size)
            loads = self._offsets + self._scales * here[..., None]
            residuals = self._wrapped(self._values - here - (loads @ common[..., None])[..., 0])
            costs, weights = self._robust(residuals)
            totals = costs.sum(axis=2) + (common**2).sum(axis=2)
            better = totals < least
            least[better], parts[better] = totals[better], costs[better]
            design = np.concatenate((slopes.transpose(0, 2, 3, 1), loads), axis=3)
            weighted = (design * weights[..., None]).swapaxes(2, 3)
            pull = weighted @ residuals[..., None]
            pull[..., axes:, 0] -= common
            move = np.linalg.solve(weighted @ design + prior, pull)[..., 0]
            places[:axes] += move[..., :axes].transpose(2, 0, 1)
            common += move[..., axes:]
        return parts, least + self._stretch[:, None]

    def _robust(self, residuals: Floats) -> tuple[Floats, Floats]:
        """The costs, and the weights under which squares have the same slopes."""
        tails, sizes = np.where(residuals > 0.0, self._tails[1], self._tails[0]), np.abs(residuals)
        squares, lines = (residuals / self._deviations) ** 2, _TAIL_COST + 2.0 * sizes / tails
        weights = 1.0 / np.where(squares <= lines, self._deviations**2, tails * sizes)
        return self._used * np.minimum(squares, lines), self._used * weights

    def _expected(self, places: Floats) -> Floats:
        flat = np.ascontiguousarray(places.reshape(3, -1))
        laws = np.zeros((len(self.anchors) + 1, flat.shape[1]))
        for anchor, values in zip(self.anchors, laws, strict=False):
            self._fitter._law(anchor, flat, values)
        columns = np.arange(flat.shape[1]).reshape(*places.shape[1:], 1)
        expected: Floats = laws[self._rows[0], columns] - laws[self._rows[1], columns]
        return expected

    def _wrapped(self, differences: Floats) -> Floats:
        if self._angles.any():
            differences = differences - self._angles * math.tau * np.round(differences / math.tau)
        return differences


def _common_errors(sensors: Sequence[Sensor]) -> tuple[Floats, Floats]:
    """Each channel's deviation in offset, and in scale, by each of the three common errors."""
    ranges = np.array([[sensor.kind == "range"] for sensor in sensors])
    offsets = [
        (math.hypot(s.offset_error, s.shared_drift, s.shared_hidden_bias), 0, 0) for s in sensors
    ]
    return ranges * np.array(offsets), ranges * np.array([(0, s.scale_error, 0) for s in sensors])
