"""Stays in zones, as a CSV file."""

from collections.abc import Iterable
from typing import NamedTuple

from dbs_service.files.cells import text_cell, value_cell


class Visit(NamedTuple):
    """A track's stay in a zone, in epoch seconds. `floor` is empty for a zone on all."""

    track: str
    zone: str
    floor: str
    since: float
    until: float


def visits_csv(visits: Iterable[Visit], *, floors: bool) -> bytes:
    """A row for each visit."""
    lines = ["track,zone,from,until" + ",floor" * floors]
    for track, zone, floor, since, until in visits:
        cells = [text_cell(track), text_cell(zone), value_cell(since), value_cell(until)]
        lines.append(",".join(cells + [text_cell(floor)] * floors))
    return "\n".join([*lines, ""]).encode()
