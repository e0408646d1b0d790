"""`dbsmooth replay`."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from dbs_service.cli._common import ConfigArgument, note, option, progress, say
from dbs_service.cli._tables import ColumnOption, TimezoneOption, parse_columns
from dbs_service.errors import UserError
from dbs_service.text import counted, quoted


def replay(
    config_path: ConfigArgument,
    readings: Annotated[Path, typer.Argument(help="The file of readings or fixes.")],
    mqtt: Annotated[str | None, option("--mqtt", metavar="URL", help="The broker.")] = None,
    speed: Annotated[
        str,
        option(
            "--speed",
            metavar="X",
            help="Times real time. `max` or 0 is as fast as the service takes it.",
        ),
    ] = "1",
    timezone: TimezoneOption = None,
    column: ColumnOption = None,
) -> None:
    """Publish a file's readings, with their own stamps, to a running service."""
    import asyncio

    from dbs_service.batch.inputs import read_recording, zone_for
    from dbs_service.config.load import load_config
    from dbs_service.endpoints import find_broker
    from dbs_service.files.formats import open_table
    from dbs_service.files.table import tallied
    from dbs_service.player import play

    factor = _parse_speed(speed)
    config = load_config(config_path)
    broker = find_broker(config, mqtt)
    zone, columns = zone_for(config, timezone), parse_columns(column)
    recording = read_recording(partial(open_table, readings), config, zone, columns)
    with progress("Replaying", len(recording.readings)) as report:
        heard = asyncio.run(play(config, broker, recording, factor, report))
    tracks = counted(len(set(recording.tracks)), "track")
    say(f"Published {counted(len(recording.readings), 'reading')} of {tracks} to {broker}.")
    if recording.passed_over:
        say(f"  passed over: {tallied(recording.passed_over)}")
    if not heard:
        note(f"No service was online there; start one first with: dbsmooth serve {config_path}")


def _parse_speed(text: str) -> float:
    try:
        factor = math.inf if text.strip().lower() == "max" else float(text)
    except ValueError:
        factor = math.nan
    if not factor >= 0:
        raise UserError(f"--speed is {quoted(text)}; give a factor, such as 10, or max")
    return factor or math.inf
