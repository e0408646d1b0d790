"""The forward filter's use of one reading, on every component of its mixture.

A component is a Kalman filter along the line that fits the law near it. Where no line fits, it
splits into particles, each a narrower Gaussian. Where believing a reading and not believing it
lead to different places, it forks.
"""

import math

from dbs_core._arrays import Floats
from dbs_core._gaussian import condition, project
from dbs_core._jit import kernel
from dbs_core._linalg import add_transposed_product, cholesky
from dbs_core._views import view
from dbs_core.tracking import _errors as errors
from dbs_core.tracking._laws import linearise
from dbs_core.tracking._mixture import clone, gaussian_of, prune, room
from dbs_core.tracking._model import (
    CLASSES,
    FORK_ODDS,
    MOST_MODES,
    SOUND,
    SPLIT_CURVATURE,
    SPLIT_NOISE,
    SPLIT_SIGNAL,
)
from dbs_core.tracking._motion import delay_variance
from dbs_core.tracking._records import NONE, RSSI, Record, Records
from dbs_core.tracking._status import fitting_share
from dbs_core.tracking._tables import Tables
from dbs_core.tracking._workspace import Workspace


@kernel
def use_reading(
    work: Workspace, tables: Tables, tuning: Record, slots: Records, rows: Records
) -> float:
    """Update the mixture with the rows of one reading, and give the log of its density.

    Leaves the probabilities of its classes, and its surprise, in `work.reading`.
    """
    mixture, reading, error, row = work.mixture, work.reading[0], work.error[0], rows[0]
    errors.describe(tables.sensors[row["sensor"]], tuning, row, error)
    last = error["shares"] if row["slot"] == NONE else slots[row["slot"]]["classes"]
    errors.foresee(error, last, reading["prior"])
    for k in range(CLASSES):
        reading["posterior"][k] = 0.0
    reading["surprise"] = 0.0
    alive, is_signal = mixture.counts[0]["alive"], tables.sensors[row["sensor"]]["kind"] == RSSI
    for at in range(_use_alike(work, tables, tuning, rows), alive):
        c, first = mixture.order[at], mixture.counts[0]["alive"]
        if _split(work, c, _predict_values(work, tables, tuning, rows, c), is_signal):
            for particle in mixture.order[first : mixture.counts[0]["alive"]]:
                _predict_values(work, tables, tuning, rows, particle)
                _absorb(work, len(rows), particle)
        else:
            _absorb(work, len(rows), c)
    errors.normalise(reading["posterior"])
    noise = errors.typical_noise(error, reading["posterior"])
    for each in rows:
        if each["slot"] != NONE:
            slots[each["slot"]]["noise"] = noise
            for k in range(CLASSES):
                slots[each["slot"]]["classes"][k] = reading["posterior"][k]
    return prune(mixture)


@kernel
def _use_alike(work: Workspace, tables: Tables, tuning: Record, rows: Records) -> int:
    """Give one pseudo-measurement to all components that expect much what the first does.

    They are moved to the front and counted. On a calm track that is nearly all of them.
    """
    mixture, reading, error = work.mixture, work.reading[0], work.error[0]
    order, noise, axes = mixture.order, error["variances"][SOUND], mixture.counts[0]["axes"]
    rows[0]["innovation"] = math.nan
    if len(rows) > 1 or work.budget[0]["eager"]:
        return 0
    residual = _predict_values(work, tables, tuning, rows, order[0])
    innovation, extra = reading["innovations"][0], reading["extras"][0]
    spread, odds = reading["spreads"][0] - extra, reading["odds"]
    if spread > noise or residual > 1e-3 * noise:
        return 0
    scale = errors.likelihoods(error, reading["innovations"][:1], reading["spreads"][:1], odds)
    for k in range(CLASSES):
        odds[k] *= reading["prior"][k]
    density = errors.normalise(odds)
    precision, information = errors.pseudo_measurement(error, odds, innovation, spread, extra)
    leader = gaussian_of(mixture, order[0])
    size, place = leader.shape[1], work.roots[0]
    reach = 0.0  # The line holds within the squared distance that would raise its residual 10-fold.
    for a in range(axes):
        place[a], reach = leader[size, a], reach + leader[a, a]
    reach *= math.sqrt(1e-2 * noise / (residual + 1e-12 * noise))
    pull = information + precision * innovation  # The slope of its log at the leader's mean.
    (own, own_widening), count, agreed = _mean_factor(precision, pull, 0.0, spread), 0, 0.0
    for at in range(mixture.counts[0]["alive"]):
        c, cross = order[at], work.cross[:size]
        gaussian, component, square = gaussian_of(mixture, c), mixture.components[c], 0.0
        mean, variance = project(gaussian, work.slopes[0, :size], cross)
        shift = mean + reading["intercepts"][0] + innovation
        for a in range(axes):
            square += (gaussian[size, a] - place[a]) ** 2 + gaussian[a, a]
        if at > 0 and (shift * shift + variance > 2.0 * noise or square > reach):
            continue
        reading["surprise"] += component["weight"] * innovation**2 / (spread + extra + noise)
        agreed += component["weight"]
        level, widening = _mean_factor(precision, pull, shift, variance)
        ratio = math.exp(min(level - own, 100.0)) * math.sqrt(own_widening / widening)
        component["weight"] *= density * ratio
        component["log_scale"] = scale
        for k in range(CLASSES):
            reading["posterior"][k] += component["weight"] * odds[k]
        terms = errors.kalman_terms(precision, information, shift - innovation, variance)
        condition(gaussian, cross, terms[0], terms[1])
        order[at], order[count] = order[count], c
        count += 1
    # The backward pass takes this over only if hindsight finds much the same innovation.
    if min(agreed, fitting_share(error, odds)) > 0.5:
        row = rows[0]
        row["innovation"], row["noise"] = innovation, errors.typical_noise(error, odds)
        row["precision"], row["information"] = precision, information
    return count


@kernel
def _mean_factor(
    precision: float, pull: float, mean: float, variance: float
) -> tuple[float, float]:
    """a and b of exp(a) / sqrt(b), the mean of exp(pull u - precision u^2 / 2) for a Gaussian u."""
    widening, slope = 1.0 + precision * variance, pull - precision * mean
    level = mean * (pull - 0.5 * precision * mean)
    return level + 0.5 * slope * slope * variance / widening, widening


@kernel
def _predict_values(
    work: Workspace, tables: Tables, tuning: Record, rows: Records, c: int
) -> float:
    """Linearise each row about a component. Gives the largest variance that a line leaves."""
    reading, gaussian = work.reading[0], gaussian_of(work.mixture, c)
    size, regime, worst = gaussian.shape[1], work.mixture.components[c]["regime"], 0.0
    noise = 0.0 if regime == NONE else tables.regimes[regime]["noise"]
    for i in range(len(rows)):
        slope, delay = work.slopes[i, :size], rows[i]["delay"]
        intercept, residual = linearise(tables, tuning, rows[i], gaussian[size], gaussian, slope)
        mean, spread = project(gaussian, slope, work.cross[:size])
        extra = residual + delay_variance(noise, delay, slope, tables.site[0]["dimensions"])
        reading["intercepts"][i], reading["innovations"][i] = intercept, -(mean + intercept)
        reading["spreads"][i], reading["extras"][i] = spread + extra, extra
        worst = max(worst, residual)
    return worst


@kernel
def _absorb(work: Workspace, count: int, c: int) -> None:
    """Weigh a component by the reading and update it, or a twin for each verdict."""
    mixture, reading, error = work.mixture, work.reading[0], work.error[0]
    component, odds, rival = mixture.components[c], reading["odds"], reading["rival"]
    innovations, spreads = reading["innovations"][:count], reading["spreads"][:count]
    square = 0.0
    for i in range(count):
        square += innovations[i] ** 2 / (spreads[i] + error["variances"][SOUND]) / count
    reading["surprise"] += component["weight"] * square
    component["log_scale"] = errors.likelihoods(error, innovations, spreads, odds)
    for k in range(CLASSES):
        odds[k] *= reading["prior"][k]
        reading["posterior"][k] += component["weight"] * odds[k]
    component["weight"] *= errors.normalise(odds)
    believed = errors.believed_share(error, odds, spreads[0])
    # How far apart the two verdicts leave the tag, in the squared deviations of believing.
    distance = spreads[0] / error["variances"][SOUND] * max(square, 1.0)
    doubt = min(believed, 1.0 - believed)
    affordable = work.budget[0]["particles"] > 0 and mixture.counts[0]["alive"] < 2 * MOST_MODES
    if doubt > FORK_ODDS and doubt * distance > 4.0 and affordable:
        for k in range(CLASSES):
            rival[k] = odds[k]
        share = errors.keep_verdict(error, rival, spreads[0], False)
        twin = clone(mixture, c, mixture, component["weight"] * share)
        component["weight"] *= errors.keep_verdict(error, odds, spreads[0], True)
        _condition(work, count, gaussian_of(mixture, twin), rival)
    elif doubt <= FORK_ODDS:
        errors.keep_verdict(error, odds, spreads[0], believed > 0.5)
    _condition(work, count, gaussian_of(mixture, c), odds)


@kernel
def _condition(work: Workspace, count: int, gaussian: Floats, odds: Floats) -> None:
    reading, size = work.reading[0], gaussian.shape[1]
    cross = work.cross[:size]
    for i in range(count):
        innovation, extra = reading["innovations"][i], reading["extras"][i]
        spread = reading["spreads"][i] - extra
        if count > 1:  # Otherwise `cross` is that of the prediction still.
            mean, spread = project(gaussian, work.slopes[i, :size], cross)
            innovation = -(mean + reading["intercepts"][i])
        factor = errors.pseudo_measurement(work.error[0], odds, innovation, spread, extra)
        pull, firmness = errors.kalman_terms(factor[0], factor[1], -innovation, spread)
        condition(gaussian, cross, pull, firmness)


@kernel
def _split(work: Workspace, c: int, residual: float, is_signal: bool) -> bool:
    """Replace a component by particles with the same moments, if a line leaves too much.

    It gets its weight's share of the particles, or fewer if they will do.
    """
    mixture, budget, sets = work.mixture, work.budget[0], work.patterns
    noise, component = work.error[0]["variances"][SOUND], mixture.components[c]
    curvature = residual / (work.reading[0]["spreads"][0] + noise)
    needed = residual > SPLIT_NOISE * noise and curvature > SPLIT_CURVATURE
    needed = needed or (is_signal and residual > SPLIT_SIGNAL * noise)
    if not (needed or (budget["eager"] and residual > 0.0)):
        return False
    left = min(budget["particles"] - budget["drawn"], room(mixture))
    allowance, chosen = min(1.5 * component["weight"] * budget["particles"], left), NONE
    for s in range(len(sets.blurs)):
        if sets.starts[s + 1] - sets.starts[s] <= allowance:
            chosen = s
            if sets.blurs[s] ** 2 * curvature < 0.5 * SPLIT_CURVATURE:
                break
    if chosen == NONE:
        return False
    gaussian, axes = gaussian_of(mixture, c), mixture.counts[0]["axes"]
    size, variant = gaussian.shape[1], budget["variant"]
    roots = view(work.roots, 0, (axes, size))
    _find_roots(gaussian, roots, work.geometry[0])
    reach = math.sqrt(1.0 - sets.blurs[chosen] ** 2)
    add_transposed_product(-reach * reach, roots, roots, gaussian[:size])
    for j in range(sets.starts[chosen], sets.starts[chosen + 1]):
        particle = clone(mixture, c, mixture, component["weight"] * sets.weights[variant, j])
        mean = gaussian_of(mixture, particle)[size]
        for a in range(axes):
            for i in range(size):
                mean[i] += reach * sets.normals[variant, a, j] * roots[a, i]
        budget["drawn"] += 1
    component["weight"] = 0.0
    return True


@kernel
def _find_roots(gaussian: Floats, roots: Floats, factor: Floats) -> None:
    """The position's columns of the Cholesky factor, as rows."""
    axes, size = roots.shape
    cholesky(gaussian, factor, axes)
    for a in range(axes):
        inverse = 0.0 if factor[a, a] == 0.0 else 1.0 / factor[a, a]
        for c in range(size):
            total = gaussian[a, c]
            for b in range(a):
                total -= factor[a, b] * roots[b, c]
            roots[a, c] = total * inverse if c >= a else 0.0
