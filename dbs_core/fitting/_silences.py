"""The readings that receivers did not make. A survey of only what was heard flattens every law."""

from collections.abc import Sequence

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.fitting.walks import Samples, groups, number

_LONE_STEPS = 30.0  # Seconds between steps from which each is one broadcast, as on LoRaWAN.
_LEAST_WAIT, _REPORTS = 20.0, 4.0  # Else a silence lasts these seconds, and usual intervals.
_MOST = 100_000


def silences(samples: Samples, places: Floats, receivers: Sequence[int]) -> tuple[Samples, Floats]:
    """A sample for each receiver that was silent about a moment, and where the tag was.

    Its value is the weakest signal heard at that time, which it is unlikely to have passed.
    """
    windows = number(samples.walk, samples.time // _wait(samples))
    heard = np.zeros((windows.max() + 1, samples.sensor.max() + 1), np.bool_)
    heard[windows, samples.sensor] = True
    weakest, counts = np.full(len(heard), np.inf), np.bincount(windows)
    np.minimum.at(weakest, windows, samples.value)
    # A silent receiver gets as many samples in a window as the others have there.
    order = np.concatenate([rows for _, rows in groups(windows)])
    ranks = np.arange(len(order)) - (np.cumsum(counts) - counts)[windows[order]]
    moments = np.sort(order[ranks % heard.sum(axis=1)[windows[order]] == 0])
    rows, which = np.nonzero(~heard[windows[moments]][:, receivers])
    kept = np.linspace(0, len(rows), min(len(rows), _MOST), endpoint=False).astype(np.int64)
    rows, silent = moments[rows[kept]], samples.take(moments[rows[kept]])
    silent.sensor[:], silent.value[:] = np.array(receivers)[which[kept]], weakest[windows[rows]]
    silent.shift[:] = 0.0
    return silent, places[rows]


def _wait(samples: Samples) -> float:
    """The seconds in which a receiver that hears a tag is sure to say so."""
    gaps = np.concatenate(
        [np.diff(samples.time[rows])[np.diff(samples.walk[rows]) == 0] for rows in samples.channels]
    )
    stamps = np.diff(samples.time)[np.diff(samples.walk) == 0]
    apart = stamps[stamps > 1.0]
    if not len(gaps) or (2 * len(apart) <= len(stamps) and _are_lone(gaps, apart)):
        return _LONE_STEPS
    return max(_LEAST_WAIT, _REPORTS * float(np.median(gaps)))


def _are_lone(gaps: Floats, apart: Floats) -> bool:
    return bool(len(apart) and min(np.median(gaps), np.median(apart)) >= _LONE_STEPS)
