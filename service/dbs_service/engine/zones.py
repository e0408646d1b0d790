"""The zones of a site, and what one result says of them."""

import logging
import math
from collections.abc import Iterator
from functools import cache

import shapely

from dbs_core.tracking.interface import ESTIMATE, OUTSIDE, Mode, Placed
from dbs_core.tracking.site import Site
from dbs_service.config import Config, resolve
from dbs_service.config.zone_shapes import shape_of
from dbs_service.config.zones import Key
from dbs_service.engine.areas import Area, Boxes, Point, in_degrees, reach, span
from dbs_service.geodesy import Frame

_log = logging.getLogger(__name__)

_NEGLIGIBLE = 1e-4
_LEAST_VARIANCE = 1e-8
_SLOPPY_OVERLAP = 0.1  # The share of the smaller by which two neighbours may be drawn to overlap.
_CLEAR_DEVIATIONS = 4.0
_CLEAR_DEPTH = 1 / 3


class Zones:
    """Every zone's area. With no origin, zones stay in degrees and tracks are put in them."""

    def __init__(self, config: Config, site: Site) -> None:
        features, floors = resolve.zones(config), resolve.floors(config)
        self.in_degrees = not site.zones
        self._has_origin = config.site.origin is not None
        shapes = [zone.shape for zone in site.zones] or [shape_of(each) for each in features]
        self.keys: list[Key] = [(each.name, each.floor or "") for each in features]
        self.areas = {
            key: Area(shape, self.in_degrees) for key, shape in zip(self.keys, shapes, strict=True)
        }
        self._floors = {key: floors.index(key[1]) for key in self.keys if key[1]}
        self._boxes = Boxes.around(list(self.areas.values()))
        self._has_warned = False
        self.overlapping = cache(self._overlapping)
        self.everything = cache(self._everything)

    def suit(self, frame: Frame | None) -> bool:
        """Whether a track in this frame can be compared with the zones."""
        suits = self._has_origin or self.in_degrees == (frame is not None)
        if not suits and not self._has_warned:
            self._has_warned = True
            units = ("degrees", "metres") if self.in_degrees else ("metres", "degrees")
            _log.warning("zones in %s do not apply to tracks in %s; set site.origin", *units)
        return suits

    def is_on(self, key: Key, floor: int) -> bool:
        """Whether a zone is on a floor."""
        return self._floors.get(key, floor) == floor

    def chances(self, modes: list[Mode]) -> dict[Key, float]:
        """The probability of each zone that has any."""
        chances: dict[Key, float] = {}
        for mode in modes:
            box = reach(mode)
            for index in self._boxes.meeting(box).tolist():
                if self.is_on(key := self.keys[index], mode.floor):
                    mass = mode.weight * self.areas[key].mass(mode, box)
                    chances[key] = chances.get(key, 0.0) + mass
        return chances

    def crossed(self, start: Point, end: Point) -> Iterator[tuple[Key, list[float]]]:
        """The zones whose borders a straight way meets, and the shares of it at which it does."""
        for index in self._boxes.meeting(span(start, end)).tolist():
            if shares := self.areas[self.keys[index]].crossings(start, end):
                yield self.keys[index], shares

    def _overlapping(self, key: Key) -> frozenset[Key]:
        """The zones that a tag can be in together with this one, itself among them."""
        shape = self.areas[key].shape
        west, south, east, north = shape.bounds
        found = {key}
        for index in self._boxes.meeting(span((west, south), (east, north))).tolist():
            other = self.areas[near := self.keys[index]].shape
            least = _SLOPPY_OVERLAP * min(shape.area, other.area)
            shares_floor = not key[1] or not near[1] or key[1] == near[1]
            if shares_floor and shape.intersection(other).area > least:
                found.add(near)
        return frozenset(found)

    def _everything(self, floor: int) -> Area:
        shapes = [area.shape for key, area in self.areas.items() if self.is_on(key, floor)]
        return Area(shapely.union_all([shapely.Polygon(), *shapes]).buffer(0), self.in_degrees)


class Sighting:
    """One result among the zones.

    A zone's rival is the likeliest of the zones that exclude it, or else of all the rest. The
    `leaders` are the zones that are at least as likely as their rivals, the smallest first.
    """

    __slots__ = ("_frame", "_modes", "_outside", "_result", "_zones", "chances", "leaders")

    def __init__(self, zones: Zones, result: list[float], frame: Frame | None) -> None:
        self._zones, self._result = zones, result
        self._frame = frame if zones.in_degrees else None
        self._modes: list[Mode] = []
        self._outside = 0.0
        if isinstance(result, Placed) and (given := result.zones) is not None:
            chances = {zones.keys[at]: p for at, p in given.items() if at != OUTSIDE}
            self._outside = given.get(OUTSIDE, 0.0)
        else:
            self._modes = _modes_of(result)
            chances = zones.chances(self._on_the_map())
        ranked = sorted((-p, key) for key, p in chances.items() if p > _NEGLIGIBLE)
        self.chances = {key: min(-p, 1.0) for p, key in ranked}
        leaders: list[Key] = []
        least_rest = 1.0 - sum(self.chances.values())
        for key, chance in self.chances.items():
            if all(key in zones.overlapping(other) for other in leaders) and (
                chance > 0.5 or (chance >= least_rest and chance >= self._rival(key))
            ):
                leaders.append(key)
        self.leaders = tuple(sorted(leaders, key=lambda key: (zones.areas[key].size, key)))

    def _on_the_map(self) -> list[Mode]:
        frame = self._frame
        return self._modes if frame is None else [in_degrees(mode, frame) for mode in self._modes]

    def _rival(self, key: Key) -> float:
        chances, counted = [], set(self._zones.overlapping(key))
        for other, chance in self.chances.items():
            if other not in counted:
                chances.append(chance)
                counted |= self._zones.overlapping(other)
        return max(1.0 - self.chances.get(key, 0.0) - sum(chances), *chances, 0.0)

    def share(self, key: Key, inside: bool) -> float:
        """The probability of being inside a zone, or else in its rival, given one of the two."""
        if (chance := self.chances.get(key)) is None:
            return float(not inside)
        share = chance / (chance + self._rival(key))
        return share if inside else 1.0 - share

    def is_clear(self, key: Key, inside: bool) -> bool:
        """Whether the heaviest mode is on this side of a zone's border, by a margin.

        A tag on a border is, by its errors alone, now and then very probably on either side.
        """
        if not self._modes:
            return True
        mode, area = max(self._modes), self._zones.areas[key]
        if not self._zones.is_on(key, mode.floor):
            return not inside
        margin = min(_CLEAR_DEVIATIONS * _deviation(mode), _CLEAR_DEPTH * area.depth)
        point = map_point(mode.x, mode.y, self._frame)
        return area.holds(point) == inside and not area.is_near(point, margin)

    def probability(self, key: Key | None) -> float:
        """That of a zone, or of being in none."""
        if key is not None:
            return self.chances.get(key, 0.0)
        if not self._modes:
            return self._outside
        if len(self.chances) < 2:
            return 1.0 - sum(self.chances.values())
        everything = self._zones.everything
        inside = sum(m.weight * everything(m.floor).mass(m, reach(m)) for m in self._on_the_map())
        return min(max(1.0 - inside, 0.0), 1.0)


def map_point(x: float, y: float, frame: Frame | None) -> Point:
    """A point as longitude and latitude, if there is a frame."""
    return (x, y) if frame is None else frame.to_geodetic(x, y)[::-1]


def ellipse_of(result: list[float]) -> Mode:
    """A result as one Gaussian."""
    x, y, _, _, xx, xy, yy = result[ESTIMATE : ESTIMATE + 7]
    return Mode(1.0, result.floor if isinstance(result, Placed) else 0, x, y, xx, xy, yy)


def _modes_of(result: list[float]) -> list[Mode]:
    modes = (isinstance(result, Placed) and result.modes) or [ellipse_of(result)]
    total = sum(mode.weight for mode in modes)
    return [
        Mode(weight / total, floor, x, y, xx + _LEAST_VARIANCE, xy, yy + _LEAST_VARIANCE)
        for weight, floor, x, y, xx, xy, yy in modes
        if weight > _NEGLIGIBLE * total
    ]


def _deviation(mode: Mode) -> float:
    """Along the major axis."""
    middle, spread = (mode.cov_xx + mode.cov_yy) / 2, (mode.cov_xx - mode.cov_yy) / 2
    return math.sqrt(middle + math.hypot(spread, mode.cov_xy))
