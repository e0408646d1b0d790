"""What the sensors' disagreement shows: errors that last, and an offset or scale of the ranges.

Only the part of the errors that no move of the tag explains is used: their parity. The motion has
no say, so neither a smaller path nor one at rest gains anything by calling a move an error. Errors
may be the same all day, so however long a track is, each sensor counts as one measurement.
"""

import math

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core._linalg import fill
from dbs_core._views import view
from dbs_core.tracking._chain import Chain
from dbs_core.tracking._model import LEAST_LASTING, OFFSET_ODDS, SCALE_ODDS, WILD_WIDTH
from dbs_core.tracking._records import NONE, RANGE, Record, Trellis
from dbs_core.tracking._tables import Tables

_SPAN_ROWS = 16


@kernel
def _error(line: Record) -> float:
    """A row's smoothed error, drift included, less the bias of its class."""
    # Where a row is all but disbelieved, the ratio is one of rounding errors.
    most = abs(line["miss"]) + WILD_WIDTH * math.sqrt(line["noise"])
    bias = line["information"] / (line["precision"] + 1e-100)
    return float(min(max(bias, -most), most) - line["miss"])


@kernel
def observe_lasting(tables: Tables, trellis: Trellis, chain: Chain) -> None:
    """Multiply each sound error by its sensor's last: a white one drops out.

    The position takes up one degree of freedom for each axis, from the sensors that are sound.
    """
    evidence, first, now, axes = chain.evidence[0], 0, 0.0, tables.site[0]["dimensions"]
    for last in chain.last_errors:
        last["soundness"] = 0.0
    for step in trellis.steps:
        now += step["seconds"]
        for at in range(first, first + step["rows"]):
            row, line = trellis.rows[at], chain.lines[at]
            if row["slot"] == NONE:
                continue
            sensor, last = tables.sensors[row["sensor"]], chain.last_errors[row["slot"]]
            error, kind = _error(line) / sensor["noise"], sensor["kind"]
            if last["soundness"] > 0.0 and not row["fresh"]:
                weight, sound = line["soundness"] * last["soundness"], 0.0
                recent = 3.0 * (now - last["time"]) + 1.0
                for other in chain.last_errors:
                    sound += other["soundness"] * (now - other["time"] <= recent)
                evidence["lasting"][kind, 0] += weight * error * last["error"]
                evidence["lasting"][kind, 1] += weight * (1.0 - axes / max(sound, axes))
                evidence["white"][kind, 0] += weight * 0.5 * (error - last["error"]) ** 2
                evidence["white"][kind, 1] += weight
            last["time"], last["error"], last["soundness"] = now, error, line["soundness"]
        first += step["rows"]


@kernel
def observe_ranges(tables: Tables, tuning: Record, trellis: Trellis, chain: Chain) -> None:
    """Regress the ranges' errors, in spans short enough for the tag to be off by one amount."""
    site, axes = tables.site[0], tables.site[0]["dimensions"]
    if site["offset_variance"] + site["scale_variance"] == 0.0:
        return
    sums, terms = view(chain.moments, 0, (axes + 3, axes + 3)), chain.vectors[0]
    fill(sums, 0.0)
    first = count = heard = 0
    for k in range(len(trellis.steps)):
        for at in range(first, first + trellis.steps[k]["rows"]):
            row, line = trellis.rows[at], chain.lines[at]
            sensor = tables.sensors[row["sensor"]]
            if sensor["kind"] != RANGE or line["precision"] == 0.0:
                continue
            scaled = row["value"] + line["miss"] - sensor["offset"] - tuning["offset"]
            distance = scaled / (1.0 + tuning["scale"])
            for a in range(axes):
                terms[a] = chain.slopes[at, a]
            terms[axes], terms[axes + 1] = 1.0, distance
            terms[axes + 2] = _error(line) + tuning["offset"] + tuning["scale"] * distance
            weight = 1.0 / (1.0 / line["precision"] + line["spread"])
            for i in range(axes + 3):
                for j in range(axes + 3):
                    sums[i, j] += weight * terms[i] * terms[j]
            count, heard = count + 1, heard | 1 << row["sensor"] % 63
        first += trellis.steps[k]["rows"]
        if count >= _SPAN_ROWS or k == len(trellis.steps) - 1:
            sensors = 0
            while heard:
                sensors, heard = sensors + 1, heard & (heard - 1)
            if sensors > axes and sums[axes, axes] > 1e-100:
                _add_span(sums, sensors, count, chain.evidence[0])
            fill(sums, 0.0)
            count = 0


@kernel
def _add_span(sums: Floats, sensors: int, count: int, evidence: Record) -> None:
    """Eliminate the position from a span's normal equations, and give each sensor a weight of 1."""
    axes, weight = len(sums) - 3, min(count / _SPAN_ROWS, 1.0)
    total = sums[axes, axes]
    for a in range(axes):
        pivot = sums[a, a] + 1e-6 * total
        for i in range(a + 1, axes + 3):
            for j in range(a + 1, axes + 3):
                sums[i, j] -= sums[i, a] * sums[a, j] / pivot
    for i in range(3):
        for j in range(3):
            evidence["parity"][i, j] += weight * sensors * sums[axes + i, axes + j] / total
    evidence["spans"] += weight
    evidence["parity_freedom"][0] += weight * (sensors - axes)
    evidence["parity_freedom"][1] += weight * sensors * (count - axes) / count


@kernel
def offset_and_scale(tables: Tables, evidence: Record) -> tuple[float, float]:
    """Their means over having and not having each, by the evidence for each of the four models."""
    sums, spans, freedom = evidence["parity"], evidence["spans"], evidence["parity_freedom"]
    offsets, scales = tables.site[0]["offset_variance"], tables.site[0]["scale_variance"]
    if spans < 0.5:
        return 0.0, 0.0
    offset, scale, _ = _regress(sums, 1e-4 * sums[2, 2] + 1e-12, offsets, scales)
    left = max(sums[2, 2] - offset * sums[0, 2] - scale * sums[1, 2], 1e-9 * spans)
    squares, count = evidence["white"][RANGE]
    white, whole = tables.kinds[RANGE]["noise"] ** 2 * squares / (count + 1e-100), left / freedom[1]
    lasting = max((left - white * freedom[1]) / freedom[0], LEAST_LASTING * whole)
    peak, variance = -math.inf, spans * lasting + whole
    total = offset = scale = 0.0
    for has_offset in range(2):
        for has_scale in range(2):
            fitted = _regress(sums, variance, has_offset * offsets, has_scale * scales)
            level = fitted[2] + math.log(OFFSET_ODDS**has_offset * SCALE_ODDS**has_scale)
            fade, weight = math.exp(min(peak - level, 0.0)), math.exp(min(level - peak, 0.0))
            peak, total = max(peak, level), fade * total + weight
            offset, scale = fade * offset + weight * fitted[0], fade * scale + weight * fitted[1]
    return offset / total, min(max(scale / total, -0.5), 1.0)


@kernel
def _regress(
    sums: Floats, variance: float, offsets: float, scales: float
) -> tuple[float, float, float]:
    """The posterior mean under these prior variances, and the log Bayes factor against none."""
    a, b = math.sqrt(offsets / variance), math.sqrt(scales / variance)
    aa, ab, bb = 1.0 + a * a * sums[0, 0], a * b * sums[0, 1], 1.0 + b * b * sums[1, 1]
    first, second, determinant = a * sums[0, 2], b * sums[1, 2], max(aa * bb - ab * ab, 1.0)
    u, v = (bb * first - ab * second) / determinant, (aa * second - ab * first) / determinant
    return a * u, b * v, 0.5 * ((u * first + v * second) / variance - math.log(determinant))
