"""From files of readings and truth to walks in the site's frame."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dbs_core.fitting import FEWEST_READINGS, Truth, Walk
from dbs_core.tracking.interface import READING_WIDTH
from dbs_service.config import Config, resolve
from dbs_service.engine.grid import Grid
from dbs_service.engine.intake import Refusal, SensorIntake, first_fix, is_geodetic, project
from dbs_service.errors import UserError
from dbs_service.files.readings import read_readings
from dbs_service.files.truth import Trajectory, read_truth
from dbs_service.geodesy import Frame
from dbs_service.messages import Reading
from dbs_service.text import counted, listed, quoted
from dbs_service.timestamps import time_zone

Remark = Callable[[str], None]

_FEWEST_STEPS = 20
_LATEST = 1e11  # Epoch seconds.
_STEP_DOWN = 0.3  # Metres below a level from which a tag is on that floor.
_HEIGHT_SLIP = 0.3  # Metres.


def read_walks(
    config: Config,
    readings: Sequence[Path],
    truths: Sequence[Path],
    remark: Remark,
    columns: Mapping[str, str] | None = None,
) -> list[Walk]:
    """A walk for each track of each file. With truth, only the parts that it covers.

    `columns` maps fields to titles in the files of readings.
    """
    if config.model is not None:
        raise UserError("fit calibrates built-in sensors, but this config names a [model]")
    if truths and len(truths) != len(readings):
        raise UserError(
            f"there are {len(readings)} --readings but {len(truths)} --truth; give a truth for "
            "each file of readings, in the same order, or none at all"
        )
    maker, zone = WalkMaker(config), time_zone(config.site.timezone)
    walks: list[Walk] = []
    for number, path in enumerate(readings):
        tracks = read_readings(path, zone, columns=columns, sensors=config.sensors).by_track()
        if truths:
            pairs = _paired(tracks, read_truth(truths[number], zone), path, truths[number], remark)
            walks += _surveyed(maker, pairs, path, truths[number])
        else:
            walks += filter(len, map(maker.walk, tracks.values()))
    for line in maker.remarks():
        remark(line)
    _check_amount(walks)
    return walks


class WalkMaker:
    """Takes readings as the engine does, and keeps count of what it leaves out."""

    def __init__(self, config: Config) -> None:
        self._site = config.site
        self._levels = np.array(sorted(floor.level for floor in config.floors.values()) or [0.0])
        self._intake = SensorIntake(config, resolve.site(config).sensors)
        self._grid = Grid(resolve.timing(config).step)
        self._refusals: dict[str, Counter[str]] = {}
        self._heights: list[float] = []

    def walk(self, readings: Sequence[Reading], truth: Trajectory | None = None) -> Walk:
        """One track's walk, in time order and without repeats."""
        frame = self._site.frame
        times: list[float] = []
        steps: list[int] = []
        values: list[float] = []
        for t, step, row in sorted(set(self._rows(readings))):
            numbers = self._intake.unpack(row)
            if is_geodetic(row):
                frame = frame or Frame(*first_fix(numbers))
                project(numbers, frame)
            times += [t] * (len(numbers) // READING_WIDTH)
            steps += [step] * (len(numbers) // READING_WIDTH)
            values += numbers
        rows = np.reshape(values, (-1, READING_WIDTH))
        walk = Walk(np.array(times), np.array(steps, np.int64), rows)
        if truth is None or not len(walk):
            return walk
        walk = replace(walk, truth=self._truth(truth, frame))
        return walk.take(np.isfinite(walk.true_places(walk.times)[:, 0]))

    def _rows(self, readings: Sequence[Reading]) -> Iterator[tuple[float, int, bytes]]:
        for reading in self._intake.separate(readings):
            try:
                if reading.t is None or not abs(reading.t) < _LATEST:
                    raise Refusal("impossible", "a reading needs a time, in epoch seconds")
                step = self._grid.index(reading.t)
                yield (
                    reading.t,
                    step,
                    self._intake.row(reading, reading.t - self._grid.time(step), 0),
                )
            except Refusal as refusal:
                self._refusals.setdefault(refusal.advice, Counter())[reading.sensor] += 1

    def _truth(self, path: Trajectory, frame: Frame | None) -> Truth:
        if path.latlon is not None and frame is not None:
            floor = np.array([frame.to_local(*place) for place in path.latlon.tolist()])
        elif path.xy is not None and (frame is None or self._site.origin is not None):
            floor = path.xy
        else:
            raise UserError(
                "one file has x and y, the other lat and lon; set origin under [site] to join them"
            )
        heights = np.full(len(floor), self._levels[0] + self._site.height)
        if self._site.dimensions == 3:
            if path.z is None:
                raise UserError("the site is 3-D, so the truth needs a column z")
            heights = path.z
        elif path.z is not None:
            storeys = np.searchsorted(self._levels[1:], path.z + _STEP_DOWN)
            heights = self._levels[storeys] + self._site.height
            self._heights.append(float(np.nanmedian(path.z - self._levels[storeys])))
            heights[np.isnan(path.z) & (len(self._levels) > 1)] = math.nan
        elif len(self._levels) > 1:
            raise UserError("the site has floors, so the truth needs a column z to tell which")
        places = np.column_stack([floor, heights])
        known = np.isfinite(places.sum(axis=1))
        return Truth(path.t[known], places[known])

    def remarks(self) -> Iterator[str]:
        """What the user should know of the readings taken so far."""
        for advice, sensors in self._refusals.items():
            names = f" from {listed(map(quoted, sensors), 5)}" if any(sensors) else ""
            yield f"Left out {counted(sensors.total(), 'reading')}{names}: {advice}"
        height = float(np.median(self._heights)) if self._heights else math.nan
        anchored = not all(inlet.takes_fixes for inlet in self._intake.inlets.values())
        if anchored and abs(height - self._site.height) > _HEIGHT_SLIP:
            yield (
                f"The truth puts the tags {height:.2f} m above their floor, but site.height is "
                f"{self._site.height:g}. If the truth is right, correct that and fit again."
            )


def _paired(
    tracks: dict[str, list[Reading]],
    paths: dict[str, Trajectory],
    readings: Path,
    truth: Path,
    remark: Remark,
) -> list[tuple[list[Reading], Trajectory]]:
    """Tracks are matched by name. If each file holds only one, they match whatever their names."""
    if len(tracks) == len(paths) == 1:
        return list(zip(tracks.values(), paths.values(), strict=True))
    if tracks.keys().isdisjoint(paths):
        raise UserError(
            f"{readings} holds {listed(tracks)}, but {truth} holds {listed(paths)}; "
            "give the truth a column `track` with the same names"
        )
    if lacking := [name for name in tracks if name not in paths]:
        remark(f"Left out of {readings}, with no truth: {listed(lacking)}")
    return [(tracks[name], paths[name]) for name in tracks if name in paths]


def _surveyed(
    maker: WalkMaker, pairs: list[tuple[list[Reading], Trajectory]], readings: Path, truth: Path
) -> list[Walk]:
    try:
        walks = [maker.walk(*pair) for pair in pairs]
    except UserError as error:
        raise UserError(f"{readings} and {truth}: {error}") from None
    if any(walk.truth is not None for walk in walks) and not any(map(len, walks)):
        stamps = [reading.t for track, _ in pairs for reading in track if reading.t is not None]
        known = np.concatenate([path.t for _, path in pairs])
        raise UserError(
            f"{readings} runs from {min(stamps):.3f} to {max(stamps):.3f}, but {truth} from "
            f"{known.min():.3f} to {known.max():.3f}; give each --truth in the order of its "
            "--readings, and on the same clock"
        )
    return list(filter(len, walks))


def _check_amount(walks: Sequence[Walk]) -> None:
    counts = Counter(sensor for walk in walks for sensor in walk.readings[:, 0].tolist())
    steps = sum(len(walk.firsts) for walk in walks)
    if max(counts.values(), default=0) < FEWEST_READINGS or steps < _FEWEST_STEPS:
        raise UserError(
            f"there is too little to fit, with {counted(counts.total(), 'usable reading')}: some "
            f"sensor needs {FEWEST_READINGS} and the tracks {_FEWEST_STEPS} steps; record more"
        )
