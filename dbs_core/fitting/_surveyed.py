"""The fit with the truth: laws and maps from the readings, the rest from held-out folds."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core.fitting import _leftovers as leftovers
from dbs_core.fitting._errors import fit_errors
from dbs_core.fitting._laws import fit_laws
from dbs_core.fitting._maps import Shape, choose_shape, fit_maps, unwalked_share
from dbs_core.fitting._residuals import changed, residuals
from dbs_core.fitting._search import MOTION_KNOBS, Knob, Report, Search, between, sensor_knobs
from dbs_core.fitting._survey import find_latency, find_misplaced
from dbs_core.fitting._trials import Runner
from dbs_core.fitting._validation import Validation, choose_lag
from dbs_core.fitting.result import Calibration
from dbs_core.fitting.walks import Samples, Walk, cut, deal, shorten
from dbs_core.tracking.site import Motion, Site

_FOLDS = 5
_MOST_SAMPLES = 60_000
_SURVEY_SAMPLES = 10_000
_GAIN = 0.015  # Of the mean squared error.
_CAUTION, _MAPPED_CAUTION = 1.0, 2.0  # Maps flatter the folds, which lie on the walked floor.
_UNFOLLOWED = 0.5  # Of the bias on unwalked floor: what passes for a move, and escapes the drift.
_MOST_LATENCY = 1.0
_HORIZON = 2.0  # Seconds over which accelerations are measured, past a surveyed path's jitter.
_BRISKER = 1.2  # Too little motion noise costs more than too much, and later walks differ.
_SLOWEST = 0.05  # In m/s. A survey of a tag at rest says nothing about motion.


def fit_with_truth(
    given: Site, runner: Runner, walks: Sequence[Walk], lags: tuple[float, bool], report: Report
) -> Calibration:
    """Every walk must lie within the times of its truth."""
    walks = cut(walks, _FOLDS)
    start, truth_shift = _align(given, walks)
    walks = [walk.with_truth_later(truth_shift) for walk in walks]
    folds, everything = deal(walks, _FOLDS), Samples.of(walks, start)
    families = [members for _, members in leftovers.heard_families(given, everything)]
    heard = [index for members in families for index in members]
    start = changed(start, {index: {"signal_map": None} for index in heard})

    samples, places = _located(everything, walks, _MOST_SAMPLES)
    laws = fit_laws(start, samples, places)
    few, few_places = _located(everything, walks, _SURVEY_SAMPLES)
    misplaced, _ = find_misplaced(start, few, fit_laws(start, few, few_places))
    report(0.1)

    fold = folds[samples.walk]
    shape = choose_shape(start, samples, places, residuals(laws.site, samples, places), fold)
    report(0.15)
    sites = [_fit_part(start, samples, places, fold, fold != k, shape) for k in np.unique(folds)]
    sites.append(_mapped(laws.site, samples, places, fold, shape))
    errors = np.choose(fold, [residuals(site, samples, places) for site in sites[:-1]])
    found = fit_errors(laws.site, samples, errors)
    sites = [_with_errors(leftovers.with_leftovers(site, laws, samples), found) for site in sites]
    report(0.25)

    trials = shorten(walks, runner.budget(given))
    held_out = [[trials[i] for i in trials if folds[i] == k] for k in np.unique(folds)]
    validation = Validation(runner, held_out)
    quick = replace(validation, runner=runner.quick(given))
    sites = _tuned(sites, given, _motion(given, walks), families, quick, between(report, 0.25, 0.8))

    lag, may_lengthen = lags
    before = validation.misses([given] * len(held_out), lag).figures
    if may_lengthen:
        lag = choose_lag(quick.runner, sites[-1], list(trials.values()), lag)
    report(0.85)
    unwalked = 0.0 if shape is None else unwalked_share(given, places, shape)
    walls = _walls(sites[-1], samples, places, unwalked)
    sites, after = validation.widen(_raised(sites, "drift", walls), heard, lag)
    if walls:
        sites = _raised(sites, "hidden_bias", {i: _UNFOLLOWED * size for i, size in walls.items()})
        after = validation.misses(sites, lag).figures
    return Calibration(
        site=sites[-1],
        lag=lag,
        readings={index: len(rows) for index, rows in everything.by_sensor.items()},
        errors=leftovers.standard_errors(laws, samples),
        unresolved=leftovers.unresolved(laws),
        misplaced=misplaced,
        truth_shift=truth_shift,
        map_shape=shape,
        unwalked=unwalked,
        before=before,
        after=after,
    )


def _tuned(
    sites: list[Site],
    given: Site,
    motion: Motion | None,
    families: list[list[int]],
    validation: Validation,
    report: Report,
) -> list[Site]:
    """The sites with the motion and drifts that track the held-out walks best."""
    motion = None if given.motion.ladder else motion  # Each track learns that for itself.
    sites = [replace(site, motion=motion or given.motion) for site in sites]
    mapped = any(sensor.signal_map is not None for sensor in sites[-1].sensors)
    search = Search(sites, validation.cost(sites), _GAIN, _MAPPED_CAUTION if mapped else _CAUTION)
    knobs: list[Knob] = list(MOTION_KNOBS) if motion else []
    for members in families:
        knobs += sensor_knobs(members, "drift", "drift_time")
    if any(given.sensors[members[0]].kind == "position" for members in families):
        search.offer([_with_usual_fixes(site, given) for site in sites])
    search.sweep(knobs, between(report, 0.0, 0.6))
    search.sweep(knobs, between(report, 0.6, 1.0))
    return search.sites


def _located(samples: Samples, walks: Sequence[Walk], most: int) -> tuple[Samples, Floats]:
    """The samples that have a truth, and their places. Of too many, runs spread evenly are kept."""
    places = samples.true_places(walks)
    rows = np.flatnonzero(np.isfinite(places[:, 0]))
    rows = rows[np.arange(len(rows)) // (most // 20) % math.ceil(len(rows) / most) == 0]
    return samples.take(rows), places[rows]


def _align(site: Site, walks: Sequence[Walk]) -> tuple[Site, float]:
    """The site with each family's latency, and the seconds to add to the truth's times.

    A shift too large for a latency is put down to the truth's clock.
    """
    few, places = _located(Samples.of(walks, site), walks, _SURVEY_SAMPLES)
    fitted = fit_laws(site, few, places).site
    shifts = [
        (family, find_latency(fitted, few.take(np.isin(few.sensor, family)), walks))
        for family, _ in leftovers.heard_families(site, few)
    ]
    clock = min((shift for _, shift in shifts if abs(shift) > _MOST_LATENCY), key=abs, default=0.0)
    changes = {
        index: {"latency": site.sensors[index].latency + shift - clock}
        for family, shift in shifts
        if shift and abs(shift - clock) <= _MOST_LATENCY
        for index in family
    }
    return changed(site, changes), clock


def _fit_part(
    start: Site, samples: Samples, places: Floats, fold: Ints, rows: Any, shape: Shape | None
) -> Site:
    samples, places = samples.take(rows), places[rows]
    return _mapped(fit_laws(start, samples, places).site, samples, places, fold[rows], shape)


def _mapped(site: Site, samples: Samples, places: Floats, fold: Ints, shape: Shape | None) -> Site:
    if shape is None:
        return site
    maps = fit_maps(site, samples, places, residuals(site, samples, places), fold, shape)
    return changed(site, {index: {"signal_map": grid} for index, grid in maps.items()})


def _walls(site: Site, samples: Samples, places: Floats, unwalked: float) -> dict[int, float]:
    """For each mapped receiver, the deviation of the bias that a walk over all the floor meets.

    Folds share most of their floor, so they do not show it. Where nobody walked, it is taken to be
    as large as the maps are elsewhere.
    """
    mapped = [i for i in samples.by_sensor if site.sensors[i].signal_map is not None]
    if not mapped:
        return {}
    bare = changed(site, {index: {"signal_map": None} for index in mapped})
    walls = residuals(bare, samples, places) - residuals(site, samples, places)
    variance = unwalked * float(np.mean(walls[np.isin(samples.sensor, mapped)] ** 2))
    return dict.fromkeys(mapped, math.sqrt(variance))


def _raised(sites: list[Site], field: str, more: dict[int, float]) -> list[Site]:
    sensors = sites[-1].sensors
    changes = {i: {field: math.hypot(getattr(sensors[i], field), more[i])} for i in more}
    return [changed(site, changes) for site in sites]


def _with_errors(site: Site, errors: dict[int, dict[str, float]]) -> Site:
    changes = {}
    for index, fields in errors.items():
        sensor = site.sensors[index]
        changes[index] = {"adaptation": min(sensor.adaptation, leftovers.ADAPTATION)} | fields
        changes[index]["offset"] += sensor.offset
    return changed(site, changes)


def _with_usual_fixes(site: Site, given: Site) -> Site:
    """Fixes that stray for minutes fit no error model well, so the given one gets a trial too."""
    sensors = (
        replace(usual, offset=fitted.offset, latency=fitted.latency)
        if usual.kind == "position"
        else fitted
        for fitted, usual in zip(site.sensors, given.sensors, strict=True)
    )
    return replace(site, sensors=tuple(sensors), motion=given.motion)


def _motion(site: Site, walks: Sequence[Walk]) -> Motion | None:
    """A first guess from the true paths, or None if the tags stood still.

    Over a time h, a second difference of positions has variance 2/3 noise^2 h^3, and a damped
    velocity has variance noise^2 damping_time / 2.
    """
    shifts = (-_HORIZON, 0.0, _HORIZON)
    before, now, after = (
        np.concatenate([walk.true_places(walk.step_times + shift)[:, :2] for walk in walks])
        for shift in shifts
    )
    known = np.isfinite((before + now + after)[:, 0])
    speeds, bends = (after - now)[known] / _HORIZON, (before - 2.0 * now + after)[known]
    if not known.any() or np.quantile(np.abs(speeds), 0.9) < _SLOWEST:
        return None
    power = max(1.5 * float(np.mean(bends**2)) / _HORIZON**3, (_SLOWEST / 2) ** 2)
    damping_time = max(2.0 * float(np.mean(speeds**2)) / power, _HORIZON)
    return Motion(noise=_BRISKER * math.sqrt(power), damping_time=damping_time)
