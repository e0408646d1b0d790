"""The fit without the truth, by maximum likelihood.

The laws are fitted with the tags' paths integrated out. The noise levels and the motion are those
under which the tracker finds the readings likeliest. Each needs the other, so they take turns.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.fitting import _leftovers as leftovers
from dbs_core.fitting._laws import SLOPES, Laws, fit_laws, places_of
from dbs_core.fitting._paths import Paths
from dbs_core.fitting._residuals import changed, deviation, least_noise, residuals
from dbs_core.fitting._search import (
    MOTION_KNOBS,
    Knob,
    Report,
    Search,
    between,
    sensor_knobs,
)
from dbs_core.fitting._survey import find_misplaced
from dbs_core.fitting._trials import Runner, Trace
from dbs_core.fitting._validation import choose_lag
from dbs_core.fitting.result import Calibration
from dbs_core.fitting.walks import Samples, Walk, cut, shorten
from dbs_core.tracking.site import Site

_PIECES = 4
_GAIN = 3.0  # In log-likelihood.
_CAUTION = 0.5
_WORST_STEP = -50.0  # For each reading, so that a lost stretch does not decide everything.
_TAKEN_UP = 1.2  # A first guess at an error, over what a smoothed path leaves of it.
_MOVED = 1.5  # In deviations of the position.
_SHADOW = 0.8  # Of an RSSI's errors: the part taken to be walls, which bend a path unseen.
_LAW_STEPS = 8000


def fit_without_truth(
    given: Site, runner: Runner, walks: Sequence[Walk], lags: tuple[float, bool], report: Report
) -> Calibration:
    """Signal maps stay as they are."""
    trials = list(shorten(cut(walks, _PIECES), runner.budget(given)).values())
    walks = list(shorten(cut(walks, _PIECES), _LAW_STEPS).values())
    samples, quick = Samples.of(walks, given), runner.quick(given)
    families = [members for _, members in leftovers.heard_families(given, samples)]

    def laws_under(site: Site) -> Laws:
        """The laws, from the given ones as their prior, and the paths that `site` smooths."""
        paths = Paths.of(site, samples, runner.follow(_unhidden(site), walks))
        return fit_laws(given, samples, paths)

    def cost(sites: list[Site]) -> Floats:
        pairs = zip(trials, quick.follow(sites[0], trials), strict=True)
        return -np.concatenate([_floored(walk, trace.evidence) for walk, trace in pairs])

    laws = laws_under(given)
    report(0.1)
    search = Search([_first_errors(laws, samples, families)], cost, _GAIN, _CAUTION)
    noises = [knob for members in families for knob in sensor_knobs(members, "noise")]
    motions = [] if given.motion.ladder else list(MOTION_KNOBS)  # A ladder is learnt by each track.
    search.sweep([*motions[:2], *noises], between(report, 0.1, 0.25))

    laws = laws_under(search.sites[0])
    misplaced, moved = find_misplaced(given, samples, laws)
    report(0.4)
    site = _with_laws(search.sites[0], moved.site)
    search = Search([site], cost, _GAIN, _CAUTION)
    knobs: list[Knob] = [*motions, *noises]
    for members in families:
        knobs += sensor_knobs(members, "drift", "drift_time", "outliers", "blocked", "blocked_bias")
    search.sweep(knobs, between(report, 0.4, 0.75))
    search.sweep([*noises, *motions[:1]], between(report, 0.75, 0.9), notch=0.5)

    site = _with_laws(search.sites[0], moved.stated(given, *range(len(given.sensors))))
    if not any(map(_moves, quick.follow(_unhidden(site), trials))):
        site = replace(site, motion=given.motion)
    site = _with_doubts(site, given, moved, samples, families)
    lag, may_lengthen = lags
    return Calibration(
        site=site,
        lag=choose_lag(quick, site, trials, lag) if may_lengthen else lag,
        readings={index: len(rows) for index, rows in samples.by_sensor.items()},
        errors=leftovers.standard_errors(moved, samples),
        unresolved=leftovers.unresolved(moved),
        misplaced=misplaced,
    )


def _floored(walk: Walk, evidence: Floats) -> Floats:
    return np.maximum(evidence, _WORST_STEP * np.diff(walk.firsts, append=len(walk)))


def _unhidden(site: Site) -> Site:
    return changed(site, {index: {"hidden_bias": 0.0} for index in range(len(site.sensors))})


def _moves(trace: Trace) -> bool:
    """Whether a tag went further than its error bars. One at rest says nothing about motion."""
    doubt = np.median(np.trace(trace.covariances, axis1=1, axis2=2))
    return bool(trace.places.var(axis=0).sum() > _MOVED**2 * doubt)


def _with_laws(site: Site, fitted: Site) -> Site:
    fields = ("offset", "position", "reference", *SLOPES.values())
    changes = {i: {f: getattr(s, f) for f in fields} for i, s in enumerate(fitted.sensors)}
    return changed(site, changes)


def _first_errors(laws: Laws, samples: Samples, families: list[list[int]]) -> Site:
    """Noises in proportion to each sensor's residuals, and fixed, so that they can be judged."""
    site, changes = laws.site, {}
    errors = _TAKEN_UP * residuals(site, samples, places_of(laws.where))
    for members in families:
        usual = deviation(errors[np.isin(samples.sensor, members)])
        for index in members:
            rows, sensor = samples.by_sensor[index], site.sensors[index]
            own = deviation(errors[rows])
            noise = math.sqrt((len(rows) * own**2 + 200 * usual**2) / (len(rows) + 200))
            if sensor.kind == "position":  # A lone source's path has taken up most of its errors.
                noise = sensor.noise
            changes[index] = {"noise": max(noise, least_noise(sensor)), "adaptation": 1.0}
            if sensor.kind == "range":
                changes[index]["scale_error"] = 0.0
    motion = site.motion if site.motion.ladder else replace(site.motion, adaptation=1.0)
    return replace(changed(site, changes), motion=motion)


def _with_doubts(
    site: Site, given: Site, laws: Laws, samples: Samples, families: list[list[int]]
) -> Site:
    """Allow for what no fit without the truth can see, and for sensors that stay misplaced."""
    places, changes = places_of(laws.where), {}
    effects = residuals(site, samples, places) - residuals(laws.site, samples, places)
    for members in families:
        for index in members:
            sensor, before = site.sensors[index], given.sensors[index]
            effect = math.sqrt(np.mean(effects[samples.by_sensor[index]] ** 2))
            fields = {
                "adaptation": min(before.adaptation, leftovers.ADAPTATION),
                "drift": math.hypot(sensor.drift, effect),
                "noise": math.hypot(sensor.noise, effect),
            }
            if sensor.kind == "range":
                error = laws.error(members, "offset")
                fields["shared_hidden_bias"] = min(before.shared_hidden_bias, 2.0 * error)
                fields["scale_error"] = min(before.scale_error, 2.0 * laws.error(members, "scale"))
            elif sensor.kind == "rssi" and sensor.signal_map is None:
                shadow = _SHADOW * math.hypot(sensor.noise, sensor.drift)
                fields["hidden_bias"] = max(before.hidden_bias, shadow)
            changes[index] = fields
    return changed(site, changes)
