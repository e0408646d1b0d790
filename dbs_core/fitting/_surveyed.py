"""The fit with the truth: each part is fitted without a fold, and kept if it tracks that better."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core.fitting import _leftovers as leftovers
from dbs_core.fitting._error_bars import error_sizes, narrowed, share_needed, widened
from dbs_core.fitting._errors import fit_errors
from dbs_core.fitting._laws import fit_laws
from dbs_core.fitting._maps import Shape
from dbs_core.fitting._receivers import signals_of, with_law, with_maps
from dbs_core.fitting._residuals import adopted, changed, residuals
from dbs_core.fitting._selection import Selection, motion_knob, sensor_knob
from dbs_core.fitting._survey import SURVEY_SAMPLES, find_delays, find_misplaced
from dbs_core.fitting._trials import Job
from dbs_core.fitting._validation import SURE, Validation
from dbs_core.fitting.result import Calibration
from dbs_core.fitting.walks import BLOCK_SECONDS, Folds, Samples, Walk, located
from dbs_core.tracking.site import Site

_FOLDS = 4
_FEWEST_TAGS = 3
_MOST_SAMPLES = 60_000
_NOISE, _DRIFT = ("noise", "adaptation"), ("drift", "drift_time")
_CLASSES = ("offset", "outliers", "blocked", "blocked_bias")


@dataclass(frozen=True, eq=False)
class _Survey:
    """Samples with their true places and folds, and the site that they are laid out for."""

    site: Site
    folds: Folds
    samples: Samples
    places: Floats

    @classmethod
    def of(cls, site: Site, folds: Folds) -> "_Survey":
        return cls(site, folds, *located(folds.walks, site, _MOST_SAMPLES))

    def training(self, samples: Samples) -> list[Ints]:
        """The rows outside each fold, and then all rows."""
        fold = self.folds.fold[samples.walk]
        return [np.flatnonzero(fold != k) for k in (*self.folds, -1)]


def fit_with_truth(job: Job) -> Calibration:
    """Every walk must lie within the times of its truth."""
    given = job.site
    latencies, truth_shift = find_delays(given, job.walks)
    walks = [walk.with_truth_later(truth_shift) for walk in job.walks]
    everything = Samples.of(walks, given)
    families = dict(leftovers.heard_families(given, everything))
    heard = [index for members in families.values() for index in members]
    # A tag's own receiver has errors of its own, and only other tags can tell which of them carry.
    by_tag = len(walks) >= _FEWEST_TAGS and not job.carried.isdisjoint(heard)
    families = {f: m for f, m in families.items() if by_tag or f[0] not in job.carried}
    folds = Folds.in_time(walks, _FOLDS, whole=by_tag)

    few, places = located(walks, given, SURVEY_SAMPLES)
    laws = fit_laws(given, few, places)
    misplaced, _ = find_misplaced(given, few, laws)
    held_out = Validation.of(job.runner, folds)
    has_receivers = any(given.sensors[index].kind == "rssi" for index in heard)
    # A map has seen the walk around a fold, and would place the fold by that.
    chosen = Selection(given, held_out if has_receivers else held_out.in_context(walks), folds)
    job.report(0.15)

    for family in families:
        late = {index: {"latency": latencies[index]} for index in family if index in latencies}
        chosen.offer("latency", [changed(site, late) for site in chosen.sites])
    survey, shape, elsewhere = _Survey.of(chosen.sites[-1], folds), None, None
    for done, (family, members) in enumerate(families.items(), 1):
        if given.sensors[family[0]].kind == "rssi":
            shape = _offer_signals(chosen, survey, family)
        else:
            _offer_laws(chosen, survey, family)
            _offer_errors(chosen, survey, members)
        job.report(0.15 + 0.55 * done / len(families))
    if families and not given.motion.ladder:  # On a ladder, each track learns its own motion.
        chosen.turn("motion", motion_knob)
    chosen.confirm()
    job.report(0.75)

    sites, verdicts, lag = chosen.sites, chosen.verdicts, job.lag
    if job.may_lengthen_lag and (longer := chosen.held_out.choose_lag(sites, lag)) > lag:
        later, sooner = (chosen.held_out.misses(sites, each) for each in (longer, lag))
        verdicts["lag"] = later.beats(sooner, SURE)
        lag = longer if verdicts["lag"] else lag
    sizes = error_sizes(sites[-1], survey.samples, survey.places)
    share = share_needed(chosen.held_out, sites, sizes, lag)
    job.report(0.85)
    if shape is not None and verdicts.get("maps"):
        apart, others = _in_other_places(job, walks, sites[-1], survey.site, shape)
        share = max(share, share_needed(apart, others, sizes, lag))
        elsewhere = apart.misses([widened(site, sizes, share) for site in others], lag).figures
    if share:
        sites, verdicts["error bars"] = [widened(site, sizes, share) for site in sites], True
    elif verdicts.get("laws"):
        sites = narrowed(chosen.held_out, sites, heard)
    return Calibration(
        site=sites[-1],
        lag=lag,
        readings={index: len(rows) for index, rows in everything.by_sensor.items()},
        errors=leftovers.standard_errors(laws, few),
        unresolved=leftovers.unresolved(laws),
        misplaced=misplaced,
        verdicts=verdicts,
        uncarried=not by_tag and not job.carried.isdisjoint(heard),
        truth_shift=truth_shift,
        map_shape=shape if verdicts.get("maps") else None,
        unwalked=leftovers.unwalked_share(sites[-1]),
        before=chosen.held_out.misses([given] * len(sites), job.lag).figures,
        after=chosen.held_out.misses(sites, lag).figures,
        elsewhere=elsewhere,
    )


def _offer_laws(chosen: Selection, survey: _Survey, family: Sequence[int]) -> None:
    if survey.site.sensors[family[0]].kind == "position":
        return
    own = np.isin(survey.samples.sensor, family)
    parts = [rows[own[rows]] for rows in survey.training(survey.samples)]
    laws = (fit_laws(survey.site, survey.samples.take(p), survey.places[p]).site for p in parts)
    pairs = zip(chosen.sites, laws, strict=True)
    chosen.offer("laws", [adopted(site, law, family, "offset", "scale") for site, law in pairs])


def _offer_errors(chosen: Selection, survey: _Survey, members: Sequence[int]) -> None:
    """The noise, which a track goes on learning; then what it would no longer learn, if stated."""
    samples, own = survey.samples, np.isin(survey.samples.sensor, members)
    by_fold = [residuals(site, samples, survey.places) for site in chosen.sites[:-1]]
    errors = np.choose(survey.folds.fold[samples.walk], by_fold)
    parts = [rows[own[rows]] for rows in survey.training(samples)]
    fitted = [
        changed(site, fit_errors(site, samples.take(rows), errors[rows]))
        for site, rows in zip(chosen.sites, parts, strict=True)
    ]
    # A slow drift that no track may shrink takes up real moves, on some other walk.
    may_drift = all(
        sensor.kind == "position" or sensor.drift_time <= BLOCK_SECONDS
        for sensor in (fitted[-1].sensors[index] for index in members)
    )
    for fields in (_NOISE, *[_NOISE + _DRIFT] * may_drift, _NOISE + _CLASSES):
        pairs = zip(chosen.sites, fitted, strict=True)
        chosen.offer("errors", [adopted(site, source, members, *fields) for site, source in pairs])


def _offer_signals(chosen: Selection, survey: _Survey, family: Sequence[int]) -> Shape:
    signals = signals_of(survey.site, survey.samples, survey.places)
    shape = signals.shape()
    fits = [signals.take(rows).fit(shape) for rows in survey.training(signals.samples)]
    pairs = list(zip(chosen.sites, fits, strict=True))
    mapped = [i for i in signals.samples.by_sensor if i not in signals.samples.roaming]
    chosen.offer("laws", [with_law(site, fit, family) for site, fit in pairs])
    bare, full = (
        [with_maps(s, fit, shape, family, each) for s, fit in pairs] for each in ((), mapped)
    )
    chosen.offer("laws", bare)
    if chosen.offer("maps", full, rival=bare):
        chosen.verdicts["laws"] = True
    for field in ("noise", "drift", "drift_time"):
        chosen.turn("errors", sensor_knob(family, field))
    return shape


def _in_other_places(
    job: Job, walks: Sequence[Walk], fitted: Site, start: Site, shape: Shape
) -> tuple[Validation, list[Site]]:
    """Each quarter of the floor, and the fitted site with laws and maps from the other three."""
    survey = _Survey.of(start, Folds.in_place(walks))
    signals, sites = signals_of(start, survey.samples, survey.places), []
    family = [index for index, sensor in enumerate(start.sensors) if sensor.kind == "rssi"]
    for rows in survey.training(signals.samples)[:-1]:
        fit = signals.take(rows).fit(shape)
        maps = {
            i: {"signal_map": grid} for i, grid in fit.maps.items() if fitted.sensors[i].signal_map
        }
        sites.append(changed(with_law(fitted, fit, family), maps))
    return Validation.of(job.runner, survey.folds), sites
