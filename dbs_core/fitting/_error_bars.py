"""Sizing the error bars, so that they hold on walks that the fit has not seen."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.fitting._leftovers import heard_families
from dbs_core.fitting._residuals import changed, deviation, residuals
from dbs_core.fitting._validation import Validation
from dbs_core.fitting.walks import Samples
from dbs_core.tracking.site import Site

# Another day is less like the recording than its folds are like each other, hence over 95%.
_ENOUGH, _WANTED, _SPARE = 0.94, 0.96, 0.995
_SHARES = [0.125 * 1.5**notch for notch in range(10)]


def error_sizes(site: Site, samples: Samples, places: Floats) -> dict[int, float]:
    """For each sensor, the deviation of its family's errors: as stated, or as found if larger."""
    errors, sizes = residuals(site, samples, places), dict[int, float]()
    for family, heard in heard_families(site, samples):
        found = deviation(errors[np.isin(samples.sensor, heard)])
        sensors = {index: site.sensors[index] for index in family}
        sizes |= {i: max(math.hypot(s.noise, s.drift), found) for i, s in sensors.items()}
    return sizes


def widened(site: Site, sizes: Mapping[int, float], share: float) -> Site:
    """The site with a further hidden bias on each sensor, of this share of its errors."""
    biases = {i: math.hypot(site.sensors[i].hidden_bias, share * sizes[i]) for i in sizes}
    return changed(site, {index: {"hidden_bias": bias} for index, bias in biases.items()})


def share_needed(
    validation: Validation, sites: Sequence[Site], sizes: Mapping[int, float], lag: float
) -> float:
    """The least share for `widened` at which the ellipses hold the truth, by bisection."""

    def coverage(share: float) -> float:
        wider = [widened(site, sizes, share) for site in sites]
        return min(validation.misses(wider, each).figures.coverage for each in (math.inf, lag))

    if (plain := coverage(0.0)) >= _ENOUGH:
        return 0.0
    # A track that was lost lies outside any ellipse of use.
    if (wanted := _WANTED * coverage(_SHARES[-1])) <= plain:
        return 0.0
    low, high = 0, len(_SHARES) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if coverage(_SHARES[middle]) >= wanted else (middle + 1, high)
    return _SHARES[low]


def narrowed(validation: Validation, sites: list[Site], sensors: Sequence[int]) -> list[Site]:
    """Calibrated sensors share less of a hidden bias. Halve it while hardly an ellipse misses."""
    for _ in range(2):
        biases = {index: sites[-1].sensors[index].shared_hidden_bias for index in sensors}
        changes = {index: {"shared_hidden_bias": bias / 2} for index, bias in biases.items()}
        narrower = [changed(site, changes) for site in sites]
        if not any(biases.values()) or validation.misses(narrower).figures.coverage < _SPARE:
            break
        sites = narrower
    return sites
