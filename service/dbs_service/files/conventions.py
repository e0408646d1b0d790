"""How the bearing sensors of a list count their angles."""

from collections.abc import Mapping, Sequence
from typing import Any

from dbs_service.files.numbers import read_numbers
from dbs_service.files.table import Table
from dbs_service.files.units import ANGLE_UNITS
from dbs_service.files.unused import warn_of_column
from dbs_service.text import folded, quoted

ANGLE_COLUMNS = ("heading", "yaw", "unit", "degrees", "clockwise", "downward")

_YES_OR_NO = {
    **dict.fromkeys(("yes", "y", "true", "1", "1.0", "x"), True),
    **dict.fromkeys(("no", "n", "false", "0", "0.0"), False),
}
_UNITS = {unit: not unit.startswith("rad") for unit in ANGLE_UNITS}
_SWITCHES = (
    ("degrees", "degrees", _YES_OR_NO, "yes or no"),
    ("unit", "degrees", _UNITS, "deg or rad"),
    ("clockwise", "clockwise", _YES_OR_NO | {"cw": True, "ccw": False}, "yes or no"),
    ("downward", "downward", _YES_OR_NO, "yes or no"),
)


def read_conventions(
    table: Table, takes_angles: Sequence[bool], usual: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """The config's keys for each row that takes angles: its own, and else the `usual` ones."""
    conventions = [dict(usual) if takes else {} for takes in takes_angles]
    if not (rows := [row for row, takes in enumerate(takes_angles) if takes]):
        for column in ANGLE_COLUMNS:
            warn_of_column(table, column, "no sensor is of kind bearing")
        return conventions
    for column, key, meanings, remedy in _SWITCHES:
        cells = table.texts(column)
        for row in rows:
            if (word := folded(cells[row])) in meanings:
                conventions[row][key] = meanings[word]
            elif word:
                table.reject(row, f"{column} is {quoted(cells[row])}; give {remedy}")
    headings, yaws = read_numbers(table, "heading"), read_numbers(table, "yaw")
    for row in rows:
        heading, yaw = headings[row], yaws[row]
        if heading is not None and yaw is not None:
            table.reject(row, "it has both a heading and a yaw; keep one")
        elif (angle := heading if yaw is None else 90 - yaw) is not None:
            conventions[row]["heading"] = round(angle, 6) % 360
    return [{key: value for key, value in own.items() if value is not False} for own in conventions]
