"""Tables in memory: a dict of arrays, or any data frame that Narwhals knows.

Their values are spelt out as a file's cells, to the last digit, and then read as those are.
"""

from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Any

import msgspec
import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from dbs_service.errors import UserError
from dbs_service.files.column import Cells
from dbs_service.files.header import Layout
from dbs_service.files.table import Table, table_of
from dbs_service.text import listed, to_cell

_BLOCK = 8192


class MemoryTable:
    """A user's table as arrays by title. A column with a zone is in UTC, and in `zones`."""

    def __init__(self, given: Any, label: str) -> None:
        self._label = label
        self._backend: nw.Implementation | None = None
        self.arrays: dict[str, NDArray[Any]] = {}
        self.zones: dict[str, str] = {}
        if isinstance(given, np.ndarray) and given.dtype.names:
            given = {name: given[name] for name in given.dtype.names}
        if isinstance(given, Mapping):
            for title, column in given.items():
                self._take(str(title), nw.from_native(column, series_only=True, pass_through=True))
        else:
            self._take_frame(nw.from_native(given, pass_through=True))
        if len({len(array) for array in self.arrays.values()}) > 1:
            sizes = listed(f"{title} has {len(array)}" for title, array in self.arrays.items())
            raise UserError(f"the columns of {label} differ in length: {sizes}")

    def table(self, layout: Layout) -> Table:
        """The columns of `layout`."""
        columns = {title: _cells(a, title in self.zones) for title, a in self.arrays.items()}
        rows = range(max(map(len, columns.values()), default=0))
        table = table_of(Path(self._label), columns, rows, layout)
        table.row_noun = "row"
        return table

    def same_kind(self, arrays: dict[str, NDArray[Any]], zones: Mapping[str, str]) -> Any:
        """Arrays as the kind of table that was given. Those in `zones` are dates in UTC."""
        if self._backend is None:
            return arrays
        plain = {t: a.tolist() if a.dtype == object or a.ndim > 1 else a for t, a in arrays.items()}
        frame = nw.from_dict(plain, backend=self._backend)  # type: ignore[arg-type]
        for title, zone in zones.items():
            in_utc = nw.col(title).dt.replace_time_zone("UTC")
            frame = frame.with_columns(in_utc.dt.convert_time_zone(zone))
        return frame.to_native()

    def _take_frame(self, frame: Any) -> None:
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        if not isinstance(frame, nw.DataFrame):
            raise UserError(
                f"{self._label} is of type {type(frame).__name__}; give a pandas or Polars "
                "DataFrame, a dict of arrays, or the path of a file"
            )
        self._backend = frame.implementation
        for title in frame.columns:
            self._take(str(title), frame.get_column(title))
        if (index := nw.maybe_get_index(frame)) is not None:
            for level in map(index.get_level_values, range(index.nlevels)):
                title = str(level.name or "datetime" * (level.dtype.kind == "M"))
                if title and title not in self.arrays:
                    self._take(title, nw.from_native(level.to_series(), series_only=True))

    def _take(self, title: str, column: Any) -> None:
        if isinstance(column, nw.Series):
            if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
                self.zones[title] = column.dtype.time_zone
                column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
            column = column.to_numpy()
        if np.ma.isMaskedArray(column):
            column = column.tolist()
        if isinstance(column, str) or not hasattr(column, "__len__"):
            raise UserError(f"column {listed([title])} of {self._label} is one value, not an array")
        if not isinstance(column, np.ndarray) or column.ndim > 1:
            column = np.fromiter(column, object, len(column))
        self.arrays[title] = column


def _cells(array: NDArray[Any], in_utc: bool) -> Cells:
    cells = Cells()
    for at in range(0, len(array), _BLOCK):
        block = array[at : at + _BLOCK]
        if block.dtype.kind == "m":
            block = block / np.timedelta64(1, "s")
        if block.dtype.kind == "M":
            dates = np.datetime_as_string(block.astype("M8[ns]"), timezone="naive").tolist()
            cells.add(["" if text == "NaT" else text + "Z" * in_utc for text in dates])
        elif block.dtype.kind in "iuf":
            text = msgspec.json.encode(block.tolist()).decode()[1:-1] + ","
            cells.add(text.replace("null", "").replace(".0,", ",").split(",")[:-1])
        else:
            cells.add(list(map(cell_of, block.tolist())))
    return cells


def cell_of(value: Any) -> str:
    """One value as a cell. A whole number reads the same as an integer and as a float."""
    if isinstance(value, str):
        return to_cell(value) if value.startswith("'") else value
    if isinstance(value, np.ndarray | list | tuple):
        return msgspec.json.encode(np.asarray(value).tolist()).decode()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    text = value.isoformat() if isinstance(value, date | datetime) else str(value)
    return "" if text in ("None", "nan", "NaT", "<NA>") else text.removesuffix(".0")
