"""The scratch memory of a step. The kernels allocate nothing, so all of it is made here."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dbs_core._arrays import Floats, Ints
from dbs_core._patterns import patterns
from dbs_core.settings import Settings

Records: TypeAlias = NDArray[Any]

MOST_MODES = 24
MOST_PIECES = 1024
"""Merging costs the square of this. More particles than this are still used for weighing."""
MOST_EDGES = MOST_PIECES + 2 * MOST_MODES + 2

DONE = -1

_CONTROL = np.dtype(
    [
        ("particles", "i8"),
        ("iterations", "i8"),
        ("disjoint", "i8"),
        ("key", "u8"),  # the seed and the step, mixed
        ("pieces", "i8"),
        ("rows", "i8"),
        ("modes", "i8"),
        ("best", "i8"),  # the heaviest piece
        ("evidence", "f8"),  # log p(y | past)
    ]
)
_PIECE = np.dtype(
    [
        ("log_weight", "f8"),
        ("evidence", "f8"),
        ("weight", "f8"),  # normalised, once the step is weighed
        ("effective_share", "f8"),
        ("disagreement", "f8"),
        ("round", "i8"),  # of the exchange, or DONE
        ("allowance", "i8"),  # its share of the particles
        ("pattern", "i8"),
        ("variant", "i8"),
        ("first", "i8"),  # the column of its first particle
        ("drawn", "i8"),  # how many particles await the model's values
        ("parent", "i8"),  # a mode of the step before
        ("link", "i8"),
        ("regime", "i8"),  # the driver's label; pieces of different regimes are never merged
        ("group", "i8"),  # the piece that it was merged into
        ("mode", "i8"),
        ("partner", "i8"),  # the cheapest group to merge with
        ("cost", "f8"),
        ("volume", "f8"),
        ("mass", "f8"),
    ]
)
_ROW = np.dtype(
    [
        ("variance", "f8"),
        ("outliers", "f8"),
        ("blocked", "f8"),
        ("blocked_bias", "f8"),
        ("joint", "i8"),  # how many rows from here on are outliers together; 0 within them
    ]
)
_LINE = np.dtype(
    [
        ("intercept", "f8"),
        ("bend", "f8"),  # variance of what the line misses
        ("scatter", "f8"),  # variance due to B's dependence on x_N
        ("target", "f8"),  # the Gaussian measurement that stands in for the real one
        ("target_variance", "f8"),
        ("surprise", "f8"),  # normalised innovation squared
        ("noise_share", "f8"),  # of the innovation's variance
        ("doubt", "f8"),  # probability of being an outlier
        ("verdict", "i8"),
    ]
)


class Work(NamedTuple):
    """Axes: C pieces, D states, R rows of the model's value, n particles."""

    control: Records  # (1,)
    pieces: Records  # (C,)
    rows: Records  # (R,)
    lines: Records  # (C, R)
    slopes: Floats  # (C, R, D)
    matrices: Floats  # (C, R, D): the model's mean B or A at the particles, in the x_L columns
    priors: Floats  # (C, D + 1, D): a Gaussian is its covariance, then its mean as a last row
    posteriors: Floats  # (C, D + 1, D)
    links: Floats  # (C, 2 D + 1, D): x = G x' + N(a, S) is G', then the Gaussian (S, a)
    roots: Floats  # (C, D_N, D): from standard normals to states
    points: Floats  # (D, n)
    values: Floats  # (R + 2, n): the model's values; the last two rows are scratch
    scratch: Floats  # (8, D + 1, D)
    starts: Ints
    blurs: Floats
    normals: Floats
    weights: Floats


def workspace(size: int, nonlinear_size: int, rows: int, settings: Settings) -> Work:
    """Room for `size` states and `rows` measured values. Untouched pages cost no memory."""
    sets = patterns(nonlinear_size, settings.particles)
    capacity = MOST_EDGES - max(MOST_PIECES - settings.particles, 0)
    points = max(capacity * int(sets.starts[1]) + settings.particles, rows)
    rows = max(rows, size)
    control = np.zeros(1, _CONTROL)
    control[["particles", "iterations", "disjoint"]] = (
        settings.particles,
        settings.iterations,
        settings.disjoint,
    )
    return Work(
        control=control,
        pieces=np.zeros(capacity, _PIECE),
        rows=np.zeros(rows, _ROW),
        lines=np.zeros((capacity, rows), _LINE),
        slopes=np.zeros((capacity, rows, size)),
        matrices=np.zeros((capacity, rows, size)),
        priors=np.zeros((capacity, size + 1, size)),
        posteriors=np.zeros((capacity, size + 1, size)),
        links=np.zeros((capacity, 2 * size + 1, size)),
        roots=np.zeros((capacity, nonlinear_size, size)),
        points=np.zeros((size, points)),
        values=np.zeros((rows + 2, points)),
        scratch=np.zeros((8, size + 1, size)),
        **sets._asdict(),
    )
