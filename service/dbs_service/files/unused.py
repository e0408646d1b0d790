"""Warnings of columns that look meant for us, and are not used."""

from dbs_service.files.dialects import PLAIN
from dbs_service.files.header import Layout
from dbs_service.files.table import Table
from dbs_service.files.titles import Vocabulary, lookalike
from dbs_service.text import PADDING, quoted


def warn_of_column(table: Table, column: str, cause: str) -> None:
    """Say why a known column is not used, if the table has it and it holds anything."""
    if column in table and any(cell.strip(PADDING) for cell in table.cells[column]):
        table.warn(f"column {quoted(table.header.title(column))} is not used, as {cause}")


def warn_of_lookalikes(table: Table, layout: Layout) -> None:
    """Name each title that is much like that of a column which the table lacks."""
    if table.header.dialect is not PLAIN:
        return
    free = [name for name in layout.columns if name not in table and name not in layout.chosen]
    if "z" in free and ("alt" in table or "elevation" in table):
        free.remove("z")
    vocabulary = Vocabulary(layout)
    for title in table.header.unused:
        claim, meant = vocabulary.claim(title), lookalike(title, free)
        if claim and claim.column in ("track", "sensor", "value") and claim.column in table:
            meant = None if claim.column in layout.chosen else claim.column
        if meant:
            can_choose = layout.noun in ("readings", "track")
            remedy = f"add --column {meant}=TITLE" if can_choose else f"give it the title {meant}"
            table.warn(f"column {quoted(title)} is not used; if it is the {meant}, {remedy}")
