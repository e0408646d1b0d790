"""The particle filter's side of the exchange: draw, fit a line, weigh, and persist."""

import math

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._extrinsic.workspace import DONE, MOST_PIECES, Work
from dbs_core._gaussian import project
from dbs_core._jit import kernel
from dbs_core._linalg import add_transposed_product, cholesky, copy
from dbs_core._patterns import VARIANTS


@kernel
def scramble(key: np.uint64, number: int) -> np.uint64:
    """A counter-based random number: SplitMix64's output function."""
    z = key + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def find_roots(gaussian: Floats, roots: Floats, factor: Floats) -> None:
    """The first D_N columns of the Cholesky factor, as rows: x_N, and x_L's regression on it."""
    nonlinear, size = roots.shape
    cholesky(gaussian, factor, nonlinear)
    for a in range(nonlinear):
        inverse = 0.0 if factor[a, a] == 0.0 else 1.0 / factor[a, a]
        for c in range(size):
            total = gaussian[a, c]
            for b in range(a):
                total -= factor[a, b] * roots[b, c]
            roots[a, c] = total * inverse if c >= a else 0.0


@kernel
def add_scaled(target: Floats, scale: float, source: Floats) -> None:
    """target += scale source, over particles."""
    for j in range(len(target)):
        target[j] += scale * source[j]


@kernel
def weighted_dot(weights: Floats, left: Floats, right: Floats) -> float:
    """The weighted sum of products, over particles."""
    total = 0.0
    for j in range(len(weights)):
        total += weights[j] * left[j] * right[j]
    return total


@kernel
def draw(work: Work) -> int:
    """Lay out the particles of every piece that awaits a round, and count them.

    A particle is a value of x_N with the mean of x_L given it.
    """
    control = work.control[0]
    nonlinear, size = work.roots.shape[1:]
    total = 0
    for p in range(control["pieces"]):
        piece = work.pieces[p]
        piece["drawn"] = 0
        if piece["round"] == DONE:
            continue
        start, end = work.starts[piece["pattern"]], work.starts[piece["pattern"] + 1]
        variant = int(scramble(control["key"], 64 * p + piece["round"]) % np.uint64(VARIANTS))
        piece["variant"], piece["first"], piece["drawn"] = variant, total, end - start
        find_roots(work.posteriors[p], work.roots[p], work.scratch[0])
        for i in range(size):
            points = work.points[i, total : total + end - start]
            mean = work.posteriors[p, size, i]
            for j in range(len(points)):
                points[j] = mean
            for a in range(min(i + 1, nonlinear)):
                add_scaled(points, work.roots[p, a, i], work.normals[variant, a, start:end])
        total += end - start
    return total


@kernel
def fit_lines(work: Work, p: int) -> None:
    """Regress the model's values on the particles of piece `p`, and leave the residuals.

    The slopes on x_L come from the model; this finds those on x_N, so it needs no Jacobian.
    """
    piece, roots = work.pieces[p], work.roots[p]
    nonlinear, size = roots.shape
    start, count, variant = work.starts[piece["pattern"]], piece["drawn"], piece["variant"]
    weights = work.weights[variant, start : start + count]
    for i in range(work.control[0]["rows"]):
        values = work.values[i, piece["first"] : piece["first"] + count]
        slope = work.slopes[p, i]
        for c in range(nonlinear, size):
            slope[c] = work.matrices[p, i, c]
        level = 0.0
        for j in range(count):
            level += weights[j] * values[j]
        for j in range(count):
            values[j] -= level
        for a in range(nonlinear - 1, -1, -1):
            normals = work.normals[variant, a, start : start + count]
            rise = weighted_dot(weights, values, normals)
            add_scaled(values, -rise, normals)
            for c in range(a + 1, size):
                rise -= slope[c] * roots[a, c]
            slope[a] = 0.0 if roots[a, a] == 0.0 else rise / roots[a, a]
        for c in range(size):
            level -= slope[c] * work.posteriors[p, size, c]
        work.lines[p, i]["intercept"] = level
        work.lines[p, i]["bend"] = weighted_dot(weights, values, values)


@kernel
def weigh(work: Work, p: int) -> float:
    """Weigh the particles by the exact likelihood over the linearised one, x_L integrated out.

    They were drawn from the linearised posterior, so on a linear model no weight changes. The
    normalised weights are left in the last row of `values`. Returns the log of the mean ratio.
    """
    piece, roots = work.pieces[p], work.roots[p]
    start, count, variant = work.starts[piece["pattern"]], piece["drawn"], piece["variant"]
    ratios, misses = work.values[-1, :count], work.values[-2, :count]
    for j in range(count):
        ratios[j] = 0.0
    widening = 1.0
    for i in range(work.control[0]["rows"]):
        line, slope = work.lines[p, i], work.slopes[p, i]
        if math.isinf(line["target_variance"]):
            continue
        target, loose = line["target"], 1.0 / line["target_variance"]
        tight = 1.0 / max(line["target_variance"] - line["bend"], work.rows[i]["variance"])
        level, hidden = project(work.posteriors[p], slope, work.scratch[0, 0])
        for j in range(count):
            misses[j] = target - line["intercept"] - level
        for a in range(len(roots)):
            rise = 0.0
            for c in range(len(slope)):
                rise += slope[c] * roots[a, c]
            hidden -= rise * rise
            add_scaled(misses, -rise, work.normals[variant, a, start : start + count])
        stiffening = 1.0 + max(hidden, 0.0) * (tight - loose)
        widening *= tight / (loose * stiffening)
        values = work.values[i, piece["first"] : piece["first"] + count]
        add_log_ratio(ratios, values, misses, target, tight, loose, max(hidden, 0.0) / stiffening)
    weights = work.weights[variant, start : start + count]
    peak = -math.inf
    for j in range(count):
        peak = max(peak, ratios[j])
    total = square = 0.0
    for j in range(count):
        ratio = math.exp(ratios[j] - peak)
        ratios[j] = weights[j] * ratio
        total += ratios[j]
        square += ratios[j] * ratio
    for j in range(count):
        ratios[j] /= total
    piece["effective_share"] = min(total * total / square, 1.0)
    return peak + math.log(total * math.sqrt(widening))


@kernel
def add_log_ratio(
    ratios: Floats,
    values: Floats,
    misses: Floats,
    target: float,
    tight: float,
    loose: float,
    hidden: float,
) -> None:
    """Add one row's log ratio: precision `tight` about `values`, over `loose` about the line."""
    for j in range(len(ratios)):
        exact, linear = target - values[j], misses[j]
        pull = tight * exact - loose * linear
        ratios[j] += 0.5 * (loose * linear * linear - tight * exact * exact + hidden * pull * pull)


@kernel
def exchange(work: Work, p: int, accept: bool) -> None:
    """Measure the pseudo-measurement, and if `accept`, hand it to the Gaussian filter.

    It is the weighted particles' Gaussian divided by the one that they were drawn from, so the
    marginal of x_N takes their moments and x_L follows by regression.
    """
    piece, roots, gaussian = work.pieces[p], work.roots[p], work.posteriors[p]
    nonlinear, size = roots.shape
    start, count, variant = work.starts[piece["pattern"]], piece["drawn"], piece["variant"]
    weights, means, spread = work.values[-1, :count], work.scratch[0, 0], work.scratch[1]
    distance = 0.0
    for a in range(nonlinear):
        normals = work.normals[variant, a, start : start + count]
        mean = 0.0
        for j in range(count):
            mean += weights[j] * normals[j]
        means[a] = mean
        distance += mean * mean
    piece["disagreement"] = distance / nonlinear
    if not accept:
        return
    for a in range(nonlinear):
        left = work.normals[variant, a, start : start + count]
        for c in range(size):
            spread[a, c] = -roots[a, c]
            gaussian[size, c] += means[a] * roots[a, c]
        for b in range(nonlinear):
            right = work.normals[variant, b, start : start + count]
            moment = weighted_dot(weights, left, right) - means[a] * means[b]
            add_scaled(spread[a], moment, roots[b])
    add_transposed_product(1.0, roots, spread[:nonlinear], gaussian[:size])


@kernel
def largest_pattern(work: Work, allowance: int) -> int:
    """The largest set that fits an allowance of particles, or -1."""
    pattern = -1
    for s in range(len(work.blurs)):
        if work.starts[s + 1] - work.starts[s] <= allowance:
            pattern = s
    return pattern


@kernel
def room(work: Work, p: int) -> int:
    """How many pieces `p` may become."""
    particles = work.control[0]["particles"]
    return int(work.pieces[p]["allowance"] * min(particles, MOST_PIECES) // max(particles, 1))


@kernel
def clone(work: Work, p: int) -> int:
    """A new piece that awaits its first round, with the prior and the verdicts of `p`."""
    control = work.control[0]
    q = int(control["pieces"])
    control["pieces"] += 1
    work.pieces[q] = work.pieces[p]
    work.pieces[q]["round"] = work.pieces[q]["pattern"] = work.pieces[q]["drawn"] = 0
    for i in range(control["rows"]):
        work.lines[q, i]["verdict"] = work.lines[p, i]["verdict"]
    copy(work.priors[p], work.priors[q])
    copy(work.priors[p], work.posteriors[q])
    return q


@kernel
def split(work: Work, p: int, blur: float) -> bool:
    """Replace the prior of `p` by particles that persist, if its allowance pays for them.

    Each keeps about `blur` of the deviation of x_N, and together they have the prior's moments.
    """
    pattern = largest_pattern(work, room(work, p))
    if pattern < 0:
        return False
    while pattern > 0 and work.blurs[pattern - 1] <= blur:
        pattern -= 1
    piece, roots, prior = work.pieces[p], work.roots[p], work.priors[p]
    start, end, variant = work.starts[pattern], work.starts[pattern + 1], piece["variant"]
    reach = math.sqrt(1.0 - work.blurs[pattern] ** 2)
    find_roots(prior, roots, work.scratch[0])
    add_transposed_product(-reach * reach, roots, roots, prior[:-1])
    piece["allowance"] //= end - start
    piece["round"] = piece["pattern"] = piece["drawn"] = 0
    for j in range(start, end):
        q = p if j == end - 1 else clone(work, p)
        work.pieces[q]["log_weight"] += math.log(work.weights[variant, j])
        for a in range(len(roots)):
            add_scaled(work.priors[q, -1], reach * work.normals[variant, a, j], roots[a])
        copy(work.priors[q], work.posteriors[q])
    return True
