"""Accuracy on the public recordings, as Markdown: `python -m benchmarks.accuracy [SET ...]`.

Every config is the one that `init` writes. Where a set is calibrated, each run is tracked with a
fit of the set's other runs, and a set of one run is cut in two. Nothing else depends on the set.
"""

import argparse
import math
import os
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.recordings import FOLDER, UWB_OUTDOOR
from benchmarks.runs import (
    SETS,
    DataSet,
    Figures,
    Run,
    estimates_at,
    figures,
    in_plane,
    initial_config,
    load_runs,
    tuned_errors,
)
from dbs_service.calibration import calibrate_site
from dbs_service.calibration.recordings import WalkMaker
from dbs_service.config.load import parse_config
from dbs_service.config.write import config_text
from dbs_service.files.readings import read_readings
from dbs_service.files.truth import Trajectory, read_truth
from dbs_service.scoring import compare

LAGS = (0.0, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0)
_FARTHEST_MISS, _MOVED = 10_000.0, 100.0
_RESULTS = ("tuned smoother", "`--lag all`", "ratio", "in ellipse", "confidently wrong")
_HEADS = {
    "Mean over runs": ("set", "set-up", *_RESULTS, "claimed ÷ real", "default lag", "filtered"),
    "Run by run": ("set", "run", *_RESULTS, "claimed ÷ real", "default lag", "filtered"),
    "Fixes": ("run", "raw fixes", "`--lag all`", "default lag"),
    "Withheld fixes": ("movers", "straight lines", "dbsmooth", "ratio", "moved over 100 m"),
    "Published figures": ("run", "dbsmooth, filtered", "least squares", "ESKF"),
    "With less calibration": ("set", "set-up", "`--lag all`", "default lag", "filtered"),
    "By lag": ("set", *(f"{lag:g} s" for lag in LAGS)),
}
Tables = defaultdict[str, list[list[str]]]


class Outcome(NamedTuple):
    """One run's figures: with the whole track, at the config's lag, and with no hindsight."""

    whole: Figures
    lagged: Figures
    filtered: Figures


class Withheld(NamedTuple):
    """The mean miss of the withheld fixes, and the share of the others that were moved far."""

    straight_lines: float
    smoothed: float
    moved: float


def calibrated(run: Run, others: Sequence[Run], *, truth: bool = True) -> Run:
    """The run with the config that `fit` writes for the others."""
    maker = WalkMaker(run.config)
    walks = [maker.walk(other.readings, other.truth if truth else None) for other in others]
    text = config_text(calibrate_site(run.config, walks).config)
    return run._replace(config=parse_config(text, run.name))


def held_out(runs: Sequence[Run], *, truth: bool = True) -> Iterator[Run]:
    """Each run, calibrated on the others."""
    for run in runs:
        print(f"fitting all but {run.name}", file=sys.stderr)
        yield calibrated(run, [other for other in runs if other is not run], truth=truth)


def measure(run: Run, truth_shift: float = 0.0) -> Outcome:
    """With the whole track, and at the config's lag."""
    times = run.scored_times
    found = estimates_at(run, times)[0], *estimates_at(run, times, None)
    return Outcome(*(figures(estimates, run.truth, truth_shift) for estimates in found))


def raw_error(run: Run) -> float:
    """The RMSE of a run's own fixes."""
    fixes = np.array([(reading.lat, reading.lon) for reading in run.readings])
    times = np.array([reading.t for reading in run.readings])
    return math.sqrt(np.mean(compare(Trajectory(times, latlon=fixes), run.truth).distances ** 2))


def withheld(folder: Path) -> Withheld:
    """For movers whose truth is every fifth fix. One that gets no estimate misses by 10 km."""
    config, truths = initial_config(folder, DataSet("gnss", 0.0)), read_truth(folder / "truth.csv")
    lines, misses, moved = [], [], []
    for name, readings in read_readings(folder / "readings.csv").by_track().items():
        if name not in truths:
            continue
        run = Run(name, config, sorted(readings, key=lambda reading: reading.t), truths[name])
        times = np.array([reading.t for reading in run.readings])
        inside = (run.truth.t > times[0]) & (run.truth.t < times[-1])
        at, (fixes, truth) = run.truth.t[inside], in_plane(run)
        straight = np.column_stack([np.interp(at, times, axis) for axis in fixes.T])
        lines += np.linalg.norm(straight - truth[inside], axis=1).tolist()
        found = {e.t: e for e in estimates_at(run, np.union1d(at, times))[0]}
        given = Trajectory(times, latlon=np.array([(r.lat, r.lon) for r in run.readings]))
        for wanted, known, into in ((at, run.truth, misses), (times, given, moved)):
            there = [found[t] for t in wanted.tolist() if t in found]
            into += compare(Trajectory.of(there), known).distances.tolist() if there else []
            into += [math.inf] * (len(wanted) - len(there))
    means = (float(np.minimum(each, _FARTHEST_MISS).mean()) for each in (lines, misses))
    return Withheld(*means, float(np.mean(np.array(moved) > _MOVED)))


def _mean(found: Sequence[Figures]) -> Figures:
    return Figures(*map(fmean, zip(*found, strict=True)))


def _brief(found: Figures) -> str:
    return f"{found.rmse:#.3g} ({found.coverage:.0%})"


def _cells(peers: Sequence[float], outcomes: Sequence[Outcome]) -> list[str]:
    peer, (whole, lagged, filtered) = fmean(peers), map(_mean, zip(*outcomes, strict=True))
    errors = f"{peer:#.3g}", f"{whole.rmse:#.3g}", f"{whole.rmse / peer:.2f}"
    bars = f"{whole.coverage:.0%}", f"{whole.wrong:.1%}", f"{whole.claimed:.1f}"
    return [*errors, *bars, _brief(lagged), _brief(filtered)]


def _measure_set(name: str, options: argparse.Namespace, tables: Tables) -> None:
    about = SETS[name]
    given = load_runs(FOLDER / name, about)
    runs = list(held_out(given)) if about.fitted else given
    outcomes = [measure(run, about.truth_shift) for run in runs]
    # Each phone has errors of its own, so the peer is tuned to each.
    groups = [[run] for run in given] if about.kind == "gnss" else [given]
    peers = [error for group in groups for error in tuned_errors(group, about)]
    set_up = "`fit`" if about.fitted else "`init`"
    tables["Mean over runs"].append([name, set_up, *_cells(peers, outcomes)])
    for run, peer, outcome in zip(runs, peers, outcomes, strict=True):
        tables["Run by run"].append([name, run.name, *_cells([peer], [outcome])])
        if about.kind == "gnss":
            errors = raw_error(run), outcome.whole.rmse, outcome.lagged.rmse
            tables["Fixes"].append([run.name, *(f"{error:#.3g}" for error in errors)])
        if run.name in UWB_OUTDOOR:
            errors = outcome.filtered.rmse, *UWB_OUTDOOR[run.name][1]
            tables["Published figures"].append([run.name, *(f"{error:.3f}" for error in errors)])
    for lag in LAGS if options.lags else ():
        found = (figures(estimates_at(r, r.scored_times, lag)[0], r.truth).rmse for r in runs)
        if lag == LAGS[0]:
            tables["By lag"].append([name])
        tables["By lag"][-1].append(f"{fmean(found):#.3g}")
    if about.fitted and options.calibrations:
        for how, others in (("`init`", given), ("`fit`, no truth", held_out(given, truth=False))):
            means = map(_mean, zip(*map(measure, others), strict=True))
            tables["With less calibration"].append([name, how, *map(_brief, means)])


def _measure_movers(tables: Tables) -> None:
    for folder in sorted(path.parent for path in (FOLDER / "movers").glob("*/readings.csv")):
        lines, smoothed, moved = withheld(folder)
        cells = f"{lines:#.3g}", f"{smoothed:#.3g}", f"{smoothed / lines:.2f}", f"{moved:.2%}"
        tables["Withheld fixes"].append([folder.name, *cells])


def main() -> None:
    names = [*SETS, "movers"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"any of {', '.join(names)}")
    parser.add_argument(
        "--calibrations", action="store_true", help="also compare no fit, and one without truth"
    )
    parser.add_argument("--lags", action="store_true", help="also compare several lags")
    options, tables = parser.parse_args(), Tables(list)
    for name in options.sets or names:
        if name not in names or not (FOLDER / name).is_dir():
            sys.exit(f"there is no set {name} in {FOLDER}; DBSMOOTH_DATA names the folder")
        if name == "movers":
            _measure_movers(tables)
        else:
            _measure_set(name, options, tables)
    for title, head in _HEADS.items():
        if lines := [f"| {' | '.join(row)} |" for row in tables[title]]:
            print(f"### {title}\n\n| {' | '.join(head)} |\n{'|---' * len(head)}|", *lines, sep="\n")
            print()


if __name__ == "__main__":
    main()
