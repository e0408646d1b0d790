"""Files of readings."""

from collections.abc import Iterable, Sequence
from datetime import tzinfo
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import TextIO

import msgspec

from dbs_service.errors import UserError
from dbs_service.files.cells import text_cell, value_cell
from dbs_service.files.header import COMMON_ALIASES, Layout
from dbs_service.files.numbers import not_a_number, read_numbers
from dbs_service.files.table import Table, read_table, track_names
from dbs_service.files.times import read_times
from dbs_service.messages import Reading
from dbs_service.text import PADDING, quoted

Value = float | list[float | None] | None

COLUMNS = ("t", "track", *Reading.__struct_fields__[1:])
_OPTIONAL = COLUMNS[4:]
_SHAPES = (("value",), ("x", "y"), ("lat", "lon"))
_LAYOUT = Layout(
    "readings",
    COLUMNS,
    tuple(("t", *shape) for shape in _SHAPES),
    COMMON_ALIASES,
)
_decode_vector = msgspec.json.Decoder(list[float | None]).decode


class Recording:
    """The readings of a file, and the number of its rows that were skipped."""

    def __init__(self, tracks: list[str], readings: list[Reading], skipped: int = 0) -> None:
        self._tracks, self._readings, self.skipped = tracks, readings, skipped

    def __len__(self) -> int:
        return len(self._readings)

    def by_track(self) -> dict[str, list[Reading]]:
        """Tracks by name, each in the file's order, which tells the engine a clock's slips."""
        groups: dict[str, list[Reading]] = {track: [] for track in sorted(set(self._tracks))}
        for track, reading in zip(self._tracks, self._readings, strict=True):
            groups[track].append(reading)
        return groups

    @cached_property
    def readings(self) -> list[Reading]:
        """All readings in time order. Those that share a time keep the file's order."""
        return [self._readings[row] for row in self._time_order]

    @cached_property
    def tracks(self) -> list[str]:
        """The track of each of `readings`."""
        return [self._tracks[row] for row in self._time_order]

    @cached_property
    def _time_order(self) -> list[int]:
        times = list(map(attrgetter("t"), self._readings))
        return sorted(range(len(times)), key=times.__getitem__)


def read_readings(path: Path, zone: tzinfo | None = None) -> Recording:
    """Read a file. A bad row is skipped, counted and logged."""
    table = read_table(path, _LAYOUT)
    tracks = track_names(table)
    times = read_times(table, tracks, zone)
    values = _values(table)
    last = max((i for i, name in enumerate(_OPTIONAL, 1) if name in table), default=0)
    numbers = [_optional(table, name) for name in _OPTIONAL[:last]]
    readings = list(map(Reading, times, table.texts("sensor"), values, *numbers))
    if any(value is None for value in values):
        _reject_empty(table, readings)
    rows, skipped = table.good_rows()
    if len(rows) < len(table):
        tracks, readings = [tracks[row] for row in rows], [readings[row] for row in rows]
    return Recording(tracks, readings, skipped)


def _optional(table: Table, name: str) -> Sequence[float | str | None]:
    if name == "reference":
        return [text or None for text in table.texts(name)]
    return read_numbers(table, name)


def _values(table: Table) -> Sequence[Value]:
    """Numbers, or the vectors of a user's model: JSON arrays, or columns value_0, value_1..."""
    numbered = sorted(int(name[6:]) for name in table.cells if name.startswith("value "))
    if numbered and "value" not in table:
        if numbered[0] > 1 or numbered[-1] - numbered[0] >= len(numbered):
            raise UserError(f"{table.path}: number the value columns from 0 or 1, with no gap")
        columns = [read_numbers(table, f"value {number}") for number in numbered]
        return [list(row) for row in zip(*columns, strict=True)]
    cells = table.cells.get("value", [])
    arrays = {row: cell for row, cell in enumerate(cells) if "[" in cell}
    if not arrays:
        return read_numbers(table, "value")
    table.cells["value"] = ["" if "[" in cell else cell for cell in cells]
    values: list[Value] = list(read_numbers(table, "value"))
    for row, cell in arrays.items():
        try:
            values[row] = _decode_vector(cell.strip(PADDING).replace("NaN", "null"))
        except (msgspec.DecodeError, UnicodeError):
            table.reject(row, f"value is {quoted(cell)}, not an array such as [1.5, null, 2]")
    return values


def _reject_empty(table: Table, readings: list[Reading]) -> None:
    """Reject the rows with neither a value nor a whole fix."""
    columns = [name for shape in _SHAPES for name in shape if name in table]
    for row, reading in enumerate(readings):
        if (
            reading.value is None
            and (reading.x is None or reading.y is None)
            and (reading.lat is None or reading.lon is None)
        ):
            lacking = [name for name in columns if getattr(reading, name) is None]
            filled = [name for name in lacking if table.cells[name][row].strip(PADDING)]
            if filled or len(lacking) == 1:
                table.reject(row, not_a_number(table, (filled or lacking)[0], row))
            else:
                table.reject(row, "it has no value, no x and y, and no lat and lon")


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
