"""Sizing the error bars, so that they hold on walks that the fit has not seen."""

import math
from collections.abc import Sequence

from dbs_core.fitting._residuals import changed
from dbs_core.fitting._validation import Validation
from dbs_core.tracking.site import Sensor, Site

# Another day is less like the recording than its folds are like each other, hence over 95%.
_ENOUGH, _WANTED, _SPARE = 0.94, 0.96, 0.995
_SHARES = [0.125 * 1.5**notch for notch in range(12)]  # Of a sensor's noise and drift.


def widened(site: Site, sensors: Sequence[int], share: float) -> Site:
    """The site with a further hidden bias on floor that no map knows."""
    return changed(site, {index: _wider(site.sensors[index], share) for index in sensors})


def _wider(sensor: Sensor, share: float) -> dict[str, object]:
    bias = math.hypot(sensor.hidden_bias, share * math.hypot(sensor.noise, sensor.drift))
    return {"hidden_bias": bias}


def share_needed(
    validation: Validation, sites: Sequence[Site], sensors: Sequence[int], lag: float
) -> float:
    """The least share for `widened` at which the ellipses hold the truth, by bisection."""

    def coverage(share: float) -> float:
        wider = [widened(site, sensors, share) for site in sites]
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
