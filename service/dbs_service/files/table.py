"""A file as columns of cells, with an account of the rows that cannot be used."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from dbs_service.columns import Mask, Rows
from dbs_service.errors import UserError
from dbs_service.files.column import Cells
from dbs_service.files.dialects import QUALIFIERS, Dialect
from dbs_service.files.encoding import UNDECODED, UNKNOWN_CODE_PAGE
from dbs_service.files.foreign import refuse_binary
from dbs_service.files.header import Header, Layout, find_header, header_of
from dbs_service.files.source import Source
from dbs_service.files.splitting import Splitter
from dbs_service.files.titles import AIDS, Vocabulary
from dbs_service.files.units import KNOWN_UNITS
from dbs_service.text import PADDING, counted, folded, from_cell, listed, quoted

_log = logging.getLogger(__name__)

_FAULTS_SHOWN = 5
MOST_OTHERS = 200
TEXT_COLUMNS = ("track", "sensor", "kind", "reference", "status", *QUALIFIERS)


@dataclass
class Table:
    """The known columns of a file, by their own names. `lines` holds each row's line number.

    A row with a fault is one that cannot be read. A row that is passed over is one that its
    writer meant to hold nothing, such as a failed fix. `others` has the columns that are not used,
    if any of them may be what tells the tracks apart.
    """

    path: Path
    header: Header
    cells: dict[str, Cells]
    lines: Sequence[int]
    units: dict[str, str]
    faults: dict[int, str] = field(default_factory=dict)
    others: dict[str, Cells] = field(default_factory=dict)
    passed_over: Counter[str] = field(default_factory=Counter)
    format: str = "CSV"
    row_noun: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def where(self, row: int) -> str:
        """The place of a row, for a message."""
        return f"{self.path}, {self.row_noun} {self.lines[row]}"

    def warn(self, message: str) -> None:
        """Tell the user of something that was assumed or left out."""
        _log.warning("%s: %s", self.path, message)

    def reject(self, row: int, cause: str) -> None:
        """Set a row aside. Its first fault is the one reported."""
        self.faults.setdefault(row, cause)

    def pass_over(self, rows: Mask, what: str) -> None:
        """Set rows aside and count them as `what`, whatever faults they have."""
        rows = rows & ~self._passed
        for row in np.flatnonzero(rows).tolist() if self.faults else ():
            if row in self.faults and self._is_blank(row):
                rows[row] = False
            else:
                self.faults.pop(row, None)
        self._passed |= rows
        self.passed_over += Counter({what: int(rows.sum())})

    @cached_property
    def _passed(self) -> Mask:
        return np.zeros(len(self), np.bool_)

    @property
    def sound(self) -> Mask:
        """Marks the rows that have not been set aside so far."""
        sound = ~self._passed
        sound[list(self.faults)] = False
        return sound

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

    def says(self, column: str, words: Iterable[str]) -> Mask:
        """Marks the rows whose cell is one of these words, in any letter case."""
        marks, words = np.zeros(len(self), np.bool_), frozenset(words)
        for start, cells in self.cells.get(column, Cells()).blocks():
            if found := {cell for cell in set(cells) if cell.strip(PADDING).casefold() in words}:
                marks[start : start + len(cells)] = [cell in found for cell in cells]
        return marks

    def good_rows(self, *, strict: bool = False) -> tuple[Sequence[int], int]:
        """`usable_rows`, as a list."""
        rows, skipped = self.usable_rows(strict=strict)
        return rows.tolist(), skipped

    def usable_rows(self, *, strict: bool = False) -> tuple[Rows, int]:
        """The rows to use, and how many had a fault, which is also said in a warning.

        With `strict`, or when most rows are bad, the file is refused instead.
        """
        rows = np.flatnonzero(self.sound)
        bad = [r for r in sorted(self.faults) if not self._passed[r] and not self._is_blank(r)]
        total = counted(len(rows) + len(bad), "row")
        if bad and (strict or len(bad) > len(rows)):
            also = f" ({len(bad):,} of {total} cannot be used)" if len(bad) > 1 else ""
            raise UserError(f"{self.where(bad[0])}: {self.faults[bad[0]]}{also}")
        if not len(rows) and self.passed_over:
            raise UserError(
                f"{self.path} has no fix with a time and a place, only {tallied(self.passed_over)}"
            )
        if not len(rows):
            is_text = self.header.line > 0
            raise UserError(f"{self.path} has {'a header but ' * is_text}no rows")
        if bad:
            shown = "".join(
                f"\n  {self.row_noun} {self.lines[row]}: {self.faults[row]}"
                for row in bad[:_FAULTS_SHOWN]
            )
            more = "\n  ..." * (len(bad) > _FAULTS_SHOWN)
            self.warn(f"skipped {len(bad)} of {total}:{shown}{more}")
        return rows, len(bad)

    def _is_blank(self, row: int) -> bool:
        """Whether a line holds nothing: bare separators, a code fence, or the header again."""
        return self.header.line > 0 and all(
            cells[row].strip(PADDING + "`#") in ("", self.header.title(column))
            for column, cells in self.cells.items()
        )


def tallied(counts: Counter[str]) -> str:
    """Counts in a sentence. In each noun, `(s)` or `(es)` marks the plural."""
    parts = (
        f"{count:,} {what.replace('(', '').replace(')', '')}"
        if count != 1
        else f"1 {what.replace('(s)', '').replace('(es)', '')}"
        for what, count in counts.most_common()
    )
    return ", ".join(parts)


def read_table(path: Path, layout: Layout) -> Table:
    """Read the columns of `layout` from a CSV file, however it was saved."""
    source = Source(path)
    refuse_binary(path, source.head)
    return split_table(path, source.lines(), layout)


def split_table(
    path: Path, blocks: Iterator[str], layout: Layout, dialect: Dialect | None = None
) -> Table:
    """The table in some blocks of whole lines."""
    text = next(blocks, "")
    header = find_header(path, text, layout, dialect)
    others = _others(header, layout)
    splitter = Splitter(path, header, [*header.places.values(), *others.values()])
    splitter.split(chain([text[header.end :]], blocks))
    table = _assemble(path, header, splitter.columns, splitter.lines, others)
    table.faults = splitter.faults
    _take_units_row(table, splitter.columns.values())
    return table


def table_of(
    path: Path,
    columns: Mapping[str, Cells],
    lines: Sequence[int],
    layout: Layout,
    dialect: Dialect | None = None,
) -> Table:
    """The table that has these columns, by their titles."""
    header = header_of(str(path), list(columns), layout, dialect)
    cells = dict(enumerate(columns.values()))
    return _assemble(path, header, cells, lines, _others(header, layout))


def _others(header: Header, layout: Layout) -> dict[str, int]:
    if "track" in header.places or "track" not in layout.columns:
        return {}
    measures = Vocabulary(
        replace(layout, columns=("t", "z", "alt", "elevation", "accuracy", *AIDS))
    )
    others = [item for item in header.unused.items() if not measures.claim(item[0])]
    return dict(others[:MOST_OTHERS])


def _assemble(
    path: Path,
    header: Header,
    columns: Mapping[int, Cells],
    lines: Sequence[int],
    others: Mapping[str, int],
) -> Table:
    cells = {name: columns[place] for name, place in header.places.items()}
    table = Table(path, header, cells, lines, dict(header.units), format=header.dialect.name)
    table.others = {title: columns[place] for title, place in others.items()}
    return table


def track_names(table: Table) -> list[str]:
    """The track of each row. A file with no such column is one track, named `track`."""
    if "track" not in table:
        return ["track"] * len(table)
    names = table.texts("track", required=True)
    first_by_look: dict[str, str] = {}
    for name in sorted(set(names)):
        if (first := first_by_look.setdefault(folded(name), name)) != name:
            table.warn(
                f"{quoted(first)} and {quoted(name)} are read as two tracks; if they are one, "
                "spell them alike"
            )
            break
    return names


def warn_of_one_track(table: Table) -> None:
    """Say so if a file is taken as one track though it has columns that might say otherwise."""
    if table.others and not table.header.dialect.single:
        table.warn(
            f"no column names the track, so it is read as one track (not used: "
            f"{listed(table.others)}); to split it, add --column track=TITLE"
        )


def _is_rule(table: Table) -> bool:
    """Whether the first row is only dashes, as for columns that have no unit."""
    return not "".join(cells[0] for cells in table.cells.values()).strip(PADDING + "-")


def _take_units_row(table: Table, columns: Iterable[Cells]) -> None:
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
        for cells in columns:
            cells.drop_first()
        table.lines = table.lines[1:]
        table.faults = {row - 1: cause for row, cause in table.faults.items() if row}
