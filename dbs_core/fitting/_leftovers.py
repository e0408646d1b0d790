"""What calibration leaves unknown, as the settings by which a track learns it for itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dbs_core.fitting._errors import FEWEST_READINGS
from dbs_core.fitting._laws import SLOPES, Laws
from dbs_core.fitting._residuals import changed, families
from dbs_core.fitting.walks import Samples
from dbs_core.tracking._records import KINDS
from dbs_core.tracking.site import Site

ADAPTATION = 3.0
"""How far a track may move a fitted noise, on a day unlike that of the recording."""

_OTHER_TAGS = 2.0  # The dB by which tags of one make differ in power.
_LEAST_SCALE_ERROR = {"range": 0.005, "rssi": 0.0}
_UNRESOLVED = 0.5  # A standard error, over the deviation of the prior.


def heard_families(site: Site, samples: Samples) -> Iterator[tuple[list[int], list[int]]]:
    """Each family that has members heard enough to be calibrated, and those members."""
    for family in families(site):
        if heard := [i for i in family if len(samples.by_sensor.get(i, ())) >= FEWEST_READINGS]:
            yield family, heard


def with_leftovers(site: Site, laws: Laws, samples: Samples) -> Site:
    """The site with the shared errors of calibrated hardware, and as yet no hidden biases."""
    changes: dict[int, dict[str, Any]] = {}
    for family, heard in heard_families(site, samples):
        kind = site.sensors[family[0]].kind
        shared = {"shared_drift": _OTHER_TAGS if kind == "rssi" else 0.0}
        if kind in SLOPES:
            slope = np.mean([getattr(site.sensors[i], SLOPES[kind]) for i in heard])
            error = float(laws.error(heard, SLOPES[kind]) / slope)
            shared["scale_error"] = min(max(error, _LEAST_SCALE_ERROR[kind]), 0.5)
        changes |= dict.fromkeys(family, shared)
        for index in heard:
            changes[index] = shared | {"hidden_bias": 0.0, "shared_hidden_bias": 0.0}
    return changed(site, changes)


def standard_errors(laws: Laws, samples: Samples) -> dict[tuple[int, str], float]:
    """Of each family's mean offset and slope, by its first sensor."""
    return {
        (family[0], term.field): laws.error(heard, term.field)
        for family, heard in heard_families(laws.site, samples)
        for term in laws.terms
        if term.sensors == tuple(family) and term.field != "position"
    }


def unresolved(laws: Laws) -> list[tuple[int, str]]:
    """The slopes, and the offsets against a family's mean, that the readings hardly narrowed."""
    priors = np.array([term.prior for term in laws.terms])
    covariance, found = np.linalg.inv(laws.information + np.diag(priors**-2.0)), []
    for k, term in enumerate(laws.terms):
        contrast = np.eye(1, len(priors), k)[0]
        if term.pool in KINDS:
            pool = np.array([other.pool == term.pool for other in laws.terms])
            contrast -= pool / pool.sum()
        elif term.pool or term.field not in SLOPES.values():
            continue
        if contrast @ covariance @ contrast > (_UNRESOLVED * term.prior) ** 2:
            found.append((term.sensors[0], term.field))
    return found
