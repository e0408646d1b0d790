"""Accuracy on the public recordings, as Markdown: `python -m benchmarks.accuracy [SET ...]`.

Every config is the one that `init` writes. Where a set is calibrated, each run is tracked with a
fit of the set's other runs, and a set of one run is cut in two. Nothing else depends on the set.
"""

import argparse
import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from msgspec.structs import replace

from benchmarks.recordings import FOLDER, UWB_OUTDOOR
from dbs_service.calibration import calibrate_site
from dbs_service.calibration.recordings import WalkMaker
from dbs_service.config import Config
from dbs_service.config.load import build_config, parse_config
from dbs_service.config.starter import draft_site
from dbs_service.config.write import config_text
from dbs_service.engine.offline import smooth_readings
from dbs_service.files.readings import read_readings
from dbs_service.files.truth import Trajectory, read_truth
from dbs_service.messages import Filtered, Reading, Smoothed
from dbs_service.scoring import ALWAYS, score_track


class DataSet(NamedTuple):
    """What its user would tell `init`, whether they would fit, and how late its stamps are."""

    kind: str
    height: float
    fitted: bool
    truth_shift: float = 0.0


SETS = {
    "uwb_outdoor": DataSet("range", 1.0, fitted=False, truth_shift=0.2),
    "uwb_labyrinth": DataSet("range", 0.0, fitted=True),
    "ble_tetam": DataSet("rssi", 1.8, fitted=True),
    "ble_flat": DataSet("rssi", 1.3, fitted=True),
    "gnss_car": DataSet("gnss", 0.0, fitted=False),
}
LAGS = (0.0, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0)


class Run(NamedTuple):
    name: str
    config: Config
    readings: list[Reading]
    truth: Trajectory


class Figures(NamedTuple):
    rmse: float
    coverage: float


class Outcome(NamedTuple):
    """One run's figures: with the whole track, at the config's lag, and with no hindsight."""

    whole: Figures
    lagged: Figures
    filtered: Figures


def load_runs(folder: Path, about: DataSet) -> list[Run]:
    """The runs of a set, each with the config of `init`."""
    runs = []
    for path in sorted(path.parent for path in folder.glob("*/readings.csv")):
        sensors = next((s for p in (path, folder) if (s := p / "sensors.csv").exists()), None)
        tables = draft_site(sensors, about.kind, []).tables
        tables["site"]["height"] = about.height
        (readings,) = read_readings(path / "readings.csv").by_track().values()
        (truth,) = read_truth(path / "truth.csv").values()
        runs.append(Run(path.name, build_config(tables, path.name), readings, truth))
    if len(runs) == 1 and about.fitted:
        run, half = runs[0], len(runs[0].readings) // 2
        parts = {"early": run.readings[:half], "late": run.readings[half:]}
        return [run._replace(name=name, readings=part) for name, part in parts.items()]
    return runs


def calibrated(run: Run, others: Sequence[Run], *, truth: bool = True) -> Run:
    """The run with the config that `fit` writes for the others."""
    maker = WalkMaker(run.config)
    walks = [maker.walk(other.readings, other.truth if truth else None) for other in others]
    text = config_text(calibrate_site(run.config, walks).config)
    return run._replace(config=parse_config(text, run.name))


def without_particles(run: Run) -> Run:
    """The same model, left to the Gaussian filter."""
    smoother = replace(run.config.smoother, particles=0)
    return run._replace(config=replace(run.config, smoother=smoother))


def score(run: Run, lag: float | None, truth_shift: float = 0.0) -> tuple[Figures, Figures]:
    """Smoothed and filtered. The RMSE has no shift of the truth; only the coverage does."""
    window = UWB_OUTDOOR[run.name][0] if run.name in UWB_OUTDOOR else ALWAYS
    outputs = list(smooth_readings(run.config, {"tag": run.readings}, lag))
    smoothed = [e for output in outputs if type(output) is Smoothed for e in output.estimates]
    filtered = [output.estimate for output in outputs if type(output) is Filtered]

    def figures(track: Trajectory) -> Figures:
        shifted = score_track(track, run.truth, window=window, truth_shift=truth_shift)
        return Figures(score_track(track, run.truth, window=window).rmse, shifted.coverage)

    return figures(Trajectory.of(smoothed)), figures(Trajectory.of(filtered))


def measure(run: Run, truth_shift: float = 0.0) -> Outcome:
    """With the whole track, and at the config's lag."""
    return Outcome(score(run, math.inf, truth_shift)[0], *score(run, None, truth_shift))


def held_out(runs: Sequence[Run], *, truth: bool = True) -> Iterator[Run]:
    """Each run, calibrated on the others."""
    for run in runs:
        print(f"fitting all but {run.name}", file=sys.stderr)
        yield calibrated(run, [other for other in runs if other is not run], truth=truth)


def _cells(outcomes: Sequence[Outcome]) -> list[str]:
    """Means over runs, for each kind of estimate."""
    return [
        f"{fmean(f.rmse for f in figures):#.3g} ({fmean(f.coverage for f in figures):.0%})"
        for figures in zip(*outcomes, strict=True)
    ]


def _print_table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    if lines := [f"| {' | '.join(row)} |" for row in rows]:
        print(f"### {title}\n\n| {' | '.join(head)} |\n{'|---' * len(head)}|", *lines, "", sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"any of {', '.join(SETS)}")
    parser.add_argument(
        "--calibrations", action="store_true", help="also compare no fit, and one without truth"
    )
    parser.add_argument("--lags", action="store_true", help="also compare several lags")
    options = parser.parse_args()
    means, by_run, published, plain, calibrations, by_lag = [], [], [], [], [], []
    for name in options.sets or SETS:
        if name not in SETS or not (FOLDER / name).is_dir():
            sys.exit(f"there is no set {name} in {FOLDER}; DBSMOOTH_DATA names the folder")
        about = SETS[name]
        given = load_runs(FOLDER / name, about)
        runs = list(held_out(given)) if about.fitted else given
        outcomes = [measure(run, about.truth_shift) for run in runs]
        means.append([name, "`fit`" if about.fitted else "`init`", *_cells(outcomes)])
        gaussian = [measure(without_particles(run), about.truth_shift) for run in runs]
        plain.append([name, *_cells(gaussian)])
        for run, outcome in zip(runs, outcomes, strict=True):
            by_run.append([name, run.name, *_cells([outcome])])
            if run.name in UWB_OUTDOOR:
                figures = outcome.filtered.rmse, *UWB_OUTDOOR[run.name][1]
                published.append([run.name, *(f"{figure:.3f}" for figure in figures)])
        if options.lags:
            errors = (fmean(score(run, lag)[0].rmse for run in runs) for lag in LAGS)
            by_lag.append([name, *(f"{error:#.3g}" for error in errors)])
        if about.fitted and options.calibrations:
            for how, others in (
                ("`init`", given),
                ("`fit`, no truth", held_out(given, truth=False)),
            ):
                calibrations.append([name, how, *_cells([measure(run) for run in others])])
    estimates = ["`--lag all`", "default lag", "filtered"]
    _print_table("Mean over runs", ["set", "set-up", *estimates], means)
    _print_table("With `particles = 0`", ["set", *estimates], plain)
    _print_table("With less calibration", ["set", "set-up", *estimates], calibrations)
    _print_table("By lag", ["set", *(f"{lag:g} s" for lag in LAGS)], by_lag)
    head = ["run", "dbsmooth, filtered", "published least squares", "published ESKF"]
    _print_table("Against the published figures of uwb_outdoor", head, published)
    _print_table("Run by run", ["set", "run", *estimates], by_run)


if __name__ == "__main__":
    main()
