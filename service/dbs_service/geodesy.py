"""Between WGS84 and metres east and north of an origin."""

import math
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyproj import Geod


@cache
def ellipsoid() -> "Geod":
    """WGS84. The first call loads pyproj, which a site in local coordinates never needs."""
    from pyproj import Geod

    return Geod(ellps="WGS84")


class Frame:
    """The azimuthal equidistant projection about an origin.

    Distance and direction from the origin are true all over the Earth, so there is no seam at the
    antimeridian or at a pole, and every point maps back to its latitude and longitude.
    """

    __slots__ = ("_ellipsoid", "latitude", "longitude")

    def __init__(self, latitude: float, longitude: float) -> None:
        self.latitude = latitude
        self.longitude = longitude
        self._ellipsoid = ellipsoid()

    def to_local(self, latitude: float, longitude: float) -> tuple[float, float]:
        """A point's x and y, in metres."""
        azimuth, _, distance = self._ellipsoid.inv(
            self.longitude, self.latitude, longitude, latitude
        )
        angle = math.radians(azimuth)
        return distance * math.sin(angle), distance * math.cos(angle)

    def to_geodetic(self, x: float, y: float) -> tuple[float, float]:
        """A point's latitude and longitude, the latter within 180 degrees of Greenwich."""
        longitude, latitude, _ = self._ellipsoid.fwd(
            self.longitude, self.latitude, math.degrees(math.atan2(x, y)), math.hypot(x, y)
        )
        return latitude, longitude
