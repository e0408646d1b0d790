"""From ESPresense-companion's floors, which are boxes that may overlap, to floors and zones."""

import math
import re
from dataclasses import dataclass
from typing import Any

import shapely

from dbs_service.config.zone_shapes import flaw
from dbs_service.files.outline import Entry
from dbs_service.text import quoted

Tables = dict[str, dict[str, Any]]

_SAME_LEVEL = 0.5
_LOWEST_STOREY = 2.0
_OUTDOORS = re.compile(r"outside|outdoor|exterior|garden|yard", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class _Box:
    name: str
    level: float
    top: float
    area: float
    entry: Entry

    @property
    def size(self) -> tuple[float, float]:
        return self.top - self.level, self.area

    def covers(self, other: "_Box") -> bool:
        """Whether this is the larger, and takes in most of the other's height."""
        shared = min(self.top, other.top) - max(self.level, other.level)
        return self.size > other.size and shared > (other.top - other.level) / 2


def identifier(entry: Entry) -> str:
    """An `id`, or else the `name` in lower snake case."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", entry["name"].text())
    found = entry["id"].text() or "_".join(re.findall(r"[^\W_]+", name.lower()))
    if not found:
        entry.refuse("has no name; give it a `name` or an `id`")
    return found


def read_storeys(floors: Entry, notes: list[str]) -> tuple[Tables, Tables, dict[str, float]]:
    """The tables of floors and of zones, and the level for each of the file's floors."""
    entries = list(floors)
    boxes = [_box(entry, alone=len(entries) == 1) for entry in entries]
    for number, box in enumerate(boxes):
        if any(other.name.casefold() == box.name.casefold() for other in boxes[:number]):
            box.entry.refuse("has the id of an earlier floor; give it another")
    hosts = _hosts(boxes)
    zones: Tables = {}
    for box in sorted(boxes, key=lambda box: hosts[box] is not box):
        if hosts[box] is not box:
            notes.append(
                f"The floor {quoted(box.name)} is no storey of its own, so it is part of "
                f"{quoted(hosts[box].name)}."
            )
        for room in box.entry["rooms"]:
            name = room["name"].text() or identifier(room)
            if polygon := _polygon(room, name, notes):
                _add_zone(zones, name, hosts[box].name, polygon, notes)
    tables = {box.name: {"level": box.level} for box in boxes if hosts[box] is box}
    return (
        dict(sorted(tables.items(), key=lambda item: item[1]["level"])),
        zones,
        {box.name.casefold(): hosts[box].level for box in boxes},
    )


def _box(floor: Entry, alone: bool) -> _Box:
    corners = [corner.point() for corner in floor["bounds"]]
    if len(corners) != 2 or min(map(len, corners)) < 3:
        if not alone:
            floor["bounds"].refuse("gives no height; write two corners, as [[0, 0, 0], [9, 8, 3]]")
        corners = [[0.0] * 3] * 2
    width, depth, _ = (abs(b - a) for a, b in zip(*corners, strict=True))
    level, top = sorted(corner[2] for corner in corners)
    return _Box(identifier(floor), level, top, width * depth, floor)


def _hosts(boxes: list[_Box]) -> dict[_Box, _Box]:
    """The storey that each floor lies on: itself, one at its level, or else the ground."""
    storeys: list[_Box] = []
    indoors = [box for box in boxes if not _is_outside(box, boxes)]
    hosts = {}
    for box in sorted(indoors, key=lambda box: (bool(_OUTDOORS.search(box.name)), -box.area)):
        hosts[box] = next((s for s in storeys if abs(s.level - box.level) < _SAME_LEVEL), box)
        if hosts[box] is box:
            storeys.append(box)
    for box in boxes:
        hosts.setdefault(box, min(storeys, key=lambda storey: abs(storey.level)))
    return hosts


def _is_outside(box: _Box, boxes: list[_Box]) -> bool:
    """A box around others. A ground floor that is drawn as tall as the house is none."""
    covered = [other.level for other in boxes if box.covers(other)]
    if covered and _OUTDOORS.search(box.name):
        return True
    spans = bool(covered) and max(covered) - min(covered) > _LOWEST_STOREY
    return spans and (min(covered) - box.level < _LOWEST_STOREY or box.level < -_LOWEST_STOREY)


def _polygon(room: Entry, name: str, notes: list[str]) -> list[list[float]] | None:
    ring = [(x, y) for x, y, *_ in (point.point() for point in room["points"])]
    if len(ring) > 1 and ring[0] == ring[-1]:
        ring.pop()
    if len(ring) > 2 and not flaw((tuple(ring),), in_degrees=False):
        return [list(point) for point in ring]
    where = f"The room {quoted(name)} on line {room.line}"
    mended = shapely.make_valid(shapely.Polygon(ring if len(set(ring)) > 2 else None))
    largest = max(shapely.get_parts(shapely.get_parts(mended)), key=shapely.area, default=None)
    if largest is None or math.isclose(largest.area, 0, abs_tol=1e-6):
        notes.append(f"{where} encloses nothing, and is left out.")
        return None
    notes.append(f"{where} has sides that cross, so only its largest part is kept.")
    return [list(point) for point in largest.exterior.coords[:-1]]


def _add_zone(
    zones: Tables, name: str, floor: str, polygon: list[list[float]], notes: list[str]
) -> None:
    """A room keeps its name on every floor, but on one floor no two zones can share one."""
    here = {zone.get("name", key) for key, zone in zones.items() if zone["floor"] == floor}
    if (own := _free(name, here)) != name:
        notes.append(f"A second {quoted(name)} on {quoted(floor)} is called {quoted(own)}.")
    key = own if own not in zones else _free(f"{own} {floor}", set(zones))
    zones[key] = {"floor": floor, "polygon": polygon} | ({"name": own} if key != own else {})


def _free(name: str, taken: set[str]) -> str:
    choices = (name, *(f"{name} {number}" for number in range(2, len(taken) + 2)))
    return next(choice for choice in choices if choice not in taken)
