"""What is left after the laws: a drift, and noise with the tracker's classes of outlier.

The drift is fitted to all sensors of a family together, by its exact likelihood. The noise is then
fitted to them together and, shrunk towards that, to each.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.ndimage import median_filter
from scipy.optimize import minimize

from dbs_core._arrays import Floats
from dbs_core.fitting._residuals import deviation, families, least_noise
from dbs_core.fitting.walks import Samples
from dbs_core.tracking._model import BLOCKED_WIDTH, ROUGH, STATED, WILD, WILD_WIDTH
from dbs_core.tracking.site import Sensor, Site

FEWEST_READINGS = 30
"""A sensor that was heard less often keeps errors of hardware that is not calibrated."""

_MOST_READINGS = 20_000
_ODD = 2.0  # A sensor whose errors differ from the usual by this factor is fitted alone.
_SPIKE = 3.5  # Deviations from the running median, beyond which a reading says nothing of drift.
_LEAST_WHITE = 0.2  # Of all the error. A device that smooths its readings seems to have none.
_LONGEST_DRIFT = 600.0
_SIGNIFICANT = 6.0  # The log-likelihood that a drift or a blocked class must add.
_BLOCKED_SIGN = {"range": 1.0, "rssi": -1.0}
_OUTLIERS, _BLOCKED = (0.01, 0.4), (0.002, 0.5)
_ALIKE = np.array(
    [1.0, 0.15, 0.5, 0.5, 0.2]
)  # How far a sensor's mixture strays from the family's.


class Drift(NamedTuple):
    """White noise on a first-order Gauss-Markov process: two deviations and a time."""

    noise: float
    drift: float
    time: float


@dataclass(frozen=True, eq=False)
class _Series:
    """Errors of channel after channel, with the seconds since the last: infinite for a first."""

    errors: Floats
    intervals: Floats

    def solve(self, model: Drift, sound: Any) -> tuple[float, Floats]:
        """The negative log-likelihood of the `sound` errors, and the drift at every row."""
        kept = np.exp(-self.intervals / model.time)
        firmness = 1.0 / (model.drift**2 * (1.0 - kept * kept))
        weights = sound / model.noise**2
        bands = np.stack([-kept * firmness, firmness + weights])
        bands[1, :-1] += (kept * kept * firmness)[1:]
        root = cholesky_banded(bands, check_finite=False)
        drift = cho_solve_banded((root, False), weights * self.errors, check_finite=False)
        volume = np.log(root[1] ** 2 / firmness).sum() + sound.sum() * math.log(model.noise**2)
        return 0.5 * float(volume + (weights * self.errors) @ (self.errors - drift)), drift


def fit_errors(site: Site, samples: Samples, errors: Floats) -> dict[int, dict[str, float]]:
    """The errors of each sensor that was heard enough."""
    changes: dict[int, dict[str, float]] = {}
    for family in families(site):
        heard = [i for i in family if len(samples.by_sensor.get(i, ())) >= FEWEST_READINGS]
        sizes = {i: deviation(errors[samples.by_sensor[i]]) for i in heard}
        usual = sorted(sizes.values())[(len(heard) - 1) // 2] if heard else 0.0
        odd = [i for i in heard if not usual / _ODD <= sizes[i] <= usual * _ODD]
        for group in filter(None, [[i for i in heard if i not in odd], *([i] for i in odd)]):
            most = max(_MOST_READINGS // len(group), 10 * FEWEST_READINGS)
            rows = np.concatenate([_middle(samples.by_sensor[i], most) for i in group])
            changes |= _fit_group(site, samples.take(rows), errors[rows])
    return changes


def _middle(rows: Any, most: int) -> Any:
    return rows[max(len(rows) - most, 0) // 2 :][:most]


def _fit_group(site: Site, samples: Samples, errors: Floats) -> dict[int, dict[str, float]]:
    fresh = np.flatnonzero(~samples.repeats)
    if len(fresh) < FEWEST_READINGS:
        return {}
    # A value that is sent again is no new evidence, so together they must count as one.
    copies, samples, errors = len(samples) / len(fresh), samples.take(fresh), errors[fresh]
    order = np.lexsort((samples.time, samples.walk, samples.axis, samples.sensor))
    samples, errors = samples.take(order), errors[order]
    goes_on = ~np.diff([samples.walk, samples.axis, samples.sensor]).any(axis=0)
    intervals = np.where(goes_on, np.maximum(np.diff(samples.time), 1e-3), np.inf)
    series, first = _Series(errors, np.append(np.inf, intervals)), site.sensors[samples.sensor[0]]
    model, drift, sound = _fit_drift(series, least_noise(first))
    white = errors - drift
    white *= model.noise / max(math.sqrt(np.mean(white[sound] ** 2)), least_noise(first))
    usual = _fit_mixture(white / model.noise, _BLOCKED_SIGN.get(first.kind, 0.0))
    changes = {}
    for index, rows in samples.by_sensor.items():
        own = usual if len(rows) == len(white) else usual.refined(white[rows] / model.noise)
        sensor, fields = site.sensors[index], own.fields(model.noise)
        fields["noise"] = max(fields["noise"], least_noise(sensor)) * math.sqrt(copies)
        fields["offset"] = sensor.offset + fields["offset"] * (sensor.kind != "position")
        fields |= {"drift": model.drift, "drift_time": model.time}
        changes[index] = fields | _reported(sensor, samples.noise[rows], fields["noise"])
    return changes


def _reported(sensor: Sensor, reports: Floats, noise: float) -> dict[str, float]:
    """Readings that state their noise overrule the sensor's. A track must learn by how much."""
    stated = reports[reports > 0]
    if 2 * len(stated) <= len(reports):
        return {}
    usual = math.exp(np.log(stated).mean())
    return {"noise": usual, "adaptation": max(sensor.adaptation, 1.5 * noise / usual)}


def _fit_drift(series: _Series, least: float) -> tuple[Drift, Floats, Any]:
    """The model, the drift at each row, and which rows are no spikes."""
    spikes = series.errors - median_filter(series.errors, 9, mode="mirror")
    jitter = max(deviation(np.diff(series.errors)) / math.sqrt(2.0), least)
    sound = np.abs(spikes) <= _SPIKE * jitter
    total = max(math.sqrt(np.mean(series.errors[sound] ** 2)), least)
    least = max(least, _LEAST_WHITE * total)
    known = series.intervals[np.isfinite(series.intervals)]
    shortest = 3.0 * float(np.median(known)) if len(known) else 1.0
    longest = max(_LONGEST_DRIFT, shortest)
    found = minimize(
        lambda logs: series.solve(Drift(*np.exp(logs)), sound)[0] / len(sound),
        np.log([min(max(jitter, least), total), total / 2, min(5.0 * shortest, longest)]),
        bounds=np.log([(least, 2 * total), (total / 100, 2 * total), (shortest, longest)]),
        method="L-BFGS-B",
        options={"ftol": 1e-7, "eps": 1e-5},
    )
    white = sound.sum() * (math.log(total) + 0.5)
    if white - found.fun * len(sound) < _SIGNIFICANT:
        return Drift(total, 0.0, 10.0 * shortest), np.zeros(len(sound)), sound
    model = Drift(*np.exp(found.x).tolist())
    return model, series.solve(model, sound)[1], sound


@dataclass(frozen=True, eq=False)
class Mixture:
    """The centre, then the logs of the noise, the two shares and the size of a blocked bias."""

    numbers: Floats
    sign: float

    def fields(self, unit: float) -> dict[str, float]:
        """The values for a sensor, if the errors were given in this unit."""
        noise, outliers, blocked, bias = np.exp(self.numbers[1:]).tolist()
        return {
            **{"offset": unit * float(self.numbers[0]), "noise": unit * noise},
            **{"outliers": outliers, "blocked": blocked * abs(self.sign)},
            "blocked_bias": unit * bias * self.sign,
        }

    def log_density(self, errors: Floats) -> Floats:
        """The log-density that a tracker gives each error, when it is sure of the position."""
        centre, noise, outliers, blocked, bias = self.fields(1.0).values()
        errors, wild = errors - centre, WILD_WIDTH * noise
        density = outliers * STATED.splits[WILD] * wild / (math.pi * (wild**2 + errors**2))
        for share, mean, width in (
            (1.0 - outliers - blocked, 0.0, noise),
            (outliers * (1.0 - STATED.splits[WILD]), 0.0, STATED.widths[ROUGH] * noise),
            (blocked, bias, math.hypot(noise, BLOCKED_WIDTH * bias)),
        ):
            peak = share / (math.sqrt(2.0 * math.pi) * width)
            density += peak * np.exp(-0.5 * ((errors - mean) / width) ** 2)
        return np.asarray(np.log(density))

    def refined(self, errors: Floats, leeway: Floats = _ALIKE) -> "Mixture":
        """The likeliest mixture, under a prior of deviation `leeway` about this one."""

        def cost(numbers: Floats) -> float:
            prior = 0.5 * (((numbers - self.numbers) / leeway) ** 2).sum()
            return float(prior - Mixture(numbers, self.sign).log_density(errors).sum()) / len(
                errors
            )

        bounds = [(-5.0, 5.0), *np.log([(0.2, 5.0), _OUTLIERS, _BLOCKED, (1.0, 300.0)])]
        found = minimize(cost, self.numbers, method="L-BFGS-B", bounds=bounds, tol=1e-7)
        return Mixture(found.x, self.sign)


def _fit_mixture(errors: Floats, sign: float) -> Mixture:
    """For errors in units of about their noise. A blocked class has to earn its place."""

    def fitted(sign: float, bias: float) -> Mixture:
        start = np.append(0.0, np.log([1.0, 0.03, 0.05, bias]))
        return Mixture(start, sign).refined(errors, np.full(5, 3.0))

    def merit(mixture: Mixture) -> float:
        return float(mixture.log_density(errors).sum()) - _SIGNIFICANT * abs(mixture.sign)

    return max([fitted(0.0, 3.0), *(fitted(sign, bias) for bias in (3.0, 15.0) if sign)], key=merit)
