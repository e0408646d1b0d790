"""What a run starts from: a site or none, and the readings of a table."""

from collections.abc import Callable, Mapping
from datetime import tzinfo

import numpy as np

from dbs_service.columns import ReadingColumns
from dbs_service.config import Config
from dbs_service.config.load import build_config
from dbs_service.config.resolve import ANY_SENSOR
from dbs_service.errors import UserError
from dbs_service.files.header import Layout
from dbs_service.files.readings import Recording, readings_layout, recording_of
from dbs_service.files.table import Table
from dbs_service.timestamps import TimeError, time_zone

_WIDEST_SITE = 10_000.0  # Larger x and y are a map projection's, and so come from satellites.


def zone_for(config: Config | None, timezone: str | None) -> tzinfo | None:
    """The zone of times that name none: the one given, or else the site's."""
    try:
        return time_zone(timezone or (config.site.timezone if config else None))
    except TimeError as error:
        raise UserError(f"--timezone: {error}") from None


def read_recording(
    open_table: Callable[[Layout], Table],
    config: Config | None,
    zone: tzinfo | None,
    columns: Mapping[str, str] | None,
) -> Recording:
    """The readings of a table, for a site or, with none, as fixes."""
    layout = readings_layout(columns, no_site=config is None)
    kinds = {sensor.kind for sensor in config.sensors.values()} if config else set()
    sensors = config.sensors if config else None
    return recording_of(
        open_table(layout), layout, zone, outdoors=kinds == {"gnss"}, sensors=sensors
    )


def site_for(tracks: Mapping[str, ReadingColumns]) -> Config:
    """What `init --kind gnss` writes, or `--kind position` for fixes in a small local frame."""
    outdoors = any(
        fixes.geographic or np.nanmax(abs(fixes.places())) > _WIDEST_SITE
        for fixes in tracks.values()
    )
    sensors = {ANY_SENSOR: {"kind": "gnss" if outdoors else "position"}}
    return build_config({"sensors": sensors}, "the default site")
