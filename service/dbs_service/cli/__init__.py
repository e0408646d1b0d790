"""The `dbsmooth` command. Each subcommand is the function of its name in the module of its name."""

import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from dbs_service.errors import UserError

COMMANDS = (
    *("demo", "init", "check", "serve", "replay", "record", "smooth", "score", "fit", "schema"),
    *("worker", "ingest"),
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"dbsmooth {version('dbsmooth')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Streaming fixed-lag smoothing for sensor networks. Start with `dbsmooth demo`."""


def application(arguments: list[str]) -> typer.Typer:
    """The command line, with only the subcommand in `arguments` loaded if they name one."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in [name for name in arguments[:1] if name in COMMANDS] or COMMANDS:
        app.command(name)(getattr(import_module(f"dbs_service.cli.{name}"), name))
    return app


def main() -> None:
    """Run the command, and turn a user's mistake into one message."""
    try:
        application(sys.argv[1:])(prog_name="dbsmooth")
    except UserError as error:
        sys.exit(f"error: {error}")
