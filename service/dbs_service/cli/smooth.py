"""`dbsmooth smooth`: from a file of readings to a file of tracks."""

import gc
import signal
from collections import Counter, defaultdict
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dbs_service.cli._common import (
    ConfigArgument,
    LagOption,
    compile_notice,
    note,
    option,
    parse_lag,
    progress,
    say,
)
from dbs_service.errors import UserError
from dbs_service.files.atomic import atomic_write, is_stream, refuse_to_overwrite
from dbs_service.text import counted, listed, printable, quoted

if TYPE_CHECKING:
    from dbs_service.config import Config
    from dbs_service.files.smoothing import Tally, Tracks
    from dbs_service.files.tracks import TrackFormat

_GEOJSON_SUFFIXES = (".geojson", ".json")
_FAILURES_SHOWN = 3


class Which(StrEnum):
    """The two estimates of each step."""

    smoothed = "smoothed"
    filtered = "filtered"


def smooth(
    config_path: ConfigArgument,
    readings: Annotated[Path, typer.Argument(help="The CSV file of readings.")],
    output: Annotated[
        Path, option("--output", "-o", help="CSV, or GeoJSON if the name ends in .geojson.")
    ] = Path("tracks.csv"),
    lag: LagOption = None,
    estimate: Annotated[
        Which, option("--estimate", case_sensitive=False, help="`filtered` has no hindsight.")
    ] = Which.smoothed,
) -> None:
    """Turn a file of readings into tracks, with the numbers that `serve` would give."""
    from dbs_service.config.load import load_config
    from dbs_service.engine import Engine
    from dbs_service.files.readings import read_readings
    from dbs_service.files.smoothing import Job, Tally, usable_cores
    from dbs_service.timestamps import time_zone

    seconds = parse_lag(lag, allow_all=True)
    config = load_config(config_path)
    refuse_to_overwrite(output, (config_path, readings))
    recording = read_readings(readings, time_zone(config.site.timezone))
    tracks = recording.by_track()
    form = _choose_format(output, config, tracks)
    job, tally = Job(config, seconds, estimate is Which.filtered, form), Tally()
    cores = usable_cores()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the draft is removed.
    with atomic_write(output) as stream, compile_notice():
        Engine(config, lag=seconds).warm_up()
        gc.freeze()  # Spare every collection a walk through the readings and numba's tables.
        with progress("Smoothing", len(recording)) as report:
            for number, piece in enumerate(job.pieces(tracks, tally, report, cores)):
                stream.write((form.separator if number else form.start) + piece)
        if not tally.steps:
            causes = "; ".join(_troubles(tally))
            raise UserError(f"{readings} gives no track with {config_path}: {causes}")
        stream.write(form.end)
    steps = counted(tally.steps.total(), f"{estimate} step")
    source = counted(len(recording), "reading")
    tell = note if is_stream(output) else say
    tell(f"Wrote {output}: {counted(len(tally.steps), 'track')}, {steps}, from {source}.")
    if recording.skipped:
        tell(f"  {counted(recording.skipped, 'row')} skipped")
    for line in _troubles(tally):
        tell(f"  {line}")


def _choose_format(output: Path, config: "Config", tracks: "Tracks") -> "TrackFormat":
    from dbs_service.files.tracks import GEOJSON, STATE_CSV, csv_format

    wants_geojson = output.suffix.lower() in _GEOJSON_SUFFIXES
    if config.model is not None:
        if wants_geojson:
            raise UserError(f"{output}: a model's state has no place on a map; write CSV")
        return STATE_CSV
    geographic = config.site.origin is not None or any(
        reading.lat is not None for readings in tracks.values() for reading in readings
    )
    if wants_geojson and not geographic:
        raise UserError(
            f"{output}: GeoJSON needs latitude and longitude; set origin under [site], or write CSV"
        )
    return GEOJSON if wants_geojson else csv_format(config.site.dimensions, geographic=geographic)


def _troubles(tally: "Tally") -> Iterator[str]:
    """A line for each reason that readings were refused, and for what went wrong in tracks."""
    by_reason: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for (outcome, advice, sensor), count in tally.refusals.most_common():
        by_reason[outcome, advice][sensor] = count
    for (reason, advice), sensors in by_reason.items():
        names = f" from {listed(map(quoted, sensors), 5)}" if any(sensors) else ""
        yield f"{counted(sensors.total(), 'reading')} refused as {reason}{names}: {advice}"
    if tally.divergences:
        yield f"{counted(tally.divergences, 'divergence')}; the status column shows where"
    for cause, count in tally.failures.most_common(_FAILURES_SHOWN):
        yield f"{counted(count, 'restart')} of a track after {printable(cause, 300)}"
