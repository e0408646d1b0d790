"""Columns of numbers, with decimal commas and thousands marks where the file shows them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property

import msgspec
import numpy as np

from dbs_service.columns import Floats, as_values
from dbs_service.errors import UserError
from dbs_service.files.column import Cells
from dbs_service.files.table import TEXT_COLUMNS, Table
from dbs_service.files.units import unit_sizes
from dbs_service.text import PADDING, listed, quoted

_PLAIN = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u2019])\d{3}(?:\1\d{3})*(?:([.,])\d*)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_OTHER_MARK = {".": ",", ",": "."}
MISSING = frozenset(("", "nan", "nat", "na", "n/a", "#n/a", "null", "none", "-"))
_USUALLY_MISSING = frozenset(("", "NaN", "nan", "NA", "NULL", "None"))
_LONGEST = 400

_decode_floats = msgspec.json.Decoder(list[float | None]).decode


def read_numbers(table: Table, column: str, *, required: bool = False) -> list[float | None]:
    """`number_array`, as a list with None for NaN."""
    numbers = number_array(table, column)
    if required and column in table:
        for row in np.flatnonzero(np.isnan(numbers)).tolist():
            table.reject(row, not_a_number(table, column, row))
    return as_values(numbers)


def number_array(table: Table, column: str, faults: dict[int, str] | None = None) -> Floats:
    """Finite numbers in our units, and NaN for a missing or a bad one.

    A bad one rejects its row, or is only noted in `faults` if that is given.
    """
    numbers = np.full(len(table), np.nan)
    if column not in table:
        return numbers
    sizes, unit = unit_sizes(column), table.units[column]
    spelling = Spelling(table, column)
    faults = table.faults if faults is None else faults
    for start, cells in table.cells[column].blocks():
        if (plain := spelling.plain_block(cells)) is not None:
            numbers[start : start + len(cells)] = plain
            continue
        for row, cell in enumerate(cells, start):
            text = spelling.plain(row)
            if text is not None and math.isfinite(number := float(text)):
                numbers[row] = number
            elif cell.strip(PADDING).casefold() not in MISSING:
                faults.setdefault(row, not_a_number(table, column, row))
    if unit not in sizes:
        raise UserError(
            f"{table.path}: {column} is in {quoted(unit)}; convert it to one of "
            f"{listed(filter(None, sizes), 20)}"
        )
    numbers *= sizes[unit]
    return numbers


def not_a_number(table: Table, column: str, row: int) -> str:
    """The fault of a cell that should hold a number."""
    cell = table.cells[column][row].strip(PADDING)
    return f"{column} is {f'{quoted(cell)}, not a finite number' if cell else 'empty'}"


def plain_numbers(table: Table, column: str) -> list[float | None] | None:
    """A whole column by the fast way, or None if it needs a closer look."""
    return Spelling(table, column).plain_block(list(table.cells[column]))


def _numeric_columns(table: Table) -> Iterable[Cells]:
    return (cells for column, cells in table.cells.items() if column not in TEXT_COLUMNS)


class Spelling:
    """How one column writes its numbers.

    Only the likes of `1.234` and `1,234` can be read two ways. The column's other cells decide
    those, or failing that the file's; if they cannot, the file is refused.
    """

    def __init__(self, table: Table, column: str) -> None:
        self._table, self._column = table, column

    def plain_block(self, cells: Sequence[str]) -> list[float | None] | None:
        """The fast way: a block of cells as one JSON array. None if it needs a closer look."""
        if not any(cells):
            return [None] * len(cells)
        joined = ",".join(cells)
        if "" in cells or "N" in joined or "nan" in joined:
            joined = ",".join(["null" if cell in _USUALLY_MISSING else cell for cell in cells])
        try:
            numbers = _decode_floats(f"[{joined}]")
        except (msgspec.DecodeError, UnicodeError):
            return None
        if len(numbers) != len(cells):
            return None
        may_be_thousands = "." in joined and all(
            _EITHER.fullmatch(cell.strip()) for cell in cells if "." in cell
        )
        return None if may_be_thousands and self._has_commas else numbers

    @cached_property
    def _has_commas(self) -> bool:
        blocks = (block for cells in _numeric_columns(self._table) for _, block in cells.blocks())
        return any("," in "".join(block) for block in blocks)

    def plain(self, row: int) -> str | None:
        """A cell as `float` reads it, or None if it is no number."""
        cell = _tidy(self._table.cells[self._column][row])
        if either := _EITHER.fullmatch(cell):
            mark = either[1]
            return cell.replace(mark, "." if self._is_decimal(mark, cell, row) else "")
        if _PLAIN.fullmatch(cell):
            return cell.replace(",", ".")
        if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != grouped[2]:
            return cell.replace(grouped[1], "").replace(",", ".")
        return None

    def _is_decimal(self, mark: str, cell: str, row: int) -> bool:
        decimal, thousands = self._evidence
        if mark in decimal and mark not in thousands:
            return True
        if mark in thousands and mark not in decimal:
            return False
        if not decimal and (mark == "." or self._table.header.separator == ";"):
            return True
        raise UserError(
            f"{self._table.where(row)}: {self._column} is {quoted(cell)}, which may be "
            f"{cell.replace(mark, '.')} or {cell.replace(mark, '')}; save the file with decimal "
            "points and no thousands marks"
        )

    @cached_property
    def _evidence(self) -> tuple[set[str], set[str]]:
        """The marks that are seen beyond doubt before decimals, and between thousands."""
        decimal, thousands = _marks(self._table.cells[self._column])
        if not decimal:
            decimal, thousands = _marks(c for cells in _numeric_columns(self._table) for c in cells)
        return decimal, thousands


def _marks(cells: Iterable[str]) -> tuple[set[str], set[str]]:
    decimal: set[str] = set()
    thousands: set[str] = set()
    for cell in map(_tidy, set(cells)):
        if _EITHER.fullmatch(cell):
            continue
        if _PLAIN.fullmatch(cell):
            decimal.update(mark for mark in ".," if mark in cell)
        elif (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != grouped[2]:
            thousands.add(grouped[1])
            decimal.update(grouped[2] or _OTHER_MARK.get(grouped[1], ""))
    return decimal, thousands


def _tidy(cell: str) -> str:
    """A cell trimmed, with plain digits and a plain minus sign in front."""
    cell = cell.strip(PADDING)
    if len(cell) > _LONGEST:
        return ""
    if not cell.isascii():
        cell = "".join(map(_plain_character, cell))
    if cell.endswith(")") and cell.startswith("("):
        return f"-{cell[1:-1]}"
    return f"-{cell[:-1]}" if cell.endswith("-") else cell


def _plain_character(character: str) -> str:
    """Full-width forms and odd spaces become ASCII. A superscript must not become a digit."""
    if character in "\u2212\u2013":
        return "-"
    is_variant = unicodedata.decomposition(character).startswith(("<wide>", "<noBreak>"))
    return unicodedata.normalize("NFKC", character) if is_variant else character
