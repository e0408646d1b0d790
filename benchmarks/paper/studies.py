"""The experiments, and how large they are."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.paper.estimators import DEFAULT, ESTIMATORS, KALMAN, Effort
from benchmarks.paper.scores import Results, Scenario, compare, peak_memory, rms
from benchmarks.paper.wide_model import wide_model
from dbs_core import CLGModel, Gaussian, smooth
from dbs_core._arrays import Floats
from dbs_core.models import first_model, growth_model, second_model
from dbs_core.settings import Settings
from tests.support.linear import CASES, linear_case

PLOTTED = ("MPF", "Alg-L", "RBSS", "SPS", "DBF", "DBSA", "SDBSA", DEFAULT, KALMAN)
PLOTTED_SECOND = ("DBF", "DBSA", "SDBSA", DEFAULT, KALMAN)
DEFAULT_EFFORT = Effort(Settings().particles, Settings().trajectories)
_TIMED = tuple(name for name in ESTIMATORS if "extrinsic" not in name and name != KALMAN)
# On the second model, these two would take as long as all the other experiments together.
_AFFORDABLE = tuple(n for n in ESTIMATORS if n not in ("DDBSA, extrinsic", "SDDBSA, extrinsic"))


class Size(NamedTuple):
    """`first_sweep` must hold the particles of `first`, whose memory it measures."""

    runs: int = 20
    more_runs: int = 40
    sweep_runs: int = 6
    timing_runs: int = 3
    first: Effort = Effort(100, 100)
    first_sweep: tuple[int, ...] = (10, 25, 50, 100, 150)
    second: Effort = Effort(500, 100)
    second_sweep: tuple[int, ...] = (300, 400, 500, 600)
    growth: Effort = Effort(300, 100)
    wide: Effort = Effort(1000, 10)
    linear_sizes: tuple[int, ...] = (2, 12, 30)
    paths: int = 4000
    shortening: int = 1


QUICK = Size(
    runs=2,
    more_runs=2,
    sweep_runs=1,
    timing_runs=1,
    first=Effort(20, 20),
    first_sweep=(10, 20),
    second=Effort(100, 5),
    second_sweep=(50, 100),
    growth=Effort(100, 5),
    wide=Effort(20, 2),
    linear_sizes=(3,),
    paths=200,
    shortening=10,
)


class JointError(NamedTuple):
    """Sampled less exact covariances between different steps, in standard errors."""

    typical: float
    largest: float
    if_independent: float
    """The largest that there would be if each step were sampled by itself."""


class Findings(NamedTuple):
    size: Size
    first: Results
    first_sweep: dict[int, Results]
    memory: dict[int, dict[str, int]]
    unshared: Results
    second: Results
    second_sweep: dict[int, Results]
    vague_start: Results
    defaults: dict[str, Results]
    growth: Results
    wide: dict[int, Results]
    joint: dict[str, JointError]


def run_studies(size: Size) -> Findings:
    def scenario(make: Callable[[int], tuple[CLGModel, Gaussian]], steps: int) -> Scenario:
        return Scenario(make, steps // size.shortening)

    agent = scenario(lambda _: first_model(), 200)
    targets = scenario(lambda run: second_model(layout=run), 60)
    hidden = scenario(lambda run: second_model(layout=run, start_deviation=50.0), 60)
    growing = scenario(lambda _: growth_model(), 100)

    _progress("compiling")
    compare(agent._replace(steps=3), ESTIMATORS, Effort(10, 2), 1)
    _progress("the first model")
    first = compare(agent, ESTIMATORS, size.first, size.runs)
    unshared = agent._replace(make=lambda _: _with_unshared_matrices(*first_model()))
    timings = compare(unshared, _TIMED, size.first, size.timing_runs)
    _progress("the first model, against the number of particles")
    efforts = [Effort(count, count) for count in size.first_sweep]
    first_sweep = {e.particles: compare(agent, PLOTTED, e, size.sweep_runs) for e in efforts}
    memory = {
        effort.particles: {
            name: peak_memory(agent, name, effort)
            for name in (ESTIMATORS if effort == size.first else PLOTTED)
        }
        for effort in efforts
    }
    _progress("the second model")
    second = compare(targets, _AFFORDABLE, size.second, size.runs)
    second_sweep = {
        count: compare(targets, PLOTTED_SECOND, Effort(count, size.second[1]), size.sweep_runs)
        for count in size.second_sweep
    }
    _progress("default settings, and a vague start")
    defaults = {
        name: compare(model, (KALMAN, DEFAULT), DEFAULT_EFFORT, size.runs)
        for name, model in (("first", agent), ("second", targets))
    }
    names = (KALMAN, "MPF", "SDBSA", "SDDBSA", DEFAULT)
    vague_start = compare(hidden, names, DEFAULT_EFFORT, size.more_runs)
    _progress("many linear states")
    names = ("MPF", "Alg-L", "DBF", "DBSA", DEFAULT)
    wide = {
        count: compare(
            scenario(lambda _, n=count: wide_model(n), 30), names, size.wide, size.sweep_runs
        )
        for count in size.linear_sizes
    }
    _progress("the growth model, and sampled trajectories")
    names = (KALMAN, "MPF", "Alg-F", "Alg-L", "SDBSA", DEFAULT)
    return Findings(
        size=size,
        first=first,
        first_sweep=first_sweep,
        memory=memory,
        unshared=timings,
        second=second,
        second_sweep=second_sweep,
        vague_start=vague_start,
        defaults=defaults,
        growth=compare(growing, names, size.growth, size.more_runs),
        wide=wide,
        joint={method: _joint_error(method, size.paths) for method in ("dbsa", "ddbsa")},
    )


def _progress(stage: str) -> None:
    print(f"... {stage}", file=sys.stderr, flush=True)


def _with_unshared_matrices(model: CLGModel, prior: Gaussian) -> tuple[CLGModel, Gaussian]:
    """The same model, with its constant matrices given once for each particle."""
    split, origin = model.linear_size, np.zeros((1, model.nonlinear_size))
    moving, seen = model.transition_terms(origin, 0)[0], model.measurement_terms(origin, 0)[0]
    terms = model._terms | {
        "linear_matrix": lambda x_n, _: moving[:, :split].repeat(len(x_n), axis=0),
        "nonlinear_matrix": lambda x_n, _: moving[:, split:].repeat(len(x_n), axis=0),
        "measurement_matrix": lambda x_n, _: seen.repeat(len(x_n), axis=0),
    }
    return CLGModel(
        **terms,
        process_covariance=model.process_noise(0),
        measurement_covariance=model.measurement_noise(0),
        transition_jacobian=model.transition_jacobian,
        measurement_jacobian=model.measurement_jacobian,
        nonlinear_size=model.nonlinear_size,
    ), prior


def _joint_error(method: str, count: int) -> JointError:
    """Over all the linear test models, for the default exchange."""
    errors: list[Floats] = []
    signals: list[Floats] = []
    for seed, name in enumerate(CASES):
        case = linear_case(name)
        problem = case.model, case.prior, case.measurements
        paths = smooth(*problem, method=method, trajectories=count, seed=seed).trajectories
        exact = case.exact.joint_covariance
        standard_error = np.sqrt((np.outer(exact.diagonal(), exact.diagonal()) + exact**2) / count)
        step = np.arange(len(exact)) // case.model.size
        apart = step[:, None] < step
        errors.append(((np.cov(paths.reshape(count, -1).T) - exact) / standard_error)[apart])
        signals.append((exact / standard_error)[apart])
    error, signal = np.concatenate(errors), np.concatenate(signals)
    return JointError(rms(error), np.abs(error).max(), np.abs(signal).max())
