"""Running the engine over recorded readings."""

import math
from collections.abc import Iterator, Mapping, Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from dbs_service.config import Config
from dbs_service.engine.engine import Engine
from dbs_service.engine.observer import Observer
from dbs_service.messages import Output, Reading

_CHUNK = 1024
_LONGEST_SLIP = 32


def smooth_readings(
    config: Config,
    readings_by_track: Mapping[str, Sequence[Reading]],
    lag: float | None = None,
    *,
    observer: Observer | None = None,
) -> Iterator[Output]:
    """The outputs of one track after another, from readings in the order of their file."""
    engine = Engine(config, lag=lag, observer=observer)
    for track, readings in readings_by_track.items():
        ordered = in_time_order(readings, config)
        for at in range(0, len(ordered), _CHUNK):
            yield from engine.add(track, ordered[at : at + _CHUNK], 0.0)
        yield from engine.finish()


def in_time_order(readings: Sequence[Reading], config: Config) -> Sequence[Reading]:
    """One track's readings sorted by time, but for slips of a clock, which keep their place.

    Sorting would gather such stamps at either end, where they would pass for a track. Among their
    neighbours the engine sees them for what they are.
    """
    times = np.array([reading.t for reading in readings], dtype=np.float64)
    if np.all(times[1:] >= times[:-1]) and not np.isnan(times[:1]).any():
        return readings
    # A recording has no time of arrival to stand in for a missing stamp.
    readings = [msgspec.structs.replace(r, t=math.nan) if r.t is None else r for r in readings]
    slips = _slips(times, config.tracks.clock_jump)
    place = np.maximum.accumulate(np.where(slips, 0, np.arange(len(times))))
    return [readings[at] for at in np.argsort(times[place], kind="stable").tolist()]


def _slips(times: NDArray[np.float64], jump: float) -> NDArray[np.bool_]:
    """Marks the brief excursions from a recording that is otherwise in order, give or take `jump`.

    One that lands within the recording's span is a row out of place, and is not marked.
    """
    slips = np.zeros(len(times), dtype=np.bool_)
    with np.errstate(all="ignore"):
        breaks = (np.flatnonzero(~(np.abs(np.diff(times)) <= jump)) + 1).tolist()
        for at, start in enumerate(breaks):
            if slips[start - 1]:
                continue
            for end in breaks[at + 1 : at + 1 + _LONGEST_SLIP]:
                if end - start <= _LONGEST_SLIP and abs(times[end] - times[start - 1]) <= jump:
                    slips[start:end] = True
                    break
        rest = times[~slips]
        if not np.all(np.diff(rest) >= -jump):
            return np.zeros_like(slips)
    slips &= ~((rest.min() - jump <= times) & (times <= rest.max() + jump))
    return slips
