"""The fit without the truth: the laws under which the sensors agree with each other.

They are fitted with the tags' paths integrated out. A moved path explains some of any
disagreement, so they are kept only if they remove nearly all of it from the half they did not see.
Each track learns the noise and the motion for itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core.fitting import _leftovers as leftovers
from dbs_core.fitting._laws import SLOPES, Laws, fit_laws
from dbs_core.fitting._paths import Paths
from dbs_core.fitting._residuals import (
    adopted,
    changed,
    lasting_errors,
    residuals,
    tag_gradients,
)
from dbs_core.fitting._survey import doubting, find_misplaced
from dbs_core.fitting._trials import Job, Runner
from dbs_core.fitting._validation import SURE, is_gain
from dbs_core.fitting.result import Calibration, Part
from dbs_core.fitting.walks import BLOCK_SECONDS, Folds, Samples, Walk, cut, groups, number, shorten
from dbs_core.tracking.site import Site

_PIECES = 4
_STEPS = 8000
_LEAST_GAIN = 0.8  # Of the squares of the lasting residuals.
_MOST_LEVERAGE = (
    2.0  # The path's move, in the sensors' unit, over the disagreement that asks for it.
)


class _Followed(NamedTuple):
    """For each sample: the tag's place, the law's slope there, and its squared lasting residual."""

    places: Floats
    slopes: Floats
    squares: Floats
    blocks: Ints


def fit_without_truth(job: Job) -> Calibration:
    """Signal maps stay as they are."""
    given, walks = job.site, list(shorten(cut(job.walks, _PIECES), _STEPS).values())
    samples = Samples.of(walks, given)
    families = dict(leftovers.heard_families(given, samples))
    misplaced, moved = find_misplaced(given, samples, fit_along(given, job.runner, walks))
    job.report(0.4)

    folds, free = Folds.in_time(walks, 2), [found.sensor for found in misplaced]
    halves = [
        [w for w, fold in zip(folds.walks, folds.fold, strict=True) if fold == k] for k in folds
    ]
    fits = [fit_along(given, job.runner, half, free).site for half in halves[::-1]]
    job.report(0.7)
    site, verdicts = given, dict[Part, bool]()
    for family in families:
        if given.sensors[family[0]].kind != "position":
            helps = _agree_better(job, halves, fits, family)
            verdicts["laws"] = verdicts.get("laws", False) or helps
            if helps:
                site = adopted(site, moved.site, family, "offset", *SLOPES.values())
    if misplaced:
        site, verdicts["errors"] = doubting(site, moved, samples), True
    return Calibration(
        site=site,
        lag=job.lag,
        readings={i: len(rows) for i, rows in Samples.of(job.walks, given).by_sensor.items()},
        errors=leftovers.standard_errors(moved, samples),
        unresolved=leftovers.unresolved(moved),
        misplaced=misplaced,
        verdicts=verdicts,
    )


def _paths(runner: Runner, site: Site, samples: Samples, walks: Sequence[Walk]) -> Paths:
    plain = {i: {"hidden_bias": 0.0, "shared_hidden_bias": 0.0} for i in range(len(site.sensors))}
    return Paths.of(site, samples, runner.follow(changed(site, plain), walks))


def fit_along(site: Site, runner: Runner, walks: Sequence[Walk], free: Sequence[int] = ()) -> Laws:
    """The paths need the laws, and the laws the paths, so they take two turns."""
    samples = Samples.of(walks, site)
    laws = fit_laws(site, samples, _paths(runner, site, samples, walks), free)
    return fit_laws(site, samples, _paths(runner, laws.site, samples, walks), free)


def _agree_better(
    job: Job, halves: Sequence[Sequence[Walk]], fits: Sequence[Site], family: Sequence[int]
) -> bool:
    """Whether a family's lasting residuals mostly go, in each half under the other's laws.

    Where a slight disagreement would move the path a long way, as among sensors that stand close
    together, the move is guesswork and the laws are refused.
    """

    def follow(sites: Sequence[Site]) -> _Followed:
        parts = []
        for half, (site, walks) in enumerate(zip(sites, halves, strict=True)):
            samples = Samples.of(walks, site)
            places = _paths(job.runner, site, samples, walks).places
            errors, own = residuals(site, samples, places), np.isin(samples.sensor, family)
            if site.sensors[family[0]].kind == "rssi":  # Each track learns its tag's power.
                for _, rows in groups(np.where(own, samples.walk, -1)):
                    errors[rows] -= np.median(errors[rows])
            lasting = lasting_errors(samples, errors)
            slopes = np.linalg.norm(tag_gradients(site, samples, places), axis=1)
            keys = np.full(len(samples), half), samples.walk, samples.time // BLOCK_SECONDS
            parts.append([column[own] for column in (places, slopes, lasting**2, *keys)])
        places, slopes, squares, *blocks = map(np.concatenate, zip(*parts, strict=True))
        return _Followed(places, slopes, squares, number(*blocks))

    everyone = range(len(job.site.sensors))
    moved = [adopted(job.site, fit, everyone, "position", "reference") for fit in fits]
    pairs = zip(moved, fits, strict=True)
    after = follow([adopted(s, fit, family, "offset", *SLOPES.values()) for s, fit in pairs])
    before = follow(moved)
    shifts = before.slopes * np.linalg.norm(after.places - before.places, axis=1)
    is_seen = np.median(shifts) ** 2 <= _MOST_LEVERAGE**2 * np.mean(before.squares)
    return bool(is_seen) and is_gain(before.squares, after.squares, after.blocks, _LEAST_GAIN, SURE)
