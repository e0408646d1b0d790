"""A simulated site for load and fault runs: four ranges a step, ten steps a second."""

import math
import random
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

from dbs_service.encode import Publication, encode_readings
from dbs_service.messages import Reading
from dbs_service.topics import readings_topic

STEP = 0.1
START = 1_700_000_000.0
ANCHORS = {"A": (0.0, 0.0), "B": (30.0, 0.0), "C": (30.0, 20.0), "D": (0.0, 20.0)}
_LAP_SECONDS = 50
_TAPES = 16
_TAPE_STEPS = 1000  # 100 s: whole laps, whose stamps share all but their last digits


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
        angle += math.tau * STEP / _LAP_SECONDS
        step += 1


def steps(tracks: int, length: int) -> Iterator[tuple[str, list[Reading]]]:
    """`length` steps of the tracks `tag0`, `tag1` and so on, in time order."""
    walks = {f"tag{index}": walk(f"tag{index}") for index in range(tracks)}
    for _ in range(length):
        for track, readings in walks.items():
            yield track, next(readings)


def rounds(tracks: int, steps_a_message: int = 1) -> Iterator[list[Publication]]:
    """Without end, the next message of every track, at next to no cost to the sender.

    A few recorded walks go round and round, with their stamps moved on.
    """
    topics = [readings_topic("dbs", f"tag{index}") for index in range(tracks)]
    tapes = [_tape(f"tag{index}", steps_a_message) for index in range(min(tracks, _TAPES))]
    first = int(START) // 100
    for century in count(first):
        for payloads in zip(*tapes, strict=True):
            moved = [payload.replace(b"%d" % first, b"%d" % century) for payload in payloads]
            yield [Publication(topic, moved[n % _TAPES], 1) for n, topic in enumerate(topics)]


def _tape(track: str, steps_a_message: int) -> list[bytes]:
    readings = [reading for step in islice(walk(track), _TAPE_STEPS) for reading in step]
    size = steps_a_message * len(ANCHORS)
    starts = range(0, len(readings), size)
    return [encode_readings("", track, readings[at : at + size]).payload for at in starts]
