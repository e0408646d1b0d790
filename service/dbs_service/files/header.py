"""Finding a table's header, its separator, and the columns that matter."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from pathlib import Path

from dbs_service.errors import UserError
from dbs_service.files.dialects import PLAIN, Dialect
from dbs_service.files.titles import Layout, Vocabulary, dialect_of
from dbs_service.text import PADDING, listed

__all__ = ["COMMON_ALIASES", "LINE", "Header", "Layout", "find_header", "header_of"]

LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")

_SEPARATORS = (",", ";", "\t", "|", " ")
_NUMERIC = re.compile(r"-?\d")
_MOST_LINES_ABOVE = 200

COMMON_ALIASES = {
    **dict.fromkeys(("time", "timestamp"), "t"),
    **dict.fromkeys(("tag", "device"), "track"),
    **dict.fromkeys(("anchor", "receiver"), "sensor"),
    **dict.fromkeys(("longitude", "lng"), "lon"),
    "latitude": "lat",
    "altitude": "alt",
}


class NoHeaderError(UserError):
    """No line names the columns, so the file may be no table at all."""


@dataclass(frozen=True)
class Header:
    """Where the header ends in the text, and the place and unit of each known column."""

    line: int
    end: int
    separator: str
    titles: list[str]
    places: dict[str, int]
    units: dict[str, str]
    dialect: Dialect = PLAIN

    def title(self, column: str) -> str:
        """What the file calls one of the known columns."""
        return self.titles[self.places[column]]

    @property
    def unused(self) -> dict[str, int]:
        """The places of the other titles."""
        used = set(self.places.values())
        return {title: i for i, title in enumerate(self.titles) if title and i not in used}


def find_header(path: Path, text: str, layout: Layout, dialect: Dialect | None = None) -> Header:
    """The line near the top that names the most known columns. What is above it is a title."""
    if not text.strip(PADDING):
        raise UserError(f"{path} is empty; {layout.expected}")
    if re.match(r"\s*(\[\s*)?\{", text):
        raise NoHeaderError(f"{path} is JSON, not CSV; {layout.expected}")
    vocabularies: dict[int, Vocabulary] = {}

    def recognised(titles: list[str]) -> int:
        """Rows of data differ in their numbers, and without those are mostly the same."""
        return among(
            tuple(t for t in titles if not _NUMERIC.match(t) or t in layout.chosen.values())
        )

    @cache
    def among(titles: tuple[str, ...]) -> int:
        found = dialect or _dialect(titles, layout)
        if id(found) not in vocabularies:
            vocabularies[id(found)] = Vocabulary(layout, found)
        return vocabularies[id(found)].recognised(titles)

    line, end, separator, titles = max(_candidates(text), key=lambda c: recognised(c[3]))
    if recognised(titles) < min(2, *map(len, layout.needs)):
        first = text.lstrip(PADDING)[:200].splitlines()[0]
        raise NoHeaderError(
            f"{path} has no header that names its columns (it begins {listed([first])}); "
            f"{_remedy(layout, layout.needs[0][0])}"
        )
    header = header_of(f"{path}, line {line}", titles, layout, dialect)
    return replace(header, line=line, end=end, separator=separator)


def header_of(
    where: str, titles: list[str], layout: Layout, dialect: Dialect | None = None
) -> Header:
    """The header that has these titles. It is an error if they lack a column that is needed."""
    dialect = dialect or _dialect(titles, layout)
    places, units = Vocabulary(layout, dialect).choose(where, titles)
    present = {name.partition(" ")[0] for name in places}
    missing = min(
        ([name for name in need if name not in present] for need in layout.needs), key=len
    )
    if missing:
        raise UserError(
            f"{where}: no column {' or '.join(missing)} among {listed(filter(None, titles), 12)}; "
            f"{_remedy(layout, missing[0])}"
        )
    return Header(0, 0, ",", titles, places, units, dialect)


def _dialect(titles: Sequence[str], layout: Layout) -> Dialect:
    return dialect_of(titles) if "t" in layout.columns else PLAIN


def _remedy(layout: Layout, column: str) -> str:
    can_choose = "t" in layout.columns and layout.noun not in ("tracks", "times")
    return layout.expected + f", and --column {column}=TITLE names another" * can_choose


def _candidates(text: str) -> Iterator[tuple[int, int, str, list[str]]]:
    lines = list(islice(LINE.finditer(text), _MOST_LINES_ABOVE))
    for separator in _SEPARATORS:
        for number, line in enumerate(lines, 1):
            bare = line[0][:100_000].lstrip("#").rstrip("\r\n")
            cells = next(csv.reader([bare], delimiter=separator, skipinitialspace=True), [])
            titles = [cell.strip(PADDING) for cell in cells]
            while titles and not titles[-1]:
                titles.pop()
            yield number, line.end(), separator, titles
