"""The accuracy of a position, as a phone would state it.

Home Assistant widens every zone by it, so a 95% radius would bring people home from miles away.
"""

import math
from collections.abc import Iterable

import numpy as np

from dbs_service.geodesy import east_and_north
from dbs_service.messages import Estimate, Reading

_MOST_TRACKS = 10_000


def deviation(estimate: Estimate) -> float:
    """That of one coordinate, which is what a fix's own accuracy is taken for."""
    return math.sqrt(max(estimate.cov_xx + estimate.cov_yy, 0.0) / 2)


class Accuracies:
    """An estimate allows for its newest fix being wild. Beside that fix, it claims no worse."""

    def __init__(self) -> None:
        self._fixes: dict[str, tuple[float, float, float]] = {}

    def hear(self, track: str, readings: Iterable[Reading]) -> None:
        """Note a track's newest fix, if that states its accuracy."""
        for fix in readings:
            if fix.lat is not None and fix.lon is not None:
                self._fixes.pop(track, None)
                if (stated := fix.noise or fix.accuracy or 0.0) > 0.0:
                    self._fixes[track] = fix.lat, fix.lon, stated
        if len(self._fixes) > _MOST_TRACKS:
            del self._fixes[next(iter(self._fixes))]

    def of(self, estimate: Estimate) -> float:
        """In metres."""
        if (fix := self._fixes.get(estimate.track)) is None:
            return deviation(estimate)
        here = np.array([[estimate.latitude, estimate.longitude]])
        distance = math.hypot(*east_and_north(here, np.array([fix[:2]]))[0])
        return min(deviation(estimate), fix[2] + distance)  # NaN, of an impossible fix, loses.
