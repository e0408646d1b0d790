"""Finding a table's header, its separator, and the columns that matter."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from dbs_service.errors import UserError
from dbs_service.files.units import KNOWN_UNITS
from dbs_service.text import PADDING, listed

LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")

_SEPARATORS = (",", ";", "\t", " ")
_MOST_LINES_ABOVE = 200
_NUMBERED = re.compile(r"(value)[_ ]?(\d{1,4})")
_WITH_UNIT = re.compile(r"(.+?) ?[(\[](.*)[)\]]")
_WITH_SUFFIX = re.compile(r"(.+)[_ /](\w+)")

COMMON_ALIASES = {
    **dict.fromkeys(("time", "timestamp"), "t"),
    **dict.fromkeys(("tag", "device"), "track"),
    **dict.fromkeys(("anchor", "receiver"), "sensor"),
    **dict.fromkeys(("longitude", "lng"), "lon"),
    "latitude": "lat",
    "altitude": "alt",
}


@dataclass(frozen=True)
class Layout:
    """One kind of file: its columns, and the sets of them of which it needs one in full."""

    noun: str
    columns: tuple[str, ...]
    needs: tuple[tuple[str, ...], ...]
    aliases: Mapping[str, str]

    @property
    def expected(self) -> str:
        """The remedy for a wrong header."""
        return f"a {self.noun} file has the columns " + " or ".join(map(",".join, self.needs))


@dataclass(frozen=True)
class Header:
    """Where the header ends in the text, and the place and unit of each known column."""

    line: int
    end: int
    separator: str
    titles: list[str]
    places: dict[str, int]
    units: dict[str, str]


def find_header(path: Path, text: str, layout: Layout) -> Header:
    """The line near the top that names the most known columns. What is above it is a title."""
    if not text.strip(PADDING):
        raise UserError(f"{path} is empty; {layout.expected}")
    if re.match(r"\s*(\[\s*)?\{", text):
        raise UserError(f"{path} is JSON, not CSV; {layout.expected}")
    best = max(
        _candidates(text),
        key=lambda c: len({found[0] for title in c[3] if (found := _meaning(title, layout))}),
    )
    line, end, separator, titles = best
    places, units = _choose_columns(f"{path}, line {line}", titles, layout)
    present = {name.partition(" ")[0] for name in places}
    missing = min(
        ([name for name in need if name not in present] for need in layout.needs), key=len
    )
    if missing and len(present) < 2:
        raise UserError(f"{path} has no header that names its columns; {layout.expected}")
    if missing:
        raise UserError(
            f"{path}, line {line}: no column {' or '.join(missing)} among {listed(titles, 12)}; "
            f"{layout.expected}"
        )
    return Header(line, end, separator, titles, places, units)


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


def _meaning(title: str, layout: Layout) -> tuple[str, str, int] | None:
    """A title's column and unit, and its rank: a column's own name comes before an alias."""
    title = unicodedata.normalize("NFKC", title).casefold()
    if "value" in layout.columns and (numbered := _NUMBERED.fullmatch(title)):
        return f"value {int(numbered[2])}", "", 0
    name, unit = title, ""
    if title not in layout.columns and title not in layout.aliases:
        if bracketed := _WITH_UNIT.fullmatch(title[:80]):
            name, unit = bracketed[1], bracketed[2].strip()
        elif (suffixed := _WITH_SUFFIX.fullmatch(title[:80])) and suffixed[2] in KNOWN_UNITS:
            name, unit = suffixed[1], suffixed[2]
    if name in layout.columns:
        return name, unit, bool(unit)
    return (layout.aliases[name], unit, 2) if layout.aliases.get(name) in layout.columns else None


def _choose_columns(
    where: str, titles: list[str], layout: Layout
) -> tuple[dict[str, int], dict[str, str]]:
    claims: dict[str, list[tuple[int, int, str]]] = {}
    for place, title in enumerate(titles):
        if found := _meaning(title, layout):
            name, unit, rank = found
            claims.setdefault(name, []).append((rank, place, unit))
    places, units = {}, {}
    for name, rivals in claims.items():
        (rank, places[name], units[name]), *others = sorted(rivals)
        if others and others[0][0] == rank:
            raise UserError(
                f"{where}: columns {places[name] + 1} and {others[0][1] + 1} "
                f"({listed(titles[i] for i in (places[name], others[0][1]))}) both stand for "
                f"{name}; rename one"
            )
    return places, units
