"""Telling a file's format by its content. Every format becomes a `Table`."""

from pathlib import Path

from dbs_service.errors import UserError
from dbs_service.files.foreign import refuse_binary, refuse_foreign
from dbs_service.files.formats import geojson, gnsslogger, gpx, nmea, owntracks
from dbs_service.files.header import Layout, NoHeaderError, find_header
from dbs_service.files.source import Source
from dbs_service.files.table import Table, split_table

__all__ = ["open_table"]


def open_table(path: Path, layout: Layout) -> Table:
    """Read the columns of `layout` from a file of any format that has times and places."""
    source = Source(path)
    refuse_binary(path, source.head)
    table = _read(source, source.beginning, layout)
    table.format += ", gzipped" * source.packed
    return table


def _read(source: Source, beginning: str, layout: Layout) -> Table:
    for reader in (gpx, geojson, gnsslogger, owntracks):
        if reader.recognises(beginning):
            table: Table = reader.read(source, layout)
            return table
    # A table may have a column of sentences, so these come last.
    if nmea.recognises(source) and not _has_header(source.path, beginning, layout):
        return nmea.read(source, layout)
    if beginning.lstrip().startswith(("<?xml", "{", "<kml")):
        refuse_foreign(source.path, source.head, beginning)
    try:
        return split_table(source.path, source.lines(), layout)
    except NoHeaderError:
        refuse_foreign(source.path, source.head, beginning)
        raise


def _has_header(path: Path, beginning: str, layout: Layout) -> bool:
    try:
        find_header(path, beginning, layout)
    except UserError:
        return False
    return True
