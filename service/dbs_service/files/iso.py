"""Many ISO 8601 dates at once, to the same floats that `parse_time` gives one by one."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs_service.columns import Floats
from dbs_service.timestamps import TimeError, time_zone

_LOCAL = r"(?:19|2[01])\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?"
_FIRST = re.compile(rf"{_LOCAL}( ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?", re.ASCII)
_BLOCK = re.compile(rf"(?:(?:{_LOCAL})?\n)*+", re.ASCII)
_NANO = 10**9


def iso_seconds(cells: Sequence[str], zone: tzinfo | None) -> Floats | None:
    """Epoch seconds, if the cells are dates with one and the same offset or with none.

    An empty cell has NaN. So has one near a change of the zone's clocks, which needs a closer look.
    """
    if not (first := _FIRST.fullmatch(next(filter(None, cells), ""))):
        return None
    text = "\n".join(cells) + "\n"
    if offset := first[1]:
        if text.count(f"{offset}\n") != len(cells) - cells.count(""):
            return None
        text = text.replace(f"{offset}\n", "\n")
    if not _BLOCK.fullmatch(text) or text.count("\n") != len(cells):
        return None
    try:
        zone = time_zone(offset.strip()) if offset else zone
        local = np.array(text.split("\n")[:-1], dtype="datetime64[ns]")
    except (TimeError, ValueError):
        return None
    if zone is None:
        return None
    seconds, known = np.full(len(cells), np.nan), ~np.isnat(local)
    offsets = _offsets(local[known], zone)
    nanoseconds = local[known].astype(np.int64) - np.nan_to_num(offsets).astype(np.int64) * _NANO
    if (nanoseconds % 1000).any():  # Too many digits for a float to hold before the division.
        exact = np.array([each / _NANO for each in nanoseconds.tolist()])
    else:
        exact = nanoseconds // 1000 / 1e6
    seconds[known] = np.where(np.isnan(offsets), np.nan, exact)
    return seconds


def _offsets(local: NDArray[Any], zone: tzinfo) -> Floats:
    """The zone's offset at each time, in seconds, or NaN around a day on which it changes."""
    if (fixed := zone.utcoffset(None)) is not None:
        return np.full(len(local), fixed.total_seconds())
    days, places = np.unique(local.astype("datetime64[D]"), return_inverse=True)
    offsets = []
    for day in days.tolist():
        noon = datetime(day.year, day.month, day.day, 12)
        before, after = (zone.utcoffset(noon + timedelta(step)) for step in (-1, 1))
        offsets.append(before.total_seconds() if before is not None and before == after else np.nan)
    return np.array(offsets)[places]
