"""Whole trajectories, by backward simulation through the stages of the forward pass."""

import math
from collections.abc import Sequence

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._dbif.particles import place, square_root, standardise
from dbs_core._dbif.steps import Stage, Step
from dbs_core._jit import allocating_kernel


def sample(steps: Sequence[Step], count: int, generator: np.random.Generator) -> Floats:
    """`count` draws from the joint smoothed distribution, shape (count, steps, D)."""
    weights, gaussians = steps[-1].filtered
    size = gaussians.shape[2]
    paths = np.empty((count, len(steps), size))
    components = generator.choice(len(weights), count, p=weights / weights.sum())
    states = _draw(gaussians, components, generator.standard_normal((count, size)))
    for index in range(len(steps) - 1, -1, -1):
        paths[:, index] = states
        if (stage := steps[index].measurement_update) is not None:
            components = stage.parents[_origins(stage, components, states, generator)]
        if index > 0 and (stage := steps[index].time_update) is not None:
            origins = _origins(stage, components, states, generator)
            gains, spreads = stage.links[:, :size], stage.links[:, size:].copy()
            noise = _draw(spreads, origins, generator.standard_normal((count, size)))
            states = (states[:, None] @ gains[origins])[:, 0] + noise
            components = stage.parents[origins]
    return paths


def _origins(stage: Stage, clusters: Ints, states: Floats, generator: np.random.Generator) -> Ints:
    """The component by which each state came into its cluster, by the Gumbel-max rule."""
    origins = np.empty(len(states), np.int64)
    for cluster in np.unique(clusters):
        members, inside = np.flatnonzero(stage.clusters == cluster), clusters == cluster
        scores = _log_densities(stage.gaussians[members], states[inside])
        scores += np.log(stage.weights[members]) + generator.gumbel(size=scores.shape)
        origins[inside] = members[scores.argmax(axis=1)]
    return origins


@allocating_kernel
def _log_densities(gaussians: Floats, states: Floats) -> Floats:
    count, size = states.shape
    scores, normal = np.empty((count, len(gaussians))), np.empty(size)
    for c in range(len(gaussians)):
        root, log_volume = square_root(gaussians[c], size), 0.0
        for i in range(size):
            log_volume += math.log(root[i, i]) if root[i, i] != 0.0 else 0.0
        for m in range(count):
            scores[m, c] = -0.5 * standardise(gaussians[c], root, states[m], normal) - log_volume
    return scores


@allocating_kernel
def _draw(gaussians: Floats, components: Ints, normals: Floats) -> Floats:
    states = np.empty(normals.shape)
    for m in range(len(states)):
        gaussian = gaussians[components[m]]
        place(gaussian, square_root(gaussian, normals.shape[1]), normals[m], states[m])
    return states
