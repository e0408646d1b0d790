"""GPX 1.0 and 1.1. Each `trk` is a track, whatever its segments.

Expat streams it, where a GPX library would build a tree of kilobytes a point. A document type of
the file's own is refused, so no entity is expanded and nothing outside the file is read.
"""

import logging
import re
from xml.parsers import expat

from dbs_service.errors import UserError
from dbs_service.files.column import Cells
from dbs_service.files.dialects import GPX
from dbs_service.files.encoding import UNDECODED
from dbs_service.files.formats.records import Records
from dbs_service.files.header import Layout
from dbs_service.files.source import DEEPEST_NESTING, LONGEST_LINE, Source, too_deep, too_long
from dbs_service.files.table import Table
from dbs_service.text import PADDING, to_cell

_log = logging.getLogger(__name__)

_ROOT = re.compile(r"<(?:!DOCTYPE\s+)?(?:[\w.-]+:)?gpx[\s>/\[]")
_DECLARED = re.compile(r"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_OF_A_POINT = frozenset(("time", "ele", "hdop", "fix"))
_ALSO_IN_EXTENSIONS = frozenset(
    ("speed", "course", "bearing", "accuracy", "hAcc", "accuracy_horizontal")
)
_NOT_TRACK_POINTS = {"wpt": "waypoint(s)", "rtept": "point(s) of a planned route"}


def recognises(beginning: str) -> bool:
    """Whether a file that begins so is GPX."""
    return beginning.lstrip(PADDING).startswith("<") and bool(_ROOT.search(beginning))


def read(source: Source, layout: Layout) -> Table:
    """The track points. A file that ends early, as when a logger loses power, gives what it has."""
    document, found = _Document(source), _DECLARED.match(source.beginning)
    declared = found[1] if found and not found[1].lower().startswith("utf") else None
    try:
        for number, block in enumerate(source.text(declared)):
            document.feed(block if number else block.lstrip(PADDING))
    except expat.ExpatError as error:
        raise UserError(
            f"{source.path}, line {error.lineno}: the GPX is broken here "
            f"({expat.ErrorString(error.code)}); mend it, or export it again"
        ) from None
    if document.is_open:
        _log.warning("%s: the GPX is cut short; the points before the cut are used", source.path)
    return document.table(layout)


class _Document:
    """Follows the elements. Names are taken without their prefix, declared or not."""

    def __init__(self, source: Source) -> None:
        self._path = source.path
        self._records = Records(source.path, ("time", "lat", "lon"))
        self._open: list[str] = []
        self._point: dict[str, str] | None = None
        self._line = self._fed = 0
        self._text = ""
        self._names: list[str] = []
        self._starts: list[int] = []
        self._parser = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._check_doctype
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end

    @property
    def is_open(self) -> bool:
        return bool(self._open)

    def feed(self, text: str) -> None:
        text = text if text.isascii() else UNDECODED.sub("\ufffd", text)
        data = text.replace("\0", "").encode()
        self._parser.Parse(data)
        self._fed += len(data)
        if self._fed - self._parser.CurrentByteIndex > LONGEST_LINE:
            raise too_long(self._path)

    def table(self, layout: Layout) -> Table:
        records = self._records
        records.flush()
        records.columns["track"] = tracks = Cells()
        bounds = [*self._starts, len(records.lines)]
        for name, start, end in zip(_distinct(self._names), bounds, bounds[1:], strict=False):
            tracks.add([to_cell(name)] * (end - start))
        return records.table(layout, GPX)

    def _check_doctype(self, _: str, system: str | None, public: str | None, own: bool) -> None:
        if own:
            raise UserError(
                f"{self._path} declares XML entities or a document type of its own, which GPX "
                "does not need and which is not safe to follow; remove its <!DOCTYPE ...>"
            )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name, within = tag.rpartition(":")[2], self._open[-1] if self._open else ""
        self._open.append(name)
        if len(self._open) > DEEPEST_NESTING:
            raise too_deep(self._path)
        if self._point is not None:
            if name in _ALSO_IN_EXTENSIONS or (name in _OF_A_POINT and within == "trkpt"):
                self._text, self._parser.CharacterDataHandler = "", self._collect
        elif name == "trkpt" and within in ("trkseg", "trk") and self._starts:
            self._point = {"lat": attributes.get("lat", ""), "lon": attributes.get("lon", "")}
            self._line = self._parser.CurrentLineNumber
        elif name == "trk":
            self._names.append("")
            self._starts.append(len(self._records.lines))
        elif name == "name" and within == "trk" and self._names:
            self._text, self._parser.CharacterDataHandler = "", self._collect
        elif name in _NOT_TRACK_POINTS:
            self._records.passed_over[_NOT_TRACK_POINTS[name]] += 1

    def _collect(self, text: str) -> None:
        self._text += text
        if len(self._text) > LONGEST_LINE:
            raise too_long(self._path)

    def _end(self, _: str) -> None:
        name = self._open.pop()
        if self._parser.CharacterDataHandler is not None:
            self._parser.CharacterDataHandler = None
            if self._point is None:
                self._names[-1] = self._text.strip(PADDING)
            else:
                self._point.setdefault(name, self._text.strip())
        elif name == "trkpt" and self._point is not None:
            self._records.add(self._point, self._line)
            self._point = None


def _distinct(names: list[str]) -> list[str]:
    """A name for each track. Those that have none, or another's, get their number in the file."""
    taken: dict[str, None] = {}
    for number, name in enumerate(names, 1):
        name = name or ("track" if len(names) == 1 else f"track {number}")
        while name in taken:
            name = f"{name} ({number})"
        taken[name] = None
    return list(taken)
