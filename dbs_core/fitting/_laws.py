"""Offsets, range scale and path loss, by robust Gauss-Newton regression.

Each kind has a common offset and slope, and each sensor an offset of its own, shrunk by as much
as the sensors prove alike. Errors last, so a sensor's readings within some seconds share a random
bias, and count for less than their number. Those biases are integrated out, and with them the
tags' paths when there is no truth.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dbs_core._arrays import Floats
from dbs_core.fitting._paths import Paths
from dbs_core.fitting._residuals import (
    changed,
    deviation,
    families,
    lasting_size,
    least_noise,
    moves,
    residuals,
    sensor_gradients,
    tag_gradients,
)
from dbs_core.fitting.walks import Samples
from dbs_core.tracking.site import Site

SLOPES = {"range": "scale", "rssi": "exponent"}
"""The field by which a kind's readings grow with distance."""


class _Prior(NamedTuple):
    """Deviations before any reading is seen."""

    offset: float
    own_offset: float
    slope: float = 0.0


_PRIORS = {
    "range": _Prior(3.0, 0.5, 0.1),
    "rssi": _Prior(20.0, 4.0, 0.5),
    "bearing": _Prior(0.5, 0.2),
    "tdoa": _Prior(0.5, 0.5),
}
LEAST_SLOPE = 0.3
_BLOCK_SHARE = 0.5  # The deviation of a block's bias, over that of its sensor's errors.
_CAUCHY_WIDTH = 3.0  # In deviations.
_FEW = 20  # Readings, below which a sensor is taken to be no better than the rest.
_MOST_ROUNDS = 15
_SETTLED = 0.1  # In standard errors.


@dataclass(frozen=True, eq=False)
class Term:
    """One unknown, which adds to `field` of these sensors. A slope turns about `pivot`."""

    sensors: tuple[int, ...]
    field: str
    prior: float
    pool: str = ""
    pivot: float = 0.0
    axis: int = 0


@dataclass(frozen=True, eq=False)
class Laws:
    """A fitted site and where the tags were, with the unknowns' values, priors and covariance.

    `information` is what the readings alone say of the unknowns.
    """

    site: Site
    where: Floats | Paths
    terms: list[Term]
    values: Floats
    priors: Floats
    covariance: Floats
    information: Floats

    def error(self, sensors: Sequence[int], field: str) -> float:
        """The standard error of the mean of a field over these sensors."""
        shares = np.array([_effect(term, field) * _share(term, sensors) for term in self.terms])
        return math.sqrt(max(shares @ self.covariance @ shares, 0.0))

    def stated(self, start: Site, *sensors: int) -> Site:
        """The fitted site, but with these sensors back at their positions in `start`."""
        kept = [term.field != "position" or term.sensors[0] not in sensors for term in self.terms]
        return _applied(start, self.terms, self.values * kept)


def _effect(term: Term, field: str) -> float:
    return 1.0 if term.field == field else -term.pivot if field == "offset" else 0.0


def _share(term: Term, sensors: Sequence[int]) -> float:
    return len(set(term.sensors).intersection(sensors)) / len(sensors)


def places_of(where: Floats | Paths) -> Floats:
    """Where the tag was for each sample."""
    return where.places if isinstance(where, Paths) else where


def fit_laws(site: Site, samples: Samples, where: Floats | Paths, free: Sequence[int] = ()) -> Laws:
    """Fit the laws, and the positions of the sensors in `free`. The site's values are the prior."""
    terms = _law_terms(site, samples, where) + position_terms(site, free)
    priors = np.array([term.prior for term in terms])
    values, covariance = _first_values(site, samples, where, terms), np.diag(priors**2)
    information = np.zeros_like(covariance)
    for done in range(_MOST_ROUNDS if terms else 0):
        system = System(_applied(site, terms, values), samples, where, terms)
        information = system.information
        covariance = np.linalg.inv(information + np.diag(priors**-2.0))
        change = covariance @ (system.gradient - values / priors**2)
        values = values + change
        where = system.follow(change)
        if done > 1 and np.all(change**2 < _SETTLED**2 * covariance.diagonal()):
            break
        priors = _shrunk(terms, values, covariance, priors)
    return Laws(
        _applied(site, terms, values), where, terms, values, priors, covariance, information
    )


def cautious_laws(site: Site, samples: Samples, places: Floats) -> Site:
    """The laws of one family, each part shrunk by as much of it as lasting errors could mimic.

    Those errors depend on the place, so a longer walk over the same ground does not lessen them.
    The parts are the common offset, the slope, and the sensors' own offsets. A slope is shrunk
    towards none, or towards the one that needs no offset.
    """
    laws = fit_laws(site, samples, places)
    errors, values = residuals(laws.site, samples, places), laws.values.copy()
    sizes = [lasting_size(samples.take(rows), errors[rows]) for rows in samples.by_sensor.values()]
    design = _design(site, samples, places, laws.terms)
    simple, parts = np.zeros(len(values)), [(term.field, term.pool) for term in laws.terms]
    for k, term in enumerate(laws.terms):
        if term.field == "scale" and abs((pure := values[0] / term.pivot) - values[k]) < abs(
            values[k]
        ):
            simple[k] = pure
    for part in set(parts):
        own = np.array([each == part for each in parts])
        effect = np.mean((design @ ((laws.values - simple) * own)) ** 2)
        doubt = np.median(sizes) ** 2 / (effect + np.median(sizes) ** 2 + 1e-300)
        values[own] -= doubt * (values - simple)[own]
    return _applied(site, laws.terms, values)


def _law_terms(site: Site, samples: Samples, where: Floats | Paths) -> list[Term]:
    terms, slopes = [], reach(site, samples, places_of(where))
    for family in families(site):
        kind, heard = site.sensors[family[0]].kind, [i for i in family if i in samples.by_sensor]
        if not heard or kind not in _PRIORS:
            continue
        prior, pivot = _PRIORS[kind], float(slopes[np.isin(samples.sensor, heard)].mean())
        # Ranges alone hardly tell a common offset from the scale, so it has to prove itself.
        doubted = kind == "range" and isinstance(where, Paths)
        terms.append(Term(tuple(family), "offset", prior.offset, "common" * doubted))
        terms += [Term((i,), "offset", prior.own_offset, kind) for i in heard]
        # Behind walls, a steep path loss and a cramped path explain the readings all too well.
        if prior.slope and (doubted or not isinstance(where, Paths)):
            terms.append(
                Term(tuple(family), SLOPES[kind], prior.slope, pivot=pivot * (not doubted))
            )
    return terms


def position_terms(site: Site, sensors: Sequence[int]) -> list[Term]:
    """Unknowns that let these sensors move across the site."""
    span = float(np.ptp([s.position for s in site.sensors], axis=0).max()) + 1.0
    return [Term((i,), "position", span, axis=a) for i in sensors for a in range(site.dimensions)]


def _first_values(site: Site, samples: Samples, where: Floats | Paths, terms: list[Term]) -> Floats:
    """Zero, but with the truth an antenna may face any way, and a free sensor be anywhere."""
    values = np.zeros(len(terms))
    if not isinstance(where, Paths):
        errors = residuals(site, samples, where)
        for k, term in enumerate(terms):
            if term.pool == "bearing":
                values[k] = np.angle(np.exp(1j * errors[samples.by_sensor[term.sensors[0]]]).sum())
            elif term.field == "position" and term.axis == 0:
                values[k : k + 2] = _best_move(site, samples, where, term)
    return values


def _best_move(site: Site, samples: Samples, places: Floats, term: Term) -> Floats:
    """Of a grid of moves, the one that leaves the least scatter. The tag moves the other way."""
    (index,) = term.sensors
    if site.sensors[index].kind not in SLOPES:
        return np.zeros(2)
    rows, side = samples.by_sensor[index], term.prior * np.linspace(-1.0, 1.0, 25)
    rows = rows[:: math.ceil(len(rows) / 200)]
    moves = np.stack(np.meshgrid(side, side, [0.0]), axis=-1).reshape(-1, 3)
    shifted = (places[rows] - moves[:, None]).reshape(-1, 3)
    errors = residuals(site, samples.take(np.tile(rows, len(moves))), shifted)
    errors = errors.reshape(len(moves), -1)
    scatters = np.abs(errors - np.median(errors, axis=1, keepdims=True)).mean(axis=1)
    return np.asarray(moves[scatters.argmin(), :2])


def reach(site: Site, samples: Samples, places: Floats) -> Floats:
    """The derivative of each expected value by its slope: the distance, or the loss for 1."""
    steeper = {
        i: {SLOPES[s.kind]: getattr(s, SLOPES[s.kind]) + 1.0}
        for i, s in enumerate(site.sensors)
        if s.kind in SLOPES
    }
    return residuals(site, samples, places) - residuals(changed(site, steeper), samples, places)


def _applied(site: Site, terms: list[Term], values: Floats) -> Site:
    changes: dict[int, dict[str, float]] = {i: {} for i in range(len(site.sensors))}

    def add(index: int, field: str, amount: float) -> None:
        changes[index][field] = (
            changes[index].get(field, getattr(site.sensors[index], field)) + amount
        )

    for term, value in zip(terms, values.tolist(), strict=True):
        for index in term.sensors:
            if term.field == "position":
                site = changed(site, moves(site, index, value * np.eye(3)[term.axis]))
            else:
                add(index, term.field, value)
                add(index, "offset", -value * term.pivot)
    for fields in changes.values():
        fields.update({f: max(fields[f], LEAST_SLOPE) for f in SLOPES.values() if f in fields})
    return changed(site, changes)


def _shrunk(terms: list[Term], values: Floats, covariance: Floats, priors: Floats) -> Floats:
    """MacKay's update of each pool's deviation: its sum of squares over the unknowns resolved.

    One more member, with a tenth of the first guess, keeps a small pool from collapsing.
    """
    priors, resolved = priors.copy(), 1.0 - covariance.diagonal() / priors**2
    for pool in {term.pool for term in terms} - {""}:
        members = [k for k, term in enumerate(terms) if term.pool == pool]
        squares = (values[members] ** 2).sum() + (0.1 * terms[members[0]].prior) ** 2
        priors[members] = math.sqrt(squares / (resolved[members].sum() + 1.0))
    return priors


def scatter(site: Site, samples: Samples, errors: Floats) -> Floats:
    """The robust deviation of each sample's error: that of its sensor."""
    result = np.empty(len(samples))
    for index, rows in samples.by_sensor.items():
        sensor = site.sensors[index]
        least = sensor.noise if len(rows) < _FEW else least_noise(sensor)
        result[rows] = max(deviation(errors[rows]), least)
    return result


class System:
    """The normal equations of `terms` at one site, with biases and paths integrated out."""

    def __init__(
        self, site: Site, samples: Samples, where: Floats | Paths, terms: list[Term]
    ) -> None:
        self._where, places = where, places_of(where)
        errors = residuals(site, samples, places)
        spread, centred = scatter(site, samples, errors), errors.copy()
        for rows in samples.by_sensor.values():
            centred[rows] -= np.median(errors[rows])
        if isinstance(where, Paths):  # A smoothed path has taken up part of each error.
            gradients = tag_gradients(site, samples, places)
            doubt = where.doubt(gradients)
            for family in families(site):  # Or it would cling ever closer to the best sensor.
                if (own := np.isin(samples.sensor, family)).any():
                    usual = np.median(spread[own])
                    taken = min(np.median(doubt[own]), usual**2)
                    spread[own] = np.sqrt(np.maximum(spread[own], usual) ** 2 + taken)
        weights = 1.0 / (spread**2 + (centred / _CAUCHY_WIDTH) ** 2)
        design = _design(site, samples, places, terms)
        hidden, precision = _biases(samples, spread)
        pull = np.zeros(hidden.shape[1])
        self._biases = len(pull)
        if isinstance(where, Paths):
            hidden = sparse.hstack([hidden, where.design(gradients)], "csr")
            precision = sparse.block_diag([precision, where.precision])
            pull = np.concatenate([pull, where.pull])

        weighted = sparse.diags_array(weights) @ design
        cross = hidden.T @ weighted
        inner = precision + hidden.T @ sparse.diags_array(weights) @ hidden
        pull = pull + hidden.T @ (weights * errors)
        if isinstance(where, Paths):
            # The ridge holds a path still in a direction that nothing measures.
            factor = splu((inner + sparse.diags_array(1e-12 * inner.diagonal() + 1e-9)).tocsc())
            self._coupling, self._relaxed = factor.solve(cross.toarray()), factor.solve(pull)
        else:
            self._coupling = sparse.diags_array(1.0 / inner.diagonal()) @ cross
            self._relaxed = pull / inner.diagonal()
        self.information: Floats = _dense(design.T @ weighted) - _dense(cross.T @ self._coupling)
        self.gradient: Floats = weighted.T @ errors - cross.T @ self._relaxed
        if isinstance(where, Paths):
            leverage = np.minimum(weights * doubt, 1.0)
            effort = leverage * min(where.effort / leverage.sum(), 2.0)
            self.gradient -= _volume_gradient(site, samples, terms, effort)

    def follow(self, change: Floats) -> Floats | Paths:
        """Where the tags most likely were, once the terms have changed so."""
        if not isinstance(self._where, Paths):
            return self._where
        return self._where.moved((self._relaxed - self._coupling @ change)[self._biases :])


def _dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _biases(samples: Samples, spread: Floats) -> tuple[Any, Any]:
    """The design and the precision of one bias for each channel and block of time."""
    block = samples.blocks
    design = sparse.csr_array((_BLOCK_SHARE * spread, block, np.arange(len(block) + 1)))
    return design, sparse.eye_array(design.shape[1])


def _design(site: Site, samples: Samples, places: Floats, terms: list[Term]) -> Any:
    slopes, parts = reach(site, samples, places), []
    for column, term in enumerate(terms):
        if term.field == "position":
            rows, rises = sensor_gradients(site, samples, places, term.sensors[0], term.axis)
        else:
            rows = np.flatnonzero(np.isin(samples.sensor, term.sensors))
            rises = np.ones(len(rows)) if term.field == "offset" else slopes[rows] - term.pivot
        parts.append((rises, rows, column))
    entries, all_rows, columns = zip(*parts, strict=True)
    at = np.concatenate(all_rows), np.repeat(columns, [len(rows) for rows in all_rows])
    return sparse.csr_array((np.concatenate(entries), at), (len(samples), len(terms)))


def _volume_gradient(site: Site, samples: Samples, terms: list[Term], effort: Floats) -> Floats:
    """What the likelihood loses as a steeper law narrows the paths that fit.

    Without it, the best single path would favour a steep law and a tag that hardly moves. At the
    likeliest motion noise it equals the paths' effort, which `effort` shares out among the samples.
    """
    gradient = np.zeros(len(terms))
    for k, term in enumerate(terms):
        if term.field in SLOPES.values():
            slope = np.mean([getattr(site.sensors[i], term.field) for i in term.sensors])
            gradient[k] = effort[np.isin(samples.sensor, term.sensors)].sum() / slope
    return gradient
