"""Faults in how a site was set up: a sensor that is not where it is said to be, a late clock."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from dbs_core._arrays import Floats
from dbs_core.fitting._laws import Laws, System, fit_laws, places_of, position_terms, scatter
from dbs_core.fitting._paths import Paths
from dbs_core.fitting._residuals import deviation, residuals, wrapped
from dbs_core.fitting.walks import Samples, Walk
from dbs_core.tracking.site import Point, Site

_SUSPECT, _GUILTY = 10.0, 30.0  # Chi-squared of a move, to try it and to believe it.
_MOST_ACQUITTALS = 2
_LEAST_MOVE = 0.2  # Metres.
_LEAST_RADIO_MOVE = 3.0  # Walls bend a signal as a smaller move would.
_LEAST_EFFECT = 0.75  # What a move must explain, over the deviation of what it leaves.
_LONGEST_LATENCY = 5.0
_LATENCY_GAIN = 0.01  # Of the errors' deviation.


@dataclass(frozen=True)
class Misplaced:
    """A sensor whose readings fit another position far better. `error` is that position's."""

    sensor: int
    position: Point
    error: float


def find_misplaced(start: Site, samples: Samples, laws: Laws) -> tuple[list[Misplaced], Laws]:
    """Free one suspect after another, the worst first. Also gives the laws with those moved."""
    free: list[int] = []
    cleared: list[int] = []
    # Without the truth, walls cannot be told from a receiver that is elsewhere.
    exempt = ("position", "rssi") if isinstance(laws.where, Paths) else ("position",)
    placed = [i for i, sensor in enumerate(start.sensors) if sensor.kind not in exempt]
    while len(cleared) < _MOST_ACQUITTALS and 2 * len(free) < len(placed):
        scores = _scores(laws, samples, [i for i in placed if i not in free + cleared])
        if max(scores.values(), default=0.0) < _SUSPECT:
            break
        suspect = max(scores, key=scores.__getitem__)
        moved = fit_laws(start, samples, laws.where, [*free, suspect])
        if _is_guilty(start, samples, moved, suspect):
            free, laws = [*free, suspect], moved
        else:
            cleared.append(suspect)
    found = [
        Misplaced(i, laws.site.sensors[i].position, float(np.sqrt(_move(laws, i)[1].trace())))
        for i in sorted(free)
        if _is_guilty(start, samples, laws, i)
    ]
    return found, laws


def _scores(laws: Laws, samples: Samples, sensors: list[int]) -> dict[int, float]:
    """The score test of each sensor's position, with the laws free to follow."""
    if not sensors or not laws.terms:
        return {}
    moves, known = position_terms(laws.site, sensors), len(laws.terms)
    system = System(laws.site, samples, laws.where, laws.terms + moves)
    priors = np.concatenate([laws.priors, [term.prior for term in moves]])
    information = system.information + np.diag(priors**-2.0)
    gradient = system.gradient - np.pad(laws.values, (0, len(moves))) / priors**2
    follows = np.linalg.solve(information[:known, :known], information[:known, known:])
    gradient = gradient[known:] - follows.T @ gradient[:known]
    information = information[known:, known:] - information[known:, :known] @ follows
    blocks = np.arange(len(moves)).reshape(len(sensors), -1)
    return {
        sensor: float(gradient[at] @ np.linalg.solve(information[np.ix_(at, at)], gradient[at]))
        for sensor, at in zip(sensors, blocks, strict=True)
    }


def _move(laws: Laws, sensor: int) -> tuple[Floats, Floats]:
    at = [k for k, t in enumerate(laws.terms) if t.field == "position" and t.sensors == (sensor,)]
    return laws.values[at], laws.covariance[np.ix_(at, at)]


def _is_guilty(start: Site, samples: Samples, moved: Laws, sensor: int) -> bool:
    """Whether a move is beyond doubt, long enough to matter, and plain in the readings."""
    move, covariance = _move(moved, sensor)
    least = _LEAST_RADIO_MOVE if start.sensors[sensor].kind == "rssi" else _LEAST_MOVE
    if np.linalg.norm(move) < least or move @ np.linalg.solve(covariance, move) < _GUILTY:
        return False
    places = places_of(moved.where)
    errors = residuals(moved.site, samples, places)
    stated = moved.stated(start, sensor)
    effects = wrapped(start, samples, residuals(stated, samples, places) - errors)
    return any(
        effects[rows].std() > _LEAST_EFFECT * deviation(errors[rows])
        for rows in samples.by_sensor.values()
    )


def find_latency(site: Site, samples: Samples, walks: Sequence[Walk]) -> float:
    """The seconds by which stamps are later than the truth's, or 0 if no shift clearly helps."""
    ends = [samples.true_places(walks, s) for s in (-_LONGEST_LATENCY, 0.0, _LONGEST_LATENCY)]
    samples = samples.take(np.isfinite(np.sum(ends, axis=(0, 2))))
    if not len(samples):
        return 0.0
    spread = scatter(site, samples, residuals(site, samples, samples.true_places(walks)))

    def losses(latency: float) -> Floats:
        errors = residuals(site, samples, samples.true_places(walks, latency))
        for rows in samples.channels.values():
            errors[rows] -= np.median(errors[rows][np.isfinite(errors[rows])])
        return np.asarray(np.log1p((errors / spread) ** 2))

    unshifted = losses(0.0)

    def cost(latency: float) -> float:
        return float(np.nansum(losses(latency) - unshifted)) / len(samples)

    shifts = _LONGEST_LATENCY * np.linspace(-1.0, 1.0, 21) ** 3
    best = int(np.argmin([cost(shift) for shift in shifts]))
    if best in (0, len(shifts) - 1):
        return 0.0
    around = shifts[best - 1], shifts[best + 1]
    found = minimize_scalar(cost, bounds=around, method="bounded", options={"xatol": 1e-3})
    gains = np.nan_to_num(unshifted - losses(found.x))
    blocks = np.array([block.sum() for block in np.array_split(gains, 20)])
    clear = blocks.mean() > 3.0 * blocks.std() / np.sqrt(len(blocks))
    return round(float(found.x), 3) if clear and gains.mean() > _LATENCY_GAIN else 0.0
