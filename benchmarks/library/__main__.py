"""Compare the default smoother with the exact posterior, as particles grow. Prints Markdown."""

import argparse
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.library.grids import GridCase, kitagawa, volatility
from benchmarks.paper.scores import rms
from dbs_core import smooth
from dbs_core.models import simulate

_FIRST_SEED = 1000


class Score(NamedTuple):
    """Of the smoothed x_N, over all steps, states and runs."""

    particles: int
    error_ratio: float
    """The RMSE over that of the exact posterior's mean."""
    worst_ratio: float
    gap: float
    """The root mean square distance from the exact mean, in exact deviations."""
    nees: float
    exact_nees: float
    milliseconds: float


def scores(case: GridCase, steps: int, runs: int, particles: Sequence[int]) -> Iterator[Score]:
    model, prior, split = case.model, case.prior, case.model.linear_size
    records = [simulate(model, prior, steps, seed=_FIRST_SEED + run) for run in range(runs)]
    truth = np.array([record.states[:, split:] for record in records])
    exact = [case.exact(record.measurements) for record in records]
    best, spread = np.array([e.means for e in exact]), np.array([e.variances for e in exact])
    smooth(model, prior, records[0].measurements[:3])  # Compile before the clock starts.
    for count in particles:
        start = time.process_time()
        results = [smooth(model, prior, y, particles=count) for _, y in records]
        seconds = time.process_time() - start
        means = np.array([result.smoothed_means[:, split:] for result in results])
        variances = np.array([r.smoothed_covariances.diagonal(0, 1, 2)[:, split:] for r in results])
        yield Score(
            particles=count,
            error_ratio=rms(means - truth) / rms(best - truth),
            worst_ratio=max(
                rms(a) / rms(b) for a, b in zip(means - truth, best - truth, strict=True)
            ),
            gap=rms((means - best) / np.sqrt(spread)),
            nees=float(np.mean((means - truth) ** 2 / variances)),
            exact_nees=float(np.mean((best - truth) ** 2 / spread)),
            milliseconds=1e3 * seconds / (steps * runs),
        )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.library", description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="default: %(default)s")
    parser.add_argument("--particles", type=int, nargs="+", default=[64, 256, 1024, 4096, 16384])
    options = parser.parse_args(arguments)
    print(
        "| model | particles | error over exact | worst run | gap | NEES | exact NEES | ms a step |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, case, steps in (("volatility", volatility(), 200), ("Kitagawa", kitagawa(4), 50)):
        for count, *figures in scores(case, steps, options.runs, options.particles):
            cells = " | ".join(f"{figure:.3f}" for figure in figures)
            print(f"| {name} | {count:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
