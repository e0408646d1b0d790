"""The stored form of a grid tracker, and how it follows a change of the site.

Version 3 is its version as a little-endian double, the length of a JSON head, the head, then the
belief's masses. Versions 1 and 2 are those of the Gaussian sums, which these sites had before.
"""

import json
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from dbs_core.errors import DAMAGED_STEPS, ModelError
from dbs_core.settings import Settings
from dbs_core.tracking._grid.estimates import Moments, moments_of
from dbs_core.tracking._grid.filtering import Memory, Passes, State
from dbs_core.tracking._grid.hearing import Heard, Hearing, Receiver
from dbs_core.tracking._grid.learning import calibration
from dbs_core.tracking._grid.walking import Belief
from dbs_core.tracking.interface import READING_WIDTH

_VERSION = 3.0
_HEAD = struct.Struct("<dq")
Value = TypeVar("Value")


class Saved(NamedTuple):
    """The state before the oldest step, unless that is the track's first, and the steps."""

    start: State | None
    indices: list[int]
    readings: list[bytes]

    def to_bytes(self) -> bytes:
        """Version 3."""
        head: dict[str, Any] = {
            "indices": self.indices,
            "readings": [r.hex() for r in self.readings],
        }
        masses = b""
        if self.start is not None:
            (index, grid, hearing, stay, learnt, lesson, found), belief = self.start
            lattice = grid.lattice
            head |= {
                "index": index,
                "patch": lattice.patch,
                "cells": [
                    a.tolist() for a in (lattice.x_edges, lattice.y_edges, lattice.plan.heights)
                ],
                "rows": len(belief),
                "hearing": [*hearing[:-2], [*hearing.receivers.items()]],
                "stay": [*stay.items()],
                "information": learnt.information.tolist(),
                "offsets": [*learnt.offsets.items()],
                "visits": learnt.visits,
                "misfit": learnt.misfit,
                "lesson": lesson,
                "motion": [found.position, found.velocity],
            }
            masses = belief.astype("<f4").tobytes()
        text = json.dumps(head, separators=(",", ":")).encode()
        return _HEAD.pack(_VERSION, len(text)) + text + masses

    @classmethod
    def from_bytes(cls, state: bytes, passes: Passes) -> "Saved":
        """Read any version."""
        try:
            version, length = _HEAD.unpack_from(state)
            if version != _VERSION:
                return _from_gaussians(state, passes)
            head = json.loads(state[_HEAD.size : _HEAD.size + length])
            masses = state[_HEAD.size + length :]
            start = _state(head, masses, passes) if "index" in head else None
            return cls(start, head["indices"], [bytes.fromhex(each) for each in head["readings"]])
        except (struct.error, ValueError, LookupError, TypeError) as error:
            raise ModelError(DAMAGED_STEPS) from error

    def renumbered(self, sensors: Sequence[int]) -> Self:
        """With each sensor under its new index, and without those for which that is -1."""

        def renamed(table: Mapping[Receiver, Value]) -> dict[Receiver, Value]:
            return {(sensors[i], x, y): v for (i, x, y), v in table.items() if sensors[i] >= 0}

        readings, start, new = [], self.start, np.array([*sensors, -1])
        for step in self.readings:
            rows = np.frombuffer(step).reshape(-1, READING_WIDTH).copy()
            inherited, rows[:, 0] = rows[:, 0] < 0, new[rows[:, 0].astype(np.int64)]
            readings.append(rows[inherited | (rows[:, 0] >= 0)].tobytes())
        if start is not None:
            old = start.memory
            memory = old._replace(
                hearing=old.hearing._replace(
                    excused=tuple(sensors[i] for i in old.hearing.excused),
                    receivers=renamed(old.hearing.receivers),
                ),
                stay=renamed(old.stay),
                learnt=old.learnt._replace(
                    offsets=renamed(old.learnt.offsets), shifts=renamed(old.learnt.shifts)
                ),
            )
            start = State(memory, start.belief)
        return self._replace(start=start, readings=readings)


def _table(items: list[Any]) -> dict[Receiver, Any]:
    return {(index, x, y): tuple(value) for (index, x, y), value in items}


def _state(head: dict[str, Any], masses: bytes, passes: Passes) -> State:
    x_edges, y_edges, heights = map(np.array, head["cells"])
    size = len(heights) * (len(y_edges) - 1) * (len(x_edges) - 1)
    belief = np.frombuffer(masses, "<f4").astype(np.float32).reshape(head["rows"], size)
    position, velocity = map(tuple, head["motion"])
    patch = passes.plan.patch_around(position)
    if np.array_equal(passes.plan.edges(own := tuple(head["patch"]), 0), x_edges):
        patch = (0, 0) if passes.plan.is_whole else own
    grid = passes.grid(patch)
    cells = grid.lattice.x_edges, grid.lattice.y_edges, passes.plan.heights
    is_same = all(map(np.array_equal, cells, (x_edges, y_edges, heights)))
    if not is_same or belief.shape != grid.walking.shape:
        belief = grid.walking.adopt(belief, x_edges, y_edges, heights)
    *rest, receivers = head["hearing"]
    heard = {key: Heard(*each) for key, each in _table(receivers).items()}
    learnt = calibration(
        passes.site,
        np.array(head["information"]),
        _table(head["offsets"]),
        head["visits"],
        head["misfit"],
    )
    found = _bare(passes, patch, belief)._replace(position=position, velocity=velocity)
    hearing, stay = Hearing(*rest, receivers=heard), _table(head["stay"])  # type: ignore[misc]
    return State(Memory(head["index"], grid, hearing, stay, learnt, head["lesson"], found), belief)


_UNHEARD = Hearing(0.0, 0.0, 0.0, 0, False, (), {})


def _bare(passes: Passes, patch: tuple[int, int], belief: Belief) -> Moments:
    radio, masses = passes.grid(patch).radio, belief.sum(axis=0)
    return moments_of(radio, belief, masses, _UNHEARD, passes.unlearnt)._replace(fits=True)


def _from_gaussians(state: bytes, passes: Passes) -> Saved:
    """The place of the oldest belief carries over. The rest is learnt anew."""
    from dbs_core.tracking import _dumps, _passes, _records

    site = passes.site
    saved = _dumps.Saved.from_bytes(state, _passes.Passes(site, Settings(), passes.step))
    held = slice(saved.forgotten - saved.base, None)
    if saved.snapshot is None:
        return Saved(None, saved.indices[held], saved.readings[held])
    old = _records.parts(saved.snapshot.belief)
    size = 2 * site.dimensions + len(old.slots)
    gaussian = old.gaussians.reshape(-1, size + 1, size)[old.modes["weight"].argmax()]
    patch = passes.plan.patch_around(gaussian[-1].tolist())
    grid, variance = passes.grid(patch), float(gaussian[0, 0] + gaussian[1, 1])
    if not math.isfinite(variance):
        raise ValueError
    belief = grid.walking.begin(grid.lattice.around(gaussian[-1], variance))
    found, index = _bare(passes, patch, belief), int(old.summary["index"][0])
    memory = Memory(index, grid, _UNHEARD, {}, passes.unlearnt, found.position[:2], found)
    return Saved(State(memory, belief), saved.indices[held], saved.readings[held])
