"""The backward pass: a Gaussian message for each mode, which reweighs the pieces that made it.

The message is the mode's smoothed Gaussian divided by its filtered one, which is all that the
later measurements say about it. Where a mode has one edge, the product is known without dividing.
"""

import math
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._extrinsic.gaussian import mix, retrodict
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
from dbs_core._extrinsic.workspace import MOST_MODES
from dbs_core._jit import kernel, viewing_kernel
from dbs_core._linalg import (
    add_product,
    add_transposed_product,
    cholesky,
    copy,
    fill,
    log_determinant,
    solve_lower,
    solve_upper,
)
from dbs_core._views import view

_NEGLIGIBLE = 1e-9
_SCRATCH = 10


class Hindsight(NamedTuple):
    """The smoothed modes of two neighbouring steps, which take turns, and scratch memory."""

    weights: Floats  # (2, MOST_MODES)
    gaussians: Floats  # (2, room)
    scratch: Floats  # (room,)


def hindsight(size: int) -> Hindsight:
    """Room for states of up to `size`."""
    each = (size + 1) * size
    return Hindsight(
        np.zeros((2, MOST_MODES)), np.zeros((2, MOST_MODES * each)), np.zeros(_SCRATCH * each)
    )


@viewing_kernel
def smoothed_modes(seen: Hindsight, record: Floats, step: int) -> tuple[Floats, Floats]:
    """Views of the smoothed weights and Gaussians of the step that has this record."""
    modes, size = int(record[MODES]), int(record[SIZE])
    gaussians = view(seen.gaussians[step % 2], 0, (modes, size + 1, size))
    return seen.weights[step % 2, :modes], gaussians


@kernel
def begin_backward(seen: Hindsight, record: Floats, step: int) -> None:
    """At the newest step the message says nothing, so no measurement counts twice."""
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
    part, result, blend = scratch[1], scratch[2], scratch[7]
    amend = view(scratch[8:], 0, (2 * size + 1, size))
    for m in range(len(earlier_weights)):
        earlier_weights[m] = 0.0
    for m in range(len(weights)):
        if weights[m] < _NEGLIGIBLE:
            continue
        level, rank, total = 0.0, -1, 0.0
        for edge in edges:
            if edge[EDGE_MODE] == m and edge[EDGE_GAUSSIAN] != m:
                if rank < 0:
                    level, rank = _message(gaussians[m], filtered[m], scratch[0], scratch[3:])
                share = _smooth_edge(edge, filtered, gaussians[m], level, rank, scratch)
                total += share
                mix(blend, part, share / total, size)
        if rank >= 0:
            _transport(blend, gaussians[m], amend, scratch[3:])
        for edge in edges:
            if edge[EDGE_MODE] != m:
                continue
            parent, mass, later = int(edge[EDGE_PARENT]), weights[m], gaussians[m]
            if rank >= 0:
                mass *= _smooth_edge(edge, filtered, gaussians[m], level, rank, scratch) / total
                later = blend
                retrodict(part, amend, later, scratch[3])
            if mass > 0.0:
                retrodict(later, links[int(edge[EDGE_LINK])], result, scratch[3])
                earlier_weights[parent] += mass
                mix(earlier[parent], result, mass / earlier_weights[parent], earlier.shape[2])


@kernel
def _smooth_edge(
    edge: Floats, filtered: Floats, smoothed: Floats, level: float, rank: int, scratch: Floats
) -> float:
    """An edge's new share. The message is in `scratch[0]`; its Gaussian is left in `scratch[1]`."""
    piece, mode = filtered[int(edge[EDGE_GAUSSIAN])], filtered[int(edge[EDGE_MODE])]
    gain = _reweigh(piece, mode, scratch[0], rank, scratch[1], scratch[3:])
    if _is_proper(gain, scratch[1], piece, smoothed):
        return float(edge[EDGE_SHARE] * math.exp(min(max(gain + level, -200.0), 200.0)))
    copy(smoothed, scratch[1])
    return float(edge[EDGE_SHARE])


@kernel
def _transport(source: Floats, target: Floats, link: Floats, scratch: Floats) -> None:
    """The linear map, as a link, that turns one Gaussian into another.

    It makes a mode's edges add up to the mode. Without that, the error of merging could grow from
    step to step.
    """
    size = source.shape[1]
    cholesky(source, scratch[0], size)
    cholesky(target, scratch[1], size)
    fill(link, 0.0)
    for i in range(size):
        link[2 * size, i] = target[size, i]
        for c in range(size):
            link[i, c] = scratch[1, c, i]
    solve_upper(scratch[0], link, size, size)
    add_product(-1.0, source[size:], link[:size], link[2 * size :])


@kernel
def _message(
    smoothed: Floats, filtered: Floats, message: Floats, scratch: Floats
) -> tuple[float, int]:
    """smoothed / filtered in information form about the filtered mean: its log scale and rank."""
    size = smoothed.shape[1]
    above, _ = _invert(smoothed, filtered[size], message, scratch[1:])
    below, rank = _invert(filtered, filtered[size], scratch[0], scratch[1:])
    for i in range(size):
        for c in range(size):
            message[i, c] -= scratch[0, i, c]
    return below - above, rank


@kernel
def _reweigh(
    piece: Floats, mode: Floats, message: Floats, rank: int, product: Floats, scratch: Floats
) -> float:
    """Multiply a piece by the message. Returns the log of the integral, or NaN if it has none."""
    size, information = piece.shape[1], scratch[0]
    before, piece_rank = _invert(piece, mode[size], information, scratch[1:])
    for i in range(size + 1):
        for c in range(size):
            information[i, c] += message[i, c]
    origin = scratch[3, 0]
    for c in range(size):
        origin[c] = 0.0
    after, product_rank = _invert(information, origin, product, scratch[1:])
    for c in range(size):
        product[size, c] += mode[size, c]
    if piece_rank != rank or product_rank != rank:
        return math.nan
    return after - log_determinant(scratch[1], size) - before


@kernel
def _invert(source: Floats, centre: Floats, target: Floats, scratch: Floats) -> tuple[float, int]:
    """(P, m) to (P^-1, P^-1 (m - centre)), which also leads back from information form.

    Returns (log det P + the squared Mahalanobis length of m - centre) / 2, and the rank.
    """
    size = source.shape[1]
    factor, inverse = scratch[0], scratch[1]
    cholesky(source, factor, size)
    fill(inverse, 0.0)
    rank = 0
    for i in range(size):
        inverse[i, i] = 1.0
        inverse[size, i] = source[size, i] - centre[i]
        rank += factor[i, i] != 0.0
    solve_lower(factor, inverse, size, size)
    fill(target, 0.0)
    add_transposed_product(1.0, inverse[:size], inverse[:size], target[:size])
    add_product(1.0, inverse[size:], target[:size], target[size:])
    square = 0.0
    for c in range(size):
        square += inverse[size, c] * target[size, c]
    return 0.5 * (log_determinant(factor, size) + square), rank


@kernel
def _is_proper(gain: float, product: Floats, piece: Floats, smoothed: Floats) -> bool:
    """A message that widens its mode can blow up a wide piece, which then follows its mode."""
    for c in range(product.shape[1]):
        if not product[c, c] <= 4.0 * max(piece[c, c], smoothed[c, c]):
            return False
    return math.isfinite(gain)
