"""Faulty sensors: how often one is named on random sites, and how often a sound one is.

Run `python -m benchmarks.diagnosis`. With `--recordings`, it shows their false alarms.
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from benchmarks import runs
from benchmarks.recordings import FOLDER
from dbs_core._arrays import Floats
from dbs_service.config import Config
from dbs_service.engine import Observer
from dbs_service.engine.offline import smooth_readings
from dbs_service.messages import Estimate, Reading, Smoothed

FAULTS = {
    "range": ("none", "stuck", "swapped", "unit", "all units", "misplaced"),
    "tdoa": ("none", "stuck", "swapped", "unit", "misplaced"),
    "bearing": ("none", "stuck", "swapped", "mirrored", "all mirrored"),
    "rssi": ("none", "stuck"),
}
_NOISES = {"range": (0.03, 0.2), "tdoa": (0.05, 0.2), "bearing": (0.01, 0.06), "rssi": (2.0, 5.0)}
_STEPS = 400


class Trial(NamedTuple):
    """A walk on a site whose `culprits` are at fault, between two times."""

    config: Config
    readings: list[Reading]
    times: Floats
    places: Floats
    culprits: list[str]
    faulty: tuple[float, float]


class Outcome(NamedTuple):
    """The warnings, and for each smoothed estimate its time, status and distance from the truth."""

    findings: list[str]
    times: Floats
    statuses: np.ndarray
    errors: Floats


class _Findings(Observer):
    def __init__(self) -> None:
        self.found: list[str] = []

    def suspected(self, track: str, finding: str) -> None:
        self.found.append(finding)


def trial(
    kind: str,
    fault: str,
    seed: int,
    *,
    anchors: int | None = None,
    during: tuple[float, float] | None = None,
) -> Trial:
    """A random hall, walk and noise. The fault lasts `during` these shares of the walk.

    Unless the number of `anchors` is given, some sites have three dimensions, on some the anchors
    take turns, and some tags rest. One reading in fifty is wild, and ranges share an offset.
    """
    random = np.random.default_rng([seed, *kind.encode(), *fault.encode()])
    is_solid = kind in ("range", "tdoa") and anchors is None and random.random() < 0.3
    count = anchors or int(random.integers(4 + is_solid + (kind == "tdoa"), 9))
    size = random.uniform(6.0, 14.0 if kind == "rssi" else 30.0, 2)
    turns = 2 * np.pi * (np.arange(count) + random.uniform(0.2, 0.8, count)) / count
    rim = np.column_stack((np.cos(turns), np.sin(turns)))
    rim *= size / 2 / np.abs(rim).max(axis=1, keepdims=True)
    true = np.column_stack((rim, np.where(np.arange(count) % 2, 0.3, 3.0)))
    times = np.arange(_STEPS) * (5.0 if kind == "rssi" else 0.1)
    speed = 1.0 if anchors else random.choice([0.0, 0.3, 1.0, 1.0])
    pace = speed * (0.1 if kind == "rssi" else 1.0) / (0.4 * size)
    phases = np.outer(times, pace * random.uniform(0.5, 1.0, 2)) + random.uniform(0, 7, 2)
    places = np.column_stack((0.4 * size * np.sin(phases), 1 + is_solid * 0.3 * np.sin(times / 3)))
    values = _measured(kind, places[:, None] - true, random)

    first, second = 1 + random.choice(count - 1, 2, replace=False)
    start, end = during or (0.25 * (fault == "stuck"), 1.0)
    rows = slice(round(start * _STEPS), round(end * _STEPS))
    culprits = list(range(kind == "tdoa", count)) if fault.startswith("all") else [first]
    if fault == "stuck":
        values[rows, first] = values[rows.start, first]
    elif fault == "swapped":
        culprits = [first, second]
        values[rows, culprits] = values[rows, culprits[::-1]]
    elif "unit" in fault:
        values[rows, culprits] *= random.choice([1000.0, 100.0, 1 / 0.3048][2 * (kind == "tdoa") :])
    elif "mirrored" in fault:
        values[rows, culprits] = random.choice([0.0, np.pi / 2]) - values[rows, culprits]
    elif fault == "misplaced":
        turn = random.uniform(0, 2 * np.pi)
        true[first, :2] += max(0.5 * size.max(), 6.0) * np.array([np.cos(turn), np.sin(turn)])

    sensors = {f"S{i}": {"kind": kind, "position": at} for i, at in enumerate(true.tolist())}
    if kind == "tdoa":
        for name, sensor in sensors.items():
            sensor["reference"] = "S1" if name == "S0" else "S0"
    site = {"dimensions": 3} if is_solid else {"height": 1.0}
    in_turn = kind == "range" and anchors is None and random.random() < 0.3
    readings = [
        Reading(float(t), f"S{i}", round(float(values[k, i]), 3))
        for k, t in enumerate(times)
        for i in ([k % count] if in_turn else range(kind == "tdoa", count))
    ]
    config = msgspec.convert({"site": site, "sensors": sensors}, Config)
    names = [f"S{i}" for i in culprits if fault != "none"]
    return Trial(config, readings, times, places, names, (times[rows][0], times[rows][-1]))


def _measured(kind: str, lines: Floats, random: np.random.Generator) -> Floats:
    """What sound sensors read, for lines of sight with the shape (steps, sensors, 3)."""
    distances = np.linalg.norm(lines, axis=2)
    errors = random.normal(0.0, random.uniform(*_NOISES[kind]), distances.shape)
    errors += random.normal(0.0, _NOISES[kind][0], distances.shape[1])
    errors *= np.where(random.random(errors.shape) < 0.02, 3.0 if kind == "rssi" else 15.0, 1.0)
    exact = {
        "range": distances + random.uniform(0.0, 0.5),
        "tdoa": distances - distances[:, :1],
        "bearing": np.arctan2(lines[..., 1], lines[..., 0]),
        "rssi": -59.0 - 20.0 * np.log10(distances),
    }
    values: Floats = exact[kind] + errors
    return values


def follow(config: Config, readings: Sequence[Reading]) -> tuple[list[str], list[Estimate]]:
    """The warnings and the smoothed estimates of one track."""
    findings = _Findings()
    outputs = smooth_readings(config, {"tag": readings}, observer=findings)
    passes = [output.estimates for output in outputs if isinstance(output, Smoothed)]
    return findings.found, [e for each in passes for e in each if isinstance(e, Estimate)]


def outcome(case: Trial) -> Outcome:
    """What the engine makes of a trial."""
    findings, estimates = follow(case.config, case.readings)
    times, x, y = np.array([(e.t, e.x, e.y) for e in estimates]).T
    true_x, true_y = (np.interp(times, case.times, axis) for axis in case.places.T[:2])
    statuses = np.array([estimate.status for estimate in estimates])
    return Outcome(findings, times, statuses, np.hypot(x - true_x, y - true_y))


def _simulated(seeds: int, kinds: Sequence[str]) -> Iterator[str]:
    yield "| sensors | fault | culprit named | only others | misled | error of the rest, m |"
    yield "|---|---|---|---|---|---|"
    for kind in kinds:
        for fault in FAULTS[kind]:
            named = blamed = 0
            misled, errors = [], []
            for seed in range(seeds):
                found = outcome(case := trial(kind, fault, seed))
                said = "".join(found.findings[-1:])
                is_named = bool(said) and any(f'"{name}"' in said for name in case.culprits)
                named, blamed = named + is_named, blamed + (bool(said) and not is_named)
                is_far = found.errors > (4.0 if kind == "rssi" else 1.0)
                misled.append(np.mean(is_far & (found.statuses == "tracking")))
                errors += found.errors[found.statuses != "diverged"].tolist()
            figures = f"{np.mean(misled):.1%} | {np.median(errors or [math.nan]):.2f}"
            yield f"| {kind} | {fault} | {named} of {seeds} | {blamed} | {figures} |"


def _recorded() -> Iterator[str]:
    for name, about in runs.SETS.items():
        for run in runs.load_runs(FOLDER / name, about) if about.kind != "gnss" else ():
            yield f"{name}/{run.name}: {follow(run.config, run.readings)[0] or 'no alarm'}"


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", action="store_true", help="run the public recordings")
    parser.add_argument("--seeds", type=int, default=40, help="sites for each fault")
    parser.add_argument("--kind", action="append", choices=FAULTS, help="only these sensors")
    options = parser.parse_args()
    kinds = options.kind or list(FAULTS)
    for line in _recorded() if options.recordings else _simulated(options.seeds, kinds):
        print(line, flush=True)


if __name__ == "__main__":
    main()
