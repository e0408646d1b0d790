"""Files that list sensors, which `init` turns into a site."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dbs_service.errors import UserError
from dbs_service.files.conventions import ANGLE_COLUMNS, read_conventions
from dbs_service.files.header import COMMON_ALIASES, Layout
from dbs_service.files.numbers import not_a_number, read_numbers
from dbs_service.files.table import Table, read_table
from dbs_service.files.titles import words
from dbs_service.files.truth import Floats, read_coordinates
from dbs_service.files.units import ANGLE_UNITS
from dbs_service.files.unused import warn_of_column, warn_of_lookalikes
from dbs_service.geodesy import Frame
from dbs_service.kinds import FIX_KINDS, KINDS, kinds_in
from dbs_service.text import quoted, suggestion

_LAYOUT = Layout(
    "sensors",
    ("sensor", "x", "y", "z", "lat", "lon", "alt", "kind", "reference", "noise", *ANGLE_COLUMNS),
    (("sensor", "x", "y"), ("sensor", "lat", "lon")),
    {
        **COMMON_ALIASES,
        **dict.fromkeys(("name", "id"), "sensor"),
        **dict.fromkeys(("orientation", "azimuth"), "heading"),
        **{"units": "unit", "downwards": "downward"},
    },
)
_OF_THE_CONFIG = frozenset(("offset", "bias", "power", "exponent", "scale", "latency", "drift"))
_NOT_MODELLED = frozenset(("tilt", "pitch", "roll"))
_DECIMALS_OF_A_METRE = 6


@dataclass(frozen=True)
class SensorList:
    """Each sensor's keys, as the config spells them, and the origin if they came in degrees."""

    sensors: dict[str, dict[str, Any]]
    origin: tuple[float, ...] | None


def read_sensors(
    path: Path, usual_kind: str | None, convention: Mapping[str, Any] | None = None
) -> SensorList:
    """Read a file, in which every row must be right. A row with no kind has `usual_kind`.

    A bearing sensor has the keys of `convention` that its row does not give.
    """
    table = read_table(path, _LAYOUT)
    kinds, noises = _kinds(table, usual_kind), read_numbers(table, "noise")
    names = _names(table, kinds)
    references = _references(table, names, kinds)
    conventions = read_conventions(table, ["bearing" in own for own in kinds], convention or {})
    local = "x" in table and "y" in table and ("lat" not in table or any(table.cells["x"]))
    columns = ("x", "y") if local else ("lat", "lon")
    height = "alt" if "z" not in table and not local else "z"
    points = np.hstack((read_coordinates(table, *columns), read_coordinates(table, height)))
    for row, own in enumerate(kinds):
        for column, coordinate in zip(columns, points[row], strict=False):
            if own[0] not in FIX_KINDS and math.isnan(coordinate):
                table.reject(row, not_a_number(table, column, row))
        if (noise := noises[row]) is not None and noise <= 0:
            table.reject(row, f"noise is {noise:g}; give more than 0, or leave it empty")
    rows, _ = table.good_rows(strict=True)
    _warn_of_unused(table, (*columns, height))
    placed = [row for row in rows if kinds[row][0] not in FIX_KINDS]
    origin = _project(points, placed, altitudes=height == "alt") if placed and not local else None
    anchors = {names[row] for row in rows if kinds[row][0] != "rssi"}
    sensors = {}
    for row in rows:
        name, (kind, *others), noise = names[row], kinds[row], noises[row]
        if noise and conventions[row].get("degrees") and table.units["noise"] not in ANGLE_UNITS:
            noise = round(math.radians(noise), 6)
        position = None if kind in FIX_KINDS else _position(points[row])
        keys = {"kind": kind, "position": position, "reference": references[row], "noise": noise}
        listed = [{key: value for key, value in keys.items() if value} | conventions[row]]
        for each in listed + [{"kind": other, "position": position} for other in others]:
            if each["kind"] == "rssi" and name in anchors:
                sensors[_strength_name(name, names)] = each | {"receiver": name}
            else:
                sensors[name] = each
    return SensorList(sensors, origin)


def _strength_name(receiver: str, names: list[str]) -> str:
    name = f"{receiver}-rssi"
    return _strength_name(name, names) if name in names else name


def _names(table: Table, kinds: list[list[str]]) -> list[str]:
    """A name may come twice only for a receiver that also measures signal strength."""
    names = table.texts("sensor", required=True)
    first_rows: dict[tuple[str, bool], int] = {}
    for row, name in enumerate(names):
        for kind in kinds[row]:
            for is_strength in (False, True) if kind in FIX_KINDS else (kind == "rssi",):
                if (first := first_rows.setdefault((name, is_strength), row)) != row:
                    cause = f"{quoted(name)} is on line {table.lines[first]} too; remove one"
                    table.reject(row, cause)
    last = next((name for name in reversed(names) if name), "")
    if last.casefold().rstrip(":") in ("total", "totals", "sum"):
        table.reject(names.index(last), "it is a row of totals; remove it")
    return names


def _kinds(table: Table, usual: str | None) -> list[list[str]]:
    """Each row's kind, and then `rssi` if it has that too."""
    if usual is None and "kind" not in table:
        raise UserError(
            f"{table.path} does not say what its sensors measure; add --kind, with one of "
            f"{', '.join(KINDS)}"
        )
    kinds = [kinds_in(cell) or kinds_in(usual or "") or [""] for cell in table.texts("kind")]
    for row, own in enumerate(kinds):
        if not own[0]:
            table.reject(row, "the kind is empty; fill it in, or add --kind")
        elif fault := kind_fault(own):
            table.reject(row, f"the kind {fault}")
    return [sorted(own, key="rssi".__eq__) for own in kinds]


def kind_fault(kinds: list[str]) -> str | None:
    """What is wrong with the kinds of one sensor, worded to follow what gave them."""
    for kind in kinds or [""]:
        if kind not in KINDS:
            return f"is {quoted(kind)}; {suggestion(kind, KINDS)}"
    if len(kinds) > 1 and (len(kinds) > 2 or "rssi" not in kinds or set(kinds) & set(FIX_KINDS)):
        return f"is {quoted('+'.join(kinds))}; only rssi can go with range, bearing or tdoa"
    return None


def _references(table: Table, names: list[str], kinds: list[list[str]]) -> list[str]:
    if not any("tdoa" in own for own in kinds):
        warn_of_column(table, "reference", "no sensor is of kind tdoa")
        return [""] * len(table)
    references = table.texts("reference")
    for row, reference in enumerate(references):
        if reference and reference not in names:
            remedy = suggestion(reference, filter(None, names))
            table.reject(row, f"the reference {quoted(reference)} is no sensor; {remedy}")
    return references


def _warn_of_unused(table: Table, used: tuple[str, ...]) -> None:
    for column in ("x", "y", "z", "lat", "lon", "alt"):
        if column not in used:
            warn_of_column(table, column, f"positions are read from {', '.join(used)}")
    warn_of_lookalikes(table, _LAYOUT)
    for title in table.header.unused:
        own = set(words(title))
        if own & _OF_THE_CONFIG:
            table.warn(f"column {quoted(title)} is not used; set it on each sensor in the config")
        elif own & _NOT_MODELLED:
            table.warn(f"column {quoted(title)} is not used; angles count from the horizontal")
        elif "elevation" in own and used[2] not in table:
            table.warn(f"column {quoted(title)} is not used; if it is a height, call it {used[2]}")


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
