"""The cells of one patch: where they are, how often tags are in them, and their zones."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dbs_core._arrays import Floats, Ints
from dbs_core.tracking._grid import model
from dbs_core.tracking._grid.plan import Patch, Plan
from dbs_core.tracking._surveys import read_map
from dbs_core.tracking.interface import OUTSIDE
from dbs_core.tracking.site import Point

Masses = NDArray[np.float32]
"""A number for each cell: layers, then rows along y, then columns along x."""
NO_ROOM = -1
SHARES = 9
"""Where in `Lattice.features` the floors and zones follow x, y, z, xx, xy, yy, xz, yz and zz."""


class Lattice:
    """`x`, `y`, `z` and the sizes have an entry for each cell."""

    def __init__(self, plan: Plan, patch: Patch) -> None:
        self.plan, self.patch = plan, patch
        self.x_edges, self.y_edges = plan.edges(patch, 0), plan.edges(patch, 1)
        self.shape = len(plan.heights), len(self.y_edges) - 1, len(self.x_edges) - 1
        self.layers, rows, columns = np.indices(self.shape).reshape(3, -1)
        self.width, self.depth = np.diff(self.x_edges)[columns], np.diff(self.y_edges)[rows]
        self.x = self.x_edges[columns] + self.width / 2
        self.y = self.y_edges[rows] + self.depth / 2
        self.z: Floats = plan.heights[self.layers]
        self.size = len(self.x)
        self.centre = float(np.median(self.x)), float(np.median(self.y)), float(self.z.mean())
        self.rooms = self._find_rooms()
        self.density = self._find_density()
        prior = self.density * self.width * self.depth
        if plan.site.presence is not None:
            prior *= np.exp(read_map(plan.site.presence, self.x, self.y))
        self.prior: Masses = (prior / prior.sum()).astype(np.float32)

    def _find_rooms(self) -> Ints:
        rooms = np.full(self.size, NO_ROOM)
        if self.plan.rooms:
            import shapely

            for layer in range(self.shape[0]):
                for index, shape in self.plan.shapes_on(layer, self.plan.rooms):
                    inside = shapely.intersects_xy(shape, self.x, self.y)
                    rooms[inside & (self.layers == layer)] = index
        return rooms

    def _find_density(self) -> Floats:
        """Of tags, over that at home."""
        plan, home = self.plan, self.plan.home
        if home is None:
            return np.ones(self.size)
        if not (plan.is_whole or plan.rooms):
            crowding = sum(self.falling(x, y, plan.apart) ** 1.5 for x, y, _ in plan.places)
            return np.array((crowding / np.max(crowding)) ** 2)
        x, y = np.clip(self.x, *home[:, 0]), np.clip(self.y, *home[:, 1])
        sides = home[1] - home[0]
        reach = model.OUTSIDE_REACH * min(sides.max(), model.MOST_CELLS * plan.spacing)
        surroundings = 2.0 * sides.sum() * reach + 2.0 * np.pi * reach**2
        outside = model.OUTSIDE * (model.ROOMS_LEAVE if plan.rooms else 1.0)
        level = min(outside / (1.0 - outside) * sides.prod() / surroundings, 1.0)
        # A floor that has no rooms is home all over.
        has_rooms = np.bincount(self.layers, self.rooms != NO_ROOM)[self.layers] > 0
        at_home = np.where(has_rooms, self.rooms != NO_ROOM, (x == self.x) & (y == self.y))
        return np.where(at_home, 1.0, level * self.falling(x, y, reach) ** 1.5)

    def falling(self, x: float | Floats, y: float | Floats, scale: float) -> Floats:
        """1 / (1 + (d / scale)^2), with d each cell's distance from a point."""
        return np.array(1.0 / (1.0 + ((self.x - x) ** 2 + (self.y - y) ** 2) / scale**2))

    def obstacles(self, point: Point) -> Floats:
        """The loss in slabs and walls between each cell and a point, in dB."""
        site = self.plan.site
        slabs = np.array([site.slabs_between(z, point[2]) for z in self.plan.heights])[self.layers]
        return np.array(site.slab_loss * slabs + site.wall_loss * self._walls_to(*point[:2]))

    def cells_at(self, places: Floats) -> Ints:
        """The nearest cell to each row of x, y and z."""
        layers = np.abs(places[:, 2:] - self.plan.heights).argmin(axis=1)
        rows = np.searchsorted(self.y_edges[1:-1], places[:, 1])
        columns = np.searchsorted(self.x_edges[1:-1], places[:, 0])
        return np.array(np.ravel_multi_index((layers, rows, columns), self.shape))

    def _walls_to(self, x: float, y: float) -> Floats:
        """Those of a cell's own floor."""
        if not self.plan.rooms:
            return np.zeros(self.size)
        way = np.linspace(0.0, 1.0, model.MOST_CELLS)[:, None]
        columns = np.searchsorted(self.x_edges[1:-1], self.x + way * (x - self.x))
        rows = np.searchsorted(self.y_edges[1:-1], self.y + way * (y - self.y))
        rooms = self.rooms.reshape(self.shape)[self.layers, rows, columns]
        # A gap between two outlines is one wall, not two.
        left = (rooms[1:] != rooms[:-1]) & (rooms[:-1] != NO_ROOM)
        entered = (rooms[0] == NO_ROOM) & (rooms[-1] != NO_ROOM)
        return np.array(left.sum(axis=0) + entered, dtype=np.float64)

    def around(self, mean: Floats, variance: float) -> Masses:
        """The density of a round Gaussian, up to a factor."""
        square = (self.x - mean[0]) ** 2 + (self.y - mean[1]) ** 2
        if self.plan.site.dimensions == 3:
            square += (self.z - mean[2]) ** 2
        square /= variance + self.plan.spacing**2 / 4
        return np.array(np.exp(-0.5 * np.minimum(square - square.min(), 50.0)), np.float32)

    @cached_property
    def features(self) -> Masses:
        """What an estimate is the mean of. Coordinates count from `centre`."""
        x, y, z = self.x - self.centre[0], self.y - self.centre[1], self.z - self.centre[2]
        squares = (
            *(x * x + self.width**2 / 12, x * y, y * y + self.depth**2 / 12),
            *(x * z, y * z, z * z + self.plan.thickness**2 / 12),
        )
        floors = [self.layers == layer for layer in range(len(self.plan.site.floors))]
        return np.array([x, y, z, *squares, *floors, *self._zone_shares.values()], np.float32)

    @property
    def zones(self) -> list[int]:
        """Those that `features` has a row for."""
        return list(self._zone_shares)

    @cached_property
    def _zone_shares(self) -> dict[int, Floats]:
        """The share of each cell that lies in each zone that the patch touches, and in none."""
        zones, count = self.plan.site.zones, self.size // self.shape[0]
        if not zones:
            return {}
        import shapely

        x, y, width, depth = (part[:count] for part in (self.x, self.y, self.width, self.depth))
        cells = shapely.box(x - width / 2, y - depth / 2, x + width / 2, y + depth / 2)
        tree, shares = shapely.STRtree(cells), dict[int, Floats]()
        for layer in range(self.shape[0]):
            shapes = self.plan.shapes_on(layer, list(range(len(zones))))
            for index, shape in (*shapes, (OUTSIDE, shapely.union_all([s for _, s in shapes]))):
                touched = tree.query(shape, predicate="intersects")
                if len(touched) or index == OUTSIDE:
                    areas = shapely.area(shapely.intersection(cells[touched], shape))
                    row = shares.setdefault(index, np.zeros(self.size))
                    row[layer * count + touched] = areas / (width * depth)[touched]
        shares[OUTSIDE] = np.maximum(1.0 - shares[OUTSIDE], 0.0)
        return shares


def overlap(old: Floats, new: Floats) -> Masses:
    """The share of each old cell that falls in each new one, along an axis with these edges."""
    below = np.clip((new - old[:-1, None]) / np.diff(old)[:, None], 0.0, 1.0)
    return np.diff(below, axis=1).astype(np.float32)
