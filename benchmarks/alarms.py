"""How often `fit` raises its alarms, as Markdown: `python -m benchmarks.alarms`.

Each walk is checked as it is, where any alarm is false; with one sensor listed at a wrong place;
and with the truth's clock wrong. The walks are the surveyed recordings, and seeded simulations
whose errors depend on the place and the heading, last for seconds and are often sent twice.
"""

import argparse
import math
import os
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.signal import lfilter

from benchmarks.recordings import FOLDER
from benchmarks.runs import SETS, load_runs
from dbs_core._arrays import Floats
from dbs_core.fitting import Truth, Walk
from dbs_core.fitting._blind import fit_along
from dbs_core.fitting._laws import fit_laws
from dbs_core.fitting._residuals import changed, moves
from dbs_core.fitting._survey import SURVEY_SAMPLES, find_delays, find_misplaced
from dbs_core.fitting._trials import Runner
from dbs_core.fitting.walks import Samples, located
from dbs_core.settings import Settings
from dbs_core.tracking.site import INDOORS, Kind, Sensor, Site
from dbs_service.calibration.recordings import WalkMaker
from dbs_service.config import resolve

KINDS: tuple[Kind, ...] = ("range", "tdoa", "bearing", "rssi")
_STEP, _CLOCK_ERROR = 0.1, 3.0
_MOVES = {"range": 2.0, "tdoa": 2.0, "bearing": 4.0, "rssi": 10.0}
_HEAD = (
    *("walks", "kind", "count", "falsely misplaced", "falsely, with no truth", "false clock"),
    *("moved by", "found", "found with no truth", f"clock of {_CLOCK_ERROR:g} s found"),
)


class Alarms(NamedTuple):
    """The sensors that were called misplaced, and the shift of the truth's clock."""

    misplaced: list[int]
    clock: float


def alarms(site: Site, walk: Walk) -> Alarms:
    """The checks of a fit with the truth."""
    _, clock = find_delays(site, [walk])
    samples, places = located([walk.with_truth_later(clock)], site, SURVEY_SAMPLES)
    found, _ = find_misplaced(site, samples, fit_laws(site, samples, places))
    return Alarms([each.sensor for each in found], clock)


def blind_alarms(site: Site, walk: Walk) -> list[int]:
    """The sensors that a fit without the truth calls misplaced. It never accuses a receiver."""
    if site.sensors[0].kind == "rssi":
        return []
    laws = fit_along(site, Runner(Settings().particles, _STEP), [walk])
    return [each.sensor for each in find_misplaced(site, Samples.of([walk], site), laws)[0]]


def simulated(kind: Kind, seed: int) -> tuple[Site, Walk]:
    """Four to eight sensors around a hall, and one to three minutes of a walk at 10 Hz."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    count, size, times = (
        rng.integers(4, 9),
        rng.uniform(10, 25, 2),
        np.arange(rng.integers(600, 1800)),
    )
    around = math.tau * (np.arange(count) + 0.5 * rng.random(count)) / count
    anchors = 0.65 * size * np.column_stack([np.cos(around), np.sin(around)])
    paces = rng.uniform(0.6, 1.6, 2) / size
    path = 0.4 * size * np.sin(2.0 * _STEP * times[:, None] * paces + rng.uniform(0, math.tau, 2))
    sensor = times % count
    away = path - anchors[sensor]
    distance, direction = np.hypot(*away.T), np.arctan2(away[:, 1], away[:, 0])
    law = {
        "range": distance,
        "tdoa": distance - np.hypot(*(path - anchors[0]).T),
        "bearing": direction,
        "rssi": -59.0 - 22.0 * np.log10(distance),
    }[kind]
    values = law + 0.6 * Sensor.typical(kind).noise * _errors(rng, path, sensor, direction)
    for row in np.flatnonzero(rng.random(len(times) - count) < 0.3):
        values[row + count] = values[row]
    readings = np.full((len(times), 6), np.nan)
    readings[:, 0], readings[:, 1], readings[:, 3] = sensor, 0.0, values
    places = [(x, y, 0.0) for x, y in anchors.tolist()]
    sensors = tuple(Sensor.typical(kind, position=p, reference=places[0]) for p in places)
    truth = Truth(_STEP * times, np.pad(path, ((0, 0), (0, 1))))
    walk = Walk(_STEP * times, times, readings, truth)
    return Site(sensors=sensors, motion=INDOORS), walk.take(sensor >= (kind == "tdoa"))


def _errors(rng: np.random.Generator, path: Floats, sensor: Floats, direction: Floats) -> Floats:
    """Five parts of about unit size: an offset, shadows, the bearer's body, a drift and noise."""
    heading, errors = np.arctan2(*np.gradient(path, axis=0).T[::-1]), rng.normal(size=len(path))
    for own in (sensor == index for index in np.unique(sensor)):
        waves = path[own] @ rng.normal(0, 0.3, (2, 8)) + rng.uniform(0, math.tau, 8)
        drift = lfilter([0.44], [1.0, -0.9], rng.normal(size=own.sum()))
        errors[own] += rng.normal() + 0.5 * np.cos(waves).sum(axis=1) + drift
    return np.asarray(errors - np.cos(heading - direction))


def judge(site: Site, walk: Walk, seed: int) -> Counter[str]:
    """The false alarms on a sound site, and which planted faults are found."""
    rng, kind = np.random.default_rng(seed), site.sensors[0].kind
    sound, angle = alarms(site, walk), rng.uniform(0, math.tau)
    heard, counts = np.unique(walk.readings[:, 0].astype(np.int64), return_counts=True)
    culprit = int(rng.choice(heard[counts >= counts.mean() / 2]))
    by = _MOVES[kind] * np.array([math.cos(angle), math.sin(angle), 0.0])
    wrong = changed(site, moves(site, culprit, by))
    clock = find_delays(site, [walk.with_truth_later(-_CLOCK_ERROR)])[1]
    return Counter(
        count=1,
        misplaced=bool(sound.misplaced),
        blindly=bool(blind_alarms(site, walk)),
        clock=bool(sound.clock),
        found=alarms(wrong, walk).misplaced == [culprit],
        found_blindly=blind_alarms(wrong, walk) == [culprit],
        found_clock=abs(clock - _CLOCK_ERROR) < 1.0,
    )


def _recorded(kind: Kind) -> Iterator[tuple[Site, Walk]]:
    for name, about in SETS.items():
        for run in load_runs(FOLDER / name, about) if about.kind == kind else ():
            yield resolve.site(run.config), WalkMaker(run.config).walk(run.readings, run.truth)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.alarms", description=__doc__)
    parser.add_argument("--seeds", type=int, default=50, help="simulated walks of each kind")
    seeds = range(parser.parse_args().seeds)
    print(f"| {' | '.join(_HEAD)} |\n{'|---' * len(_HEAD)}|")
    for source in ("simulated", "recorded"):
        for kind in KINDS:
            walks = _recorded(kind) if source == "recorded" else (simulated(kind, s) for s in seeds)
            tally = sum((judge(*each, seed) for seed, each in enumerate(walks)), Counter[str]())
            false = (tally[key] for key in ("count", "misplaced", "blindly", "clock"))
            true = (tally[key] for key in ("found", "found_blindly", "found_clock"))
            cells = source, kind, *false, f"{_MOVES[kind]:g} m", *true
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
