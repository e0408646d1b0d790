"""`smooth`, for a table in memory."""

import logging
import math
import os
from collections.abc import Mapping
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dbs_service.batch.inputs import read_recording, site_for, zone_for
from dbs_service.batch.job import Job, is_geographic
from dbs_service.batch.summary import summary, troubles
from dbs_service.batch.tally import Tally
from dbs_service.batch.wanted import Every, Wanted, check_wanted, read_wanted
from dbs_service.config import Config
from dbs_service.config.load import load_config
from dbs_service.errors import UserError
from dbs_service.files.formats import open_table
from dbs_service.files.formats.memory import MemoryTable, cell_of
from dbs_service.files.header import Layout
from dbs_service.files.table import Table
from dbs_service.files.tracks import estimate_columns
from dbs_service.messages import StateEstimate
from dbs_service.text import from_cell

_log = logging.getLogger(__name__)


def smooth_table(
    table: Any,
    config: Config | str | os.PathLike[str] | None = None,
    *,
    lag: float | Literal["all"] | None = None,
    estimate: Literal["smoothed", "filtered"] = "smoothed",
    every: float | None = None,
    at: Any = None,
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
) -> Any:
    """Smooth a table of readings, to the very numbers that `dbsmooth smooth` gives for its file.

    `table` is a pandas or Polars DataFrame, a dict of arrays, or the path of a file. Its columns
    are recognised as a file's are, and `columns` maps any other, as in `{"track": "MMSI"}`. With
    no `config` (a site's TOML file, or a `Config`) it holds fixes, and each track is smoothed
    whole. The other arguments are the command's options; `at` is a table too.

    The result is the same kind of table, or a dict of arrays for a file. It has the columns of a
    tracks file, and `time` if the table's times were dates. A mistake raises `UserError`. What was
    assumed or left out is logged as a warning, and the command's summary at the level INFO.
    """
    if estimate not in ("smoothed", "filtered"):
        raise UserError(f'estimate is {estimate!r}; give "smoothed" or "filtered"')
    site = config if config is None or isinstance(config, Config) else load_config(Path(config))
    seconds = math.inf if lag == "all" or (lag is None and site is None) else lag
    if isinstance(seconds, str) or not (seconds is None or seconds >= 0):
        raise UserError(f'lag is {lag!r}; give seconds, or "all"')
    check_wanted(every, at)
    wanted: Wanted | None = None if every is None else Every(every)
    given, zone = _Given(table, "the table"), zone_for(site, timezone)
    recording = read_recording(given.open, site, zone, columns)
    tracks = recording.columns_by_track()
    if at is not None:
        wanted = read_wanted(_Given(at, "at").open, tracks, zone, columns, assume_utc=not site)
    job = Job(site or site_for(tracks), seconds, estimate == "filtered", wanted=wanted)
    tally = Tally()
    names: tuple[str, ...] = StateEstimate.__struct_fields__
    if job.config.model is None:
        names = estimate_columns(
            job.config.site.dimensions,
            geographic=is_geographic(job.config, tracks),
            floors=bool(job.config.floors),
            zones=bool(job.config.zones),
        )
    parts: dict[str, list[NDArray[Any]]] = {name: [] for name in names}
    for estimates, _ in job.batches(tracks, tally):
        for name, values in zip(
            names, zip(*map(attrgetter(*names), estimates), strict=True), strict=True
        ):
            parts[name].append(np.array(values, object if isinstance(values[0], str) else float))
    if not tally.steps:
        raise UserError(f"the table gives no track: {'; '.join(troubles(tally, wanted))}")
    warnings = set(troubles(tally, wanted))
    for line in summary(recording, tally, wanted):
        _log.log(logging.WARNING if line in warnings else logging.INFO, "%s", line)
    return given.same_kind({name: np.concatenate(parts.pop(name)) for name in names})


class _Given:
    """A table or a file, and how to give estimates back in its own terms."""

    def __init__(self, table: Any, label: str) -> None:
        self._titles: dict[str, str] = {}
        self._memory = None if isinstance(table, str | os.PathLike) else MemoryTable(table, label)
        self._open = self._memory.table if self._memory else partial(open_table, Path(table))

    def open(self, layout: Layout) -> Table:
        table = self._open(layout)
        self._titles = {name: table.header.title(name) for name in table.cells}
        return table

    def same_kind(self, arrays: dict[str, NDArray[Any]]) -> Any:
        """Tracks keep the type of their ids, so that the result can be joined to the table."""
        if (memory := self._memory) is None:
            return arrays
        ids = memory.arrays.get(self._titles.get("track", ""))
        if ids is not None and ids.dtype.kind in "iufO":
            own = {from_cell(cell_of(each)): each for each in set(ids.tolist())}
            arrays["track"] = np.array([own.get(n, n) for n in arrays["track"]], ids.dtype)
        title = self._titles["t"]
        if memory.arrays[title].dtype.kind != "M":
            return memory.same_kind(arrays, {})
        arrays["time"] = np.round(arrays["t"] * 1e6).astype("datetime64[us]")
        return memory.same_kind(arrays, {"time": memory.zones.get(title, "UTC")})
