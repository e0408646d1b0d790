"""Whole trajectories, drawn backwards through the stored edges, all at once."""

from collections.abc import Sequence

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._extrinsic.backward import scatter, share_out
from dbs_core._extrinsic.record import EDGE_LINK, EDGE_PARENT, unpack


def sample(records: Sequence[Floats], count: int, generator: np.random.Generator) -> Floats:
    """`count` draws from the joint smoothed distribution, shape (count, steps, D)."""
    weights, _, gaussians, _ = unpack(records[-1])
    size = gaussians.shape[2]
    paths = np.empty((count, len(records), size))
    modes = generator.choice(len(weights), size=count, p=weights / weights.sum())
    for mode in np.unique(modes):
        paths[modes == mode, -1] = _draw(gaussians[mode], np.sum(modes == mode), generator)
    for step in range(len(records) - 1, 0, -1):
        _, edges, gaussians, links = unpack(records[step])
        chosen = np.empty(count, np.int64)
        for mode in np.unique(modes):
            which = modes == mode
            chosen[which] = _choose(paths[which, step], mode, edges, gaussians, generator)
        for edge in np.unique(chosen):
            link, which = links[int(edges[edge, EDGE_LINK])], chosen == edge
            noise = _draw(link[size:], which.sum(), generator)
            paths[which, step - 1] = paths[which, step] @ link[:size] + noise
        modes = edges[chosen, EDGE_PARENT].astype(np.int64)
    return paths


def _choose(
    states: Floats, mode: int, edges: Floats, gaussians: Floats, generator: np.random.Generator
) -> Ints:
    """The edge by which each state came into `mode`."""
    points, shares = states.T.copy(), np.zeros((len(edges) + 1, len(states)))
    scratch = np.empty_like(points), np.empty_like(gaussians[0])
    share_out(points, mode, edges, gaussians, shares, *scratch)
    ladder = shares[:-1].cumsum(axis=0)
    chosen: Ints = np.argmax(ladder > generator.random(len(states)) * ladder[-1], axis=0)
    return chosen


def _draw(gaussian: Floats, count: int, generator: np.random.Generator) -> Floats:
    normals = generator.standard_normal((gaussian.shape[1], count))
    points = np.empty_like(normals)
    scatter(gaussian, normals, points, np.empty_like(gaussian))
    return points.T
