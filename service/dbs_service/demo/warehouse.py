"""A warehouse with radio ranging, and the errors of the real thing.

Each step a tag ranges to four of its six nearest anchors. A range has noise and a slow drift, is
often too long when a rack is in the way, and is now and then lost or wild.
"""

import math
from typing import NamedTuple

import numpy as np
import tomli_w

from dbs_service.demo.scenario import CONFIG_FILE, FLOOR_PLAN_FILE, caption, drawing
from dbs_service.messages import Estimate, Reading, StateEstimate

Point = tuple[float, float]


class _Box(NamedTuple):
    west: float
    south: float
    east: float
    north: float

    def blocks(self, start: Point, end: Point) -> bool:
        """Whether the segment from `start` to `end` passes through."""
        enters, leaves = 0.0, 1.0
        for low, high, a, b in zip(self[:2], self[2:], start, end, strict=True):
            near, far = sorted((edge - a) / (b - a or 1e-9) for edge in (low, high))
            enters, leaves = max(enters, near), min(leaves, far)
        return enters < leaves

    def svg(self, style: str) -> str:
        size = f'width="{self.east - self.west}" height="{self.north - self.south}"'
        return f'<rect x="{self.west}" y="{self.south}" {size} {style}/>'


class _Route:
    """A loop through `corners`, rounded off, at a speed that swings by the share `swing`."""

    _SPACING = 0.05
    _ROUNDING = 31

    def __init__(self, corners: list[Point], speed: float, swing: float) -> None:
        points = np.array([*corners, corners[0]])
        reached = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
        self._length, self._speed, self._swing = reached[-1], speed, swing
        self._along = np.arange(0, self._length, self._SPACING)
        window = np.hanning(2 * self._ROUNDING + 1) / self._ROUNDING
        self._axes = [
            np.convolve(
                np.pad(np.interp(self._along, reached, axis), self._ROUNDING, "wrap"),
                window,
                "valid",
            )
            for axis in points.T
        ]

    def at(self, seconds: float) -> Point:
        rate = 0.4 / self._speed
        distance = self._speed * (seconds + self._swing * math.sin(rate * seconds) / rate)
        x, y = (np.interp(distance, self._along, a, period=self._length) for a in self._axes)
        return float(x), float(y)


_HALL = _Box(0, 0, 36, 22)
_RACKS = [_Box(5, y, 20, y + 1.4) for y in (7.6, 12.2, 16.8)]
_TABLES = [_Box(28.5, y, 31.5, y + 1.2) for y in (5.4, 9.4)]
_OFFICE = _Box(28, 17, 36, 22)
_TAG_HEIGHT, _ANCHOR_HEIGHT = 1.2, 4.0
_ANCHORS = {
    f"A{number}": place
    for number, place in enumerate(
        [(1, 1.4), (18, 1.4), (35, 1.4), (35, 15.8), (26.5, 21), (13, 21), (1, 21), (22, 12.9)], 1
    )
}
_ROUTES: dict[str, tuple[list[Point], float, float]] = {
    "forklift-1": ([(4, 5.6), (24, 5.6), (24, 15.2), (2.6, 15.2), (2.6, 5.6)], 1.9, 0.3),
    "forklift-2": ([(25.5, 14), (25.5, 19.6), (3, 19.6), (3.4, 10.6), (25.5, 10.6)], 1.7, 0.3),
    "cart-7": ([(22, 3.6), (14, 2.4), (7, 2.4), (6, 4), (14, 4.2), (24, 2), (26, 3.6)], 1.0, 0.5),
    "picker-3": ([(27, 3.8), (33.4, 3.6), (33.4, 8), (27, 8), (26.6, 6)], 0.9, 0.9),
    "robot-12": ([(33.6, 12), (33, 15), (27.4, 12.4), (27.4, 15.2), (31, 13.4)], 0.6, 0.2),
}

_NOISE = 0.25
_DRIFT, _DRIFT_TIME = 0.05, 30.0
_BLOCKED_SHARE, _BLOCKED_BIAS = 0.3, 0.5
_LOST_SHARE, _WILD_SHARE = 0.05, 0.005


class Warehouse:
    """The default scenario."""

    summary = f"a warehouse, where {len(_ROUTES)} tags range to {len(_ANCHORS)} anchors"
    step = 0.1
    estimate_type: type[Estimate] | type[StateEstimate] = Estimate

    def __init__(self, seed: int = 0) -> None:
        self._random = np.random.default_rng(seed)
        self._routes = {name: _Route(*route) for name, route in _ROUTES.items()}
        self._drifts = self._random.normal(0, _DRIFT, (len(_ROUTES), len(_ANCHORS)))

    def files(self) -> dict[str, str]:
        config = {
            "site": {"height": _TAG_HEIGHT, "bounds": [_HALL[:2], _HALL[2:]]},
            "smoother": {"step": self.step},
            "kinds": {"range": {"noise": _NOISE, "blocked": 0.1}},
            "sensors": {
                name: {"kind": "range", "position": [*place, _ANCHOR_HEIGHT]}
                for name, place in _ANCHORS.items()
            },
            "view": {"floor_plan": FLOOR_PLAN_FILE},
        }
        return {CONFIG_FILE: tomli_w.dumps(config), FLOOR_PLAN_FILE: _floor_plan()}

    def readings(self, k: int, t: float) -> dict[str, list[Reading]]:
        kept = math.exp(-self.step / _DRIFT_TIME)
        fresh = self._random.normal(0, _DRIFT * math.sqrt(1 - kept**2), self._drifts.shape)
        self._drifts = kept * self._drifts + fresh
        return {
            name: self._ranges(route.at(k * self.step), dict(zip(_ANCHORS, row, strict=True)), t)
            for (name, route), row in zip(self._routes.items(), self._drifts.tolist(), strict=True)
        }

    def squared_error(self, k: int, estimate: Estimate | StateEstimate) -> float | None:
        route = self._routes.get(estimate.track)
        if route is None or not isinstance(estimate, Estimate):
            return None
        return math.dist(route.at(k * self.step), (estimate.x, estimate.y)) ** 2

    def _ranges(self, tag: Point, drifts: dict[str, float], t: float) -> list[Reading]:
        nearest = sorted(_ANCHORS, key=lambda name: math.dist(tag, _ANCHORS[name]))[:6]
        asked = [nearest[index] for index in self._random.permutation(6)[:4]]
        return [
            Reading(t, name, round(self._range(tag, _ANCHORS[name], drifts[name]), 2))
            for name in asked
            if self._random.random() > _LOST_SHARE
        ]

    def _range(self, tag: Point, anchor: Point, drift: float) -> float:
        random = self._random
        if random.random() < _WILD_SHARE:
            return random.uniform(1, 40)
        error = drift + random.normal(0, _NOISE)
        if any(rack.blocks(tag, anchor) for rack in _RACKS) and random.random() < _BLOCKED_SHARE:
            error += random.exponential(_BLOCKED_BIAS)
        return math.dist((*tag, _TAG_HEIGHT), (*anchor, _ANCHOR_HEIGHT)) + error


def _floor_plan() -> str:
    furniture = 'fill="#ccc" stroke="#666" stroke-width="0.04"'
    shapes = [_HALL.svg('fill="#efefef" stroke="none"')]
    shapes += [_OFFICE.svg('fill="#e2e2e2" stroke-width="0.1"')]
    shapes += [_HALL.svg('stroke-width="0.24"')]
    shapes += [table.svg(furniture) for table in _TABLES]
    shapes += [
        _Box(west, rack.south, west + 1.5, rack.north).svg(furniture)
        for rack in _RACKS
        for west in np.arange(rack.west, rack.east, 1.5).tolist()
    ]
    shapes += [
        f'<path d="M{west} 0h3" stroke="#efefef" stroke-width="0.4"/>'
        f'<path d="M{west} 0v1.2h3V0" stroke="#777" stroke-width="0.04" stroke-dasharray="0.2"/>'
        + caption(west + 1.5, 0.4, f"DOCK {number}", 0.4)
        for number, west in enumerate((4, 8.5, 13), 1)
    ]
    shapes += [caption(32, 19.3, "OFFICE", 0.45)]
    shapes += [caption(30, table.south + 0.45, "PACKING", 0.38) for table in _TABLES]
    return drawing(*_HALL, shapes)
