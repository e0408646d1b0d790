"""What the demo prints: a table that redraws itself on a terminal, and plain lines elsewhere."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.box import SIMPLE
from rich.console import Console
from rich.live import Live
from rich.table import Table

from dbs_service.console import say
from dbs_service.demo.scoreboard import Scoreboard
from dbs_service.endpoints import Address
from dbs_service.topics import track_topic

_SECONDS_A_LINE = 5


def introduce(url: str, broker: Address, prefix: str, lag: float) -> None:
    """Say where to look."""
    filtered, smoothed, events = (
        track_topic(prefix, "", leaf).replace("//", "/+/")
        for leaf in ("filtered", "smoothed", "events")
    )
    say(f"\n  Live view  {url}")
    say(f"  Broker     mqtt://{broker}")
    say(f"  Topics     {filtered}  as soon as a step closes")
    say(f"             {smoothed}  with {lag:g} s of hindsight")
    say(f"             {events}    started, ended, entered, left and so on")
    say(f"  Try        mosquitto_sub -h {broker.host} -p {broker.port} -t '{smoothed}'")
    say("\nPosition error (RMSE) against the simulated truth. Ctrl-C stops the demo.")


def conclude(board: Scoreboard) -> None:
    """Give the figures of the whole run."""
    say(f"In all: {_sentence(board)}")


@contextmanager
def reporting(board: Scoreboard) -> Iterator[Callable[[int], None]]:
    """Give a function to call each second, with the seconds gone by."""
    console = Console()
    if console.is_terminal and not console.is_dumb_terminal:
        with Live(
            console=console, auto_refresh=False, get_renderable=lambda: _table(board)
        ) as live:
            yield lambda _: live.refresh()
        return

    def write_line(seconds: int) -> None:
        if seconds % _SECONDS_A_LINE == 0:
            say(f"{seconds:5} s  {_sentence(board)}")

    yield write_line


def _sentence(board: Scoreboard) -> str:
    if not board.total.steps:
        return "no step has been both filtered and smoothed yet"
    steps, filtered, smoothed, gain = board.total.cells()
    return f"filtered {filtered}, smoothed {smoothed}, gain {gain}, over {steps} steps"


def _table(board: Scoreboard) -> Table:
    table = Table(box=SIMPLE)
    table.add_column("Track", min_width=16)
    for heading, style in (
        ("Steps", ""),
        ("Filtered", ""),
        ("Smoothed", "cyan"),
        ("Gain", "green"),
    ):
        table.add_column(heading, justify="right", style=style)
    for name, score in sorted(board.tracks.items()):
        table.add_row(name, *score.cells())
    if board.total.steps:
        table.add_row("all", *board.total.cells(), style="bold")
    else:
        table.add_row("waiting for the lag", style="dim")
    return table
