"""`dbsmooth smooth`: from a file of readings to a file of tracks."""

import gc
import math
import signal
from collections.abc import Mapping
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dbs_service.cli._common import LagOption, option, parse_lag, progress
from dbs_service.cli._tables import ColumnOption, TimezoneOption, parse_columns
from dbs_service.console import compile_notice, note, say
from dbs_service.errors import UserError
from dbs_service.files.atomic import atomic_write, is_stream, refuse_to_overwrite
from dbs_service.text import counted, printable

if TYPE_CHECKING:
    from dbs_service.columns import ReadingColumns
    from dbs_service.config import Config
    from dbs_service.files.tracks import TrackFormat

_MAP_FORMATS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpx": "GPX"}


class Which(StrEnum):
    """The two estimates of each step."""

    smoothed = "smoothed"
    filtered = "filtered"


def smooth(
    config_path: Annotated[
        Path,
        typer.Argument(
            metavar="CONFIG|TRACKFILE",
            help="The site's TOML file. Or, alone, a file of fixes: GPX, NMEA, CSV, GeoJSON...",
        ),
    ],
    readings: Annotated[
        Path | None, typer.Argument(help="After a config, the file of readings.")
    ] = None,
    output: Annotated[
        Path, option("--output", "-o", help="CSV, unless the name ends in .gpx or .geojson.")
    ] = Path("tracks.csv"),
    lag: LagOption = None,
    estimate: Annotated[
        Which, option("--estimate", case_sensitive=False, help="`filtered` has no hindsight.")
    ] = Which.smoothed,
    every: Annotated[
        float | None,
        option("--every", metavar="SECONDS", help="Give estimates on this grid, not at the steps."),
    ] = None,
    at: Annotated[
        Path | None,
        option("--at", metavar="FILE", help="Give estimates at each row's `t` and `track`."),
    ] = None,
    timezone: TimezoneOption = None,
    column: ColumnOption = None,
    plot: Annotated[
        Path | None,
        typer.Option("--plot", help="Draw the readings and the paths to a PNG, SVG or PDF file."),
    ] = None,
    visits: Annotated[
        Path | None,
        option("--visits", metavar="FILE", help="Write each stay in a zone to this CSV file."),
    ] = None,
) -> None:
    """Turn a file of readings into tracks, with the numbers that `serve` would give."""
    from dbs_service.batch.figures import check_plot
    from dbs_service.batch.inputs import read_recording, site_for, zone_for
    from dbs_service.batch.job import Job, usable_cores
    from dbs_service.batch.summary import summary, troubles
    from dbs_service.batch.tally import Tally
    from dbs_service.batch.track_plot import write_track_plot
    from dbs_service.batch.wanted import Every, Wanted, check_wanted, read_wanted
    from dbs_service.config.load import load_config
    from dbs_service.engine import Engine
    from dbs_service.files.formats import open_table
    from dbs_service.files.visits import visits_csv

    seconds, source = parse_lag(lag, allow_all=True), readings or config_path
    if readings is None and source.suffix.lower() == ".toml":
        raise UserError(f"{source} is a config; name the file of readings after it")
    site = load_config(config_path) if readings else None
    seconds = math.inf if seconds is None and site is None else seconds
    check_wanted(every, at)
    wanted: Wanted | None = None if every is None else Every(every)
    refuse_to_overwrite(output, (config_path, readings, at))
    if plot is not None:
        check_plot(plot)
        refuse_to_overwrite(plot, (config_path, readings, at))
        if site and site.model:
            raise UserError("--plot draws places, and a model's state has none; leave it out")
    if visits is not None:
        _check_visits(visits, site, (output, plot))
        refuse_to_overwrite(visits, (config_path, readings, at))
    zone, columns = zone_for(site, timezone), parse_columns(column)
    recording = read_recording(partial(open_table, source), site, zone, columns)
    tracks = recording.columns_by_track()
    config = site or site_for(tracks)
    if at is not None:
        wanted = read_wanted(partial(open_table, at), tracks, zone, columns, assume_utc=not site)
    form = _choose_format(output, config, tracks)
    job = Job(config, seconds, estimate is Which.filtered, form, wanted)
    tally = Tally(keep_paths=plot is not None)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the draft is removed.
    with atomic_write(output) as stream, compile_notice():
        Engine(config, lag=seconds).warm_up()
        gc.freeze()  # Spare every collection a walk through numba's tables.
        with progress("Smoothing", len(recording)) as report:
            for number, piece in enumerate(job.pieces(tracks, tally, report, usable_cores())):
                stream.write((form.separator if number else form.start) + piece)
        if not tally.steps:
            with_site = f" with {config_path}" * (site is not None)
            causes = "; ".join(troubles(tally, wanted))
            raise UserError(f"{source} gives no track{with_site}: {causes}")
        stream.write(form.end)
    steps = counted(tally.steps.total(), f"{estimate} {'estimate' if wanted else 'step'}")
    count = counted(len(recording), "reading")
    tell = note if is_stream(output) or (visits and is_stream(visits)) else say
    tell(f"Wrote {output}: {counted(len(tally.steps), 'track')}, {steps}, from {count}.")
    for line in summary(recording, tally, wanted):
        tell(f"  {line}")
    if visits is not None:
        with atomic_write(visits) as stream:
            stream.write(visits_csv(tally.visits, floors=bool(config.floors)))
        tell(f"Wrote {visits}.")
    if plot is not None:
        write_track_plot(plot, config, tracks, tally, printable(source.name))
        tell(f"Drew {plot}.")


def _check_visits(path: Path, site: "Config | None", others: tuple[Path | None, ...]) -> None:
    if site is None or not site.zones:
        raise UserError("--visits needs a config with zones; add a [zones.NAME] table to one")
    if not is_stream(path) and any(other and other.resolve() == path.resolve() for other in others):
        raise UserError(f"--visits {path} is also another output; give it a name of its own")


def _choose_format(
    output: Path, config: "Config", tracks: "Mapping[str, ReadingColumns]"
) -> "TrackFormat":
    from dbs_service.batch.job import is_geographic
    from dbs_service.files.gpx_writer import gpx_format
    from dbs_service.files.tracks import GEOJSON, STATE_CSV, csv_format

    wanted, geographic = _MAP_FORMATS.get(output.suffix.lower()), is_geographic(config, tracks)
    if wanted is None:
        places = {"floors": bool(config.floors), "zones": bool(config.zones)}
        columns = csv_format(config.site.dimensions, geographic=geographic, **places)
        return STATE_CSV if config.model else columns
    if config.model is not None:
        raise UserError(f"{output}: a model's state has no place on a map; write CSV")
    if not geographic:
        raise UserError(
            f"{output}: {wanted} needs latitude and longitude; set origin under [site], or "
            "write CSV"
        )
    return gpx_format(tracks, *(config.site.origin or ())[2:]) if wanted == "GPX" else GEOJSON
