"""Faults in how a site was set up: a sensor that is not where it is said to be, a late clock."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from dbs_core._arrays import Floats
from dbs_core.fitting._laws import Laws, System, fit_laws, places_of, position_terms, scatter
from dbs_core.fitting._leftovers import heard_families
from dbs_core.fitting._paths import Paths
from dbs_core.fitting._residuals import adopted, changed, lasting_size, residuals, rows_of, wrapped
from dbs_core.fitting.walks import BLOCK_SECONDS, Samples, Walk, located, number
from dbs_core.tracking.site import Point, Site

SURVEY_SAMPLES = 10_000
"""As many as these checks need."""

_LATENCIES = (0.02, 1.0)
_SUSPECT, _GUILTY = 10.0, 30.0  # Chi-squared of a move, to try it and to believe it.
_MOST_ACQUITTALS = 2
_LEAST_MOVE = 0.2  # Metres.
_LEAST_RADIO_MOVE = 3.0  # Walls bend a signal as a smaller move would.
# A fault's effect, over the lasting errors that are left without it. A delay has but one number
# with which to fit those, where a move has two or three for one sensor.
_PLAIN, _PLAIN_DELAY = 3.0, 1.5
_FEWEST_BLOCKS = 3
_LONGEST_LATENCY = 5.0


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
    placed = [i for i in placed if not start.sensors[i].unlisted]
    while len(cleared) < _MOST_ACQUITTALS and 2 * len(free) < len(placed):
        scores = _scores(laws, samples, [i for i in placed if i not in free + cleared])
        if max(scores.values(), default=0.0) < _SUSPECT:
            break
        suspect = max(scores, key=scores.__getitem__)
        moved = fit_laws(start, samples, laws.where, [*free, suspect])
        if _is_guilty(start, samples, moved, suspect) and _reconciles(samples, laws, moved):
            free, laws = [*free, suspect], moved
        else:
            cleared.append(suspect)
    found = [
        Misplaced(i, laws.site.sensors[i].position, float(np.sqrt(_move(laws, i)[1].trace())))
        for i in sorted(free)
        if _is_guilty(start, samples, laws, i)
    ]
    return found, laws


def doubting(site: Site, moved: Laws, samples: Samples) -> Site:
    """Sensors that stay misplaced get errors as large as the effect of that."""
    places, changes = places_of(moved.where), {}
    stated = adopted(moved.site, site, range(len(site.sensors)), "position", "reference")
    effects = residuals(stated, samples, places) - residuals(moved.site, samples, places)
    for index, rows in samples.by_sensor.items():
        if effect := math.sqrt(np.mean(wrapped(site, samples, effects)[rows] ** 2)):
            sensor = site.sensors[index]
            changes[index] = {
                f: math.hypot(getattr(sensor, f), effect) for f in ("noise", "hidden_bias")
            }
    return changed(site, changes)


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
    everywhere, rows = places_of(moved.where), rows_of(start, samples, sensor)
    errors = residuals(moved.site, samples, everywhere)
    own, places = samples.take(rows), everywhere[rows]
    stated = residuals(moved.stated(start, sensor), own, places)
    # What an offset would mend is no sign of a move. Nor is a gain, as arrays understate angles.
    kind, design = start.sensors[sensor].kind, 1.0 * (own.sensor[:, None] == np.unique(own.sensor))
    if kind == "bearing":
        directions = np.exp(1j * (own.value - stated))
        design = np.column_stack([design, np.angle(directions / directions.sum())])
    effects = wrapped(start, own, stated - errors[rows])
    effects -= design @ np.linalg.lstsq(design, effects)[0]
    peers = [
        lasting_size(samples.take(theirs), errors[theirs])
        for index, theirs in samples.by_sensor.items()
        if index != sensor and start.sensors[index].kind == kind
    ]
    usual = statistics.median_low(peers or [0.0])
    left = max(lasting_size(own, errors[rows]), usual)
    return _dwarfs(own, effects, _PLAIN * left)


def _reconciles(samples: Samples, laws: Laws, moved: Laws) -> bool:
    """Without the truth the path follows any move, so most of all disagreement must go with it."""
    if not isinstance(laws.where, Paths):
        return True
    before, after = (
        lasting_size(samples, residuals(each.site, samples, places_of(each.where)))
        for each in (laws, moved)
    )
    return before > _PLAIN * after


def _dwarfs(samples: Samples, effects: Floats, bar: float) -> bool:
    """Whether a fault's effects pass a bar that is set by the lasting errors.

    Reflections, walls and a bearer's body make errors that depend on the place and the heading. No
    count of readings averages those out, and some move or delay always explains a part of them.
    """
    stretches = number(samples.walk, samples.time // BLOCK_SECONDS).max() + 1
    return bool(stretches >= _FEWEST_BLOCKS and np.mean(effects**2) > bar**2)


def find_delays(site: Site, walks: Sequence[Walk]) -> tuple[dict[int, float], float]:
    """The latencies to try, and the seconds to add to the truth's times.

    A shift too large for a latency is put down to the truth's clock, if it is beyond doubt.
    """
    (few, _), (least, most) = located(walks, site, SURVEY_SAMPLES), _LATENCIES

    def under_laws_of(aligned: Sequence[Walk]) -> dict[tuple[int, ...], _Delay]:
        fitted = fit_laws(site, *located(aligned, site, SURVEY_SAMPLES)).site
        return {
            family: _find_delay(fitted, few.take(np.isin(few.sensor, family)), walks)
            for family, _ in heard_families(site, few)
        }

    delays = under_laws_of(walks)
    if abs(guess := max((d.seconds for d in delays.values()), key=abs, default=0.0)) > most:
        delays = under_laws_of([walk.with_truth_later(guess) for walk in walks])
    plain = (delay.seconds for delay in delays.values() if delay.is_plain)
    clock = min((shift for shift in plain if abs(shift) > most), key=abs, default=0.0)
    latencies = {
        index: site.sensors[index].latency + shift - clock
        for family, (shift, _) in delays.items()
        if shift and least <= abs(shift - clock) <= most
        for index in family
    }
    return latencies, clock


class _Delay(NamedTuple):
    """The seconds by which stamps seem later than the truth's, and whether that is beyond doubt."""

    seconds: float
    is_plain: bool


def _find_delay(site: Site, samples: Samples, walks: Sequence[Walk]) -> _Delay:
    """The shift that suits the readings best, or 0 if none within some seconds does."""
    ends = [samples.true_places(walks, s) for s in (-_LONGEST_LATENCY, 0.0, _LONGEST_LATENCY)]
    samples = samples.take(np.isfinite(np.sum(ends, axis=(0, 2))))
    if not len(samples):
        return _Delay(0.0, False)
    spread = scatter(site, samples, residuals(site, samples, samples.true_places(walks)))

    def errors_at(latency: float) -> Floats:
        errors = residuals(site, samples, samples.true_places(walks, latency))
        for rows in samples.channels:
            if (known := np.isfinite(errors[rows])).any():
                errors[rows] -= np.median(errors[rows][known])
        return errors

    unshifted = errors_at(0.0)
    losses = np.log1p((unshifted / spread) ** 2)

    def cost(latency: float) -> float:
        return float(np.nansum(np.log1p((errors_at(latency) / spread) ** 2) - losses))

    shifts = _LONGEST_LATENCY * np.linspace(-1.0, 1.0, 21) ** 3
    best = int(np.argmin([cost(shift) for shift in shifts]))
    if best in (0, len(shifts) - 1):
        return _Delay(0.0, False)
    around = shifts[best - 1], shifts[best + 1]
    found = minimize_scalar(cost, bounds=around, method="bounded", options={"xatol": 1e-3})
    errors = errors_at(found.x)
    known = np.isfinite(errors)
    effects = wrapped(site, samples, unshifted - errors)[known]
    samples = samples.take(known)
    left = lasting_size(samples, errors[known])
    return _Delay(round(float(found.x), 3), _dwarfs(samples, effects, _PLAIN_DELAY * left))
