"""The log of Android's GnssLogger: tables interleaved, each with its header in a comment."""

import re
from collections.abc import Iterator

from dbs_service.errors import UserError
from dbs_service.files.dialects import GNSSLOGGER
from dbs_service.files.header import Layout
from dbs_service.files.source import Source
from dbs_service.files.table import Table, split_table

_HEADER = re.compile(r'(?:^|[\r\n])[ "]*#[ "]*Fix\W+Provider\b', re.IGNORECASE)
_OTHER_LINE = re.compile(r'^(?![ "#]*Fix\b).+', re.MULTILINE | re.IGNORECASE)
_COMMENT = re.compile(r'^( *"?) *#', re.MULTILINE)


def recognises(beginning: str) -> bool:
    """Whether a file that begins so is such a log."""
    return bool(_HEADER.search(beginning, 0, 2**15))


def read(source: Source, layout: Layout) -> Table:
    """The `Fix` rows, from every provider. Other lines are emptied, so each keeps its number."""
    table = split_table(source.path, _fix_lines(source), layout, GNSSLOGGER)
    if not len(table):
        raise UserError(
            f"{source.path} is a GnssLogger log with no Fix rows; log with Location switched on"
        )
    return table


def _fix_lines(source: Source) -> Iterator[str]:
    for block in source.lines():
        block = block.replace("\r\n", "\n").replace("\r", "\n")
        yield _COMMENT.sub(r"\1", _OTHER_LINE.sub("", block))
