"""A CSV file as columns of cells, with an account of the rows that cannot be used."""

import csv
import io
import logging
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dbs_service.errors import UserError
from dbs_service.files.encoding import UNDECODED, UNKNOWN_CODE_PAGE, read_text
from dbs_service.files.header import Header, Layout, find_header
from dbs_service.files.units import KNOWN_UNITS
from dbs_service.text import PADDING, counted, folded, from_cell, listed, quoted

_log = logging.getLogger(__name__)

_FAULTS_SHOWN = 5
TEXT_COLUMNS = ("track", "sensor", "kind", "reference", "status")


@dataclass
class Table:
    """The known columns of a file, by their own names. `lines` holds each row's line number."""

    path: Path
    header: Header
    cells: dict[str, list[str]]
    lines: Sequence[int]
    units: dict[str, str]
    faults: dict[int, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def where(self, row: int) -> str:
        """The place of a row, for a message."""
        return f"{self.path}, line {self.lines[row]}"

    def reject(self, row: int, cause: str) -> None:
        """Set a row aside. Its first fault is the one reported."""
        self.faults.setdefault(row, cause)

    def texts(self, column: str, *, required: bool = False) -> list[str]:
        """A column of names, trimmed and with accents in one form. An absent one is all empty."""
        cells = self.cells.get(column, [""] * len(self))
        clean = {cell: unicodedata.normalize("NFC", from_cell(cell)) for cell in set(cells)}
        if undecoded := {cell for cell in clean if UNDECODED.search(cell)}:
            row = next(row for row, cell in enumerate(cells) if cell in undecoded)
            raise UserError(f"{self.where(row)}: the {column} {UNKNOWN_CODE_PAGE}")
        names = list(map(clean.__getitem__, cells))
        if required and "" in clean.values():
            for row in (row for row, name in enumerate(names) if not name):
                self.reject(row, f"the {column} is empty")
        return names

    def good_rows(self, *, strict: bool = False) -> tuple[Sequence[int], int]:
        """The rows to use, and how many were skipped, which is also said in a warning.

        With `strict`, or when most rows are bad, the file is refused instead.
        """
        rows: Sequence[int] = range(len(self))
        if self.faults:
            rows = [row for row in rows if row not in self.faults]
        bad = [row for row in sorted(self.faults) if not self._is_blank(row)]
        total = counted(len(rows) + len(bad), "row")
        if bad and (strict or len(bad) > len(rows)):
            also = f" ({len(bad):,} of {total} cannot be used)" if len(bad) > 1 else ""
            raise UserError(f"{self.where(bad[0])}: {self.faults[bad[0]]}{also}")
        if not rows:
            raise UserError(f"{self.path} has a header but no rows below it")
        if bad:
            shown = [
                f"\n  line {self.lines[row]}: {self.faults[row]}" for row in bad[:_FAULTS_SHOWN]
            ]
            more = "\n  ..." * (len(bad) > _FAULTS_SHOWN)
            _log.warning(
                "%s: skipped %d of %s:%s%s", self.path, len(bad), total, "".join(shown), more
            )
        return rows, len(bad)

    def _is_blank(self, row: int) -> bool:
        """Whether a row holds nothing: bare separators, a code fence, or the header again."""
        titles, places = self.header.titles, self.header.places
        return all(
            cells[row].strip(PADDING + "`") in ("", titles[places[column]])
            for column, cells in self.cells.items()
        )


def read_table(path: Path, layout: Layout) -> Table:
    """Read the columns of `layout` from a file, however it was saved."""
    text = read_text(path)
    header = find_header(path, text, layout)
    body = text[header.end :]
    del text
    table = _split_plain(path, header, body)
    if table is None:
        table = _split_any(path, header, body)
    _take_units_row(table)
    return table


def track_names(table: Table) -> list[str]:
    """The track of each row. A file with no such column is one track, named `track`."""
    if "track" in table:
        names = table.texts("track", required=True)
        _warn_of_lookalikes(table, names)
        return names
    used = set(table.header.places.values())
    if unused := [title for i, title in enumerate(table.header.titles) if title and i not in used]:
        _log.warning(
            "%s has no column named track, so it is read as one track (not used: %s)",
            table.path,
            listed(unused),
        )
    return ["track"] * len(table)


def _warn_of_lookalikes(table: Table, names: list[str]) -> None:
    first_by_look: dict[str, str] = {}
    for name in sorted(set(names)):
        if (first := first_by_look.setdefault(folded(name), name)) != name:
            _log.warning(
                "%s: %s and %s are read as two tracks; if they are one, spell them alike",
                *(table.path, quoted(first), quoted(name)),
            )
            return


def _split_plain(path: Path, header: Header, body: str) -> Table | None:
    """The fast way, for a file with no quotes and equal rows. It gives what `_split_any` would."""
    separator, stride = header.separator, len(header.titles) + 1
    if '"' in body or separator == " ":
        return None
    if "\r" in body:
        body = body.replace("\r\n", "\n").replace("\r", "\n")
    body = body.rstrip("\n")
    count = body.count("\n") + 1
    cells = body.replace("\n", f"{separator}\n{separator}").split(separator)
    if len(cells) != count * stride - 1 or cells[stride - 1 :: stride].count("\n") != count - 1:
        return None
    columns = {name: cells[place::stride] for name, place in header.places.items()}
    lines = range(header.line + 1, header.line + 1 + count)
    return Table(path, header, columns, lines, dict(header.units))


def _split_any(path: Path, header: Header, body: str) -> Table:
    width, separator = len(header.titles), header.separator
    reader = csv.reader(io.StringIO(body, newline=""), delimiter=separator, skipinitialspace=True)
    cells: list[str] = []
    lines: list[int] = []
    faults = {}
    line = header.line + 1
    try:
        for row in reader:
            following = header.line + 1 + reader.line_num
            if following > line + 1 and _swallowed_rows(row, header):
                raise csv.Error
            if len(row) > width and "".join(row[width:]).strip(PADDING):
                faults[len(lines)] = _too_many_cells(len(row), header)
            if row:
                cells += row if len(row) == width else (row + [""] * width)[:width]
                lines.append(line)
            line = following
    except csv.Error:
        raise UserError(
            f"{path}, line {line}: a quote is opened and not closed; close it or remove it"
        ) from None
    columns = {name: cells[place::width] for name, place in header.places.items()}
    return Table(path, header, columns, lines, dict(header.units), faults)


def _swallowed_rows(row: list[str], header: Header) -> bool:
    """Whether a row of several lines is really whole rows, joined by a stray quote."""
    first, second, *_ = (*header.separator.join(row).splitlines(), "")
    return first.count(header.separator) == second.count(header.separator) >= len(header.titles) - 1


def _too_many_cells(count: int, header: Header) -> str:
    remedy = "quote any cell that holds the separator"
    if header.separator == ",":
        remedy += ", and write decimals with a point"
    return f"it has {count} cells and the header {len(header.titles)}; {remedy}"


def _is_rule(table: Table) -> bool:
    """Whether the first row is only dashes, as for columns that have no unit."""
    return not "".join(cells[0] for cells in table.cells.values()).strip(PADDING + "-")


def _take_units_row(table: Table) -> None:
    """If the first row holds units in place of numbers, take them and drop it."""
    if not len(table):
        return
    units = {
        column: unicodedata.normalize("NFKC", cells[0]).strip(PADDING + "()[]-").casefold()
        for column, cells in table.cells.items()
        if column not in TEXT_COLUMNS
    }
    has_digits = any(character.isdigit() for unit in units.values() for character in unit)
    if not has_digits and (KNOWN_UNITS.intersection(units.values()) - {""} or _is_rule(table)):
        table.units.update({column: unit for column, unit in units.items() if unit})
        for cells in table.cells.values():
            del cells[0]
        table.lines = table.lines[1:]
        table.faults = {row - 1: cause for row, cause in table.faults.items() if row}
