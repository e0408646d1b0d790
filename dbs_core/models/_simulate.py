"""Drawing states and measurements from a model."""

from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.errors import ModelError
from dbs_core.model import CLGModel, Gaussian


class Simulation(NamedTuple):
    """True states, shape (T, D), and their measurements, shape (T, P)."""

    states: Floats
    measurements: Floats


def simulate(model: CLGModel, prior: Gaussian, steps: int, *, seed: int = 0) -> Simulation:
    """One run of `model` that starts from a draw of `prior`."""
    if steps < 0:
        raise ModelError(f"steps is {steps}; give a whole number of at least 0")
    if len(prior.mean) != model.size:
        raise ModelError(f"the prior has {len(prior.mean)} states, but the model has {model.size}")
    generator = np.random.default_rng(seed)
    run = Simulation(np.empty((steps, model.size)), np.empty((steps, model.measurement_size)))
    expected, spread = prior.mean, prior.covariance
    for k in range(steps):
        state = (expected + _noise(spread, generator))[None]
        run.states[k] = state
        error = _noise(model.measurement_noise(k), generator)
        run.measurements[k] = model.measurement(state, k)[0] + error
        if k + 1 < steps:
            expected, spread = model.transition(state, k)[0], model.process_noise(k)
    return run


def _noise(covariance: Floats, generator: np.random.Generator) -> Floats:
    # The symmetric root exists for a singular covariance and, unlike eigenvectors, is unique.
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return np.asarray(root @ generator.standard_normal(len(covariance)))
