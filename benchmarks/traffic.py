"""A simulated site for load and fault runs: four ranges a step, ten steps a second."""

import math
import random
from collections.abc import Iterator
from pathlib import Path

from dbs_service.messages import Reading

STEP = 0.1
START = 1_700_000_000.0
ANCHORS = {"A": (0.0, 0.0), "B": (30.0, 0.0), "C": (30.0, 20.0), "D": (0.0, 20.0)}


def write_site(folder: Path, more: str = "") -> Path:
    """Write the site's config, with default settings but for the TOML in `more`."""
    sensors = "".join(
        f'[sensors.{name}]\nkind = "range"\nposition = [{x}, {y}]\n'
        for name, (x, y) in ANCHORS.items()
    )
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / "site.toml").write_text(f"{sensors}\n{more}\n")
    return path


def walk(track: str) -> Iterator[list[Reading]]:
    """The readings of each step of a tag that circles at a walking pace. Its name is the seed."""
    rng = random.Random(track)
    radius, angle = rng.uniform(4, 8), rng.uniform(0, math.tau)
    step = 0
    while True:
        x, y = 15 + radius * math.cos(angle), 10 + radius * math.sin(angle)
        t = round(START + step * STEP, 1)
        yield [
            Reading(t, name, round(math.dist((x, y), anchor) + rng.gauss(0, 0.1), 3))
            for name, anchor in ANCHORS.items()
        ]
        angle += STEP / radius
        step += 1


def steps(tracks: int, count: int) -> Iterator[tuple[str, list[Reading]]]:
    """`count` steps of the tracks `tag0`, `tag1` and so on, in time order."""
    walks = {f"tag{index}": walk(f"tag{index}") for index in range(tracks)}
    for _ in range(count):
        for track, readings in walks.items():
            yield track, next(readings)
