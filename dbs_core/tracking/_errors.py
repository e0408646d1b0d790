"""A reading's error: a mixture of classes, from sound through rough or blocked to wild."""

import math

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core.tracking._model import (
    BLOCKED_WIDTH,
    CLASSES,
    REPEAT_WEIGHT,
    ROUGH,
    SOUND,
    STATED_NOISE,
    STICKING_TIME,
    WILD,
    WILD_WIDTH,
)
from dbs_core.tracking._records import NONE, POSITION, Record, layout
from dbs_core.tracking._rows import drift_variance

ERROR = layout(
    ("shares", "f8", (CLASSES,)),
    ("biases", "f8", (WILD,)),
    ("variances", "f8", (WILD,)),
    ("noises", "f8", (WILD,)),  # the part of each variance that `factor` scales
    ("fits", "f8", (CLASSES,)),  # 1 where such a reading agrees with the track
    ("factor", "f8"),
    ("excess", "f8"),  # the part that a reading states beyond the usual
    ("unchecked", "f8"),  # the variance that a fix may have unseen
    ("stickiness", "f8"),
    ("freshness", "f8"),  # what the time since the last reading leaves of the stickiness
)

_LEAST_FIRMNESS = 0.25
_UNDERFLOW = 1e-290


@kernel
def describe(sensor: Record, tuning: Record, row: Record, error: Record) -> None:
    """The classes of a row's error. A drift that found no slot counts as noise."""
    kind, shares, adaptation = sensor["kind"], error["shares"], sensor["adaptation"]
    least = 1.0 / adaptation if row["band"] == NONE else max(1.0 / adaptation, STATED_NOISE**2)
    factor = error["factor"] = min(max(tuning["noise"][kind], least), adaptation * adaptation)
    others = error["excess"] = row["excess"]
    if adaptation > 1.0 and row["band"] != NONE:
        others = error["excess"] = row["excess"] * tuning["excess"][row["band"]]
        others /= REPEAT_WEIGHT if row["repeated"] else 1.0
    unchecked = kind == POSITION and adaptation > 1.0 and row["band"] == NONE
    error["unchecked"] = row["variance"] * tuning["lasting"][kind] if unchecked else 0.0
    if row["slot"] == NONE:
        others += drift_variance(sensor, tuning) * row["load"] ** 2
    bias = sensor["blocked_bias"] * (math.sqrt(factor) if sensor["learns_blocked_bias"] else 1.0)
    tolerated = row["variance"] * sensor["widths"][ROUGH] ** 2
    for c in range(WILD):
        error["biases"][c] = bias * sensor["biases"][c]
        error["noises"][c] = row["variance"] * factor * sensor["widths"][c] ** 2
        detour = (BLOCKED_WIDTH * error["biases"][c]) ** 2
        error["variances"][c] = error["noises"][c] + others + detour
        # However good a sensor has been, an error within its stated noise is no misfit.
        within = error["noises"][c] + error["biases"][c] ** 2 <= tolerated
        error["fits"][c] = 1.0 if within else sensor["fits"][c]
    sound = 1.0
    for c in range(1, CLASSES):
        shares[c] = tuning["shares"][kind, c] if sensor["learns_shares"][c] else sensor["shares"][c]
        sound -= shares[c]
    shares[SOUND] = max(sound, 0.01)
    sticks = row["slot"] != NONE and adaptation > 1.0 and sound < 1.0
    error["freshness"] = STICKING_TIME / (STICKING_TIME + row["since"]) if sticks else 0.0
    error["stickiness"] = tuning["stickiness"][kind] * error["freshness"]


@kernel
def foresee(error: Record, last: Floats, odds: Floats) -> None:
    """The probabilities of the classes after those of the last reading, which are 0 if unknown."""
    known = 0.0
    for c in range(CLASSES):
        known += last[c]
    stuck = error["stickiness"]
    for c in range(CLASSES):
        odds[c] = stuck * last[c] + (1.0 - stuck * known) * error["shares"][c]


@kernel
def likelihoods(error: Record, innovations: Floats, spreads: Floats, densities: Floats) -> float:
    """The density of one reading's innovations in each class, over the scale whose log is returned.

    `spreads` holds the variances of the predictions.
    """
    count = len(innovations)
    if error["shares"][SOUND] == 1.0:
        level = 0.0
        for i in range(count):
            total = spreads[i] + error["variances"][SOUND]
            level -= 0.5 * (innovations[i] ** 2 / total + math.log(2.0 * math.pi * total))
        for c in range(CLASSES):
            densities[c] = 1.0 * (c == SOUND)
        return level
    for c in range(WILD):
        densities[c] = 0.0
        if error["shares"][c] > 0.0:
            square, volume = 0.0, 1.0
            for i in range(count):
                total = spreads[i] + error["variances"][c]
                square += (innovations[i] - error["biases"][c]) ** 2 / total
                volume *= 2.0 * math.pi * total
            if square < 1200.0:
                densities[c] = math.exp(-0.5 * square) / math.sqrt(volume)
    square, volume = 1.0, 1.0  # A Cauchy density in as many dimensions.
    for i in range(count):
        total = spreads[i] + WILD_WIDTH**2 * error["variances"][SOUND]
        square += innovations[i] ** 2 / total
        volume *= total
    for _ in range(count + 1):
        volume *= square
    scale = (math.pi, 2.0 * math.pi, math.pi**2)[count - 1]
    densities[WILD] = max(1.0 / (scale * math.sqrt(volume)), _UNDERFLOW)
    densities[SOUND] = max(densities[SOUND], _UNDERFLOW)
    return 0.0


@kernel
def normalise(odds: Floats) -> float:
    """Scale `odds` to a sum of 1, and give the sum that they had."""
    total = 0.0
    for c in range(len(odds)):
        total += odds[c]
    if total > 0.0:
        inverse = 1.0 / total
        for c in range(len(odds)):
            odds[c] *= inverse
    return total


@kernel
def believed_share(error: Record, odds: Floats, spread: float) -> float:
    """The probability of the classes in which a reading outweighs its prediction."""
    total = 0.0
    for c in range(WILD):
        total += odds[c] * (error["variances"][c] < spread)
    return total


@kernel
def keep_verdict(error: Record, odds: Floats, spread: float, believed: bool) -> float:
    """Keep only those classes, or only the others, and give the probability that they had."""
    for c in range(CLASSES):
        if (c != WILD and error["variances"][c] < spread) != believed:
            odds[c] = 0.0
    return normalise(odds)


@kernel
def pseudo_measurement(
    error: Record, odds: Floats, innovation: float, spread: float, extra: float
) -> tuple[float, float]:
    """The Gaussian factor that gives a prediction the moments of the posterior over all classes.

    The prediction of the miss u has mean -`innovation` and variance `spread`, and the error has
    `extra` more variance than its class. The factor is exp(information u - precision u^2 / 2).
    Doubt between classes can make the precision negative; a floor keeps it a measurement.
    """
    pull = firmness = square = 0.0
    slack = odds[WILD]  # 1 - firmness * spread, summed so that nothing cancels.
    for c in range(WILD):
        if odds[c] > 0.0:
            variance = error["variances"][c] + extra
            inverse = 1.0 / (spread + variance)
            slope = (innovation - error["biases"][c]) * inverse
            pull += odds[c] * slope
            square += odds[c] * slope * slope
            firmness += odds[c] * inverse
            slack += odds[c] * variance * inverse
    doubt = min(max(square - pull * pull, 0.0), (1.0 - _LEAST_FIRMNESS) * firmness)
    slack = max(slack + doubt * spread, 1e-12)
    precision = (firmness - doubt) / slack
    return precision, pull * (1.0 + precision * spread) - precision * innovation


@kernel
def kalman_terms(
    precision: float, information: float, mean: float, spread: float
) -> tuple[float, float]:
    """The innovation over its variance, and the inverse of that variance, for such a factor."""
    # Past this sharpness the variance that is left would be rounding error.
    kept = 1.0 / (max(precision * spread * 1e-12, 1.0) + precision * spread)
    return (information - precision * mean) * kept, precision * kept


@kernel
def typical_noise(error: Record, odds: Floats) -> float:
    """The typical variance of the noise under these odds of the classes."""
    deviation = odds[WILD] * math.sqrt(error["noises"][SOUND])
    for c in range(WILD):
        deviation += odds[c] * math.sqrt(error["noises"][c])
    return float(deviation * deviation + error["unchecked"])
