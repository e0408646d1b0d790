"""Signal maps: a Gaussian process on what each receiver hears beyond the path-loss law.

A map fades to nothing within a few correlation lengths of where somebody walked. The length, and
how closely the map follows the readings, are those that best predict folds which were left out.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from dbs_core._arrays import Floats, Ints
from dbs_core.fitting._residuals import deviation
from dbs_core.fitting.walks import Samples, groups, number
from dbs_core.tracking.site import SignalMap, Site

_MOST_CELLS = 400  # For each receiver.
_MOST_JUDGES = 12  # Receivers on which the shape is chosen.
_MOST_NODES = 64  # Along a side of the grid.
_FEWEST_READINGS = 30
_LENGTHS = 2.0 ** np.arange(-5, 0)  # Of the site's span.
_RIDGES = (0.5, 1.5, 4.5, 13.5, 40.0)
_LASTING = 0.25  # The share of an error's variance that readings in one cell have in common.
_REACH = 3.0  # In correlation lengths.
_LEAST_GAIN = 0.01


class Shape(NamedTuple):
    """The correlation length in metres, and the variance of a reading over that of the map."""

    length: float
    ridge: float


@dataclass(frozen=True, eq=False)
class _Cells:
    """One receiver's mean residuals by fold and small square of floor, and how much each counts."""

    places: Floats
    means: Floats
    weights: Floats
    fold: Ints

    def factor(self, kernel: Floats, ridge: float) -> tuple[Floats, bool]:
        factor: tuple[Floats, bool] = cho_factor(kernel + np.diag(ridge / self.weights))
        return factor


def _kernel(these: Floats, those: Floats, length: float) -> Floats:
    """Matern's correlation of order 3/2."""
    reach = math.sqrt(3.0) / length * cdist(these, those)
    return np.asarray((1.0 + reach) * np.exp(-reach))


def _cells(
    site: Site, samples: Samples, places: Floats, errors: Floats, fold: Ints
) -> Iterator[tuple[int, _Cells]]:
    for index, rows in samples.by_sensor.items():
        if site.sensors[index].kind != "rssi" or len(rows) < _FEWEST_READINGS:
            continue
        floor, size = places[rows, :2], 0.25
        while (cell := number(fold[rows], *(floor // size).T)).max() >= _MOST_CELLS:
            size *= 1.25
        centre, limit = np.median(errors[rows]), 3.0 * deviation(errors[rows])
        values, counts = np.clip(errors[rows], centre - limit, centre + limit), np.bincount(cell)
        x, y, means, folds = (np.bincount(cell, v) / counts for v in (*floor.T, values, fold[rows]))
        weights = 1.0 / (_LASTING + (1.0 - _LASTING) / counts)
        yield index, _Cells(np.column_stack([x, y]), means, weights, folds.round().astype(np.int64))


def choose_shape(
    site: Site, samples: Samples, places: Floats, errors: Floats, fold: Ints
) -> Shape | None:
    """The shape that predicts held-out folds best, or None if the law alone does as well."""
    judges = [cells for _, cells in _cells(site, samples, places, errors, fold)]
    judges = sorted(judges, key=lambda cells: -len(cells.means))[:_MOST_JUDGES]
    if not judges:
        return None
    span = float(np.median([np.ptp(cells.places, axis=0).max() for cells in judges]))
    unmapped = sum(float(cells.weights @ cells.means**2) for cells in judges)
    scores: dict[Shape | None, float] = {None: (1.0 - _LEAST_GAIN) * unmapped}
    for length in (max(span, 4.0) * _LENGTHS).tolist():
        kernels = [_kernel(cells.places, cells.places, length) for cells in judges]
        for ridge in _RIDGES:
            pairs = zip(judges, kernels, strict=True)
            scores[Shape(length, ridge)] = sum(_held_out_loss(*pair, ridge) for pair in pairs)
    return min(scores, key=scores.__getitem__)


def _held_out_loss(cells: _Cells, kernel: Floats, ridge: float) -> float:
    """With P the inverse covariance, a fold f that is left out misses by inv(P[f, f]) (P y)[f]."""
    precision = cho_solve(cells.factor(kernel, ridge), np.eye(len(kernel)))
    pull, loss = precision @ cells.means, 0.0
    for _, rows in groups(cells.fold):
        missed = np.linalg.solve(precision[np.ix_(rows, rows)], pull[rows])
        loss += float(cells.weights[rows] @ missed**2)
    return loss


def fit_maps(
    site: Site, samples: Samples, places: Floats, errors: Floats, fold: Ints, shape: Shape
) -> dict[int, SignalMap]:
    """A map for each receiver that was heard enough."""
    maps = {}
    for index, cells in _cells(site, samples, places, errors, fold):
        kernel = _kernel(cells.places, cells.places, shape.length)
        pull = cho_solve(cells.factor(kernel, shape.ridge), cells.means)
        low = cells.places.min(axis=0) - _REACH * shape.length
        size = cells.places.max(axis=0) + _REACH * shape.length - low
        spacing = float(f"{max(shape.length / 3.0, size.max() / _MOST_NODES):.2g}")
        low = low.round(2)
        xs, ys = (low[a] + spacing * np.arange(math.ceil(size[a] / spacing) + 1) for a in range(2))
        nodes = np.stack(np.meshgrid(xs, ys), axis=-1)[1:-1, 1:-1]
        values = _kernel(nodes.reshape(-1, 2), cells.places, shape.length) @ pull
        grid = np.pad(values.reshape(nodes.shape[:2]), 1).round(1) + 0.0
        maps[index] = SignalMap((float(low[0]), float(low[1])), spacing, grid)
    return maps


def unwalked_share(site: Site, places: Floats, shape: Shape) -> float:
    """How little the maps know of the floor within the bounds, or else among the receivers.

    It is the mean share of a map's variance that the nearest place walked leaves unexplained.
    """
    receivers = [sensor.position[:2] for sensor in site.sensors if sensor.kind == "rssi"]
    corners = np.array(site.bounds)[:, :2] if site.bounds else np.vstack([receivers, places[:, :2]])
    xs, ys = np.linspace(corners.min(axis=0), corners.max(axis=0), 32).T
    nodes = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    walked = places[:: math.ceil(len(places) / 2000), :2]
    return float(1.0 - np.mean(_kernel(nodes, walked, shape.length).max(axis=1) ** 2))
