"""Between WGS84 and metres east and north of an origin."""

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from dbs_service.columns import Floats

if TYPE_CHECKING:
    from pyproj import Geod

_MEAN_RADIUS = 6_371_009.0
_MOST_ROUNDS = 30


@cache
def ellipsoid() -> "Geod":
    """WGS84. The first call loads pyproj, which a site in local coordinates never needs."""
    from pyproj import Geod

    return Geod(ellps="WGS84")


class Frame:
    """The azimuthal equidistant projection about an origin.

    Distance and direction from the origin are true all over the Earth, so there is no seam at the
    antimeridian or at a pole, and every point maps back to its latitude and longitude.
    There the y axis points `rotation` degrees clockwise from north.
    """

    __slots__ = ("_ellipsoid", "latitude", "longitude", "rotation")

    def __init__(self, latitude: float, longitude: float, rotation: float = 0.0) -> None:
        self.rotation = rotation
        self.latitude = latitude
        self.longitude = longitude
        self._ellipsoid = ellipsoid()

    def to_local(self, latitude: float, longitude: float) -> tuple[float, float]:
        """A point's x and y, in metres."""
        azimuth, _, distance = self._ellipsoid.inv(
            self.longitude, self.latitude, longitude, latitude
        )
        angle = math.radians(azimuth - self.rotation)
        return distance * math.sin(angle), distance * math.cos(angle)

    def to_geodetic(self, x: float, y: float) -> tuple[float, float]:
        """A point's latitude and longitude, the latter within 180 degrees of Greenwich."""
        azimuth = math.degrees(math.atan2(x, y)) + self.rotation
        longitude, latitude, _ = self._ellipsoid.fwd(
            self.longitude, self.latitude, azimuth, math.hypot(x, y)
        )
        return latitude, longitude

    def velocity(
        self, latitude: float, longitude: float, speed: float, course: float
    ) -> tuple[float, float]:
        """The vx and vy of a course from true north. Away from the origin, the grid turns."""
        if not speed:
            return 0.0, 0.0
        east, north, _ = self._ellipsoid.fwd(longitude, latitude, course, 1.0)
        here, ahead = self.to_local(latitude, longitude), self.to_local(north, east)
        return speed * (ahead[0] - here[0]), speed * (ahead[1] - here[1])

    def places(self, points: Floats) -> Floats:
        """`to_geodetic` for (N, 2) points."""
        (x, y), ones = points.T, np.ones(len(points))
        longitudes, latitudes, _ = self._ellipsoid.fwd(
            self.longitude * ones,
            self.latitude * ones,
            np.degrees(np.arctan2(x, y)) + self.rotation,
            np.hypot(x, y),
        )
        return np.column_stack((latitudes, longitudes))

    def points(self, places: Floats) -> Floats:
        """`to_local` for (N, 2) latitudes and longitudes."""
        origins = np.tile((self.latitude, self.longitude), (len(places), 1))
        return east_and_north(origins, places, self.rotation)

    @classmethod
    def through(cls, x: float, y: float, latitude: float, longitude: float) -> "Frame":
        """The frame in which a place has this x and y."""
        back, point = cls(latitude, longitude), complex(x, y)
        way = -point
        for _ in range(_MOST_ROUNDS):
            frame = cls(*back.to_geodetic(way.real, way.imag))
            found = complex(*frame.to_local(latitude, longitude))
            if abs(found - point) < 1e-7:
                break
            way *= point / found  # Meridians converge, so the way back is turned a little.
        return frame


def east_and_north(start: Floats, end: Floats, rotation: float = 0.0) -> Floats:
    """The geodesic from each start to its end in metres, for (N, 2) latitudes and longitudes."""
    azimuths, _, distances = ellipsoid().inv(start[:, 1], start[:, 0], end[:, 1], end[:, 0])
    angles = np.radians(azimuths - rotation)
    return np.column_stack((distances * np.sin(angles), distances * np.cos(angles)))


def on_sphere(places: Floats) -> Floats:
    """(N, 3) metres from the Earth's centre, good to 0.5%, for (N, 2) latitudes and longitudes."""
    latitudes, longitudes = np.radians(places).T
    across = np.cos(latitudes)
    axes = across * np.cos(longitudes), across * np.sin(longitudes), np.sin(latitudes)
    return np.column_stack([_MEAN_RADIUS * axis for axis in axes])
