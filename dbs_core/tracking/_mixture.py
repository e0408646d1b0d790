"""The weighted Gaussians that a forward step works on, and how they are kept few."""

import math
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._gaussian import mix
from dbs_core._jit import kernel, viewing_kernel
from dbs_core._linalg import copy
from dbs_core._views import view
from dbs_core.tracking._model import MOST_MODES, RIVAL_WEIGHT
from dbs_core.tracking._records import Records, layout

COMPONENT = layout(
    ("weight", "f8"),
    ("log_scale", "f8"),  # of the weight, while a reading is being used
    ("regime", "i8"),
    ("volume", "f8"),  # the log-determinant by which merges are judged
    ("ancestry", "f8", (MOST_MODES,)),  # its shares of the last step's modes
)
_COUNTS = layout(("alive", "i8"), ("size", "i8"), ("axes", "i8"), ("parents", "i8"))
_NEGLIGIBLE = 1e-9


class Mixture(NamedTuple):
    """The components in use are those that the first `alive` entries of `order` name."""

    counts: Records  # (1,)
    order: Ints
    components: Records
    gaussians: Floats  # flat


def blank_mixture(capacity: int, size: int) -> Mixture:
    """Room for states of up to `size`. Untouched pages cost no memory."""
    gaussians = np.zeros(capacity * (size + 1) * size)
    components = np.zeros(capacity, COMPONENT)
    return Mixture(np.zeros(1, _COUNTS), np.arange(capacity), components, gaussians)


@viewing_kernel
def gaussian_of(mixture: Mixture, c: int) -> Floats:
    """A view of a component's covariance and mean."""
    size = mixture.counts[0]["size"]
    return view(mixture.gaussians, c * (size + 1) * size, (size + 1, size))


@kernel
def reset(mixture: Mixture, size: int, axes: int, parents: int) -> None:
    """Start with no component."""
    counts = mixture.counts[0]
    counts["alive"], counts["size"], counts["axes"], counts["parents"] = 0, size, axes, parents


@kernel
def room(mixture: Mixture) -> int:
    """How many more components fit."""
    return int(len(mixture.order) - mixture.counts[0]["alive"])


@kernel
def add(mixture: Mixture, weight: float, regime: int) -> int:
    """A new component with no ancestry, whose Gaussian is still to be filled."""
    counts = mixture.counts[0]
    c = int(mixture.order[counts["alive"]])
    counts["alive"] += 1
    component = mixture.components[c]
    component["weight"], component["regime"] = weight, regime
    component["log_scale"] = 0.0
    for parent in range(counts["parents"]):
        component["ancestry"][parent] = 0.0
    return c


@kernel
def clone(source: Mixture, c: int, mixture: Mixture, weight: float) -> int:
    """Add a copy of a component of `source`, with another weight."""
    original = source.components[c]
    twin = add(mixture, weight, original["regime"])
    component = mixture.components[twin]
    component["log_scale"] = original["log_scale"]
    for parent in range(mixture.counts[0]["parents"]):
        component["ancestry"][parent] = original["ancestry"][parent]
    copy(gaussian_of(source, c), gaussian_of(mixture, twin))
    return twin


@kernel
def prune(mixture: Mixture) -> float:
    """Normalise the weights, and drop what is negligible. Gives the log of their sum."""
    counts, order, components = mixture.counts[0], mixture.order, mixture.components
    peak, total = -math.inf, 0.0
    for c in order[: counts["alive"]]:
        if components[c]["weight"] > 0.0:
            peak = max(peak, components[c]["log_scale"])
    for c in order[: counts["alive"]]:
        component = components[c]
        if component["log_scale"] < peak:
            component["weight"] *= math.exp(component["log_scale"] - peak)
        component["log_scale"] = 0.0
        if component["weight"] > 0.0:
            total += component["weight"]
    kept = 0
    for at in range(counts["alive"]):
        c = order[at]
        components[c]["weight"] /= total
        if components[c]["weight"] > _NEGLIGIBLE:
            order[at], order[kept] = order[kept], c
            kept += 1
    counts["alive"] = kept
    return peak + math.log(total)


@kernel
def reduce(mixture: Mixture, tolerance: float, most: int) -> None:
    """Merge each component into a heavier one of its regime, if that loses little.

    The loss is Runnalls' bound on the divergence. It is taken for each unit of weight, with only a
    small discount for light pairs, so that a light rival far away survives. Beyond `most`
    components any loss will do.
    """
    counts, order, components = mixture.counts[0], mixture.order, mixture.components
    _sort(mixture)
    kept = 0
    for at in range(counts["alive"]):
        c = order[at]
        components[c]["volume"] = math.nan
        nearest, least = c, tolerance if kept < most else math.inf
        for other in order[:kept]:
            if components[other]["regime"] == components[c]["regime"]:
                loss = _merging_loss(mixture, other, c)
                weight = components[other]["weight"] + components[c]["weight"]
                loss *= weight if kept >= most else min(max(weight / RIVAL_WEIGHT, 0.1), 1.0)
                if loss < least:
                    nearest, least = other, loss
        if nearest != c:
            _merge(mixture, nearest, c)
        elif kept < most:
            order[at], order[kept] = order[kept], c
            kept += 1
    counts["alive"] = kept


@kernel
def _sort(mixture: Mixture) -> None:
    """Heaviest first, by Shell's method, which keeps to the array that it is given."""
    order, components = mixture.order, mixture.components
    for stride in (57, 10, 1):
        for at in range(stride, mixture.counts[0]["alive"]):
            c = order[at]
            weight = components[c]["weight"]
            while at >= stride and components[order[at - stride]]["weight"] < weight:
                order[at] = order[at - stride]
                at -= stride
            order[at] = c


@kernel
def _merge(mixture: Mixture, into: int, c: int) -> None:
    heavy, light = mixture.components[into], mixture.components[c]
    heavy["weight"] += light["weight"]
    share, counts = light["weight"] / heavy["weight"], mixture.counts[0]
    heavy["volume"], ancestry = math.nan, heavy["ancestry"]
    for parent in range(counts["parents"]):
        ancestry[parent] += share * (light["ancestry"][parent] - ancestry[parent])
    mix(gaussian_of(mixture, into), gaussian_of(mixture, c), share, counts["size"])


@kernel
def _merging_loss(mixture: Mixture, a: int, b: int) -> float:
    heavy, light, axes = mixture.components[a], mixture.components[b], mixture.counts[0]["axes"]
    first, second = gaussian_of(mixture, a), gaussian_of(mixture, b)
    if math.isnan(heavy["volume"]):
        heavy["volume"] = _volume(first, first, 0.0, axes)
    if math.isnan(light["volume"]):
        light["volume"] = _volume(second, second, 0.0, axes)
    share = light["weight"] / (heavy["weight"] + light["weight"])
    apart = heavy["volume"] + share * (light["volume"] - heavy["volume"])
    return float(0.5 * (_volume(first, second, share, axes) - apart))


@kernel
def _volume(first: Floats, second: Floats, share: float, axes: int) -> float:
    """The log-determinant of a pair's covariance of the position, and that of its velocity."""
    xx, xy = _entry(first, second, share, 0, 0), _entry(first, second, share, 0, 1)
    yy = max(_entry(first, second, share, 1, 1) - xy * xy / xx, 1e-12 * xx)
    volume = xx * yy
    if axes == 3:
        xz = _entry(first, second, share, 0, 2)
        yz = _entry(first, second, share, 1, 2) - xy * xz / xx
        volume *= max(_entry(first, second, share, 2, 2) - xz * xz / xx - yz * yz / yy, 1e-12 * xx)
    for v in range(axes, 2 * axes):
        volume *= _entry(first, second, share, v, v)
    return math.log(max(volume, 1e-300))


@kernel
def _entry(first: Floats, second: Floats, share: float, i: int, j: int) -> float:
    last = first.shape[1]
    apart = (second[last, i] - first[last, i]) * (second[last, j] - first[last, j])
    return float(first[i, j] + share * (second[i, j] - first[i, j] + (1.0 - share) * apart))
