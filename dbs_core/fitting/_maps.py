"""What receivers hear, as a Gaussian process about the path-loss law.

    reading = power - 10 exponent log10(d) + offset + shadow(place) + drift(time) + noise

A receiver's offset and shadows are random, as is its drift on each walk. So a short walk moves an
offset no further than its few independent places warrant, one pass is not taken for a lasting
pattern, and a map fades to the law away from the walk, as does the share that it `known`s.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from dbs_core._arrays import Floats, Ints
from dbs_core.fitting._laws import LEAST_SLOPE, reach
from dbs_core.fitting._residuals import changed, deviation, residuals
from dbs_core.fitting.walks import Samples, means, number
from dbs_core.tracking.site import SignalMap, Site

_MAP_CELLS, _SHAPE_CELLS = 600, 250
_MOST_JUDGES = 12  # Receivers on which the shape is chosen.
_MOST_NODES = 64  # Along a side of the grid.
_NODES_A_LENGTH = 2.5
_REACH = 2.5  # In correlation lengths.
_LAW_PRIOR = np.array([20.0, 0.5])  # The deviations of the power and of the exponent.
_SHAPE_PRIOR = np.array([0.5, 1.0, 0.7, 0.7, 1.0])  # Those of the logs of a shape.
_CLIP = 3.5  # In deviations.
_LOST = 0.2  # The share of silences that say nothing: collisions, and receivers that were off.
_IMPUTATIONS = 40


class Shape(NamedTuple):
    """The shadows' correlation length in metres, and each term's deviation in dB."""

    length: float
    shadow: float
    offset: float
    drift: float
    noise: float


def _kernel(distances: Floats, length: float) -> Floats:
    """Matern's correlation of order 3/2."""
    scaled = math.sqrt(3.0) / length * distances
    return np.asarray((1.0 + scaled) * np.exp(-scaled))


@dataclass(frozen=True, eq=False)
class _Receiver:
    """One receiver's `rows`, each in one of its `cells` of floor, and on one `visit` to that.

    `drifts` is the correlation of the cells' mean drifts, and `design` their derivatives by the
    power and the exponent.
    """

    rows: Ints
    cells: Ints
    cell: Ints
    visit: Ints
    drifts: Floats
    design: Floats

    @classmethod
    def of(cls, rows: Ints, cell: Ints, walk: Ints, spells: Floats, slopes: Floats) -> Self:
        """A drift lasts a spell. Two sets of spells, half a spell apart, make it fade evenly."""
        cells, cell, counts = np.unique(cell, return_inverse=True, return_counts=True)
        drifts = np.zeros((len(cells), len(cells)))
        for lead in (0.5, 0.0):
            spell = number(walk, np.floor(spells + lead))
            shares = sparse.csr_array((1.0 / counts[cell], (cell, spell)))
            drifts += 0.5 * (shares @ shares.T).toarray()
        design = np.column_stack([np.ones(len(cells)), means(cell, slopes)])
        return cls(rows, cells, cell, number(cell, spell), drifts, design)

    def root(self, kernel: Floats, shape: Shape) -> Floats:
        """The lower Cholesky factor of the covariance of the cells' means."""
        covariance = shape.shadow**2 * kernel[self.cells][:, self.cells] + shape.offset**2
        covariance += shape.drift**2 * self.drifts
        covariance[np.diag_indices(len(self.cells))] += shape.noise**2 / np.bincount(self.cell)
        return np.asarray(cholesky(covariance, lower=True, check_finite=False))

    def scatters(self, errors: Floats) -> Floats:
        """Squares and freedom within visits, the same between them, and the noise's share there."""
        visits, cell = means(self.visit, errors), means(self.visit, self.cell).round().astype(int)
        within, between = errors - visits[self.visit], visits - means(cell, visits)[cell]
        freedom = np.bincount(cell) - 1
        return np.array(
            [
                *(within @ within, len(errors) - len(visits)),
                *(between @ between, freedom.sum()),
                freedom @ means(cell, 1.0 / np.bincount(self.visit)),
            ]
        )


class _Posterior(NamedTuple):
    """The changes of the power and the exponent, and each receiver's weights on its cells."""

    law: Floats
    covariance: Floats
    pulls: list[Floats]
    cost: float


class _Cells:
    """Signal strengths, pooled in at most `most` small squares of floor."""

    def __init__(self, site: Site, samples: Samples, places: Floats, most: int) -> None:
        floor, size = places[:, :2], 0.25
        distinct = np.unique(floor, axis=0)
        while number(*(distinct // size).T).max() >= most:
            size *= 1.15
        cell, slopes = number(*(floor // size).T), reach(site, samples, places)
        self.places = np.column_stack([means(cell, axis) for axis in floor.T])
        self.distances, self.pivot = cdist(self.places, self.places), float(slopes.mean())
        self.receivers = {}
        for index, rows in samples.by_sensor.items():
            spells = samples.time[rows] / (2.0 * site.sensors[index].drift_time)
            own = cell[rows], samples.walk[rows], spells, slopes[rows] - self.pivot
            self.receivers[index] = _Receiver.of(rows, *own)


def _solve(receivers: Sequence[_Receiver], roots: Sequence[Floats], errors: Floats) -> _Posterior:
    """Generalised least squares for the law, and the negative log-likelihood of the cells."""
    moments, volume, solved = np.zeros((3, 3)), 0.0, []
    for receiver, root in zip(receivers, roots, strict=True):
        columns = np.column_stack([receiver.design, means(receiver.cell, errors[receiver.rows])])
        solved.append(cho_solve((root, True), columns, check_finite=False))
        moments += columns.T @ solved[-1]
        volume += np.log(root.diagonal()).sum()
    covariance = np.linalg.inv(moments[:2, :2] + np.diag(_LAW_PRIOR**-2.0))
    law = covariance @ moments[:2, 2]
    cost = volume + 0.5 * (moments[2, 2] - law @ moments[:2, 2] - np.linalg.slogdet(covariance)[1])
    return _Posterior(law, covariance, [each @ np.append(-law, 1.0) for each in solved], cost)


@dataclass(frozen=True, eq=False)
class Signals:
    """Signal strengths with the tag's true places, for a `site` that has no maps.

    The value of a `silent` sample is only a level that the signal probably did not pass.
    """

    site: Site
    samples: Samples
    places: Floats
    silent: Any

    def take(self, rows: Any) -> "Signals":
        """With only these samples."""
        return Signals(self.site, self.samples.take(rows), self.places[rows], self.silent[rows])

    def shape(self) -> Shape:
        """The most probable shape. Silences get values drawn under the last one found."""
        sensor = self.site.sensors[self.samples.sensor[0]]
        heard = self.take(~self.silent)
        cells = _Cells(self.site, heard.samples, heard.places, _SHAPE_CELLS)
        usual = 10.0 ** (-cells.pivot / 10.0)  # The distance from a receiver.
        prior = Shape(usual / 4.0, 3.0, 3.0, 2.0, sensor.noise)
        shape = _likeliest(cells, heard.errors(), prior, prior)
        if self.silent.mean() > 0.05:
            cells = _Cells(self.site, self.samples, self.places, _SHAPE_CELLS)
            for _ in range(2):
                errors, _, _ = self.imputed(cells, shape, np.random.default_rng(0))
                shape = _likeliest(cells, errors, prior, shape)
        return shape

    def errors(self) -> Floats:
        """What the site's laws leave, with wild values drawn in."""
        errors = residuals(self.site, self.samples, self.places)
        for rows in self.samples.by_sensor.values():
            if len(own := rows[~self.silent[rows]]) > 2:
                centre, limit = np.median(errors[own]), _CLIP * max(deviation(errors[own]), 3.0)
                errors[own] = np.clip(errors[own], centre - limit, centre + limit)
        return errors

    def imputed(
        self, cells: _Cells, shape: Shape, rng: np.random.Generator | None = None
    ) -> tuple[Floats, list[Floats], _Posterior]:
        """Expectation-maximisation: the errors with each silence's mean, or else with a draw."""
        kernel, receivers = _kernel(cells.distances, shape.length), [*cells.receivers.values()]
        roots = [receiver.root(kernel, shape) for receiver in receivers]
        errors, spread = self.errors(), math.hypot(shape.noise, shape.drift)
        limits, fitted = errors[self.silent], np.zeros(len(errors))
        errors[self.silent] -= spread
        for _ in range(_IMPUTATIONS if len(limits) else 0):
            found, pulls = _solve(receivers, roots, errors), np.zeros((len(kernel), len(roots)))
            for column, receiver in enumerate(receivers):
                pulls[receiver.cells, column] = found.pulls[column]
            levels = (shape.shadow**2 * kernel + shape.offset**2) @ pulls
            for column, receiver in enumerate(receivers):
                level = receiver.design @ found.law + levels[receiver.cells, column]
                fitted[receiver.rows] = level[receiver.cell]
            below = (limits - fitted[self.silent]) / spread
            errors[self.silent] = fitted[self.silent] + spread * _silent_mean(below)
        if rng is not None and len(limits):
            errors[self.silent] = fitted[self.silent] + spread * _silent_draw(below, rng)
        return errors, roots, _solve(receivers, roots, errors)

    def fit(self, shape: Shape) -> "Heard":
        """The laws and the maps."""
        cells = _Cells(self.site, self.samples, self.places, _MAP_CELLS)
        _, roots, found = self.imputed(cells, shape)
        (power, steeper), laws = found.law.tolist(), {}
        offsets = dict(zip(cells.receivers, (pull.sum() for pull in found.pulls), strict=True))
        for index, sensor in enumerate(self.site.sensors):
            if sensor.kind == "rssi":
                own = shape.offset**2 * float(offsets.get(index, 0.0))
                laws[index] = {
                    "offset": sensor.offset + power - steeper * cells.pivot + own,
                    "exponent": max(sensor.exponent + steeper, LEAST_SLOPE),
                }
        maps = dict(_maps(cells, roots, found.pulls, shape))
        return Heard(changed(self.site, laws), maps, math.sqrt(found.covariance[1, 1]))


class Heard(NamedTuple):
    """The site with its receivers' laws, their maps, and the standard error of the exponent."""

    site: Site
    maps: dict[int, SignalMap]
    error: float


def _silent_mean(below: Floats) -> Floats:
    """The mean of a standard Gaussian that was `_LOST`, or else fell below a limit."""
    density = np.exp(-0.5 * below**2) / math.sqrt(math.tau)
    return np.asarray(-(1.0 - _LOST) * density / (_LOST + (1.0 - _LOST) * ndtr(below)))


def _silent_draw(below: Floats, rng: np.random.Generator) -> Floats:
    share = ndtr(below)
    lost = rng.random(len(below)) * (_LOST + (1.0 - _LOST) * share) < _LOST
    return np.asarray(ndtri(rng.uniform(1e-9, 1.0, len(below)) * np.where(lost, 1.0, share)))


def _likeliest(cells: _Cells, errors: Floats, prior: Shape, start: Shape) -> Shape:
    """By the likelihood of the cells' means and of the scatter within them."""
    judges = sorted(cells.receivers.values(), key=lambda r: -len(r.rows))[:_MOST_JUDGES]
    within, free, between, visits, noisy = np.sum([r.scatters(errors[r.rows]) for r in judges], 0)
    count = sum(len(receiver.cells) for receiver in judges)

    def cost(logs: Floats) -> float:
        shape = Shape(*np.exp(logs).tolist())
        kernel = _kernel(cells.distances, shape.length)
        total = _solve(judges, [judge.root(kernel, shape) for judge in judges], errors).cost
        apart = shape.drift**2 + shape.noise**2 * noisy / max(visits, 1.0)
        for squares, freedom, variance in (
            (within, free, shape.noise**2),
            (between, visits, apart),
        ):
            total += 0.5 * (squares / variance + freedom * math.log(variance))
        return float(total + 0.5 * (((logs - np.log(prior)) / _SHAPE_PRIOR) ** 2).sum()) / count

    bounds = np.log(prior)[:, None] + [-2.5, 2.0]
    options = {"ftol": 1e-5, "eps": 1e-4, "maxiter": 20}
    found = minimize(cost, np.log(start), method="L-BFGS-B", bounds=bounds, options=options)
    return Shape(*np.exp(found.x).tolist())


class Grid(NamedTuple):
    """Square cells over some places, and as far around them as a correlation reaches."""

    corner: tuple[float, float]
    spacing: float
    nodes: Floats  # (rows, columns, 2), without the rim

    @classmethod
    def around(cls, places: Floats, length: float) -> Self:
        """For values that are correlated over this length."""
        low = places.min(axis=0) - _REACH * length
        size = places.max(axis=0) + _REACH * length - low
        spacing = float(f"{max(length / _NODES_A_LENGTH, size.max() / _MOST_NODES):.2g}")
        x, y = low.round(2).tolist()
        xs, ys = (spacing * np.arange(1, math.ceil(side / spacing)) for side in size)
        return cls((x, y), spacing, np.stack(np.meshgrid(x + xs, y + ys), axis=-1))

    def distances(self, places: Floats) -> Floats:
        """From each place to each node."""
        return np.asarray(cdist(places, self.nodes.reshape(-1, 2)))

    def filled(self, values: Floats, decimals: int) -> Floats:
        """The values at the nodes, within a rim of noughts."""
        return np.pad(values.reshape(self.nodes.shape[:2]), 1).round(decimals) + 0.0


def _maps(
    cells: _Cells, roots: Sequence[Floats], pulls: Sequence[Floats], shape: Shape
) -> Iterator[tuple[int, SignalMap]]:
    grid = Grid.around(cells.places, shape.length)
    kernel = _kernel(grid.distances(cells.places), shape.length)
    for (index, receiver), root, pull in zip(cells.receivers.items(), roots, pulls, strict=True):
        shared = shape.shadow**2 * kernel[receiver.cells]
        # The variance that is left of a shadow and the offset together, beside the shadow's own.
        whitened = solve_triangular(root, shared + shape.offset**2, lower=True, check_finite=False)
        known = ((whitened**2).sum(axis=0) - shape.offset**2) / shape.shadow**2
        values = grid.filled(pull @ shared, 1), grid.filled(np.clip(known, 0.0, 1.0), 2)
        yield index, SignalMap(grid.corner, grid.spacing, *values)
