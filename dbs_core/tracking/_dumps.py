"""The stored form of a site's tracker, and how it follows a change of the site.

Version 2 is a head, a belief and its evidence, then the steps since with their readings. Version 1
was a ring of Gaussian sums. Both begin with their version as a little-endian double.
"""

import math
import struct
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.errors import DAMAGED_STEPS, ModelError
from dbs_core.tracking import _records as records
from dbs_core.tracking._model import MOST_MODES, YOUNG
from dbs_core.tracking._passes import NO_EVIDENCE, Passes
from dbs_core.tracking._records import NONE, TDOA, Belief, pack, parts
from dbs_core.tracking.interface import READING_WIDTH, Status

_VERSION = 2.0
_HEAD = struct.Struct("<d8s4q")  # The version, the model's digest, then four counts.
_OTHER_MODEL = bytes(8)
_STALE = 0.1  # What the evidence gathered under another model still counts for.


class Snapshot(NamedTuple):
    """A belief, and the evidence that its tuning rests on."""

    belief: bytes
    evidence: Floats


class Saved(NamedTuple):
    """The steps from number `base` on, and what came before them unless they are the first."""

    digest: bytes
    base: int
    forgotten: int
    snapshot: Snapshot | None
    indices: list[int]
    readings: list[bytes]

    def without_newest(self, count: int) -> Self:
        """With that many steps taken back."""
        end = len(self.indices) - count
        return self._replace(indices=self.indices[:end], readings=self.readings[:end])

    def to_bytes(self) -> bytes:
        """Version 2."""
        belief, evidence = self.snapshot or (b"", np.zeros(0))
        counts = self.base, self.forgotten, len(belief) // 8, len(self.indices)
        steps = np.array([self.indices, [len(each) for each in self.readings]], "<i8")
        arrays = belief, evidence.tobytes(), steps.tobytes()
        return b"".join([_HEAD.pack(_VERSION, self.digest, *counts), *arrays, *self.readings])

    @classmethod
    def from_bytes(cls, state: bytes, passes: Passes) -> "Saved":
        """Read either version."""
        try:
            (version,) = struct.unpack_from("<d", state)
            if version not in (1.0, _VERSION):
                raise ModelError(DAMAGED_STEPS)
            return (_read_version_1 if version == 1.0 else _read_version_2)(state, passes)
        except (struct.error, ValueError, IndexError, OverflowError) as error:
            raise ModelError(DAMAGED_STEPS) from error

    def renumbered(self, sensors: Sequence[int], passes: Passes) -> Self:
        """With each sensor under its new index, and without those for which that is -1."""
        new, readings, snapshot = np.array([*sensors, NONE]), [], self.snapshot
        for step in self.readings:
            rows = np.frombuffer(step).reshape(-1, READING_WIDTH).copy()
            kept = (rows[:, 0] < 0) | (new[rows[:, 0].astype(np.int64)] != NONE)
            rows[:, 0] = new[rows[:, 0].astype(np.int64)]
            named = _names_reference(rows, passes) & kept
            rows[named, 4] = new[rows[named, 4].astype(np.int64)]
            readings.append(rows[kept & ~(named & (rows[:, 4] == NONE))].tobytes())
        if snapshot is not None:
            belief = parts(snapshot.belief)
            own = belief.slots["sensor"] != NONE
            belief.slots["sensor"] = new[belief.slots["sensor"]]
            if (lone := belief.summary["lone_sensor"][0]) >= 0:
                belief.summary["lone_sensor"] = records.UNHEARD if new[lone] < 0 else new[lone]
            kept = np.flatnonzero(~own | (belief.slots["sensor"] != NONE))
            snapshot = Snapshot(pack(_with_slots(belief, kept.tolist(), passes)), snapshot.evidence)
        return self._replace(digest=_OTHER_MODEL, snapshot=snapshot, readings=readings)

    def adapted(self, passes: Passes) -> Self:
        """Under this model, so that a dump is the same whether or not its steps were run again."""
        if self.snapshot is None or self.digest == passes.digest:
            return self
        try:
            return self._replace(digest=passes.digest, snapshot=self.start(passes))
        except ModelError:  # The next step reports it, and ends this track alone.
            return self

    def start(self, passes: Passes) -> Snapshot:
        """What to run the steps from, brought into line with the model if that is another."""
        self._check_sensors(passes)
        if self.snapshot is None:
            return Snapshot(passes.blank, NO_EVIDENCE)
        if self.digest == passes.digest:
            return self.snapshot
        belief, blank = parts(self.snapshot.belief), parts(passes.blank)
        slots = belief.slots[["sensor", "axis"]].tolist()
        shared = [
            slots.index(s) if s in slots else NONE for s in blank.slots[["sensor", "axis"]].tolist()
        ]
        own = [at for at, (sensor, _) in enumerate(slots) if sensor != NONE]
        belief = _with_slots(belief, shared + own[: passes.tables.site[0]["drift_states"]], passes)
        belief.slots[: len(shared)] = blank.slots
        # The regimes may be others, so every mode draws one anew.
        belief.modes["regime"] = NONE
        evidence = _STALE * self.snapshot.evidence
        evidence.view(records.EVIDENCE)["regimes"] = 0.0
        return Snapshot(passes.learn(pack(belief), evidence)[0], evidence)

    def _check_sensors(self, passes: Passes) -> None:
        rows = np.frombuffer(b"".join(self.readings)).reshape(-1, READING_WIDTH)
        slots = parts(self.snapshot.belief).slots["sensor"].tolist() if self.snapshot else [NONE]
        count = len(passes.health)
        if not (np.all(rows[:, 0] < count) and max(slots, default=NONE) < count) or np.any(
            rows[_names_reference(rows, passes), 4] >= count
        ):
            raise ModelError("the saved steps name a sensor that this site does not have")


def _names_reference(rows: Floats, passes: Passes) -> records.Records:
    is_difference = passes.tables.sensors["kind"][rows[:, 0].astype(np.int64)] == TDOA
    named: records.Records = is_difference & (rows[:, 4] >= 0)
    return named


def _with_slots(belief: Belief, slots: list[int], passes: Passes) -> Belief:
    """The belief over these of its slots. One that is NONE is a shared state, new to it."""
    moving = 2 * int(passes.tables.site[0]["dimensions"])
    size = moving + len(belief.slots)
    old = belief.gaussians.reshape(-1, size + 1, size)
    padded = np.zeros((len(old), size + 2, size + 1))
    padded[:, :size, :size], padded[:, -1, :size] = old[:, :size], old[:, -1]
    states = [*range(moving), *(size if at == NONE else moving + at for at in slots)]
    gaussians = padded[:, [*states, -1]][:, :, states]
    for place, at in enumerate(slots):
        if at == NONE:
            gaussians[:, moving + place, moving + place] = passes.tables.shared[place]["variance"]
    table = np.concatenate([belief.slots, np.zeros(1, records.SLOT)], dtype=records.SLOT)[slots]
    return belief._replace(slots=table, gaussians=gaussians.ravel())


def _read_version_2(state: bytes, passes: Passes) -> Saved:
    _, digest, base, forgotten, length, count = _HEAD.unpack_from(state)
    if (
        min(base, length, count) < 0
        or not base <= forgotten <= base + count
        or bool(base) != bool(length)
    ):
        raise ValueError
    floats = np.frombuffer(state, "<f8", length + len(NO_EVIDENCE) * bool(length), _HEAD.size)
    indices, sizes = np.frombuffer(state, "<i8", 2 * count, _HEAD.size + floats.nbytes).reshape(
        2, -1
    )
    ends = (_HEAD.size + floats.nbytes + 16 * count + np.cumsum([0, *sizes])).tolist()
    if ends[-1] != len(state) or np.any(sizes < 0) or np.any(sizes % (8 * READING_WIDTH)):
        raise ValueError
    snapshot = Snapshot(floats[:length].tobytes(), floats[length:].copy()) if length else None
    if snapshot is not None:
        belief = parts(snapshot.belief)
        size = 2 * passes.tables.site[0]["dimensions"] + len(belief.slots)
        if len(belief.gaussians) != len(belief.modes) * (size + 1) * size:
            raise ValueError
    readings = [state[start:end] for start, end in pairwise(ends)]
    return Saved(digest, base, forgotten, snapshot, indices.tolist(), readings)


def _read_version_1(state: bytes, passes: Passes) -> Saved:
    """It has no readings, so each step that it holds comes back as a fix at its estimate."""
    floats, at, steps = np.frombuffer(state, "<f8"), 2, []
    while at < len(floats):
        length, size, notes, modes, edges = (int(count) for count in floats[at : at + 5])
        weights = floats[at + 7 + notes :][:modes]
        gaussians = floats[at + 7 + notes + modes + 6 * edges :][: modes * (size + 1) * size]
        if not 7 < length <= len(floats) - at:
            raise ValueError
        index, status = int(floats[at + 7]), int(floats[at + 9])
        steps.append((index, status, weights, gaussians.reshape(modes, size + 1, size)))
        at += length
    axes, snapshot = int(passes.tables.site[0]["dimensions"]), None
    if floats[1]:
        snapshot = Snapshot(_inherited_belief(*steps.pop(0), passes), NO_EVIDENCE)
    readings = []
    for _, _, weights, gaussians in steps:
        mean = weights @ gaussians[:, -1, :axes]
        squares = gaussians[:, range(axes), range(axes)] + (gaussians[:, -1, :axes] - mean) ** 2
        noise = math.sqrt(np.mean(weights @ squares))
        readings.append(np.array([NONE, 0.0, noise, *mean, math.nan][:READING_WIDTH]).tobytes())
    base = 0 if snapshot is None else 4 * YOUNG
    return Saved(_OTHER_MODEL, base, base, snapshot, [step[0] for step in steps], readings)


def _inherited_belief(
    index: int, status: int, weights: Floats, gaussians: Floats, passes: Passes
) -> bytes:
    """The position and velocity of a version 1 step. Its drifts and noise are learnt anew."""
    blank, axes = parts(passes.blank), int(passes.tables.site[0]["dimensions"])
    summary, modes = blank.summary.copy(), np.zeros(min(len(weights), MOST_MODES), records.MODE)
    summary["index"], summary["status"] = index, status
    if status != Status.INITIALISING:
        summary["lone_sensor"] = NONE
    moving = gaussians[: len(modes), [*range(2 * axes), -1], : 2 * axes]
    modes["weight"] = weights[: len(modes)]
    return pack(Belief(summary, blank.tuning, blank.slots[:0], modes, moving.ravel()))
