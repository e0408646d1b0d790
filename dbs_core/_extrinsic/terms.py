"""The kernels that take a user's model terms, evaluated by NumPy at the particles."""

import math

from dbs_core._arrays import Floats
from dbs_core._extrinsic.particles import fit_lines, split, weighted_dot
from dbs_core._extrinsic.update import ROUNDING, absorb
from dbs_core._extrinsic.workspace import DONE, Work
from dbs_core._gaussian import predict
from dbs_core._jit import kernel
from dbs_core._linalg import cholesky, copy, fill

_FOLD = 0.005  # A bend above this share of a predicted variance is left to the particles.


@kernel
def begin_transition(work: Work) -> None:
    """Have every piece await its prediction."""
    work.control[0]["rows"] = work.priors.shape[2]
    for p in range(work.control[0]["pieces"]):
        copy(work.priors[p], work.posteriors[p])


@kernel
def absorb_transition(work: Work, matrices: Floats, offsets: Floats, noise: Floats) -> None:
    """Predict each piece along its fitted line, or split it where the motion folds it."""
    control, size = work.control[0], work.priors.shape[2]
    for p in range(control["pieces"]):
        piece = work.pieces[p]
        if piece["drawn"] == 0:
            continue
        added, matrix = work.scratch[4], work.slopes[p, :size]
        fill(added, 0.0)
        _load(work, p, matrices, offsets, added[:size])
        fit_lines(work, p)
        start, first, count = work.starts[piece["pattern"]], piece["first"], piece["drawn"]
        weights = work.weights[piece["variant"], start : start + count]
        missed = work.scratch[5, 0]
        for i in range(size):
            left = work.values[i, first : first + count]
            for c in range(size):
                added[i, c] += weighted_dot(weights, left, work.values[c, first : first + count])
            missed[i] = added[i, i]
            added[size, i] = work.lines[p, i]["intercept"]
            for c in range(size):
                added[i, c] += noise[i, c]
        predict(work.posteriors[p], matrix, added, work.links[p], work.scratch)
        fold = 0.0
        for i in range(size):
            if missed[i] > (ROUNDING * work.posteriors[p, size, i]) ** 2:
                fold = max(fold, missed[i] / work.posteriors[p, i, i])
        if not (fold > _FOLD and split(work, p, 0.5 * math.sqrt(_FOLD / fold))):
            copy(work.posteriors[p], work.priors[p])
            piece["round"], piece["link"] = DONE, p


@kernel
def absorb_measurement(work: Work, matrices: Floats, offsets: Floats) -> None:
    """Play a round with B and g - y, both whitened by the measurement noise."""
    for p in range(work.control[0]["pieces"]):
        if work.pieces[p]["drawn"] > 0:
            _load(work, p, matrices, offsets, work.scratch[4, :0])
    absorb(work)


@kernel
def _load(work: Work, p: int, matrices: Floats, offsets: Floats, scatter: Floats) -> None:
    """Store a piece's values and mean slopes on x_L. A leading axis of 1 stands for all particles.

    The spread of the matrices about their mean acts on x_L as noise. Its variances go to the
    lines, and its whole covariance is added to `scatter` unless that is empty.
    """
    piece, (nonlinear, size) = work.pieces[p], work.roots.shape[1:]
    start, first, count = work.starts[piece["pattern"]], piece["first"], piece["drawn"]
    weights = work.weights[piece["variant"], start : start + count]
    rows, varies = matrices.shape[1], len(matrices) > 1
    for i in range(rows):
        slope = work.matrices[p, i]
        work.lines[p, i]["scatter"] = 0.0
        for c in range(nonlinear, size):
            slope[c] = 0.0 if varies else matrices[0, i, c - nonlinear]
        for j in range(count):
            matrix = matrices[first + j if varies else 0, i]
            value = offsets[first + j if len(offsets) > 1 else 0, i]
            for c in range(nonlinear, size):
                value += matrix[c - nonlinear] * work.points[c, first + j]
                if varies:
                    slope[c] += weights[j] * matrix[c - nonlinear]
            work.values[i, first + j] = value
    if not varies:
        return
    factor, column = work.scratch[0], work.values[-1]
    cholesky(work.posteriors[p], factor, size)
    for j in range(count):
        for c in range(nonlinear, size):
            for i in range(rows):
                total = 0.0
                for m in range(c, size):
                    gap = matrices[first + j, i, m - nonlinear] - work.matrices[p, i, m]
                    total += gap * factor[m, c]
                column[i] = total
                work.lines[p, i]["scatter"] += weights[j] * total * total
            for i in range(len(scatter)):
                for m in range(len(scatter)):
                    scatter[i, m] += weights[j] * column[i] * column[m]
