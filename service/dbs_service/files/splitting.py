"""From the lines below a header to columns of cells, a block at a time."""

import csv
import io
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from dbs_service.errors import UserError
from dbs_service.files.column import Cells
from dbs_service.files.header import Header
from dbs_service.files.source import LONGEST_LINE, line_ends
from dbs_service.text import PADDING

_CELLS_A_BLOCK = 100_000


class Splitter:
    """Keeps the cells at some `places` of each row, the row's line number, and its fault."""

    def __init__(self, path: Path, header: Header, places: Sequence[int]) -> None:
        self._path, self._header = path, header
        self._line = header.line + 1
        self._ends_a_line, self._last_width = True, 0
        self.columns = {place: Cells(among=len(places)) for place in places}
        self.lines = array("q")
        self.faults: dict[int, str] = {}

    def split(self, blocks: Iterable[str]) -> None:
        """Take blocks of whole lines."""
        blocks = filter(None, blocks)
        for block in blocks:
            if '"' in block:  # From here on a row may span blocks.
                self._split_any(chain([block], blocks))
            elif not block.strip("\r\n"):
                self._line += line_ends(block)
            elif not self._split_plain(block):
                self._split_any([block])

    def _split_plain(self, block: str) -> bool:
        """The fast way, for equal rows with no quotes. It gives what `_split_any` would."""
        separator, stride = self._header.separator, len(self._header.titles) + 1
        body = block.replace("\r\n", "\n").replace("\r", "\n") if "\r" in block else block
        body = body.rstrip("\n")
        count = body.count("\n") + 1
        if separator == " " or body.count(separator) != count * (stride - 2):
            return False
        cells = body.replace("\n", f"{separator}\n{separator}").split(separator)
        if cells[stride - 1 :: stride].count("\n") != count - 1:
            return False
        self._keep(cells, stride)
        self.lines.extend(range(self._line, self._line + count))
        self._line += line_ends(block)
        self._last_width = stride - 1
        return True

    def _split_any(self, blocks: Iterable[str]) -> None:
        header, first = self._header, self._line
        width, before = len(header.titles), 0
        csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
        reader = csv.reader(self._lines(blocks), delimiter=header.separator, skipinitialspace=True)
        cells: list[str] = []
        try:
            for row in reader:
                following = first + reader.line_num
                if following > self._line + 1 and _swallowed_rows(row, header):
                    raise csv.Error
                if len(row) > width and "".join(row[width:]).strip(PADDING):
                    self.faults[len(self.lines)] = _too_many_cells(len(row), header)
                if row:
                    cells += row if len(row) == width else (row + [""] * width)[:width]
                    self.lines.append(self._line)
                    before, self._last_width = self._last_width, len(row)
                self._line = following
                if len(cells) > _CELLS_A_BLOCK:
                    self._keep(cells, width)
                    cells = []
        except csv.Error:
            raise UserError(
                f"{self._path}, line {self._line}: a quote is opened and not closed; close it or "
                "remove it"
            ) from None
        self._keep(cells, width)
        if not self._ends_a_line and self._last_width < min(before, width):
            self.faults[len(self.lines) - 1] = "the file ends in the middle of this row"

    def _lines(self, blocks: Iterable[str]) -> Iterator[str]:
        for block in blocks:
            self._ends_a_line = block[-1] in "\r\n"
            yield from io.StringIO(block, newline="")

    def _keep(self, cells: Sequence[str], stride: int) -> None:
        for place, column in self.columns.items():
            column.add(cells[place::stride])


def _swallowed_rows(row: list[str], header: Header) -> bool:
    """Whether a row of several lines is really whole rows, joined by a stray quote."""
    first, second, *_ = (*header.separator.join(row).splitlines(), "")
    return first.count(header.separator) == second.count(header.separator) >= len(header.titles) - 1


def _too_many_cells(count: int, header: Header) -> str:
    remedy = "quote any cell that holds the separator"
    if header.separator == ",":
        remedy += ", and write decimals with a point"
    return f"it has {count} cells and the header {len(header.titles)}; {remedy}"
