"""Running the engine over recorded readings."""

import math
from collections.abc import Iterator, Mapping, Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from dbs_service.columns import ReadingColumns
from dbs_service.config import Config
from dbs_service.engine.engine import Engine
from dbs_service.engine.observer import Observer
from dbs_service.messages import Output, Reading

_CHUNK = 1024
_LONGEST_SLIP = 32  # In rows.
_JITTER = 2.0  # The seconds by which arrival may be out of order.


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
        for _, outputs in run_track(engine, config, track, readings):
            yield from outputs


def run_track(
    engine: Engine, config: Config, track: str, readings: Sequence[Reading]
) -> Iterator[tuple[int, list[Output]]]:
    """A whole track's outputs, some at a time, each after the count of readings fed so far."""
    ordered = in_time_order(readings, config)
    for at in range(0, len(ordered), _CHUNK):
        yield at, engine.add(track, ordered[at : at + _CHUNK], 0.0)
    yield len(ordered), engine.finish()


def in_time_order(readings: Sequence[Reading], config: Config) -> Sequence[Reading]:
    """One track's readings sorted by time, but for slips of a clock, which keep their place.

    Sorting would gather such stamps at either end, where they would pass for a track. Among their
    neighbours the engine sees them for what they are.
    """
    if isinstance(readings, ReadingColumns):
        times = readings.arrays["t"]
    else:
        times = np.array([reading.t for reading in readings], dtype=np.float64)
    if np.all(times[1:] >= times[:-1]) and not np.isnan(times[:1]).any():
        return readings
    with np.errstate(all="ignore"):
        slips = _slips(times, config.tracks.clock_jump)
    place = np.maximum.accumulate(np.where(slips, 0, np.arange(len(times))))
    order = np.argsort(times[place], kind="stable")
    if isinstance(readings, ReadingColumns) and not np.isnan(times).any():
        return readings.take(order)
    # A recording has no time of arrival to stand in for a missing stamp.
    readings = [msgspec.structs.replace(r, t=math.nan) if r.t is None else r for r in readings]
    return [readings[at] for at in order.tolist()]


def _slips(times: NDArray[np.float64], jump: float) -> NDArray[np.bool_]:
    """Marks the brief excursions from a recording that is plainly in the order of arrival.

    One that lands within the recording's span is a row out of place, and is not marked.
    """
    slips = np.zeros(len(times), dtype=np.bool_)
    if np.all(np.abs(times[1:] - times[:-1]) <= jump):
        return slips
    for start, end in _excursions(times.tolist(), jump):
        slips[start:end] = True
    rest = times[~slips & np.isfinite(times)]
    if len(rest) <= len(times) / 2 or np.ptp(rest) <= 2 * _JITTER:
        return np.zeros_like(slips)
    slips &= ~((rest.min() - jump <= times) & (times <= rest.max() + jump))
    return slips


def _excursions(times: list[float], jump: float) -> list[tuple[int, int]]:
    """The slices in which time leaps and soon comes back, or none if the rest is out of order."""
    found, clock, falls, at = [], times[0], 0, 1
    while at < len(times):
        if abs(times[at] - clock) <= jump:
            if times[at] < clock - _JITTER:
                return []
            clock, at = max(clock, times[at]), at + 1
            continue
        ends = range(at + 1, min(at + 1 + _LONGEST_SLIP, len(times)))
        if end := next((end for end in ends if abs(times[end] - clock) <= jump), None):
            found.append((at, end))
            at = end
        elif (falls := falls + (times[at] < clock)) > 2:  # The first and last rows may be slips.
            return []
        else:
            clock, at = times[at], at + 1
    return found
