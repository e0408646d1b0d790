"""A family in the simulated two-storey house, with a plan of each floor."""

import math

import tomli_w

from dbs_service.demo import house
from dbs_service.demo.scenario import CONFIG_FILE, drawing
from dbs_service.messages import Estimate, Reading, StateEstimate

_FAMILY = ("phone", "watch", "tablet", "cat")
_STAY = 90.0  # Restless, so that there is something to see.
_PLAN = (-0.2, -0.2, 12.2, 8.2)
_FURNITURE = {
    "ground": [
        *[(0.3, 0.4, 0.9, 2.6), (1.2, 0.4, 1.6, 0.9), (1.8, 1.8, 1.1, 0.7), (4.4, 3.2, 0.4, 1.6)],
        *[(1.3, 5.9, 2.2, 1.0), *((x, y, 0.45, 0.4) for x in (1.6, 2.75) for y in (5.4, 7.0))],
        *[(7.7, 7.2, 4.1, 0.6), (11.2, 4.4, 0.6, 2.8), (8.7, 4.2, 1.6, 0.8)],
        *[(9.4, 0.25, 1.8, 0.7), (10.05, 1.1, 0.5, 0.5), (8.6, 2.95, 3.2, 0.35)],
    ],
    "upstairs": [
        *[(0.2, 5.0, 2.1, 1.8), (0.3, 5.15, 0.4, 0.65), (0.3, 6.0, 0.4, 0.65)],
        *[(0.2, 4.4, 0.45, 0.45), (0.2, 6.95, 0.45, 0.45), (2.0, 0.2, 2.8, 0.6)],
        *[(11.0, 5.9, 0.8, 1.9), (11.12, 6.05, 0.56, 1.6), (8.8, 7.3, 1.0, 0.5)],
        *[(7.9, 7.15, 0.45, 0.65), (11.0, 0.25, 0.8, 1.5), (8.8, 3.8, 1.6, 0.5)],
        (8.2, 0.3, 0.8, 0.8),
    ],
}


class Home:
    """Bluetooth tags that go from room to room."""

    summary = f"a two-storey home, where {len(house.NODES)} nodes hear {len(_FAMILY)} tags"
    step = 0.5
    estimate_type: type[Estimate] | type[StateEstimate] = Estimate

    def __init__(self, seed: int = 0) -> None:
        self._people = {name: house.Person(seed + at, _STAY) for at, name in enumerate(_FAMILY)}

    def files(self) -> dict[str, str]:
        config = house.tables()
        config["smoother"] = {"step": self.step}
        config["kinds"] = {"rssi": {"noise": house.Radio().noise}}
        config["view"] = {"floor_plan_bounds": [_PLAN[:2], _PLAN[2:]], "trail": 40}
        for floor, table in config["floors"].items():
            table["plan"] = f"{floor}.svg"
        plans = {f"{floor}.svg": _floor_plan(floor) for floor in house.FLOORS}
        return {CONFIG_FILE: tomli_w.dumps(config), **plans}

    def readings(self, k: int, t: float) -> dict[str, list[Reading]]:
        seconds = k * self.step
        return {name: [*each.readings(seconds, t - seconds)] for name, each in self._people.items()}

    def squared_error(self, k: int, estimate: Estimate | StateEstimate) -> float | None:
        person = self._people.get(estimate.track)
        if person is None or not isinstance(estimate, Estimate):
            return None
        return math.dist(person.at(k * self.step)[:2], (estimate.x, estimate.y)) ** 2


def _floor_plan(floor: str) -> str:
    rooms = [room for room in house.ROOMS.values() if room.floor == floor]
    shapes = [
        _rectangle(r.west, r.south, r.east - r.west, r.north - r.south, 'stroke-width="0.07"')
        for r in rooms
    ]
    shapes += [
        f'<path d="M{x} {y - 0.45}v0.9" stroke="#fff" stroke-width="0.14"/>'
        for room in rooms
        for x, y in [room.door]
        if x in (room.west, room.east)
    ]
    shapes += [_rectangle(0, 0, 12, 8, 'stroke-width="0.14"')]
    thin = 'fill="#ededed" stroke="#999" stroke-width="0.025"'
    shapes += [_rectangle(*piece, f'rx="0.08" {thin}') for piece in _FURNITURE[floor]]
    shapes += [_rectangle(6.45, 5.9 + 0.25 * stair, 1, 0.25, thin) for stair in range(8)]
    return drawing(*_PLAN, shapes)


def _rectangle(west: float, south: float, width: float, height: float, style: str) -> str:
    return f'<rect x="{west}" y="{south}" width="{width}" height="{height}" {style}/>'
