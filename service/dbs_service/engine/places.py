"""One segment of a track among the zones: the zone of each estimate, and the events."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeAlias

from dbs_service.config.zones import Key
from dbs_service.engine.areas import Point
from dbs_service.engine.presence import Presence, is_sure
from dbs_service.engine.visits import Visits, Waypoint, names
from dbs_service.engine.zones import Sighting, Zones, ellipse_of, map_point
from dbs_service.geodesy import Frame
from dbs_service.messages import Estimate, Event

Timed: TypeAlias = tuple[float, list[float]]
Sample: TypeAlias = Callable[[list[float]], list[list[float]]]
"""Gives the smoothed results at rising times."""

_DWELL_SECONDS = 15.0  # After which a crossing is told though the tag is still near the border.
_PIECES = 16  # Into which a gap is cut, to follow the smoothed path through it.


class Places:
    """Follows the filtered and the smoothed results of a segment, each in rising time."""

    __slots__ = ("_name", "_zones", "visits")

    def __init__(self, zones: Zones, name: str, visits: Visits | None = None) -> None:
        self._zones, self._name = zones, name
        self.visits = Visits() if visits is None else visits.within(zones.areas)

    def filter(self, estimate: Estimate, result: list[float], frame: Frame | None) -> None:
        """Take in a step's filtered result, and name the zone in its estimate."""
        if self._zones.suit(frame):
            self.visits.filtered = self._place(estimate, result, frame, self.visits.filtered)

    def forecast(self, estimate: Estimate, result: list[float], frame: Frame | None) -> None:
        """Name the zone of a filtered estimate between steps, which leaves no trace."""
        if self._zones.suit(frame):
            self._place(estimate, result, frame, self.visits.filtered)

    def _place(
        self, estimate: Estimate, result: list[float], frame: Frame | None, before: Presence
    ) -> Presence:
        sighting = Sighting(self._zones, result, frame)
        _name_zone(estimate, presence := before.after(estimate.t, sighting), sighting)
        return presence

    def gaps(
        self, steps: Sequence[Timed], frame: Frame | None, step: float, sample: Sample
    ) -> dict[float, list[Timed]]:
        """The smoothed path through each gap in which a border is crossed, by the gap's end."""
        if not self._zones.suit(frame):
            return {}
        wanted: dict[float, list[float]] = {}
        start = self.visits.last
        for t, result in steps:
            end, spread = _waypoint(t, result), ellipse_of(result)
            if (
                start is not None
                and t - start.t > 1.5 * step
                and (end.x - start.x) ** 2 + (end.y - start.y) ** 2 > spread.cov_xx + spread.cov_yy
                and (crossed := list(self._zones.crossed(*self._points((start, end), frame))))
            ):
                shares = {(a + b) / 2 for _, met in crossed for a, b in pairwise(met)}
                shares.update(piece / _PIECES for piece in range(1, _PIECES))
                wanted[t] = [start.t + share * (t - start.t) for share in sorted(shares)]
            start = end
        results = iter(sample([t for times in wanted.values() for t in times]) if wanted else ())
        return {end: [(t, next(results)) for t in times] for end, times in wanted.items()}

    def smooth(
        self,
        steps: Sequence[Timed],
        gaps: dict[float, list[Timed]],
        estimates: Sequence[tuple[Estimate, list[float]]],
        frame: Frame | None,
    ) -> list[Event]:
        """Take in smoothed steps, and name the zones of estimates at or between them."""
        if not self._zones.suit(frame):
            return []
        events: list[Event] = []
        waiting = list(reversed(estimates))
        for t, result in steps:
            while waiting and waiting[-1][0].t < t:
                self._place(*waiting.pop(), frame, self.visits.smoothed)
            way: list[Waypoint] = []
            sighting = Sighting(self._zones, result, frame)
            for moment, between in gaps.get(t, ()):
                way.append(_waypoint(moment, between))
                passing = Sighting(self._zones, between, frame)
                passed = set(passing.leaders).difference(self.visits.leaders, sighting.leaders)
                if any(is_sure(passing, key, True) for key in passed):
                    events += self._follow(way, passing, frame)
                    way = []
            events += self._follow([*way, _waypoint(t, result)], sighting, frame)
            if waiting and waiting[-1][0].t == t:
                _name_zone(waiting.pop()[0], self.visits.smoothed, sighting)
        while waiting:
            self._place(*waiting.pop(), frame, self.visits.smoothed)
        return events

    def end(self) -> list[Event]:
        """Tell what was still in doubt, leave every zone, and be ready for another segment."""
        visits = self.visits
        untold = set(visits.leaders).symmetric_difference(visits.told)
        events = self._tell() if untold.intersection(visits.crossed) else []
        self.visits = Visits()
        return events + visits.departures(self._name, (), "ended")

    def _follow(self, way: list[Waypoint], sighting: Sighting, frame: Frame | None) -> list[Event]:
        """Go from the last waypoint by these to a sighting."""
        visits, leaders, t = self.visits, sighting.leaders, way[-1].t
        if leaders != visits.leaders:
            way = way if visits.last is None else [visits.last, *way]
            for key in sorted(set(leaders).symmetric_difference(visits.leaders)):
                visits.turned[key] = self._crossing_time(key, key in leaders, way, frame)
        visits.last, visits.leaders = way[-1], leaders
        visits.smoothed = visits.smoothed.after(t, sighting)
        held = visits.smoothed.held or ()
        for key in [key for key in visits.turned if (key in held) == (key in leaders)]:
            turned = visits.turned.pop(key)
            if (key in held) == (key in visits.told):
                visits.crossed.pop(key, None)
            else:
                visits.crossed.setdefault(key, turned)
        for key, crossed in visits.crossed.items():
            if (inside := key in held) == (key in leaders) and (
                t - crossed >= _DWELL_SECONDS or is_sure(sighting, key, inside)
            ):
                return self._tell()
        return []

    def _crossing_time(
        self, key: Key, inside: bool, way: list[Waypoint], frame: Frame | None
    ) -> float:
        """When the smoothed path last crossed to this side, or if it did not, halfway."""
        area, points = self._zones.areas[key], self._points(way, frame)
        if way[0].floor == way[-1].floor:
            for (a, start), (b, end) in reversed(list(pairwise(zip(way, points, strict=True)))):
                if area.holds(end) == inside and (shares := area.crossings(start, end)):
                    return a.t + shares[-1] * (b.t - a.t)
        return (way[0].t + way[-1].t) / 2

    def _points(self, way: Sequence[Waypoint], frame: Frame | None) -> list[Point]:
        """Waypoints as the zones are given, with no leap at the antimeridian."""
        if not self._zones.in_degrees:
            return [(each.x, each.y) for each in way]
        points = [map_point(each.x, each.y, frame) for each in way]
        return [(x - 360 * round((x - points[-1][0]) / 360), y) for x, y in points]

    def _tell(self) -> list[Event]:
        """The events that bring `told` up to the smoothed presence, in rising time."""
        visits, zones = self.visits, self._zones
        held = visits.smoothed.held or ()
        earliest = -math.inf if visits.told_at is None else visits.told_at
        times = {key: max(round(t, 6), earliest) for key, t in visits.crossed.items()}
        left = [key for key in visits.told if key in times]
        events = [Event(self._name, times[key], "left", None, *names(key)) for key in left]
        for key in (key for key in reversed(held) if key in times):
            rivals = set(left) - zones.overlapping(key)
            t = max(times[each] for each in (key, *rivals))
            events.append(Event(self._name, t, "entered", None, *names(key)))
        events.sort(key=lambda event: event.t)
        visits.told, visits.told_at, visits.crossed = held, events[-1].t, {}
        return events


def _waypoint(t: float, result: list[float]) -> Waypoint:
    ellipse = ellipse_of(result)
    return Waypoint(t, ellipse.x, ellipse.y, ellipse.floor)


def _name_zone(estimate: Estimate, presence: Presence, sighting: Sighting) -> None:
    key = presence.held[0] if presence.held else None
    estimate.zone, floor = key or ("", "")
    estimate.floor = floor or estimate.floor
    estimate.zone_probability = round(sighting.probability(key), 4)
