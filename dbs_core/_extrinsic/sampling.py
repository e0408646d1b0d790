"""Whole trajectories, drawn backwards through the stored edges, all at once."""

from collections.abc import Sequence

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._extrinsic.record import (
    EDGE_GAUSSIAN,
    EDGE_LINK,
    EDGE_MODE,
    EDGE_PARENT,
    EDGE_SHARE,
    unpack,
)
from dbs_core._linalg import cholesky, log_determinant, solve_lower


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
        chosen = _choose_edges(paths[:, step], modes, edges, gaussians, generator)
        for edge in np.unique(chosen):
            link, which = links[int(edges[edge, EDGE_LINK])], chosen == edge
            noise = _draw(link[size:], which.sum(), generator)
            paths[which, step - 1] = paths[which, step] @ link[:size] + noise
        modes = edges[chosen, EDGE_PARENT].astype(np.int64)
    return paths


def _choose_edges(
    states: Floats, modes: Ints, edges: Floats, gaussians: Floats, generator: np.random.Generator
) -> Ints:
    """An edge into each state's mode, in proportion to its share and its density at the state."""
    scores = np.full((len(edges), len(states)), -np.inf)
    for score, edge in zip(scores, edges, strict=True):
        which = modes == edge[EDGE_MODE]
        if which.any():
            gaussian = gaussians[int(edge[EDGE_GAUSSIAN])]
            factor, gaps = _factor(gaussian), (states[which] - gaussian[-1]).T.copy()
            solve_lower(factor, gaps, *gaps.shape)
            spread = log_determinant(factor, len(factor)) + (gaps**2).sum(axis=0)
            score[which] = np.log(edge[EDGE_SHARE]) - spread / 2
    chosen: Ints = np.argmax(scores + generator.gumbel(size=scores.shape), axis=0)
    return chosen


def _factor(gaussian: Floats) -> Floats:
    factor = np.empty_like(gaussian[:-1])
    cholesky(gaussian, factor, len(factor))
    return factor


def _draw(gaussian: Floats, count: int, generator: np.random.Generator) -> Floats:
    normals = generator.standard_normal((count, gaussian.shape[1]))
    draws: Floats = gaussian[-1] + normals @ _factor(gaussian).T
    return draws
