"""Reading the steps that release 0.1 saved.

They are little-endian doubles: the version, how many steps are forgotten, then a record for each.
States are ordered [x_N, x_L]. A record holds no measurement, so it becomes a single stage that
takes one filtered mixture to the next, and the backward pass does not evaluate it again.
"""

import struct
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._dbif.mixture import Mixture
from dbs_core._dbif.steps import Stage, Step
from dbs_core.errors import ModelError
from dbs_core.model import CLGModel

_EDGE = np.dtype([(name, "f8") for name in ("mode", "share", "gaussian", "link", "parent", "_")])


class _Header(NamedTuple):
    """A record's sizes. Its notes, its modes' weights, edges, Gaussians and links follow."""

    length: int
    size: int
    notes: int  # The only one is the step's number.
    modes: int
    edges: int
    gaussians: int  # The modes' own, then those of edges that share a mode.
    links: int


def is_version_1(state: bytes) -> bool:
    """Whether `read_version_1` is the reader for it."""
    return state.startswith(struct.pack("<d", 1.0))


def read_version_1(model: CLGModel, state: bytes) -> tuple[list[Step], int]:
    """The steps, and how many of them are forgotten."""
    floats = np.frombuffer(state, "<f8").astype(np.float64)
    steps, rest = [], floats[2:]
    while len(rest):
        header = _Header(*map(int, rest[: len(_Header._fields)].reshape(len(_Header._fields))))
        if not len(header) < header.length <= len(rest):
            raise ValueError("a record's length is out of range")
        if header.size != model.size:
            raise ModelError("the saved steps are of a model with other sizes")
        steps.append(_step(model, header, rest[len(header) : header.length]))
        rest = rest[header.length :]
    return steps, int(floats[1])


def _step(model: CLGModel, header: _Header, body: Floats) -> Step:
    size = header.size
    lengths = (
        header.notes,
        header.modes,
        header.edges * _EDGE.itemsize // 8,
        header.gaussians * (size + 1) * size,
    )
    notes, weights, table, gaussians, links = np.split(body, np.cumsum(lengths))
    edges, order = table.view(_EDGE), np.roll(np.arange(size), model.linear_size)
    gaussians = gaussians.reshape(header.gaussians, size + 1, size)
    gaussians = gaussians.take([*order, size], 1).take(order, 2)
    links = links.reshape(header.links, 2 * size + 1, size)
    links = links.take([*order, *(size + order), 2 * size], 1).take(order, 2)
    clusters, own, link, parents = (
        edges[name].astype(np.int64) for name in ("mode", "gaussian", "link", "parent")
    )
    if set(clusters.tolist()) != set(range(header.modes)):
        raise ValueError("the edges do not lead to the modes")
    parts = Mixture(weights[clusters] * edges["share"], gaussians[own])
    stage = Stage(
        parents=parents,
        priors=parts.gaussians,
        weights=parts.weights,
        gaussians=parts.gaussians,
        links=links[link],
        nonlinearity=np.zeros(header.edges),
        clusters=clusters,
        merged=parts.collapsed(clusters, header.modes),
    )
    return Step(int(notes[0]), np.full(model.measurement_size, np.nan), stage, None, stage.merged)
