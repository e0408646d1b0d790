"""The backward pass: each mode's smoothed Gaussian goes back along the edges that made it.

A link holds the past's share of the backward information filter's work, so one product takes all
that the future says from a step to the one before. Where a mode has several edges, particles
drawn from its smoothed Gaussian are shared among them, and that is how hindsight picks a history.
"""

import math
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._extrinsic.particles import add_scaled, weighted_dot
from dbs_core._extrinsic.record import (
    EDGE_GAUSSIAN,
    EDGE_LINK,
    EDGE_MODE,
    EDGE_PARENT,
    EDGE_SHARE,
    MODES,
    SIZE,
    unpack,
)
from dbs_core._extrinsic.workspace import MOST_EDGES, MOST_MODES
from dbs_core._gaussian import mix, retrodict
from dbs_core._jit import kernel, viewing_kernel
from dbs_core._linalg import add_product, cholesky, copy, log_determinant, solve_lower
from dbs_core._views import view

_NEGLIGIBLE = 1e-9
_SCRATCH = 3
_PARTICLES = 128


class Hindsight(NamedTuple):
    """The smoothed modes of two neighbouring steps, which take turns, and scratch memory."""

    weights: Floats  # (2, MOST_MODES)
    gaussians: Floats  # (2, room)
    scratch: Floats  # (room,)
    normals: Floats  # (D, n), with exactly zero mean and unit covariance
    points: Floats  # (2, D, n)
    shares: Floats  # (MOST_EDGES + 1, n)


def hindsight(size: int) -> Hindsight:
    """Room for states of up to `size`."""
    each, pairs = (size + 1) * size, max(_PARTICLES // 2, 2 * size)
    half, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((size, pairs)).T)
    return Hindsight(
        weights=np.zeros((2, MOST_MODES)),
        gaussians=np.zeros((2, MOST_MODES * each)),
        scratch=np.zeros(_SCRATCH * each),
        normals=np.ascontiguousarray(np.sqrt(pairs) * np.hstack([half.T, -half.T])),
        points=np.zeros((2, size, 2 * pairs)),
        shares=np.zeros((MOST_EDGES + 1, 2 * pairs)),
    )


@viewing_kernel
def smoothed_modes(seen: Hindsight, record: Floats, step: int) -> tuple[Floats, Floats]:
    """Views of the smoothed weights and Gaussians of the step that has this record."""
    modes, size = int(record[MODES]), int(record[SIZE])
    gaussians = view(seen.gaussians[step % 2], 0, (modes, size + 1, size))
    return seen.weights[step % 2, :modes], gaussians


@kernel
def begin_backward(seen: Hindsight, record: Floats, step: int) -> None:
    """At the newest step the future says nothing, so no measurement counts twice."""
    filtered_weights, _, filtered, _ = unpack(record)
    weights, gaussians = smoothed_modes(seen, record, step)
    for m in range(len(weights)):
        weights[m] = filtered_weights[m]
        copy(filtered[m], gaussians[m])


@kernel
def step_back(seen: Hindsight, record: Floats, previous: Floats, step: int) -> None:
    """From the smoothed modes of `step`, find those of the step before."""
    _, edges, filtered, links = unpack(record)
    weights, gaussians = smoothed_modes(seen, record, step)
    earlier_weights, earlier = smoothed_modes(seen, previous, step + 1)
    size = int(record[SIZE])
    scratch = view(seen.scratch, 0, (_SCRATCH, size + 1, size))
    part, result, factor = scratch[0], scratch[1], scratch[2]
    points, gaps = seen.points[0, :size], seen.points[1, :size]
    for m in range(len(earlier_weights)):
        earlier_weights[m] = 0.0
    for m in range(len(weights)):
        if weights[m] < _NEGLIGIBLE:
            continue
        shared = False
        for e in range(len(edges)):
            edge = edges[e]
            if edge[EDGE_MODE] != m:
                continue
            parent, mass, later = int(edge[EDGE_PARENT]), weights[m], gaussians[m]
            if edge[EDGE_GAUSSIAN] != m:
                if not shared:
                    scatter(later, seen.normals[:size], points, factor)
                    share_out(points, m, edges, filtered, seen.shares, gaps, factor)
                    shared = True
                mass *= _moments(points, seen.shares[e], part, gaps)
                later = part
            if mass > _NEGLIGIBLE**2:
                retrodict(later, links[int(edge[EDGE_LINK])], result, factor)
                earlier_weights[parent] += mass
                mix(earlier[parent], result, mass / earlier_weights[parent], earlier.shape[2])


@kernel
def scatter(gaussian: Floats, normals: Floats, points: Floats, factor: Floats) -> None:
    """Turn standard normals, a column each, into draws from `gaussian`."""
    size = len(points)
    cholesky(gaussian, factor, size)
    for i in range(size):
        for j in range(points.shape[1]):
            points[i, j] = gaussian[size, i]
    add_product(1.0, factor, normals, points)


@kernel
def share_out(
    points: Floats,
    mode: int,
    edges: Floats,
    filtered: Floats,
    shares: Floats,
    gaps: Floats,
    factor: Floats,
) -> None:
    """For each edge into `mode`, the probability that each point came by it. Uses the last row."""
    count, tally = points.shape[1], shares[-1]
    for j in range(count):
        tally[j] = -math.inf
    for e in range(len(edges)):
        if edges[e, EDGE_MODE] == mode:
            gaussian, scores = filtered[int(edges[e, EDGE_GAUSSIAN])], shares[e]
            _log_density(gaussian, points, scores, gaps, factor)
            for j in range(count):
                scores[j] += math.log(edges[e, EDGE_SHARE])
                tally[j] = max(tally[j], scores[j])
    total = gaps[0]
    for j in range(count):
        total[j] = 0.0
    for e in range(len(edges)):
        if edges[e, EDGE_MODE] == mode:
            for j in range(count):
                shares[e, j] = math.exp(max(shares[e, j] - tally[j], -60.0))
            add_scaled(total, 1.0, shares[e])
    for e in range(len(edges)):
        if edges[e, EDGE_MODE] == mode:
            for j in range(count):
                shares[e, j] /= total[j]


@kernel
def _log_density(
    gaussian: Floats, points: Floats, scores: Floats, gaps: Floats, factor: Floats
) -> None:
    size, count = points.shape
    cholesky(gaussian, factor, size)
    for i in range(size):
        for j in range(count):
            gaps[i, j] = points[i, j] - gaussian[size, i]
    solve_lower(factor, gaps, size, count)
    level = -0.5 * log_determinant(factor, size)
    for j in range(count):
        scores[j] = level
    for i in range(size):
        for j in range(count):
            scores[j] -= 0.5 * gaps[i, j] ** 2


@kernel
def _moments(points: Floats, shares: Floats, gaussian: Floats, gaps: Floats) -> float:
    """The Gaussian of the weighted points. Returns their mean weight."""
    size, count = points.shape
    total = 0.0
    for j in range(count):
        total += shares[j]
    for i in range(size):
        mean = 0.0
        for j in range(count):
            mean += shares[j] * points[i, j]
        gaussian[size, i] = mean / total
        for j in range(count):
            gaps[i, j] = points[i, j] - mean / total
        for c in range(i + 1):
            gaussian[i, c] = gaussian[c, i] = weighted_dot(shares, gaps[i], gaps[c]) / total
    return float(total / count)
