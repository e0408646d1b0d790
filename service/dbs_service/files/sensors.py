"""Files that list sensors, which `init` turns into a site."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dbs_service.errors import UserError
from dbs_service.files.header import COMMON_ALIASES, Layout
from dbs_service.files.numbers import not_a_number, read_numbers
from dbs_service.files.table import Table, read_table
from dbs_service.files.truth import Floats, read_coordinates
from dbs_service.geodesy import Frame
from dbs_service.kinds import FIX_KINDS, KINDS
from dbs_service.text import folded, quoted, suggestion

_LAYOUT = Layout(
    "sensors",
    ("sensor", "x", "y", "z", "lat", "lon", "alt", "kind", "reference", "noise"),
    (("sensor", "x", "y"), ("sensor", "lat", "lon")),
    {**COMMON_ALIASES, **dict.fromkeys(("name", "id"), "sensor")},
)
_DECIMALS_OF_A_METRE = 6


@dataclass(frozen=True)
class SensorList:
    """Each sensor's keys, as the config spells them, and the origin if they came in degrees."""

    sensors: dict[str, dict[str, Any]]
    origin: tuple[float, ...] | None


def read_sensors(path: Path, usual_kind: str | None) -> SensorList:
    """Read a file, in which every row must be right. A row with no kind has `usual_kind`."""
    table = read_table(path, _LAYOUT)
    names, references = _names(table), table.texts("reference")
    kinds, noises = _kinds(table, usual_kind), read_numbers(table, "noise")
    local = "x" in table and "y" in table and ("lat" not in table or any(table.cells["x"]))
    columns = ("x", "y") if local else ("lat", "lon")
    height = "alt" if "z" not in table and not local else "z"
    points = np.hstack((read_coordinates(table, *columns), read_coordinates(table, height)))
    for row, kind in enumerate(kinds):
        for column, coordinate in zip(columns, points[row], strict=False):
            if kind not in FIX_KINDS and math.isnan(coordinate):
                table.reject(row, not_a_number(table, column, row))
        if (noise := noises[row]) is not None and noise <= 0:
            table.reject(row, f"noise is {noise:g}; give more than 0, or leave it empty")
        if references[row] and references[row] not in names:
            remedy = suggestion(references[row], filter(None, names))
            table.reject(row, f"the reference {quoted(references[row])} is no sensor; {remedy}")
    rows, _ = table.good_rows(strict=True)
    placed = [row for row in rows if kinds[row] not in FIX_KINDS]
    origin = _project(points, placed, altitudes=height == "alt") if placed and not local else None
    sensors = {}
    for row in rows:
        position = None if kinds[row] in FIX_KINDS else _position(points[row])
        keys = {"kind": kinds[row], "position": position, "reference": references[row]}
        sensors[names[row]] = {k: v for k, v in (keys | {"noise": noises[row]}).items() if v}
    return SensorList(sensors, origin)


def _names(table: Table) -> list[str]:
    names = table.texts("sensor", required=True)
    first_rows: dict[str, int] = {}
    for row, name in enumerate(names):
        if (first := first_rows.setdefault(name, row)) != row:
            table.reject(row, f"{quoted(name)} is on line {table.lines[first]} too; remove one")
    last = next((name for name in reversed(names) if name), "")
    if last.casefold().rstrip(":") in ("total", "totals", "sum"):
        table.reject(first_rows[last], "it is a row of totals; remove it")
    return names


def _kinds(table: Table, usual: str | None) -> list[str]:
    if usual is None and "kind" not in table:
        raise UserError(
            f"{table.path} does not say what its sensors measure; add --kind, with one of "
            f"{', '.join(KINDS)}"
        )
    kinds = [folded(cell) or usual or "" for cell in table.texts("kind")]
    for row, kind in enumerate(kinds):
        if not kind:
            table.reject(row, "the kind is empty; fill it in, or add --kind")
        elif kind not in KINDS:
            table.reject(row, f"the kind is {quoted(kind)}; {suggestion(kind, KINDS)}")
    return kinds


def _project(points: Floats, rows: list[int], *, altitudes: bool) -> tuple[float, ...]:
    """Make degrees metres from the first sensor, and altitudes heights over the lowest."""
    origin: list[float] = points[rows[0], :2].tolist()
    origin[1] -= 360 * (origin[1] > 180)
    frame = Frame(*origin)
    for row in rows:
        points[row, :2] = np.round(frame.to_local(*points[row, :2].tolist()), 3)
    if altitudes and np.isfinite(points[rows, 2]).any():
        origin.append(float(np.nanmin(points[rows, 2])))
        points[:, 2] -= origin[2]
    return tuple(origin)


def _position(point: Floats) -> list[float]:
    return [round(c, _DECIMALS_OF_A_METRE) + 0.0 for c in point.tolist() if not math.isnan(c)]
