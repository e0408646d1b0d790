"""The loss that the grid tracker expects of walls and slabs, for those who fit a site's laws."""

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.tracking._grid.lattice import Lattice
from dbs_core.tracking._grid.plan import Plan
from dbs_core.tracking.site import Point, Site


def obstacle_loss(site: Site, receiver: Point, places: Floats) -> Floats:
    """In dB, between a receiver and a tag at each row of x, y and z."""
    plan, loss = Plan(site), np.zeros(len(places))
    patches = [plan.patch_around(place) for place in places.tolist()]
    for patch in set(patches):
        lattice, own = Lattice(plan, patch), np.array([each == patch for each in patches])
        loss[own] = lattice.obstacles(receiver)[lattice.cells_at(places[own])]
    return loss
