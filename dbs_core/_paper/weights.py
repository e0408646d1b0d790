"""Particle weights, and the random numbers that choose among particles."""

from enum import IntEnum

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core.errors import NumericalError


class Pass(IntEnum):
    """Each pass has its own random numbers."""

    FORWARD = 0
    BACKWARD = 1


def generator_for(seed: int, k: int, direction: Pass) -> np.random.Generator:
    """Random numbers that depend on the arguments alone."""
    # Philox counts in its first word, so streams that differ in a later one never meet.
    counter = np.array([0, 0, direction, k % 2**64], dtype=np.uint64)
    return np.random.Generator(np.random.Philox(counter=counter, key=seed % 2**128))


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to one along the last axis."""
    peak = log_weights.max(axis=-1, keepdims=True)
    if not np.isfinite(peak).all():
        raise NumericalError(
            "the particles' weights are not finite; check the measurement, and that the model's "
            "terms are finite wherever the state can be"
        )
    weights: Floats = np.exp(log_weights - peak)
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights


def resample(weights: Floats, generator: np.random.Generator) -> Ints:
    """Systematic resampling: the ancestor of each new particle."""
    count = len(weights)
    levels = (np.arange(count) + generator.random()) / count
    return weights.cumsum()[:-1].searchsorted(levels, side="right")


def choose(weights: Floats, generator: np.random.Generator) -> Ints:
    """One particle for each row of weights."""
    levels = generator.random((len(weights), 1))
    return np.asarray((weights[:, :-1].cumsum(axis=1) <= levels).sum(axis=1))
