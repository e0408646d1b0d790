"""The options of the commands that read tables."""

from typing import Annotated

import typer

from dbs_service.cli._common import option
from dbs_service.errors import UserError
from dbs_service.text import quoted

TimezoneOption = Annotated[
    str | None,
    option("--timezone", metavar="ZONE", help="The zone of times that name none."),
]
ColumnOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="FIELD=TITLE",
        help="The column that holds a field, as in track=MMSI. Repeat it for several.",
    ),
]


def parse_columns(given: list[str] | None) -> dict[str, str]:
    """The title for each field. An empty one says that the file has no such column."""
    columns: dict[str, str] = {}
    for text in given or ():
        name, equals, title = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise UserError(f"--column is {quoted(text)}; give a field and a title, as track=MMSI")
        if columns.setdefault(name, title) != title:
            raise UserError(f"--column names two columns for {quoted(name)}; keep one")
    return columns
