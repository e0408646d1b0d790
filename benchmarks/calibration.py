"""Whether `fit` does harm, as Markdown: `python -m benchmarks.calibration [SET ...]`.

Each run of a set is fitted alone, with its truth and without, and every other run is tracked with
the result. Half of the LoRaWAN uplinks are located with a fit of the other half.
"""

import argparse
import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from msgspec.structs import replace

from benchmarks.recordings import FOLDER
from benchmarks.runs import SETS, Figures, Run, estimates_at, figures, load_runs
from dbs_service.calibration import Fitted, calibrate_site
from dbs_service.calibration.recordings import WalkMaker
from dbs_service.config import Config
from dbs_service.config.load import build_config, parse_config
from dbs_service.config.starter import draft_site
from dbs_service.config.write import config_text
from dbs_service.engine.offline import smooth_readings
from dbs_service.files.readings import read_readings
from dbs_service.files.truth import Trajectory, read_truth
from dbs_service.messages import Smoothed
from dbs_service.scoring import ELLIPSE_95, compare

_HEAD = "set", "truth", "fits that changed the laws or errors", "best", "worst", "least coverage"


class Crossing(NamedTuple):
    """One run's figures with the config that `init` writes, and with a fit of another."""

    source: str
    target: str
    given: Figures
    fitted: Figures

    @property
    def ratio(self) -> float:
        """The RMSE after the fit over that before."""
        return self.fitted.rmse / self.given.rmse


def fit(*runs: Run, truth: bool = True) -> Fitted:
    """What `dbsmooth fit` makes of these runs, with the config as its file gives it back."""
    maker = WalkMaker(runs[0].config)
    walks = [maker.walk(run.readings, run.truth if truth else None) for run in runs]
    fitted = calibrate_site(runs[0].config, walks)
    return fitted._replace(config=parse_config(config_text(fitted.config), "fitted"))


def carried(config: Config, run: Run) -> Run:
    """The run with another's config, but with the sensors where they stood for this one."""
    sensors = {
        name: replace(config.sensors[name], position=sensor.position)
        for name, sensor in run.config.sensors.items()
    }
    return run._replace(config=replace(config, sensors=sensors))


def score(run: Run, truth_shift: float = 0.0) -> Figures:
    """With the whole track's hindsight. A latency in the config takes the place of the shift."""
    laws = (*run.config.kinds.values(), *run.config.sensors.values())
    shift = 0.0 if any(law.latency for law in laws) else truth_shift
    return figures(estimates_at(run, run.scored_times)[0], run.truth, shift)


def crossings(
    runs: Sequence[Run], fits: Sequence[Fitted], given: Sequence[Figures], truth_shift: float = 0.0
) -> Iterator[Crossing]:
    """Each run under the fit of each other. `given` has their figures with no fit."""
    for source, fitted in zip(runs, fits, strict=True):
        for target, before in zip(runs, given, strict=True):
            if target is not source:
                run = carried(fitted.config, target)
                after = before if run.config == target.config else score(run, truth_shift)
                yield Crossing(source.name, target.name, before, after)


class Uplinks(NamedTuple):
    """The median error of tracks of one uplink each, and the share in their ellipses."""

    median: float
    coverage: float


def uplinks(folder: Path) -> list[Run]:
    """Each uplink of a LoRaWAN set, with the config that `init --preset chirpstack` writes."""
    config = build_config(draft_site(folder / "sensors.csv", None, ["chirpstack"]).tables, "site")
    tracks, truths = read_readings(folder / "readings.csv"), read_truth(folder / "truth.csv")
    return [Run(name, config, own, truths[name]) for name, own in tracks.by_track().items()]


def locate(config: Config, runs: Sequence[Run]) -> Uplinks:
    """Every one of these must get an estimate."""
    outputs = smooth_readings(config, {run.name: run.readings for run in runs}, math.inf)
    found = {e.track: e for o in outputs if type(o) is Smoothed for e in o.estimates}
    errors = [compare(Trajectory.of([found[run.name]]), run.truth) for run in runs]
    inside = [each.squared_mahalanobis <= ELLIPSE_95 for each in errors]
    return Uplinks(float(np.median([each.distances for each in errors])), float(np.mean(inside)))


def _report_set(name: str, *, in_full: bool) -> None:
    runs, shift = load_runs(FOLDER / name, SETS[name]), SETS[name].truth_shift
    given = [score(run, shift) for run in runs]
    for truth in (True, False):
        fits = [fit(run, truth=truth) for run in runs]
        found = list(crossings(runs, fits, given, shift))
        kept = [{p for p, helps in each.calibration.verdicts.items() if helps} for each in fits]
        changed = sum(bool(parts - {"error bars", "lag"}) for parts in kept)
        ratios, least = [each.ratio for each in found], min(each.fitted.coverage for each in found)
        cells = name, "yes" if truth else "no", f"{changed} of {len(runs)}"
        before = min(each.coverage for each in given)
        rest = f"{min(ratios):.2f}", f"{max(ratios):.2f}", f"{least:.0%} (`init`: {before:.0%})"
        print(f"| {' | '.join(cells + rest)} |", flush=True)
        for each in found if in_full else ():
            figure = f"{each.fitted.rmse:#.3g} m, {each.ratio:.2f}, {each.fitted.coverage:.0%}"
            print(f"{each.source} to {each.target}: {figure}", file=sys.stderr)


def _report_uplinks(folder: Path) -> None:
    runs = uplinks(folder)
    halves = runs[: len(runs) // 2], runs[len(runs) // 2 :]
    for source, target in (halves, halves[::-1]):
        config = fit(*source).config
        before, after = locate(runs[0].config, target), locate(config, target)
        print(
            f"\nlora_city: a median of {after.median:.0f} m, with {after.coverage:.0%} in the "
            f"ellipse, from a file of {len(config_text(config)) // 1000} kB. "
            f"`init`: {before.median:.0f} m, {before.coverage:.0%}."
        )


def main() -> None:
    names = [*(name for name in SETS if name != "gnss_car"), "lora_city"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"any of {', '.join(names)}")
    parser.add_argument("--runs", action="store_true", help="also give each pair of runs")
    options = parser.parse_args()
    print("`best` and `worst` are the RMSE after a fit of another run, over that with `init`.\n")
    print(f"| {' | '.join(_HEAD)} |\n{'|---' * len(_HEAD)}|")
    for name in options.sets or names:
        if name not in names or not (FOLDER / name).is_dir():
            sys.exit(f"there is no set {name} in {FOLDER}; DBSMOOTH_DATA names the folder")
        if name == "lora_city":
            _report_uplinks(FOLDER / name / "val")
        else:
            _report_set(name, in_full=options.runs)


if __name__ == "__main__":
    main()
