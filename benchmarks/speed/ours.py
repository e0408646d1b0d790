"""dbsmooth on the workload: the engine as the service drives it, and the `smooth` command."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import traffic
from benchmarks.speed.workload import LAG, NOISE, STEP, Figure, Run, Workload, rmse
from dbs_core._arrays import Floats
from dbs_service.config import Config
from dbs_service.config.load import build_config
from dbs_service.config.write import write_config
from dbs_service.engine import Engine
from dbs_service.files.readings import ReadingsWriter
from dbs_service.files.truth import read_tracks
from dbs_service.messages import Reading, Smoothed


def _config(
    data: Workload, unheard: int = 0, kind: str = "range", motion: float = 0.0, **smoother: Any
) -> Config:
    """With a `motion`, it is told what the peers are, and learns nothing."""
    places = [*data.anchors.tolist(), *([100.0 + 10 * n, 0.0] for n in range(unheard))]
    sensors = {f"A{n}": {"kind": kind, "position": place} for n, place in enumerate(places)}
    tables: dict[str, Any] = {"sensors": sensors, "smoother": {"lag": LAG, **smoother}}
    if motion:
        tables["kinds"] = {kind: {"noise": NOISE, "adaptation": 1}}
        steady = {"model": "constant_velocity", "calm": 1, "adaptation": 1}
        tables["motion"] = {"noise": motion, **steady}
    return build_config(tables, "benchmark")


def _steps(data: Workload) -> list[list[Reading]]:
    return [
        [Reading(round(traffic.START + k * STEP, 1), f"A{n}", r) for n, r in enumerate(ranges)]
        for k, ranges in enumerate(data.ranges.tolist())
    ]


def engine(data: Workload, tracks: int = 1, **settings: Any) -> Run:
    """One call a step and track, from the cold start to the last smoothed estimate."""
    running, steps = Engine(_config(data, **settings)), _steps(data)
    running.warm_up()
    names = [f"tag{n}" for n in range(tracks)]

    def run() -> Floats:
        outputs = []
        for k, readings in enumerate(steps):
            outputs += running.add(names[0], readings, k * STEP)
            for name in names[1:]:
                running.add(name, readings, k * STEP)
        outputs += running.finish()
        estimates = (e for o in outputs if isinstance(o, Smoothed) for e in o.estimates)
        return np.array([(e.x, e.y) for e in estimates if e.track == names[0]])

    return run


def told(data: Workload, motion: float) -> Run:
    """The engine with the true noise and one motion, as the peers have them."""
    return engine(data, motion=motion)


def signals(data: Workload) -> Run:
    """The engine on the same path, heard as signal strengths with 4 dB of noise."""
    noise = np.random.default_rng(1).normal(0.0, 4.0, data.ranges.shape)
    heard = data._replace(ranges=-59.0 - 20.0 * np.log10(data.ranges) + noise)
    return engine(heard, kind="rssi", step=STEP, period=1.0)


def command(data: Workload, repeats: int) -> Figure:
    """What each added step costs `dbsmooth smooth`, on one track and so on one core."""
    short = data.first(len(data.truth) // 100)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_config(_config(data), folder / "site.toml")
        times = [_time_command(folder, part, repeats) for part in (short, data)]
        positions = read_tracks(folder / "tracks.csv", None)["tag0"].xy
    added = len(data.truth) - len(short.truth)
    return Figure(1e6 * (times[1] - times[0]) / added, rmse(positions, data))


def _time_command(folder: Path, data: Workload, repeats: int) -> float:
    with (folder / "readings.csv").open("w", encoding="utf-8", newline="") as stream:
        ReadingsWriter(stream).write("tag0", [reading for step in _steps(data) for reading in step])
    words = [sys.executable, "-m", "dbs_service", "smooth", "site.toml", "readings.csv"]
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return min(times)
