"""The public recordings as runs: each with the config that `init` writes, and a way to score it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import tuned
from benchmarks.recordings import UWB_OUTDOOR
from dbs_core._arrays import Floats
from dbs_service.config import Config
from dbs_service.config.load import build_config
from dbs_service.config.starter import draft_site
from dbs_service.engine import Engine
from dbs_service.engine.offline import run_track
from dbs_service.files.readings import read_readings
from dbs_service.files.truth import Trajectory, read_truth
from dbs_service.geodesy import Frame
from dbs_service.messages import Estimate, Filtered, Reading, Smoothed
from dbs_service.scoring import ALWAYS, ELLIPSE_95, compare

_CONFIDENTLY_WRONG = 9 * ELLIPSE_95
_AIRBORNE = 0.5  # In metres. On the floor, half of the drone's time differences are wild.


class DataSet(NamedTuple):
    """What its user would tell `init`, whether they would fit, and how late its stamps are.

    A site with no height has three dimensions.
    """

    kind: str
    height: float | None
    fitted: bool = False
    truth_shift: float = 0.0


SETS = {
    "uwb_outdoor": DataSet("range", 1.0, truth_shift=0.2),
    "uwb_labyrinth": DataSet("range", 0.0, fitted=True),
    "uwb_3d": DataSet("range", None),
    "wifi_ftm": DataSet("range", 1.4),
    "uwb_tdoa": DataSet("tdoa", None),
    "ble_aoa": DataSet("bearing", 1.13),
    "ble_hall": DataSet("rssi", 1.13),
    "ble_tetam": DataSet("rssi", 1.8, fitted=True),
    "ble_flat": DataSet("rssi", 1.3, fitted=True),
    "gnss_car": DataSet("gnss", 0.0),
    "gnss_phones": DataSet("gnss", 0.0),
}


class Run(NamedTuple):
    name: str
    config: Config
    readings: Sequence[Reading]
    truth: Trajectory

    @property
    def times(self) -> Floats:
        """Of the readings, rising."""
        return np.unique([reading.t for reading in self.readings])

    @property
    def scored_times(self) -> Floats:
        """Those at which the truth counts."""
        start, end = UWB_OUTDOOR[self.name][0] if self.name in UWB_OUTDOOR else ALWAYS
        times, truth = self.times, self.truth
        times = times[(times >= max(start, truth.t[0])) & (times <= min(end, truth.t[-1]))]
        if any(sensor.kind == "tdoa" for sensor in self.config.sensors.values()):
            return times[np.interp(times, truth.t, truth.z) > _AIRBORNE]
        return times


class Figures(NamedTuple):
    """The 2-D RMSE, the shares in the ellipse and confidently wrong, claimed over real error."""

    rmse: float
    coverage: float
    wrong: float
    claimed: float


def initial_config(folder: Path, about: DataSet) -> Config:
    """What `init` writes for the run in a folder."""
    sensors = next((s for p in (folder, folder.parent) if (s := p / "sensors.csv").exists()), None)
    tables = draft_site(sensors, about.kind, []).tables
    tables["site"] |= {"dimensions": 3} if about.height is None else {"height": about.height}
    return build_config(tables, folder.name)


def load_runs(folder: Path, about: DataSet) -> list[Run]:
    """The runs of a set. One that is fitted and has a single run is cut in two."""
    runs = []
    for path in sorted(path.parent for path in folder.glob("*/readings.csv")):
        (readings,) = read_readings(path / "readings.csv").by_track().values()
        (truth,) = read_truth(path / "truth.csv").values()
        runs.append(Run(path.name, initial_config(path, about), list(readings), truth))
    if len(runs) == 1 and about.fitted:
        run, half = runs[0], len(runs[0].readings) // 2
        parts = {"early": run.readings[:half], "late": run.readings[half:]}
        return [run._replace(name=name, readings=part) for name, part in parts.items()]
    return runs


def estimates_at(
    run: Run, times: Floats, lag: float | None = math.inf
) -> tuple[list[Estimate], list[Estimate]]:
    """The smoothed and the filtered estimates at those of the times that lie within the track."""

    def between(_: str, after: float, until: float) -> list[float]:
        return times[slice(*np.searchsorted(times, (after, until), side="right"))].tolist()

    engine = Engine(run.config, lag=lag, between=between)
    outputs = [o for _, some in run_track(engine, run.config, "tag", run.readings) for o in some]
    smoothed = [e for output in outputs if type(output) is Smoothed for e in output.estimates]
    return smoothed, [output.estimate for output in outputs if type(output) is Filtered]


def figures(estimates: Sequence[Estimate], truth: Trajectory, truth_shift: float = 0.0) -> Figures:
    """The RMSE has no shift of the truth; only what judges the error bars does."""
    track = Trajectory.of(estimates)
    errors = compare(track, truth, truth_shift=truth_shift)
    rmse = math.sqrt(np.mean(compare(track, truth).distances ** 2))
    tracking = np.isin(errors.t, [e.t for e in estimates if e.status == "tracking"])
    squares, claimed = errors.squared_mahalanobis, errors.covariance[:, [0, 2]].sum(axis=1)
    wrong = float(np.mean(tracking & (squares > _CONFIDENTLY_WRONG)))
    return Figures(rmse, float(np.mean(squares <= ELLIPSE_95)), wrong, claimed.mean() ** 0.5 / rmse)


def in_plane(run: Run) -> tuple[Floats, Floats]:
    """A run's fixes and its truth, in metres from the first fix."""
    frame = Frame(run.readings[0].lat, run.readings[0].lon)
    fixes = [frame.to_local(reading.lat, reading.lon) for reading in run.readings]
    return np.array(fixes), np.array(
        [frame.to_local(*point) for point in run.truth.latlon.tolist()]
    )


def tuned_errors(runs: Sequence[Run], about: DataSet) -> list[float]:
    """Each run's RMSE under the peer's setting that is best for the whole set, by its truth."""
    tracks = [_values(run, about) for run in runs]
    truths = [run.truth.xy if about.kind != "gnss" else in_plane(run)[1] for run in runs]

    def true_places(number: int, times: Floats) -> Floats:
        known = runs[number].truth.t
        return np.column_stack([np.interp(times, known, axis) for axis in truths[number].T])

    if about.fitted or about.kind == "rssi":
        places = [true_places(n, track.times) for n, track in enumerate(tracks)]
        tracks = tuned.calibrated(tracks, [np.c_[p, np.full(len(p), about.height)] for p in places])
    times = [run.scored_times for run in runs]

    def errors(setting: tuned.Setting) -> list[float]:
        misses = (
            tuned.smooth(track, setting, at) - true_places(n, at)
            for n, (track, at) in enumerate(zip(tracks, times, strict=True))
        )
        return [math.sqrt(np.mean(np.sum(miss**2, axis=1))) for miss in misses]

    return min(
        map(errors, tuned.settings(tracks[0].kind)), key=lambda e: np.nan_to_num(sum(e), nan=np.inf)
    )


def _values(run: Run, about: DataSet) -> tuned.Values:
    readings = sorted(run.readings, key=lambda reading: reading.t)
    times = np.array([reading.t for reading in readings])
    if about.kind == "gnss":
        fixes, axes = (
            in_plane(run._replace(readings=readings))[0],
            np.tile(np.eye(3)[:2], (len(times), 1)),
        )
        return tuned.Values(tuned.FIX, 2, 0.0, times.repeat(2), fixes.ravel(), axes, axes)
    sensors = run.config.sensors
    return tuned.Values(
        kind=("range", "rssi", "bearing", "tdoa").index(about.kind),
        axes=run.config.site.dimensions,
        height=run.config.site.height,
        times=times,
        values=np.array([reading.value for reading in readings]),
        places=np.array([sensors[reading.sensor].position for reading in readings]),
        references=np.array([sensors[r.reference or r.sensor].position for r in readings]),
    )
