"""Rooms and floors, as Markdown: `python -m benchmarks.rooms`.

People live in the simulated house of the demo. The config is the ESPresense preset with the rooms,
and no `fit`. The peer names the room of the loudest node, with its best hysteresis.
"""

import argparse
import csv
import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise, product
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from benchmarks.recordings import FOLDER
from dbs_service.config import Config
from dbs_service.config.load import build_config
from dbs_service.config.starter import draft_site
from dbs_service.decode.presets import load_preset
from dbs_service.demo import house
from dbs_service.engine.offline import smooth_readings
from dbs_service.files.readings import read_readings
from dbs_service.messages import Estimate, Reading, Smoothed

RADIOS = {
    "thick walls": house.Radio(),
    "thin walls, a faint tag, slower errors": house.Radio(
        power=-64.0, exponent=2.7, wall_loss=2.0, slab_loss=5.0, noise=3.0, slow_time=60.0
    ),
}
_START = 1_800_000_000.0
_HOME_LEVELS = {"first": 0.0, "second": 3.0}


class Score(NamedTuple):
    """The share of the time in the right room, the changes of room an hour, the mean claim."""

    right: float
    changes: float
    claimed: float = math.nan


def preset_config(tables: dict[str, Any], sensors: Path | None = None) -> Config:
    """The ESPresense preset with these tables."""
    if sensors is None:
        return build_config(load_preset("espresense").config | tables, "house")
    return build_config(draft_site(sensors, None, ["espresense"]).tables | tables, "home")


def smoothed(config: Config, readings: Sequence[Reading]) -> list[Estimate]:
    """At the config's lag."""
    outputs = smooth_readings(config, {"tag": readings})
    found = (e for output in outputs if isinstance(output, Smoothed) for e in output.estimates)
    return [estimate for estimate in found if isinstance(estimate, Estimate)]


def _score(person: house.Person, times: Sequence[float], rooms: Sequence[str | None]) -> Score:
    right = fmean(person.at(t - _START).room == room for t, room in zip(times, rooms, strict=True))
    return Score(right, sum(a != b for a, b in pairwise(rooms)) * 3600 / (times[-1] - times[0]))


def _loudest(readings: Sequence[Reading], margin: float, memory: float) -> list[str]:
    """After each reading: the node whose running mean has led the last one's by `margin` dB."""
    levels: dict[str, float] = {}
    rooms = [readings[0].sensor]
    for reading in readings:
        assert isinstance(reading.value, float)
        last = levels.get(reading.sensor, reading.value)
        levels[reading.sensor] = memory * last + (1.0 - memory) * reading.value
        best = max(levels, key=levels.__getitem__)
        rooms.append(best if levels[best] > levels[rooms[-1]] + margin else rooms[-1])
    return rooms[1:]


def _mean(scores: Sequence[Score]) -> Score:
    return Score(*map(fmean, zip(*scores, strict=True)))


def compare(radio: house.Radio, seeds: range, seconds: float) -> dict[str, list[Score]]:
    """Each person's score: the truth's, ours, and the peer's in the setting most often right."""
    config, found = preset_config(house.tables()), defaultdict[Any, list[Score]](list)
    settings = list(product((1.0, 3.0, 6.0), (0.0, 0.5, 0.7)))
    for seed in seeds:
        person = house.Person(seed, radio=radio)
        readings = list(person.readings(seconds, _START))
        times, estimates = [r.t or 0.0 for r in readings], smoothed(config, readings)
        found["truth"].append(_score(person, times, [person.at(t - _START).room for t in times]))
        ours = _score(person, [e.t for e in estimates], [e.zone for e in estimates])
        claimed = fmean(e.zone_probability or 0.0 for e in estimates)
        found["dbsmooth"].append(ours._replace(claimed=claimed))
        for setting in settings:
            found[setting].append(_score(person, times, _loudest(readings, *setting)))
    best = max(settings, key=lambda setting: _mean(found[setting]).right)
    return {"truth": found["truth"], "dbsmooth": found["dbsmooth"], "loudest node": found[best]}


def home_claims(folder: Path) -> dict[str, tuple[float, float]]:
    """For each room named on the real recording: its share of the estimates, and its top claim."""
    corners = defaultdict[tuple[str, str], list[list[float]]](list)
    with (folder / "rooms.csv").open(encoding="utf-8") as stream:
        for row in csv.DictReader(stream):
            corners[row["floor"], row["room"]].append([float(row["x"]), float(row["y"])])
    tables = {
        "site": {"height": house.HEIGHT},
        "floors": {name: {"level": level} for name, level in _HOME_LEVELS.items()},
        "zones": {room: {"floor": floor, "polygon": p} for (floor, room), p in corners.items()},
    }
    (readings,) = read_readings(folder / "readings.csv").by_track().values()
    estimates = smoothed(preset_config(tables, folder / "sensors.csv"), readings)
    claims = defaultdict[str, list[float]](list)
    for estimate in estimates:
        claims[estimate.zone or ""].append(estimate.zone_probability or 0.0)
    return {room: (len(each) / len(estimates), max(each)) for room, each in claims.items()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rooms", description=__doc__)
    parser.add_argument("--people", type=int, default=20, help="each lives there half an hour")
    people = parser.parse_args().people
    print("| house | | right room | worst person | changes an hour | mean `zone_probability` |")
    print("|---|---|--:|--:|--:|--:|")
    for name, radio in RADIOS.items():
        for who, scores in compare(radio, range(1000, 1000 + people), 1800.0).items():
            (right, changes, claimed), worst = _mean(scores), min(scores).right
            claim = "" if math.isnan(claimed) else f"{claimed:.2f}"
            print(f"| {name} | {who} | {right:.1%} | {worst:.1%} | {changes:.0f} | {claim} |")
    if (folder := FOLDER / "ble_home" / "watch").is_dir():
        for room, (share, most) in home_claims(folder).items():
            print(
                f"\nble_home: {room or 'no room'} in {share:.0%} of estimates, at most {most:.2f}"
            )


if __name__ == "__main__":
    main()
