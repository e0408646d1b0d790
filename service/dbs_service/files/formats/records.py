"""Gathering records, each a mapping from titles to values, into columns."""

from array import array
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path

from dbs_service.errors import UserError
from dbs_service.files.column import Cells
from dbs_service.files.dialects import Dialect
from dbs_service.files.header import Layout
from dbs_service.files.table import MOST_OTHERS, Table, table_of, tallied

_BLOCK = 8192


class Records:
    """The rows of a file so far. `passed_over` counts what else it held."""

    def __init__(self, path: Path, titles: Iterable[str]) -> None:
        self._path = path
        self._held: list[Mapping[str, object]] = []
        self.columns = {title: Cells() for title in titles}
        self.lines = array("q")
        self.passed_over: Counter[str] = Counter()

    def add(self, record: Mapping[str, object], line: int) -> None:
        """Add a row."""
        self._held.append(record)
        self.lines.append(line)
        if len(self._held) >= _BLOCK:
            self.flush()

    def flush(self) -> None:
        """Bring `columns` up to date."""
        held, self._held = self._held, []
        for title in dict.fromkeys(chain.from_iterable(held)):
            if title not in self.columns and len(self.columns) < MOST_OTHERS:
                self.columns[title] = Cells([""] * (len(self.lines) - len(held)))
        for title, cells in self.columns.items():
            values = [record.get(title, "") for record in held]
            cells.add([value if type(value) is str else as_cell(value) for value in values])

    def table(self, layout: Layout, dialect: Dialect | None = None) -> Table:
        """All the rows."""
        self.flush()
        if not self.lines:
            only = f", only {tallied(self.passed_over)}" if self.passed_over else ""
            raise UserError(f"{self._path} has no fix with a time and a place{only}")
        table = table_of(self._path, self.columns, self.lines, layout, dialect)
        table.passed_over += self.passed_over
        return table


def as_cell(value: object) -> str:
    """A plain value as a CSV file would have it. A nested one is left out."""
    return "" if value is None or isinstance(value, dict | list) else str(value)
