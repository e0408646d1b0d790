"""The fit with the truth: each part is fitted without a fold, and kept if it tracks that better."""

from collections.abc import Sequence

import numpy as np

from dbs_core.fitting import _leftovers as leftovers
from dbs_core.fitting._error_bars import error_sizes, narrowed, share_needed, widened
from dbs_core.fitting._errors import fit_errors
from dbs_core.fitting._laws import cautious_laws, fit_laws
from dbs_core.fitting._motion import offer_motion
from dbs_core.fitting._receivers import in_other_places, is_on_grid, offer_signals
from dbs_core.fitting._residuals import adopted, changed, residuals
from dbs_core.fitting._selection import Selection
from dbs_core.fitting._survey import SURVEY_SAMPLES, doubting, find_delays, find_misplaced
from dbs_core.fitting._trials import Job
from dbs_core.fitting._validation import SURE, Validation
from dbs_core.fitting.result import Calibration
from dbs_core.fitting.walks import BLOCK_SECONDS, Folds, Samples, Survey, located

_FOLDS = 4
_FEWEST_TAGS = 3
_NOISE, _DRIFT = ("noise", "adaptation"), ("drift", "drift_time")
_CLASSES = ("offset", "outliers", "blocked", "blocked_bias")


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
    misplaced, moved = find_misplaced(given, few, laws)
    held_out = Validation.of(job.runner, folds)
    has_receivers = any(given.sensors[index].kind == "rssi" for index in heard)
    # A map has seen the walk around a fold, and would place the fold by that.
    chosen = Selection(given, held_out if has_receivers else held_out.in_context(walks), folds)
    job.report(0.15)

    for family in () if is_on_grid(given) else families:  # The grid has no use for a latency.
        late = {index: {"latency": latencies[index]} for index in family if index in latencies}
        chosen.offer("latency", [changed(site, late) for site in chosen.sites])
    survey, shape = Survey.of(chosen.sites[-1], folds), None
    for done, (family, members) in enumerate(families.items(), 1):
        if not survey.can_judge(family):
            continue
        if given.sensors[family[0]].kind == "rssi":
            shape = offer_signals(chosen, survey, family, walks)
        else:
            _offer_laws(chosen, survey, family)
            _offer_errors(chosen, survey, members)
        job.report(0.15 + 0.55 * done / len(families))
    if families and not is_on_grid(given):
        offer_motion(chosen, walks)
    chosen.confirm()
    if misplaced:  # One track may learn to ignore such a sensor, and the next may not.
        chosen.offer("errors", [doubting(site, moved, few) for site in chosen.sites], presumed=True)
    checks = [(chosen.held_out, chosen.sites)]
    is_mapped = chosen.verdicts.get("maps")
    if shape and is_mapped and (check := in_other_places(job.runner, walks, chosen, shape)):
        checks.append(check)
        apart, others = check
        if apart.misses([given] * len(others)).beats(apart.misses(others), SURE):
            chosen.undo()
            checks = [(chosen.held_out, chosen.sites)]
    job.report(0.8)

    lag, verdicts = _lag(job, chosen), chosen.verdicts
    sizes = error_sizes(chosen.sites[-1], survey.samples, survey.places)
    if share := max(share_needed(*check, sizes, lag) for check in checks):
        checks = [(each, [widened(s, sizes, share) for s in sites]) for each, sites in checks]
        verdicts["error bars"] = True
    elif verdicts.get("laws"):
        checks[0] = chosen.held_out, narrowed(chosen.held_out, chosen.sites, heard)
    after, *elsewhere = (each.misses(sites, lag).figures for each, sites in checks)
    site = checks[0][1][-1]
    return Calibration(
        site=site,
        lag=lag,
        readings={index: len(rows) for index, rows in everything.by_sensor.items()},
        errors=leftovers.standard_errors(laws, few),
        unresolved=leftovers.unresolved(laws),
        misplaced=misplaced,
        verdicts=verdicts,
        uncarried=not by_tag and not job.carried.isdisjoint(heard),
        truth_shift=truth_shift,
        map_shape=shape if verdicts.get("maps") else None,
        unwalked=leftovers.unwalked_share(site),
        before=chosen.held_out.misses(chosen.given, job.lag).figures,
        after=after,
        elsewhere=next(iter(elsewhere), None),
    )


def _lag(job: Job, chosen: Selection) -> float:
    """A longer one, if that may be and surely helps."""
    held_out, sites = chosen.held_out, chosen.sites
    if not job.may_lengthen_lag or (longer := held_out.choose_lag(sites, job.lag)) == job.lag:
        return job.lag
    helps = held_out.misses(sites, longer).beats(held_out.misses(sites, job.lag), SURE)
    chosen.verdicts["lag"] = helps
    return longer if helps else job.lag


def _offer_laws(chosen: Selection, survey: Survey, family: Sequence[int]) -> None:
    if survey.site.sensors[family[0]].kind == "position":
        return
    own = np.isin(survey.samples.sensor, family)
    parts = [rows[own[rows]] for rows in survey.training(survey.samples)]
    laws = (cautious_laws(survey.site, survey.samples.take(p), survey.places[p]) for p in parts)
    pairs = zip(chosen.sites, laws, strict=True)
    chosen.offer("laws", [adopted(site, law, family, "offset", "scale") for site, law in pairs])


def _offer_errors(chosen: Selection, survey: Survey, members: Sequence[int]) -> None:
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
