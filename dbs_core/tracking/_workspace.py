"""The scratch memory of a forward step. The kernels allocate nothing, so all of it is made here."""

from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._patterns import Patterns, patterns
from dbs_core.settings import Settings
from dbs_core.tracking._errors import ERROR
from dbs_core.tracking._mixture import Mixture, blank_mixture
from dbs_core.tracking._model import CLASSES, MOST_MODES, MOST_REGIMES
from dbs_core.tracking._records import MODE, SLOT, SUMMARY, TUNING, Records, layout
from dbs_core.tracking._tables import OWN_SENSORS, Tables

_MOST_PARTICLES = 16384
_BUDGET = layout(
    ("particles", "i8"),  # for a step
    ("drawn", "i8"),  # of them, so far
    ("variant", "i8"),  # of their pattern
    ("eager", "?"),  # whether any curvature at all is left to them
)
_READING = layout(
    ("prior", "f8", (CLASSES,)),
    ("odds", "f8", (CLASSES,)),  # under one component
    ("rival", "f8", (CLASSES,)),  # under its twin, if it forks
    ("posterior", "f8", (CLASSES,)),  # summed over the components
    ("intercepts", "f8", (3,)),  # for each row, under one component
    ("innovations", "f8", (3,)),
    ("spreads", "f8", (3,)),
    ("extras", "f8", (3,)),
    ("surprise", "f8"),
)


class Workspace(NamedTuple):
    """D is the size of the largest state."""

    mixture: Mixture
    places: Mixture  # the last step's modes, merged across regimes
    patterns: Patterns
    budget: Records  # (1,)
    reading: Records  # (1,): the one being used
    error: Records  # (1,): its classes
    slopes: Floats  # (3, D)
    cross: Floats  # (D,)
    decays: Floats  # (D,)
    added: Floats  # (D,)
    roots: Floats  # (3, D)
    answers: Floats  # (2, 2 axes + 1, 2 axes): the main one, and its rivals
    geometry: Floats  # (4, 3, 4)
    belief: Records  # from here on, the step's outcome; this and the next are bytes
    trace: Records
    result: Floats
    health: Floats  # a row for each sensor, over all tracks


def workspace(tables: Tables, settings: Settings, width: int) -> Workspace:
    """Room for a step of a site, but for its trace. `width` is that of a result."""
    axes, particles = int(tables.site[0]["dimensions"]), min(settings.particles, _MOST_PARTICLES)
    slots = len(tables.shared) + min(tables.site[0]["drift_states"], axes * len(tables.sensors))
    size = int(2 * axes + slots)
    records = SUMMARY.itemsize + TUNING.itemsize + slots * SLOT.itemsize
    return Workspace(
        mixture=blank_mixture(MOST_MODES * (MOST_REGIMES + 2) + particles, size),
        places=blank_mixture(MOST_MODES, size),
        patterns=patterns(axes, particles),
        budget=np.array([(particles, 0, 0, settings.disjoint)], _BUDGET),
        reading=np.zeros(1, _READING),
        error=np.zeros(1, ERROR),
        slopes=np.zeros((3, size)),
        cross=np.zeros(size),
        decays=np.zeros(size),
        added=np.zeros(size),
        roots=np.zeros((3, size)),
        answers=np.zeros((2, 2 * axes + 1, 2 * axes)),
        geometry=np.zeros((4, 3, 4)),
        belief=np.zeros(records + MOST_MODES * (MODE.itemsize + 8 * (size + 1) * size), np.uint8),
        trace=np.zeros(0, np.uint8),
        result=np.zeros(width),
        health=np.zeros((len(tables.sensors) - OWN_SENSORS, 3)),
    )
