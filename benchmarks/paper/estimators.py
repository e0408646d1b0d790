"""Every method under comparison, behind one signature."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import rivals
from benchmarks.rivals import Estimates
from dbs_core import CLGModel, FixedLagSmoother, Gaussian, smooth
from dbs_core._arrays import Floats
from dbs_core.settings import Exchange, Method, Settings


class Problem(NamedTuple):
    """All that an estimator may see."""

    model: CLGModel
    prior: Gaussian
    measurements: Floats


class Effort(NamedTuple):
    particles: int
    trajectories: int


Estimator = Callable[[Problem, Effort, int], Estimates]


def _smoother(
    method: Method, exchange: Exchange, problem: Problem, effort: Effort, seed: int
) -> Estimates:
    options = effort._asdict() if Settings(method=method).sampling else {"particles": effort[0]}
    result = smooth(*problem, method=method, exchange=exchange, seed=seed, **options)
    return Estimates(*(getattr(result, name) for name in Estimates._fields))


def _filter(method: Method, problem: Problem, effort: Effort, seed: int) -> Estimates:
    model, prior, measurements = problem
    options = {"method": method, "exchange": "paper", "particles": effort.particles, "seed": seed}
    smoother = FixedLagSmoother(model, prior, lag=len(measurements), **options)
    steps = [smoother.step(values).filtered for values in measurements]
    moments = np.array([s.mean for s in steps]), np.array([s.covariance for s in steps])
    return Estimates(*moments, *moments)


KALMAN = "EKF + RTS"
DEFAULT = "SDBSA, extrinsic"
PAPER_SMOOTHERS = ("DBSA", "SDBSA", "DDBSA", "SDDBSA")
FILTERS = ("MPF", "DBF", "SDBF")

ESTIMATORS: dict[str, Estimator] = {
    KALMAN: lambda problem, _effort, _seed: rivals.ekf_rts(*problem),
    "MPF": lambda problem, effort, seed: rivals.mpf(*problem, particles=effort[0], seed=seed),
    "Alg-F": lambda problem, effort, seed: rivals.alg_f(*problem, seed=seed, **effort._asdict()),
    "Alg-L": lambda problem, effort, seed: rivals.alg_l(*problem, seed=seed, **effort._asdict()),
    "RBSS": lambda problem, effort, seed: rivals.rbss(*problem, seed=seed, **effort._asdict()),
    "SPS": lambda problem, effort, seed: rivals.sps(*problem, particles=effort[0], seed=seed),
    "DBF": partial(_filter, "sdbsa"),
    "SDBF": partial(_filter, "sddbsa"),
    **{name: partial(_smoother, name.lower(), "paper") for name in PAPER_SMOOTHERS},
    **{
        f"{name}, extrinsic": partial(_smoother, name.lower(), "extrinsic")
        for name in PAPER_SMOOTHERS
    },
}


def label(name: str) -> str:
    """The name under which a table or a plot shows an estimator."""
    if name in ("RBSS", "SPS"):
        return f"{name} (reconstruction)"
    if name in (*PAPER_SMOOTHERS, "DBF", "SDBF"):
        return f"{name}, paper"
    return f"{name} (default)" if name == DEFAULT else name
