"""Steps as bytes: a header, then for each step its sizes and its arrays, all little-endian."""

import math
import struct
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs_core._dbif.mixture import Mixture
from dbs_core._dbif.steps import Stage, Step
from dbs_core._dbif.version_1 import is_version_1, read_version_1
from dbs_core.errors import ModelError
from dbs_core.model import CLGModel

_MAGIC = b"DBSX"
_VERSION = 2
_HEADER = struct.Struct("<4s6I")  # Magic, version, D_L, D, P, steps, and how many are forgotten.
_STEP = struct.Struct("<q3I")  # k, and the components of both stages and of the filtered mixture.


def dump(model: CLGModel, steps: Sequence[Step], forgotten: int) -> bytes:
    """The bytes that `load` reads. A stage's merged mixture follows from the rest of it."""
    parts = [_HEADER.pack(_MAGIC, _VERSION, *_layout(model), len(steps), forgotten)]
    for step in steps:
        stages = step.time_update, step.measurement_update
        counts = [0 if stage is None else len(stage.weights) for stage in stages]
        parts.append(_STEP.pack(step.k, *counts, len(step.filtered.weights)))
        arrays: list[NDArray[Any]] = [step.values, *step.filtered]
        for stage in filter(None, stages):
            arrays += stage.parents, stage.priors, stage.weights, stage.gaussians
            arrays += stage.links, stage.nonlinearity, stage.clusters
        parts += (array.astype(f"<{array.dtype.kind}8", copy=False).tobytes() for array in arrays)
    return b"".join(parts)


def load(model: CLGModel, state: bytes) -> tuple[list[Step], int]:
    """The steps, and how many of them are forgotten."""
    try:
        steps, forgotten = (read_version_1 if is_version_1(state) else _read)(model, state)
        _check(steps, forgotten)
    except ModelError:
        raise
    except (struct.error, ValueError, IndexError, OverflowError) as error:
        raise ModelError("the saved steps are cut short or damaged") from error
    return steps, forgotten


def _layout(model: CLGModel) -> tuple[int, int, int]:
    return model.linear_size, model.size, model.measurement_size


def _read(model: CLGModel, state: bytes) -> tuple[list[Step], int]:
    magic, version, *layout, count, forgotten = _HEADER.unpack_from(state)
    if (magic, version) != (_MAGIC, _VERSION):
        raise ModelError("the saved steps are damaged, or come from a newer dbsmooth")
    if tuple(layout) != _layout(model):
        raise ModelError("the saved steps are of a model with other sizes")
    position, size = _HEADER.size, model.size

    def read(kind: str, *shape: int) -> NDArray[Any]:
        nonlocal position
        array = np.frombuffer(state, f"<{kind}8", math.prod(shape), position)
        position += array.nbytes
        return array.astype(f"{kind}8").reshape(shape)

    def read_stage(components: int, link_rows: int) -> Stage | None:
        if components == 0:
            return None
        parents, priors = read("i", components), read("f", components, size + 1, size)
        parts = Mixture(read("f", components), read("f", components, size + 1, size))
        links, nonlinearity = read("f", components, link_rows, size), read("f", components)
        clusters = read("i", components)
        if clusters.min() < 0 or clusters.max() >= components:
            raise ValueError("a cluster is out of range")
        merged = parts.collapsed(clusters, int(clusters.max()) + 1)
        return Stage(parents, priors, *parts, links, nonlinearity, clusters, merged)

    steps = []
    for _ in range(count):
        k, moved, measured, kept = _STEP.unpack_from(state, position)
        position += _STEP.size
        values = read("f", model.measurement_size)
        filtered = Mixture(read("f", kept), read("f", kept, size + 1, size))
        stages = read_stage(moved, 2 * size + 1), read_stage(measured, 0)
        steps.append(Step(k, values, *stages, filtered))
    if position != len(state):
        raise ValueError("bytes are left over")
    return steps, forgotten


def _check(steps: Sequence[Step], forgotten: int) -> None:
    """Kernels do not check their indices, so each stage must follow from the one before."""
    stages = [s for step in steps for s in (step.time_update, step.measurement_update) if s]
    for earlier, later in pairwise(stages):
        if later.parents.min() < 0 or later.parents.max() >= len(earlier.merged.weights):
            raise ValueError("a parent is out of range")
    if not 0 <= forgotten <= min(len(steps), 1):
        raise ValueError("too many steps are forgotten")
