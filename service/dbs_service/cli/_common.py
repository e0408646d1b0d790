"""What the commands share: options, messages and the progress bar."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Annotated, Any

import typer

from dbs_service.console import compile_notice as compile_notice
from dbs_service.console import note as note
from dbs_service.console import say as say
from dbs_service.errors import UserError
from dbs_service.text import quoted

_BAR_DELAY = 0.5
_PLAIN_PROGRESS_PERIOD = 10.0


def option(*flags: str, help: str, **details: Any) -> Any:
    """An option that a variable can also set: `--state-dir` is DBSMOOTH_STATE_DIR."""
    name = flags[0].removeprefix("--").replace("-", "_").upper()
    return typer.Option(*flags, help=help, envvar=f"DBSMOOTH_{name}", **details)


ConfigArgument = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="The site's TOML file, as `init` writes it.")
]
LagOption = Annotated[
    str | None,
    option(
        "--lag",
        metavar="SECONDS",
        help="Hindsight of a smoothed estimate, in place of the config's. `smooth` also takes "
        "`all`, for the whole track.",
    ),
]


def require_posix() -> None:
    """Refuse a system that lacks the signals, locks and sockets that the service uses."""
    if os.name != "posix":
        raise UserError("the service needs a POSIX system; run it in WSL or in a container")


def parse_lag(text: str | None, *, allow_all: bool = False) -> float | None:
    """The seconds of a `--lag` option: infinity for `all`, None if it was not given."""
    if text is None:
        return None
    if text.strip().lower() == "all":
        if allow_all:
            return math.inf
        raise UserError("--lag all needs a finished recording, as in `smooth`; give seconds")
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        also = ", or all" if allow_all else ""
        raise UserError(f"--lag is {quoted(text)}; give seconds, such as 2 or 0.5{also}")
    return seconds


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Give a function to call with the amount done so far.

    Long work gets a bar on a terminal, and a line now and then in a log. Short work gets nothing.
    """
    with (_bar if sys.stderr.isatty() else _lines)(label, max(total, 1e-9)) as report:
        yield report


@contextmanager
def _bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(escape(label), total=total)
    due = monotonic() + _BAR_DELAY

    def report(done: float) -> None:
        nonlocal due
        if (now := monotonic()) >= due:
            due = now + 0.1
            bar.update(task, completed=done)
            bar.start()

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def _lines(label: str, total: float) -> Iterator[Callable[[float], None]]:
    due = monotonic() + _PLAIN_PROGRESS_PERIOD

    def report(done: float) -> None:
        nonlocal due
        if (now := monotonic()) >= due:
            due = now + _PLAIN_PROGRESS_PERIOD
            note(f"{label}: {min(done / total, 1):.0%}")

    yield report
