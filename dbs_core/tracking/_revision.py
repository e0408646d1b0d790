"""The other side of the backward pass: every reading is judged again, with hindsight.

This is expectation propagation. Each row is weighed against what all the others say of it, and
hands the chain a new pseudo-measurement that holds only its own share of the result.
"""

import math

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core.tracking import _errors as errors
from dbs_core.tracking._chain import Chain
from dbs_core.tracking._laws import linearise
from dbs_core.tracking._model import (
    CALM,
    CLASSES,
    RIVAL_DISTANCE,
    ROUGH,
    SOUND,
    STICKING_TIME,
    WILD,
)
from dbs_core.tracking._motion import delay_variance
from dbs_core.tracking._records import NONE, POSITION, VELOCITY, Belief, Record, Records, Trellis
from dbs_core.tracking._rows import follow_slots, restore_slots
from dbs_core.tracking._status import fitting_share
from dbs_core.tracking._tables import Tables

# The chain has one motion at each step where the model has several, so what it says of a row is
# given a tail: this share of it is this many times wider in variance.
_TAIL, _TAIL_WIDTH = 0.1, 10.0
_UNBELIEVED = 30.0  # A mode this many times wider than a fix did not believe it.


@kernel
def relinearise(
    tables: Tables, tuning: Record, trellis: Trellis, chain: Chain, guided: bool
) -> float:
    """Fit each row's line about its step's marginal, and move its innovation onto the new line.

    If `guided`, the marginals are the lineage's first guess, and give the first innovations too.
    Gives the most that a new line moves a row, in squared deviations.
    """
    site, first, moved = tables.site[0], 0, 0.0
    axes, at_mean = site["dimensions"], chain.vectors[0, : chain.marginals.shape[2]]
    for k in range(len(trellis.steps)):
        marginal, link, count = chain.marginals[k], chain.links[k], trellis.steps[k]["rows"]
        for i in range(len(at_mean)):
            at_mean[i] = marginal[-1, i]
        for a in range(axes):
            at_mean[a] = min(max(at_mean[a], site["bounds"][0, a]), site["bounds"][1, a])
        for at in range(first, first + count):
            row, line, slope = trellis.rows[at], chain.lines[at], chain.slopes[at]
            before = 0.0 if guided else line["intercept"] + _dot(slope, marginal[-1])
            line["intercept"], residual = linearise(tables, tuning, row, at_mean, marginal, slope)
            noise = 0.0 if link["restarts"] else link["noise"]
            line["extra"] = residual + delay_variance(noise, row["delay"], slope, axes)
            line["miss"] = line["intercept"] + _dot(slope, marginal[-1])
            if guided:
                if tables.sensors[row["sensor"]]["map_rows"]:
                    link["roughness"] += residual / row["variance"] / count
                _guess_innovation(tables, tuning, row, line, slope[:axes], marginal)
            else:
                line["innovation"] -= line["miss"] - before
                moved = max(moved, (line["miss"] - before) ** 2 * line["precision"])
        first += count
    return moved


@kernel
def _guess_innovation(
    tables: Tables, tuning: Record, row: Record, line: Record, gradient: Floats, guide: Floats
) -> None:
    sensor, spread = tables.sensors[row["sensor"]], 0.0
    for a in range(len(gradient)):
        spread += gradient[a] * _dot(guide[a], gradient)
    line["innovation"], line["spread"], line["stride"] = -line["miss"] - row["bias"], spread, 1.0
    if sensor["kind"] == POSITION:
        own = row["variance"] * max(tuning["noise"][POSITION], 1.0) + row["excess"]
        if spread > _UNBELIEVED * (own + (row["load"] * sensor["drift"]) ** 2):
            line["innovation"], line["spread"] = math.sqrt(spread + line["miss"] ** 2), 0.0


@kernel
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(min(len(left), len(right))):
        total += left[i] * right[i]
    return total


@kernel
def inherit(rows: Records, chain: Chain) -> bool:
    """Take the forward filter's pseudo-measurements, if it was of one mind about every row."""
    for at in range(len(rows)):
        row, line = rows[at], chain.lines[at]
        if row["joint"] != 1 or math.isnan(row["innovation"]):
            return False
        line["precision"], line["information"] = row["precision"], row["information"]
        line["noise"], line["fit"] = row["noise"], 1.0
    return True


@kernel
def is_calm(trellis: Trellis, chain: Chain) -> bool:
    """Whether hindsight says of every row about what the forward filter did. If so, note misses."""
    first = 0
    for k in range(len(trellis.steps)):
        for at in range(first, first + trellis.steps[k]["rows"]):
            row, line = trellis.rows[at], chain.lines[at]
            if not (line["innovation"] - row["innovation"]) ** 2 < CALM**2 * row["noise"]:
                return False
            line["miss"] = line["intercept"] + _dot(chain.slopes[at], chain.marginals[k, -1])
        first += trellis.steps[k]["rows"]
    return True


@kernel
def reweigh(tables: Tables, start: Belief, rows: Records, chain: Chain, guided: bool) -> float:
    """Find each reading's class, along its sensor's chain of them, and its pseudo-measurement.

    Gives the most that a new pseudo-measurement moves its row, in squared deviations.
    """
    tuning, error, slots, moved = start.tuning[0], chain.error[0], chain.slots, 0.0
    prior, odds, evidence = (
        chain.vectors[0, :CLASSES],
        chain.vectors[1, :CLASSES],
        chain.evidence[0],
    )
    _look_ahead(tables, tuning, rows, chain)
    restore_slots(start.slots, slots)
    for at in range(len(rows)):
        row, line = rows[at], chain.lines[at]
        follow_slots(tables, tuning, slots, row)
        if row["joint"] == 0:
            continue
        sensor = tables.sensors[row["sensor"]]
        errors.describe(sensor, tuning, row, error)
        last = error["shares"] if row["slot"] == NONE else slots[row["slot"]]["classes"]
        errors.foresee(error, last, prior)
        stuck, kind = 0.0, sensor["kind"]
        for c in range(CLASSES):
            odds[c] = prior[c] * line["likelihoods"][c] * line["future"][c]
            stuck += error["stickiness"] * last[c] * line["likelihoods"][c] * line["future"][c]
        evidence["stuck"][kind, 0] += stuck / max(errors.normalise(odds), 1e-300)
        evidence["stuck"][kind, 1] += error["freshness"]
        if error["stickiness"] > 0.0:
            for c in range(CLASSES):
                last[c] = prior[c] * line["likelihoods"][c]
            errors.normalise(last)
        for c in range(CLASSES):
            evidence["classes"][kind, c] += odds[c]
        spread = line["spread"]
        if spread > RIVAL_DISTANCE * error["variances"][SOUND]:
            # The two verdicts are two places, and a point between them is in neither.
            believed = errors.believed_share(error, odds, 0.1 * spread)
            errors.keep_verdict(error, odds, 0.1 * spread, believed > 0.5)
        for each in chain.lines[at : at + row["joint"]]:
            moved = max(moved, _replace(error, odds, each, guided))
            if not guided:
                roughness = error["variances"][ROUGH] / error["variances"][SOUND]
                each["soundness"] = odds[SOUND] + odds[ROUGH] / roughness
                each["fit"] = fitting_share(error, odds)
                each["noise"] = errors.typical_noise(error, odds)
                _observe_noise(tuning, kind, row, error, odds, each, evidence)
    return moved


@kernel
def _look_ahead(tables: Tables, tuning: Record, rows: Records, chain: Chain) -> None:
    """The likelihood by class of each reading, and of its sensor's later ones."""
    error, innovations, spreads = chain.error[0], chain.vectors[0], chain.vectors[1]
    wider = chain.vectors[2, :CLASSES]
    for slot in chain.slots:
        for c in range(CLASSES):
            slot["classes"][c] = 1.0
    for at in range(len(rows) - 1, -1, -1):
        row, line, count = rows[at], chain.lines[at], rows[at]["joint"]
        if count == 0:
            continue
        errors.describe(tables.sensors[row["sensor"]], tuning, row, error)
        for i in range(count):
            each = chain.lines[at + i]
            innovations[i], spreads[i] = each["innovation"], each["spread"] + each["extra"]
        errors.likelihoods(error, innovations[:count], spreads[:count], line["likelihoods"])
        if spreads[0] > error["variances"][SOUND] and error["shares"][SOUND] < 1.0:
            for i in range(count):
                spreads[i] *= _TAIL_WIDTH
            errors.likelihoods(error, innovations[:count], spreads[:count], wider)
            for c in range(CLASSES):
                line["likelihoods"][c] += _TAIL * wider[c]
        errors.normalise(line["likelihoods"])
        for c in range(CLASSES):
            line["future"][c] = 1.0
        if error["stickiness"] == 0.0:
            continue
        later, drawn = chain.slots[row["slot"]]["classes"], 0.0
        for c in range(CLASSES):
            line["future"][c] = later[c]
            later[c] *= line["likelihoods"][c]
            drawn += error["shares"][c] * later[c]
        stuck = 0.0 if row["fresh"] else error["stickiness"]
        for c in range(CLASSES):
            later[c] = stuck * later[c] + (1.0 - stuck) * drawn
        errors.normalise(later)


@kernel
def _observe_noise(
    tuning: Record,
    kind: int,
    row: Record,
    error: Record,
    odds: Floats,
    line: Record,
    evidence: Record,
) -> None:
    """Each part of the error's variance is credited with its share of the squared innovation."""
    counted = 1.0
    if row["axis"] >= VELOCITY:
        return
    if kind == POSITION:
        counted = 0.0 if row["fresh"] else 1.0 / (1.0 + (row["since"] / STICKING_TIME) ** 4)
    for c in range(WILD):
        if odds[c] < 1e-4:
            continue
        inverse = 1.0 / (line["spread"] + line["extra"] + error["variances"][c])
        square = (line["innovation"] - error["biases"][c]) ** 2 * inverse
        weight = counted * odds[c] * error["noises"][c] * inverse
        evidence["noise"][kind, 0] += weight * square * error["factor"]
        evidence["noise"][kind, 1] += weight
        if error["excess"] > 0.0 and not row["repeated"]:  # A cell's fix repeats, however wrong.
            weight = odds[c] * error["excess"] * inverse
            evidence["excess"][row["band"], 0] += weight * square * tuning["excess"][row["band"]]
            evidence["excess"][row["band"], 1] += weight


@kernel
def _replace(error: Record, odds: Floats, line: Record, guided: bool) -> float:
    """Move a row's pseudo-measurement to the new one, by ever less if it swings to and fro."""
    innovation, spread, extra = line["innovation"], line["spread"], line["extra"]
    if guided:  # The guide has seen the row already, so only its class is taken from there.
        line["precision"] = line["information"] = 0.0
        for c in range(WILD):
            weight = odds[c] / (error["variances"][c] + extra)
            line["precision"] += weight
            line["information"] -= weight * error["biases"][c]
        return 0.0
    precision, information = errors.pseudo_measurement(error, odds, innovation, spread, extra)
    before, _ = errors.kalman_terms(line["precision"], line["information"], -innovation, spread)
    change = errors.kalman_terms(precision, information, -innovation, spread)[0] - before
    swings = change * line["change"] < 0.0
    stride = line["stride"] = 0.5 * line["stride"] if swings else min(1.3 * line["stride"], 1.0)
    line["change"] = change
    line["precision"] += stride * (precision - line["precision"])
    line["information"] += stride * (information - line["information"])
    return float((stride * change) ** 2 * spread * (1.0 + line["precision"] * spread))
