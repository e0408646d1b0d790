"""A simulated two-storey house: eight rooms, seven Bluetooth nodes, and people who stay put.

A node reports every five seconds. Its signal strength has an unknown offset, a slow error, noise,
and a loss for each wall and slab on the way. The nursery has no node.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dbs_service.messages import Reading

Point = tuple[float, float]


class Room(NamedTuple):
    """A rectangle, and its door to the hall or landing."""

    floor: str
    west: float
    south: float
    east: float
    north: float
    door: Point

    @property
    def polygon(self) -> list[list[float]]:
        """Its corners, anticlockwise."""
        west, south, east, north = self.west, self.south, self.east, self.north
        return [[west, south], [east, south], [east, north], [west, north]]

    def holds(self, x: float, y: float) -> bool:
        """Whether a point of its floor lies in it."""
        return self.west <= x < self.east and self.south <= y < self.north


class Place(NamedTuple):
    """Where somebody is."""

    x: float
    y: float
    floor: str

    @property
    def room(self) -> str:
        """The name of the room."""
        rooms = (n for n, r in ROOMS.items() if r.floor == self.floor and r.holds(self.x, self.y))
        return next(rooms, "")


class Radio(NamedTuple):
    """The true law and errors, in dB and seconds."""

    power: float = -59.0
    exponent: float = 2.2
    wall_loss: float = 4.0
    slab_loss: float = 8.0
    offset: float = 2.0
    slow_error: float = 3.0
    slow_time: float = 30.0
    noise: float = 2.0
    interval: float = 5.0
    weakest: float = -98.0


HEIGHT = 1.0
FLOORS = {"ground": 0.0, "upstairs": 2.8}
ROOMS = {
    "lounge": Room("ground", 0, 0, 5, 8, (5, 2)),
    "hall": Room("ground", 5, 0, 7.5, 8, (6.2, 2)),
    "kitchen": Room("ground", 7.5, 3.5, 12, 8, (7.5, 4.5)),
    "study": Room("ground", 7.5, 0, 12, 3.5, (7.5, 1.5)),
    "bedroom": Room("upstairs", 0, 0, 5, 8, (5, 3)),
    "landing": Room("upstairs", 5, 0, 7.5, 8, (6.2, 3)),
    "bathroom": Room("upstairs", 7.5, 4.5, 12, 8, (7.5, 5.5)),
    "nursery": Room("upstairs", 7.5, 0, 12, 4.5, (7.5, 2)),
}
NODES = {
    "lounge": (0.4, 4.5, 1.0),
    "hall": (6.0, 0.4, 1.2),
    "kitchen": (11.0, 7.6, 1.1),
    "study": (11.6, 0.8, 0.8),
    "bedroom": (1.0, 1.0, 3.5),
    "landing": (5.4, 7.0, 4.0),
    "bathroom": (10.5, 7.6, 3.9),
}
_STAIRS = (6.8, 6.8)
_SPEED = 1.0
_PASSAGES = ("hall", "landing")


def tables() -> dict[str, Any]:
    """The config's tables for the house: all that its owner would know."""
    return {
        "site": {"height": HEIGHT},
        "floors": {name: {"level": level} for name, level in FLOORS.items()},
        "zones": {name: {"floor": r.floor, "polygon": r.polygon} for name, r in ROOMS.items()},
        "sensors": {name: {"kind": "rssi", "position": list(at)} for name, at in NODES.items()},
    }


class Person:
    """Somebody who stays in a room for about `stay` seconds, then walks to another."""

    def __init__(self, seed: int, stay: float = 240.0, radio: Radio | None = None) -> None:
        self._radio, self._stay = radio or Radio(), stay
        self._moves, self._errors = np.random.default_rng(seed).spawn(2)
        self._room = str(self._moves.choice(list(ROOMS)))
        self._times, self._places = [0.0], [self._spot(self._room)]
        self._offsets = self._errors.normal(0.0, self._radio.offset, len(NODES))
        self._slow = self._errors.normal(0.0, self._radio.slow_error, len(NODES))
        self._due = self._errors.uniform(0.0, self._radio.interval, len(NODES))

    def at(self, seconds: float) -> Place:
        """Where they are, so long after the start."""
        while self._times[-1] <= seconds:
            self._plan_move()
        after = int(np.searchsorted(self._times, max(seconds, 0.0), side="right"))
        start, end = self._places[after - 1], self._places[after]
        share = (seconds - self._times[after - 1]) / (self._times[after] - self._times[after - 1])
        floor = start.floor if share < 0.5 else end.floor
        return Place(
            start.x + share * (end.x - start.x), start.y + share * (end.y - start.y), floor
        )

    def readings(self, until: float, start: float = 0.0) -> Iterator[Reading]:
        """The reports since the last call, up to so many seconds. Stamps count from `start`."""
        radio, names = self._radio, list(NODES)
        kept = math.exp(-radio.interval / radio.slow_time)
        while (seconds := float(self._due[node := int(self._due.argmin())])) <= until:
            self._due[node] += radio.interval
            change, noise = self._errors.normal(size=2)
            self._slow[node] *= kept
            self._slow[node] += math.sqrt(1.0 - kept**2) * radio.slow_error * change
            value = _level(radio, self.at(seconds), NODES[names[node]]) + radio.noise * noise
            value += self._offsets[node] + self._slow[node]
            if value > radio.weakest:
                yield Reading(round(start + seconds, 3), names[node], round(float(value), 1))

    def _spot(self, name: str) -> Place:
        room = ROOMS[name]
        corners = (room.west + 0.5, room.south + 0.5), (room.east - 0.5, room.north - 0.5)
        x, y = self._moves.uniform(*corners).tolist()
        return Place(x, y, room.floor)

    def _plan_move(self) -> None:
        stay = self._stay * self._moves.uniform(0.4, 1.6) / (4 if self._room in _PASSAGES else 1)
        self._times.append(self._times[-1] + stay)
        self._places.append(self._places[-1])
        here = ROOMS[self._room]
        self._room = str(self._moves.choice([name for name in ROOMS if name != self._room]))
        there = ROOMS[self._room]
        stairs = [Place(*_STAIRS, room.floor) for room in (here, there)]
        route = [
            self._places[-1],
            Place(*here.door, here.floor),
            *(stairs if here.floor != there.floor else ()),
            Place(*there.door, there.floor),
            self._spot(self._room),
        ]
        for start, end in pairwise(route):
            length = math.dist(start[:2], end[:2]) + 5.0 * (start.floor != end.floor)
            self._times.append(self._times[-1] + max(length, 0.1) / _SPEED)
            self._places.append(end)


def _level(radio: Radio, place: Place, node: tuple[float, float, float]) -> float:
    """The signal strength with no errors. Walls count on the tag's floor."""
    z = FLOORS[place.floor] + HEIGHT
    distance = max(math.dist((place.x, place.y, z), node), 0.3)
    way = np.linspace(place[:2], node[:2], 24).tolist()
    walls = len({Place(x, y, place.floor).room for x, y in way}) - 1
    slabs = sum(min(z, node[2]) < level <= max(z, node[2]) for level in FLOORS.values())
    loss = 10.0 * radio.exponent * math.log10(distance)
    return radio.power - loss - walls * radio.wall_loss - slabs * radio.slab_loss
