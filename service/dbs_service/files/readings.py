"""Files of readings, in any format that has them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from functools import cached_property
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import Any, TextIO

import msgspec
import numpy as np
from numpy.typing import NDArray

from dbs_service.columns import ReadingColumns, rows_by_name
from dbs_service.errors import UserError
from dbs_service.files.aids import optional_numbers, read_aids
from dbs_service.files.cells import text_cell, value_cell
from dbs_service.files.column import Cells
from dbs_service.files.dialects import PLAIN, QUALIFIERS
from dbs_service.files.fixes import Arrays, read_places, sift_fixes
from dbs_service.files.formats import open_table
from dbs_service.files.header import COMMON_ALIASES, Layout
from dbs_service.files.measures import Sensors, in_own_units, warn_of_unwanted, with_strengths
from dbs_service.files.numbers import not_a_number, number_array, read_numbers
from dbs_service.files.plausibility import check_metres, check_movers, check_track_column
from dbs_service.files.table import Table
from dbs_service.files.titles import AIDS
from dbs_service.files.units import ANGLE_UNITS
from dbs_service.files.unused import warn_of_column, warn_of_lookalikes
from dbs_service.messages import Reading
from dbs_service.text import PADDING, printable, quoted

Value = float | list[float | None] | None

COLUMNS = ("t", "track", *Reading.__struct_fields__[1:])
_SHAPES = (("value",), ("x", "y"), ("lat", "lon"))
_READINGS = Layout(
    "readings",
    (*COLUMNS, "kind"),
    tuple(("t", *shape) for shape in (*_SHAPES, ("rssi",))),
    COMMON_ALIASES,
)
_FIXES = Layout(
    "track",
    tuple(name for name in COLUMNS if name not in ("value", "reference", "rssi")),
    (("t", "lat", "lon"), ("t", "x", "y")),
    COMMON_ALIASES,
)
_decode_vector = msgspec.json.Decoder(list[float | None]).decode


class Recording:
    """The readings of a file, and the number of its rows that were skipped.

    `passed_over` counts by kind those of them that were meant to hold nothing. `recognised` tells
    in words what the file was taken for.
    """

    def __init__(self, tracks: list[str], readings: Sequence[Reading], skipped: int = 0) -> None:
        self._tracks, self._readings, self.skipped = tracks, readings, skipped
        self.passed_over: Counter[str] = Counter()
        self.recognised = ""

    def __len__(self) -> int:
        return len(self._readings)

    @property
    def fields(self) -> set[str]:
        """The fields that any reading has."""
        return set(ReadingColumns.of(self._readings).arrays)

    def by_track(self) -> dict[str, list[Reading]]:
        """Tracks by name, each in the file's order, which tells the engine a clock's slips."""
        return {track: list(columns) for track, columns in self.columns_by_track().items()}

    def columns_by_track(self) -> dict[str, ReadingColumns]:
        """`by_track`, as arrays."""
        columns, groups = ReadingColumns.of(self._readings), rows_by_name(self._tracks)
        if len(groups) == 1:
            return dict.fromkeys(groups, columns)
        return {track: columns.take(rows) for track, rows in groups.items()}

    @cached_property
    def readings(self) -> list[Reading]:
        """All readings in time order. Those that share a time keep the file's order."""
        return list(ReadingColumns.of(self._readings).take(self._time_order))

    @cached_property
    def tracks(self) -> list[str]:
        """The track of each of `readings`."""
        return [self._tracks[row] for row in self._time_order.tolist()]

    @cached_property
    def _time_order(self) -> NDArray[np.intp]:
        return np.argsort(ReadingColumns.of(self._readings).arrays["t"], kind="stable")


def readings_layout(columns: Mapping[str, str] | None = None, *, no_site: bool = False) -> Layout:
    """What to look for in a table, given the titles that the user chose. No site, no sensors."""
    return replace(_FIXES if no_site else _READINGS, chosen=columns or {})


def read_readings(
    path: Path,
    zone: tzinfo | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    sensors: Sensors | None = None,
) -> Recording:
    """Read a file. A bad row is skipped, counted and logged. `columns` maps fields to titles.

    With the `sensors` of a site, measurements are in the fields and the units that those take.
    """
    layout = readings_layout(columns)
    return recording_of(open_table(path, layout), layout, zone, sensors=sensors)


def recording_of(
    table: Table,
    layout: Layout,
    zone: tzinfo | None,
    *,
    outdoors: bool = False,
    sensors: Sensors | None = None,
) -> Recording:
    """The readings of a table. `outdoors` says that satellite fixes are expected."""
    no_site = "value" not in layout.columns
    tracks, arrays = read_places(table, zone, assume_utc=no_site)
    if no_site and ReadingColumns(arrays).geographic:  # Then x, y and z may be anything.
        arrays = {name: array for name, array in arrays.items() if name not in ("x", "y")}
        table.cells = {n: c for n, c in table.cells.items() if n not in ("x", "y", "z")}
    arrays |= _measurements(table)
    arrays |= with_strengths(table, arrays, sensors)
    if "value" in arrays:
        _reject_empty(table, arrays)
    else:
        sift_fixes(table, tracks, arrays)
    arrays |= _details(table, arrays, no_site)
    arrays |= in_own_units(table, arrays, sensors)
    rows, skipped = table.usable_rows()
    if len(rows) < len(table):
        tracks = [tracks[row] for row in rows.tolist()]
        arrays = {name: array[rows] for name, array in arrays.items()}
    readings = ReadingColumns(arrays)
    has_fixes = not np.isnan(readings.places()).all()
    if has_fixes:
        check_metres(table, tracks, readings, outdoors or no_site)
    if "track" not in layout.chosen and "track" not in table:
        check_movers(table, rows, readings)
    elif "track" not in layout.chosen and "track" in table and has_fixes:
        check_track_column(table, tracks, readings)
    arrays |= read_aids(table, rows, tracks, readings) if has_fixes else {}
    _warn_of_unused(table, arrays)
    warn_of_unwanted(table, arrays, sensors)
    warn_of_lookalikes(table, layout)
    used = {n: a for n, a in arrays.items() if a.dtype == object or not np.isnan(a).all()}
    recording = Recording(tracks, ReadingColumns(used), skipped + table.passed_over.total())
    recording.passed_over, recording.recognised = table.passed_over, _recognised(table, used)
    return recording


def _measurements(table: Table) -> Arrays:
    """Numbers, or the vectors of a user's model: JSON arrays, or columns value_0, value_1..."""
    numbered = sorted(int(name[6:]) for name in table.cells if name.startswith("value "))
    if numbered and "value" not in table:
        if numbered[0] > 1 or numbered[-1] - numbered[0] >= len(numbered):
            raise UserError(f"{table.path}: number the value columns from 0 or 1, with no gap")
        columns = [read_numbers(table, f"value {number}") for number in numbered]
        return {"value": _objects(map(list, zip(*columns, strict=True)))}
    cells = table.cells.get("value", Cells())
    if not any(cells) and any(name in table for name in ("x", "lat")):
        return {}
    if not any("[" in "".join(block) for _, block in cells.blocks()):
        return {"value": number_array(table, "value")}
    table.cells["value"] = Cells(["" if "[" in cell else cell for cell in cells])
    values: list[Value] = list(read_numbers(table, "value"))
    for row, cell in enumerate(cells):
        try:
            if "[" in cell:
                values[row] = _decode_vector(cell.strip(PADDING).replace("NaN", "null"))
        except (msgspec.DecodeError, UnicodeError):
            table.reject(row, f"value is {quoted(cell)}, not an array such as [1.5, null, 2]")
    return {"value": _objects(values)}


def _details(table: Table, arrays: Arrays, no_site: bool) -> Arrays:
    """What a reading may have beside its time and its value or place."""
    details: Arrays = {}
    if "noise" in table and table.units.get("value") in ANGLE_UNITS:
        table.units["noise"] = table.units["noise"] or table.units["value"]
    for name in ("noise", "z", "alt", "accuracy"):
        if name in table:
            is_ours = table.header.dialect is PLAIN and not no_site
            details[name] = number_array(table, name) if is_ours else optional_numbers(table, name)
    if "sensor" in table:
        details["sensor"] = np.array(table.texts("sensor"), object)
    if "value" in arrays and any(table.cells.get("reference", ())):
        details["reference"] = _objects(text or None for text in table.texts("reference"))
    if "elevation" in table:
        # Beside a latitude it is an altitude, and beside a value an angle in the same unit.
        is_fix = ~np.isnan(arrays.get("lat", np.full(len(table), np.nan)))
        if "value" in arrays and not is_fix.any():
            table.units["elevation"] = table.units["elevation"] or table.units.get("value", "")
        numbers = optional_numbers(table, "elevation")
        if "value" in arrays:
            details["elevation"] = np.where(is_fix, np.nan, numbers)
        if is_fix.any():
            given = details.get("alt", np.nan)
            details["alt"] = np.where(is_fix & np.isnan(given), numbers, given)
    return details


def _objects(values: Iterable[object]) -> NDArray[Any]:
    return np.fromiter(values, object)


def _reject_empty(table: Table, arrays: Arrays) -> None:
    """Reject the rows with neither a value nor a whole fix."""
    lacks = {
        name: np.equal(array, np.array(None)) if array.dtype == object else np.isnan(array)
        for name, array in arrays.items()
    }
    empty = lacks["value"] & lacks.get("rssi", True)
    for first, second in _SHAPES[1:]:
        empty &= lacks.get(first, True) | lacks.get(second, True)
    columns = [name for name in (*chain(*_SHAPES), "rssi") if name in table and name in lacks]
    for row in np.flatnonzero(empty).tolist():
        lacking = [name for name in columns if lacks[name][row]]
        filled = [name for name in lacking if table.cells[name][row].strip(PADDING)]
        if filled or len(lacking) == 1:
            table.reject(row, not_a_number(table, (filled or lacking)[0], row))
        else:
            table.reject(row, "it has no value, no x and y, and no lat and lon")


def _warn_of_unused(table: Table, arrays: Arrays) -> None:
    for name in (*AIDS, "reference", "elevation"):
        if name not in arrays and not (name == "elevation" and "alt" in arrays):
            warn_of_column(table, name, f"it belongs to {'a fix' if name in AIDS else 'a value'}")
    if "course" in arrays and "speed" not in table and not np.isnan(arrays["course"]).all():
        warn_of_column(table, "course", "it needs a speed beside it")


def _recognised(table: Table, used: Arrays) -> str:
    """The format, and the columns that were used, each with its title if that is another."""
    names = [n for n in COLUMNS if n in used or (n == "track" and n in table)]
    titles = {n: table.header.title(n) for n in names if n in table and n not in QUALIFIERS}
    parts = (
        name if titles.get(name, name).casefold() == name else f"{name} ({printable(titles[name])})"
        for name in names
    )
    has_titles = table.header.line > 0 or table.row_noun != "line"
    return f"{table.format}: {', '.join(parts if has_titles else names)}"


class ReadingsWriter:
    """Writes readings as `read_readings` reads them. Open the stream as UTF-8, with newline=""."""

    def __init__(self, stream: TextIO, *, header: bool = True, width: int = len(COLUMNS)) -> None:
        """`width` keeps to the first columns, for adding to a file that has no others."""
        self._stream = stream
        self._fields = attrgetter(*COLUMNS[2:width])
        if header:
            stream.write(",".join(COLUMNS[:width]) + "\n")

    def write(self, track: str, readings: Iterable[Reading]) -> None:
        """Add a row for each reading. Each needs its `t`."""
        for reading in readings:
            fields = reading.t, track, *self._fields(reading)
            cells = (text_cell(f) if isinstance(f, str) else value_cell(f) for f in fields)
            self._stream.write(",".join(cells) + "\n")
