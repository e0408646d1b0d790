"""`dbsmooth schema`."""

import json
from typing import Annotated

import typer

from dbs_service.cli._common import say
from dbs_service.errors import UserError
from dbs_service.text import quoted, suggestion


def schema(
    name: Annotated[str, typer.Argument(help="readings, estimates, events or config.")],
) -> None:
    """Print the JSON Schema of a payload, or of the config."""
    from dbs_service.schemas import SCHEMA_NAMES, json_schema

    if name not in SCHEMA_NAMES:
        raise UserError(f"there is no schema {quoted(name)}; {suggestion(name, SCHEMA_NAMES)}")
    say(json.dumps(json_schema(name), indent=2))
