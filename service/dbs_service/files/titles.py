"""Which column of a table holds which field."""

import difflib
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from dbs_service.errors import UserError
from dbs_service.files.dialects import (
    COMMON_TITLES,
    PLAIN,
    QUALIFIERS,
    TOLD_BY_TITLES,
    VALUE_TITLES,
    Dialect,
)
from dbs_service.files.units import KNOWN_UNITS
from dbs_service.text import listed, quoted, suggestion

AIDS = ("speed", "course", "hdop")
"""What a fix may have beside its place. A fault in one of these costs only that number."""

_NUMBERED = re.compile(r"(value)[_ ]?(\d{1,4})")
_WITH_UNIT = re.compile(r"(.+?) ?[(\[](.*)[)\]]")
_WITH_SUFFIX = re.compile(rf"(.+?)[_ /]({'|'.join(map(re.escape, filter(None, KNOWN_UNITS)))})")
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")
_LONGEST_TITLE = 80
_OWN, _OF_DIALECT, _ALIAS, _COMMON = 0, 100, 200, 300
_LOOKALIKES = {
    "t": "when clock stamp",
    "track": "",
    "sensor": "sensorid anchorid receiverid gateway node",
    "value": "range tdoa azimuth",
    "noise": "sigma std stddev stdev variance",
    "accuracy": "acc error precision uncertainty eph",
    "reference": "ref refsensor refanchor referenceid",
    "speed": "spd",
    "hdop": "dop",
    "z": "height",
    "elevation": "elev",
    "heading": "rotation direction angle facing theta",
    "clockwise": "cw ccw anticlockwise counterclockwise",
}


@dataclass(frozen=True)
class Layout:
    """One kind of file: its columns, and the sets of them of which it needs one in full.

    `chosen` gives the title that the user named for a column; an empty one means that it has none.
    """

    noun: str
    columns: tuple[str, ...]
    needs: tuple[tuple[str, ...], ...]
    aliases: Mapping[str, str]
    chosen: Mapping[str, str] = field(default_factory=dict)

    @property
    def expected(self) -> str:
        """The remedy for a wrong header."""
        return f"a {self.noun} file has the columns " + " or ".join(map(",".join, self.needs))


class Claim(NamedTuple):
    """A title's bid for a column. The lowest rank wins."""

    rank: int
    column: str
    unit: str


class Vocabulary:
    """The meanings of titles, in one layout and dialect."""

    def __init__(self, layout: Layout, dialect: Dialect = PLAIN) -> None:
        self._layout, self.dialect = layout, dialect
        timed = "t" in layout.columns
        known = _claims(COMMON_TITLES, _COMMON) if timed else {}
        known |= {title: Claim(_ALIAS, name, "") for title, name in layout.aliases.items()}
        known |= {squashed(name): Claim(_OWN, name, "") for name in layout.columns}
        known |= _claims(dialect.titles, _OF_DIALECT)
        if timed:
            known = _claims(QUALIFIERS, _COMMON) | known
        wanted = {*layout.columns, *(QUALIFIERS if timed else ())}
        ignored = dialect.ignored.split()
        self._known = {t: c for t, c in known.items() if c.column in wanted and t not in ignored}
        self._chosen = {squashed(title) or title for title in layout.chosen.values()} - {""}

    def claim(self, title: str) -> Claim | None:
        """What a title stands for, if the user does not say otherwise."""
        if "value" in self._layout.columns and (numbered := _NUMBERED.fullmatch(_plain(title))):
            return Claim(_OWN, f"value {int(numbered[2])}", "")
        for stem, unit in _readings_of(title):
            if found := self._known.get(stem):
                return Claim(found.rank + bool(unit), found.column, unit or found.unit)
        return None

    def recognised(self, titles: Sequence[str]) -> int:
        """How many columns these titles would give."""
        columns = {claim.column for title in titles if (claim := self.claim(title))}
        return len(columns) + len(self._chosen.intersection(map(squashed, titles)))

    def choose(self, where: str, titles: Sequence[str]) -> tuple[dict[str, int], dict[str, str]]:
        """The place and the unit of each column."""
        places, units = self._choices(where, titles)
        settled, taken = set(units), set(places.values())
        bids: dict[str, list[tuple[int, int, str]]] = {}
        for place, title in enumerate(titles):
            if place not in taken and (claim := self.claim(title)) and claim.column not in settled:
                bids.setdefault(claim.column, []).append((claim.rank, place, claim.unit))
        for name, rivals in bids.items():
            (rank, places[name], units[name]), *others = sorted(rivals)
            if others and others[0][0] == rank and name not in (*AIDS, *QUALIFIERS):
                first, second = places[name], others[0][1]
                choose = f", or choose with --column {name}=TITLE" * ("t" in self._layout.columns)
                raise UserError(
                    f"{where}: columns {first + 1} and {second + 1} "
                    f"({listed((titles[first], titles[second]))}) both stand for {name}; "
                    f"rename one{choose}"
                )
        if "value" in self._layout.columns and "value" not in settled:
            _find_value(where, titles, places, units)
        if "tag" in places and ("track" in settled or "track" not in places):
            tag = places.pop("tag")
            if "track" not in settled:
                places["track"], units["track"] = tag, ""
        dates = (i for i, title in enumerate(titles) if squashed(title) in ("date", "utcdate"))
        if "t" in places and (date := next(dates, places["t"])) != places["t"]:
            places["date"], units["date"] = date, ""
        return places, {name: units[name] for name in places}

    def _choices(self, where: str, titles: Sequence[str]) -> tuple[dict[str, int], dict[str, str]]:
        """What the user chose. A column that is said to be absent has a unit and no place."""
        places, units, own = {}, {}, Vocabulary(self._layout)
        for name, title in self._layout.chosen.items():
            given = f"--column {quoted(f'{name}={title}')}"
            if (claim := own.claim(name)) is None:
                remedy = suggestion(name, self._layout.columns)
                raise UserError(f"{given}: {quoted(name)} is no field; {remedy}")
            units[claim.column] = claim.unit
            if not title:
                continue
            alike = [i for i, other in enumerate(titles) if other == title] or [
                i for i, other in enumerate(titles) if squashed(other) == (squashed(title) or None)
            ]
            if not alike:
                raise UserError(f"{where}: no column for {given}; {suggestion(title, titles)}")
            places[claim.column], usual = alike[0], self.claim(title)
            if usual and usual.column == claim.column:
                unit = usual.unit
            else:
                unit = next(unit for _, unit in _readings_of(title))
            # To name the column of x or y is to say that it holds a length.
            units[claim.column] = claim.unit or unit or "m" * (claim.column in ("x", "y"))
        return places, units


def _find_value(
    where: str, titles: Sequence[str], places: dict[str, int], units: dict[str, str]
) -> None:
    """Take a column such as `azimuth` for the value, if sensors have nothing else to give."""
    has_fixes = {"x", "y"} <= places.keys() or {"lat", "lon"} <= places.keys()
    if has_fixes or "sensor" not in places or any(name.startswith("value") for name in places):
        return
    found = [place for place, title in enumerate(titles) if measured_by(title)]
    if len(found) > 1:
        raise UserError(
            f"{where}: each of {listed(titles[place] for place in found)} may be the value; "
            "choose with --column value=TITLE"
        )
    for place in found:
        if places.get("course") == place:
            del places["course"]
        places["value"], units["value"] = place, next(_readings_of(titles[place]))[1]
    for place, title in enumerate(titles):
        stem, unit = next(_readings_of(title))
        if found and stem in ("el", "ele", "elev") and "elevation" not in places:
            if places.get("alt") == place:
                del places["alt"]
            places["elevation"], units["elevation"] = place, unit


def measured_by(title: str) -> str | None:
    """The kind of sensor whose values a title names."""
    return VALUE_TITLES.get(next(_readings_of(title))[0])


def dialect_of(titles: Sequence[str]) -> Dialect:
    """The format that has these titles."""
    present = set(map(squashed, titles))
    fitting = (d for d in TOLD_BY_TITLES if all(present & set(g.split()) for g in d.signature))
    return next(fitting, PLAIN)


def lookalike(title: str, columns: Sequence[str]) -> str | None:
    """The one of these columns that an unused title may have been meant for."""
    meant = {word: name for name in columns for word in _LOOKALIKES.get(name, "").split()}
    meant |= {name: name for name in columns if len(name) > 3}
    meant |= {word: word[:3] for word in ("latitude", "longitude") if word[:3] in columns}
    if "reference" in columns and not {"ref", "reference"}.isdisjoint(words(title)):
        return "reference"
    for stem, _ in _readings_of(title):
        if near := difflib.get_close_matches(stem, meant, n=1, cutoff=0.85):
            return meant[near[0]]
        for word, name in meant.items():  # Letters that have changed places.
            if len(word) > 3 and word[0] == stem[:1] and sorted(word) == sorted(stem):
                return name
    return None


def words(title: str) -> list[str]:
    """The words of a title, however they are joined."""
    return re.findall(r"[^\W_]+", _plain(_HUMP.sub("_", title)))


@lru_cache(maxsize=4096)
def squashed(title: str) -> str:
    """A title without its case, spaces and punctuation."""
    return "".join(filter(str.isalnum, _plain(title)))


def _plain(title: str) -> str:
    return unicodedata.normalize("NFKC", title[:_LONGEST_TITLE]).casefold()


def _readings_of(title: str) -> Iterator[tuple[str, str]]:
    """A title as a name with a unit, if it may be one, and then as a name alone."""
    spaced = _plain(_HUMP.sub("_", title[:_LONGEST_TITLE]))
    if found := _WITH_UNIT.fullmatch(_plain(title)) or (
        _WITH_SUFFIX.fullmatch(_plain(title)) or _WITH_SUFFIX.fullmatch(spaced)
    ):
        yield squashed(found[1]), found[2].strip()
    yield squashed(title), ""


def _claims(titles: Mapping[str, str], rank: int) -> dict[str, Claim]:
    return {
        entry.partition(":")[0]: Claim(rank + 2 * order, column, entry.partition(":")[2])
        for column, entries in titles.items()
        for order, entry in enumerate(entries.split())
    }
