"""Running estimators on simulated records, and scoring them against the truth."""

import time
import tracemalloc
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from benchmarks.paper.estimators import ESTIMATORS, Effort, Problem
from benchmarks.rivals import Estimates
from dbs_core import CLGModel, Gaussian, NumericalError
from dbs_core._arrays import Floats
from dbs_core.models import simulate

LOST_METRES = 5.0
LAST_STEPS = 10


class Scenario(NamedTuple):
    """A model for each run's number, and the length of a run."""

    make: Callable[[int], tuple[CLGModel, Gaussian]]
    steps: int

    def draw(self, run: int) -> tuple[Problem, Floats]:
        model, prior = self.make(run)
        states, measurements = simulate(model, prior, self.steps, seed=run)
        return Problem(model, prior, measurements), states


class Scores(NamedTuple):
    """An entry for each run. Errors are root mean squares over steps and components."""

    filtered_linear: Floats
    filtered_nonlinear: Floats
    linear: Floats
    nonlinear: Floats
    final: Floats
    """The error of x_N over the last steps."""
    nees: Floats
    nonlinear_nees: Floats
    seconds: Floats

    @property
    def lost(self) -> int:
        return int((self.final > LOST_METRES).sum())


Results = dict[str, Scores]


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def compare(scenario: Scenario, names: Iterable[str], effort: Effort, runs: int) -> Results:
    """The estimators take turns on each record, so a change of load falls on all alike."""
    rows: dict[str, list[list[float]]] = {name: [] for name in names}
    for run in range(runs):
        problem, states = scenario.draw(run)
        for name, found in rows.items():
            start = time.process_time()
            try:
                estimates = ESTIMATORS[name](problem, effort, run)
            except NumericalError:
                estimates = None
            seconds = time.process_time() - start
            found.append([*_errors(estimates, states, problem.model.linear_size), seconds])
    return {name: Scores(*np.array(found).T) for name, found in rows.items()}


def peak_memory(scenario: Scenario, name: str, effort: Effort) -> int:
    """The most bytes that one run holds at once, with its result and numba's arrays."""
    problem, _ = scenario.draw(0)
    tracemalloc.start()
    try:
        ESTIMATORS[name](problem, effort, 0)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _errors(estimates: Estimates | None, states: Floats, split: int) -> list[float]:
    if estimates is None:  # A run that fails is as bad as can be, and still counts.
        return [np.inf] * (len(Scores._fields) - 1)
    filtered, smoothed = estimates.filtered_means - states, estimates.smoothed_means - states
    covariances = estimates.smoothed_covariances
    return [
        *(rms(part) for errors in (filtered, smoothed) for part in np.hsplit(errors, [split])),
        rms(smoothed[-LAST_STEPS:, split:]),
        _nees(smoothed, covariances),
        _nees(smoothed[:, split:], covariances[:, split:, split:]),
    ]


def _nees(errors: Floats, covariances: Floats) -> float:
    """The mean normalised squared error for each dimension; vast if a variance has collapsed."""
    variances, directions = np.linalg.eigh(covariances)
    along = np.einsum("tij,ti->tj", directions, errors)
    return float(np.mean(along**2 / np.maximum(variances, 1e-30)))
