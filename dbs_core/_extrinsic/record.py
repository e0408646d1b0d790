"""What a step leaves behind, as one flat run of floats.

    header     its length, the state's size D, and the counts below
    notes      whatever the driver wants to keep
    weights    of the modes
    edges      (mode, share of the mode, Gaussian, link, parent mode, regime)
    gaussians  the modes, then the parts of those that have several edges
    links      from this step's state back to the last one's

An edge stands for all the pieces that came by one link and ended in one mode.
"""

import math

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._extrinsic.modes import DROPPED
from dbs_core._extrinsic.particles import scramble
from dbs_core._extrinsic.workspace import MOST_MODES, Work
from dbs_core._gaussian import mix
from dbs_core._jit import kernel, viewing_kernel
from dbs_core._linalg import copy, fill
from dbs_core._views import view

LENGTH, SIZE, NOTES, MODES, EDGES, GAUSSIANS, LINKS, HEADER = range(8)
EDGE_MODE, EDGE_SHARE, EDGE_GAUSSIAN, EDGE_LINK, EDGE_PARENT, EDGE_REGIME, EDGE_WIDTH = range(7)


def blank_record(work: Work, notes: int) -> Floats:
    """Room for the largest record that `work` can give."""
    each = EDGE_WIDTH + 1 + work.priors[0].size + work.links[0].size
    return np.zeros(HEADER + notes + (len(work.pieces) + MOST_MODES) * each)


@viewing_kernel
def unpack(record: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Views of the weights, edges, Gaussians and links."""
    size, edges = int(record[SIZE]), int(record[EDGES])
    gaussians, links = int(record[GAUSSIANS]), int(record[LINKS])
    a = HEADER + int(record[NOTES])
    b = a + int(record[MODES])
    c = b + edges * EDGE_WIDTH
    d = c + gaussians * (size + 1) * size
    return (
        view(record, a, (b - a,)),
        view(record, b, (edges, EDGE_WIDTH)),
        view(record, c, (gaussians, size + 1, size)),
        view(record, d, (links, 2 * size + 1, size)),
    )


@kernel
def begin_step(work: Work, seed: int, step: int) -> None:
    """Empty the workspace, and key its random numbers."""
    control = work.control[0]
    control["key"] = scramble(scramble(np.uint64(seed if control["particles"] else 0), 0), step)
    control["pieces"] = 0


@kernel
def add_piece(work: Work, gaussian: Floats, weight: float, share: float, parent: int) -> int:
    """Start a piece with a `share` of the particles. States that `gaussian` lacks are zero."""
    control = work.control[0]
    p = int(control["pieces"])
    control["pieces"] += 1
    piece = work.pieces[p]
    piece["log_weight"], piece["allowance"] = math.log(weight), int(share * control["particles"])
    piece["parent"], piece["link"] = parent, p
    piece["round"] = piece["pattern"] = piece["regime"] = 0
    if gaussian.shape == work.priors[p].shape:
        copy(gaussian, work.priors[p])
    else:
        fill(work.priors[p], 0.0)
        mix(work.priors[p], gaussian, 1.0, gaussian.shape[1])
    return p


@kernel
def resume(work: Work, record: Floats, share: float) -> None:
    """Start a piece for each mode of the last step, with `share` of the particles among them."""
    weights, edges, gaussians, _ = unpack(record)
    first = work.control[0]["pieces"]
    for m in range(len(weights)):
        add_piece(work, gaussians[m], weights[m], share * 0.5 * (weights[m] + 1 / len(weights)), m)
    for edge in edges:
        work.pieces[first + int(edge[EDGE_MODE])]["regime"] = int(edge[EDGE_REGIME])


@kernel
def write(work: Work, record: Floats, notes: int) -> int:
    """Store the condensed step after `notes` floats that the driver fills. Returns the length."""
    control, pieces = work.control[0], work.pieces[: work.control[0]["pieces"]]
    size, modes = work.priors.shape[2], control["modes"]
    edges, links = _gather(work)
    gaussians = modes
    for p in range(len(pieces)):
        gaussians += pieces[p]["mode"] != DROPPED and pieces[p]["weight"] < pieces[p]["mass"]
    record[SIZE], record[NOTES], record[MODES] = size, notes, modes
    record[EDGES], record[GAUSSIANS], record[LINKS] = edges, gaussians, links
    weights, edge_table, gaussian_table, link_table = unpack(record)
    for m in range(modes):
        weights[m] = 0.0
    edges, links, gaussians = 0, 0, modes
    for p in range(len(pieces)):
        piece = pieces[p]
        if piece["mode"] == DROPPED:
            continue
        mode, edge = piece["mode"], edge_table[edges]
        edges += 1
        weights[mode] += piece["weight"]
        mix(gaussian_table[mode], work.posteriors[p], piece["weight"] / weights[mode], size)
        edge[EDGE_MODE], edge[EDGE_SHARE] = mode, piece["weight"] / piece["mass"]
        edge[EDGE_GAUSSIAN], edge[EDGE_PARENT] = mode, piece["parent"]
        if piece["weight"] < piece["mass"]:
            edge[EDGE_GAUSSIAN] = gaussians
            copy(work.posteriors[p], gaussian_table[gaussians])
            gaussians += 1
        edge[EDGE_REGIME] = piece["regime"]
        edge[EDGE_LINK] = pieces[piece["link"]]["partner"]
        if edge[EDGE_LINK] == links:
            copy(work.links[piece["link"]], link_table[links])
            links += 1
    tables = edge_table.size + gaussian_table.size + link_table.size
    record[LENGTH] = HEADER + notes + modes + tables
    return int(record[LENGTH])


@kernel
def _gather(work: Work) -> tuple[int, int]:
    """Fold each edge's pieces into its first, and count the edges and the links in use.

    Leaves the weight of a piece's whole mode in `mass`, and a link's number in `partner`.
    """
    pieces = work.pieces[: work.control[0]["pieces"]]
    for p in range(len(pieces)):
        pieces[p]["partner"] = DROPPED
    edges = links = 0
    for p in range(len(pieces)):
        piece = pieces[p]
        if piece["mode"] == DROPPED:
            continue
        for q in range(p + 1, len(pieces)):
            other = pieces[q]
            if other["mode"] == piece["mode"] and other["link"] == piece["link"]:
                piece["weight"] += other["weight"]
                share = other["weight"] / piece["weight"]
                mix(work.posteriors[p], work.posteriors[q], share, work.priors.shape[2])
                other["mode"] = DROPPED
        edges += 1
        if pieces[piece["link"]]["partner"] == DROPPED:
            pieces[piece["link"]]["partner"] = links
            links += 1
    for p in range(len(pieces)):
        if pieces[p]["mode"] != DROPPED:
            pieces[p]["mass"] = 0.0
            for q in range(len(pieces)):
                if pieces[q]["mode"] == pieces[p]["mode"]:
                    pieces[p]["mass"] += pieces[q]["weight"]
    return edges, links


@kernel
def collapse(weights: Floats, gaussians: Floats, into: Floats) -> None:
    """The moments of a mixture, over as many states as `into` has."""
    total = 0.0
    for m in range(len(weights)):
        if weights[m] > 0.0:
            total += weights[m]
            mix(into, gaussians[m], weights[m] / total, into.shape[1])
