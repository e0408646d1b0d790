"""A search over a few settings of a site, for costs that take a run of the tracker each."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.errors import NumericalError
from dbs_core.fitting._residuals import changed, least_noise
from dbs_core.tracking.site import Site

Knob = Callable[[Site, float], Site]
"""Turns one setting by a number of notches, up or down."""

Report = Callable[[float], None]
"""Takes the share of the work that is done."""

_MOST_TURNS = 4
_BLOCKS = 16
_SHORTEST_DRIFT = 2.0  # Seconds. A faster drift is noise.
_LEAST_DRIFT = 0.15  # Of the noise. Less is none.
_DAMPING_TIMES = (1.0, 300.0)
_LEAST_CALM = 0.03


def between(report: Report, start: float, end: float) -> Report:
    """Report the progress of a part that spans these shares of the whole."""
    return lambda done: report(start + (end - start) * min(done, 1.0))


def turn_motion_noise(site: Site, notches: float) -> Site:
    """How hard tags accelerate."""
    return replace(site, motion=replace(site.motion, noise=site.motion.noise * 1.5**notches))


def turn_damping(site: Site, notches: float) -> Site:
    """How soon they come to rest. Past the longest time lies constant velocity."""
    shortest, longest = _DAMPING_TIMES
    seconds = site.motion.damping_time * 3.0**notches
    if math.isinf(seconds) and notches < 0:
        seconds = longest / 10.0
    seconds = math.inf if seconds > longest else max(seconds, shortest)
    return replace(site, motion=replace(site.motion, damping_time=seconds))


def turn_calm(site: Site, notches: float) -> Site:
    """How much steadier their steady spells are, with manoeuvres that make up for it."""
    motion = site.motion
    calm = min(max(motion.calm * 5.0**notches, _LEAST_CALM), 1.0)
    noise = motion.noise * math.sqrt((1.0 + motion.calm**2) / (1.0 + calm**2))
    return replace(site, motion=replace(motion, calm=calm, noise=noise))


def turn_switch_time(site: Site, notches: float) -> Site:
    """How long those spells last."""
    seconds = site.motion.switch_time * 3.0 ** (notches * (site.motion.calm < 1.0))
    return replace(site, motion=replace(site.motion, switch_time=min(max(seconds, 1.0), 300.0)))


MOTION_KNOBS = (turn_motion_noise, turn_calm, turn_damping, turn_switch_time)

_FIELDS = {  # The factor of a notch, and the most.
    "noise": (1.2, math.inf),
    "drift": (1.6, math.inf),
    "drift_time": (3.0, 1000.0),
    "outliers": (2.5, 0.4),
    "blocked": (2.5, 0.5),
    "blocked_bias": (1.8, math.inf),
}


def _turn_field(sensors: Sequence[int], field: str, site: Site, notches: float) -> Site:
    (factor, most), changes = _FIELDS[field], {}
    for index in sensors:
        sensor = site.sensors[index]
        value = min(getattr(sensor, field) * factor**notches, max(most, getattr(sensor, field)))
        if field == "drift" and value < (least := _LEAST_DRIFT * sensor.noise):
            value = 2.0 * least * (notches > 0)
        elif field == "noise":
            value = max(value, least_noise(sensor))
        elif field in ("outliers", "blocked"):
            value = max(value, min(0.01, getattr(sensor, field)))
        elif field == "drift_time" and (sensor.drift == 0.0 or value < _SHORTEST_DRIFT):
            continue
        changes[index] = {field: value}
    return changed(site, changes)


def sensor_knobs(sensors: Sequence[int], *fields: str) -> Iterator[Knob]:
    """A knob for each field, which turns it for all these sensors."""
    return (partial(_turn_field, sensors, field) for field in fields)


@dataclass
class Search:
    """Turns knobs on all of `sites` alike, while the cost falls by more than `gain`.

    `cost` gives a loss for each step. The fall must also pass `caution` standard errors, judged
    from blocks of steps, so that a short recording moves a setting less far than a long one.
    """

    sites: list[Site]
    cost: Callable[[list[Site]], Floats]
    gain: float
    caution: float

    def __post_init__(self) -> None:
        self._costs: dict[Site, Floats] = {}
        self._best = self._try(self.sites)

    def offer(self, sites: list[Site]) -> bool:
        """Take these sites if they are better."""
        try:
            costs = self._try(sites)
        except NumericalError:
            return False
        gains = self._best - costs
        error = math.sqrt(_BLOCKS) * gains.std()
        if better := bool(gains.sum() > max(self.gain, self.caution * error)):
            self.sites, self._best = sites, costs
        return better

    def sweep(self, knobs: Sequence[Knob], report: Report, notch: float = 1.0) -> None:
        """Turn each knob in turn, in the direction that helps and for as long as it does."""
        for done, knob in enumerate(knobs, 1):
            for notches in (notch, -notch):
                turns = 0
                while turns < _MOST_TURNS and self.offer([knob(s, notches) for s in self.sites]):
                    turns += 1
                if turns:
                    break
            report(done / len(knobs))

    def _try(self, sites: list[Site]) -> Floats:
        if sites[0] not in self._costs:
            blocks = np.array_split(self.cost(sites), _BLOCKS)
            self._costs[sites[0]] = np.array([block.sum() for block in blocks])
        return self._costs[sites[0]]
