"""What a recording calibrates, and what it leaves unknown."""

from collections.abc import Iterator

import numpy as np

from dbs_core.fitting._errors import FEWEST_READINGS
from dbs_core.fitting._laws import SLOPES, Laws
from dbs_core.fitting._residuals import families
from dbs_core.fitting.walks import Samples
from dbs_core.tracking._records import KINDS
from dbs_core.tracking.site import Site

_UNRESOLVED = 0.5  # A standard error, over the deviation of the prior.


def heard_families(site: Site, samples: Samples) -> Iterator[tuple[tuple[int, ...], list[int]]]:
    """Each family that has members heard enough to be calibrated, and those members."""
    for family in families(site):
        if heard := [i for i in family if len(samples.by_sensor.get(i, ())) >= FEWEST_READINGS]:
            yield tuple(family), heard


def unwalked_share(site: Site) -> float:
    """The mean share of the shadows that maps do not know, within the bounds or the receivers."""
    maps = [sensor.signal_map for sensor in site.sensors if sensor.signal_map is not None]
    known = [grid.known for grid in maps if grid.known is not None]
    if not known:
        return 0.0
    corners = site.bounds or [s.position for s in site.sensors if s.signal_map is not None]
    floor = np.ptp([corner[:2] for corner in corners], axis=0).prod()
    covered = np.mean([each.sum() for each in known]) * maps[0].spacing ** 2
    return float(1.0 - covered / max(floor, covered, 1e-9))


def standard_errors(laws: Laws, samples: Samples) -> dict[tuple[int, str], float]:
    """Of each family's mean offset and slope, by its first sensor."""
    return {
        (family[0], term.field): laws.error(heard, term.field)
        for family, heard in heard_families(laws.site, samples)
        for term in laws.terms
        if term.sensors == family and term.field != "position"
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
