"""Backward information: what the later measurements say, as a smoothed over a filtered Gaussian."""

from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._dbif.kalman import RESOLUTION, log_normal, observe
from dbs_core._jit import allocating_kernel
from dbs_core._linalg import copy

_JITTER = 1e-10  # Of each variance, added to both Gaussians, so that a known state divides out.
_REACH = 4.0  # The information peaks at most this many filtered deviations past the smoothed mean.


class Information(NamedTuple):
    """The pseudo-measurement 0 = slopes x + offsets + N(0, I), for each component.

    Hindsight can widen a Gaussian, which no measurement does. That `excess` of covariance is kept
    apart, to be added to the product.
    """

    slopes: Floats  # (K, D, D)
    offsets: Floats  # (K, D)
    excess: Floats  # (K, D + 1, D), with a zero mean

    def times(self, gaussians: Floats) -> tuple[Floats, Floats]:
        """Each Gaussian updated by its own pseudo-measurement, and the log evidence for it."""
        return _observe_each(gaussians, self.slopes, self.offsets)


def divide(smoothed: Floats, filtered: Floats) -> Information:
    """The information that takes each filtered Gaussian to the smoothed one.

    It works along the axes on which the filtered covariance is I and the smoothed one is diagonal.
    """
    size, means = filtered.shape[2], filtered[:, -1]
    variances = np.abs(filtered[:, :-1].diagonal(axis1=1, axis2=2))
    variances = variances + (RESOLUTION * means) ** 2 / _JITTER
    scales = np.sqrt(np.where(variances > 0, variances, 1.0))[:, :, None]
    jitter, units = _JITTER * np.eye(size), scales * scales.mT
    spreads, axes = np.linalg.eigh(filtered[:, :-1] / units + jitter)
    deviations = np.sqrt(np.maximum(spreads, _JITTER))[:, None]
    whitening = axes / deviations
    ratios, turn = np.linalg.eigh(whitening.mT @ (smoothed[:, :-1] / units + jitter) @ whitening)
    into, back = (whitening @ turn / scales).mT, scales * (axes * deviations) @ turn
    shifts = (into @ (smoothed[:, -1] - means)[:, :, None])[:, :, 0]
    widest = _REACH / (_REACH + np.abs(shifts)) - 1e-6
    kept = np.maximum(np.minimum(ratios, widest), RESOLUTION)
    strengths = np.sqrt(1 / kept - 1)
    slopes = strengths[:, :, None] * into
    offsets = -(slopes @ means[:, :, None])[:, :, 0] - strengths * shifts / (1 - kept)
    excess = np.zeros_like(filtered)
    excess[:, :-1] = back * np.maximum(ratios - kept, 0.0)[:, None] @ back.mT
    return Information(np.ascontiguousarray(slopes), offsets, excess)


@allocating_kernel
def _observe_each(gaussians: Floats, slopes: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    count, size = offsets.shape
    products, log_evidence, cross = np.empty(gaussians.shape), np.zeros(count), np.empty(size)
    for c in range(count):
        copy(gaussians[c], products[c])
        for i in range(size):
            square, variance = observe(products[c], slopes[c, i], offsets[c, i], 1.0, cross)
            log_evidence[c] += log_normal(square, variance)
    return products, log_evidence
