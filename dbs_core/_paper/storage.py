"""Forward steps as bytes: a header, then for each step its sizes and its numbers."""

import math
import struct
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._paper.forward import Step
from dbs_core._paper.gaussians import Affine, Information, Normal
from dbs_core.errors import ModelError

Layout: TypeAlias = tuple[int, int, int, int]
"""D_L, D, the number of particles, and whether the filters are disjoint."""

_MAGIC = b"DBSP"
_VERSION = 1
_HEADER = struct.Struct("<4s7I")  # Magic, version, layout, steps, and how many are forgotten.
_STEP = struct.Struct("<q?Q")  # k, whether it is fresh, and the length of the measurement.
_FLOAT = np.dtype("<f8")


def dump(layout: Layout, steps: Sequence[Step], forgotten: int) -> bytes:
    """The bytes that `load` reads."""
    parts = [_HEADER.pack(_MAGIC, _VERSION, *layout, len(steps), forgotten)]
    for k, fresh, values, particles, log_weights, gaussian, measured, arrival in steps:
        arrays = (values, particles, log_weights, *gaussian, *measured, *arrival)
        parts.append(_STEP.pack(k, fresh, len(values)))
        parts.extend(array.astype(_FLOAT, copy=False).tobytes() for array in arrays)
    return b"".join(parts)


def load(layout: Layout, state: bytes) -> tuple[list[Step], int]:
    """The steps, and how many of them are forgotten."""
    if len(state) < _HEADER.size or not state.startswith(_MAGIC):
        raise ModelError("the saved state is not one of the paper exchange")
    _, version, *saved, count, forgotten = _HEADER.unpack_from(state)
    if version != _VERSION:
        raise ModelError(f"the saved state has version {version}; this release reads {_VERSION}")
    if tuple(saved) != layout:
        raise ModelError("the saved state has another model, method or number of particles")
    steps, position = [], _HEADER.size
    try:
        for _ in range(count):
            step, position = _read_step(layout, state, position)
            steps.append(step)
    except (struct.error, ValueError, OverflowError) as error:
        raise ModelError("the saved state is cut short or damaged") from error
    if position != len(state) or forgotten > min(count, 1):
        raise ModelError("the saved state is damaged")
    return steps, forgotten


def _read_step(layout: Layout, state: bytes, position: int) -> tuple[Step, int]:
    linear, size, particles, disjoint = layout
    covered = linear if disjoint else size
    vector, matrix = (covered, 1, 1), (covered, covered, 1)
    k, fresh, length = _STEP.unpack_from(state, position)
    position += _STEP.size

    def read(*shape: int) -> Floats:
        nonlocal position
        array = np.frombuffer(state, _FLOAT, math.prod(shape), position)
        position += array.nbytes
        return array.astype(np.float64).reshape(shape)

    step = Step(
        k,
        fresh,
        values=read(length),
        particles=read(size - linear, 1, particles),
        log_weights=read(particles),
        gaussian=Normal(read(*vector), read(*matrix)),
        measured=Information(read(*matrix), read(*vector)),
        arrival=Affine(read(*matrix), read(*vector), read(*matrix)),
    )
    return step, position
