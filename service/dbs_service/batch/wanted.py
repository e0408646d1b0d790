"""The times at which estimates are wanted in place of the steps: `--every` and `--at`."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from datetime import tzinfo
from fractions import Fraction
from typing import Protocol

import numpy as np

from dbs_service.batch.tally import Tally
from dbs_service.columns import Floats, rows_by_name
from dbs_service.errors import UserError
from dbs_service.files.fixes import read_places
from dbs_service.files.header import COMMON_ALIASES, Layout
from dbs_service.files.numbers import MISSING
from dbs_service.files.table import Table
from dbs_service.files.titles import squashed
from dbs_service.text import listed

_TIMES = Layout("times", ("t", "track"), (("t",),), COMMON_ALIASES)
_SHORTEST = 1e-3


class Wanted(Protocol):
    """What the engine takes as `between`, and how much of it came to nothing."""

    def __call__(self, track: str, after: float, until: float) -> list[float]:
        """The times in (`after`, `until`], rising."""

    def missed(self, tally: Tally) -> int:
        """How many wanted times fell outside their track."""


class Every:
    """The multiples of a period, so that all tracks share their times."""

    def __init__(self, seconds: float) -> None:
        if not _SHORTEST <= seconds < math.inf:
            raise UserError(f"--every is {seconds:g}; give seconds, from {_SHORTEST} up")
        self._ticks, self._scale = Fraction(seconds).limit_denominator(10**6).as_integer_ratio()

    def __call__(self, track: str, after: float, until: float) -> list[float]:
        counts = range(self._count(after) + 1, self._count(until) + 1)
        return [count * self._ticks / self._scale for count in counts]

    def missed(self, tally: Tally) -> int:
        gaps = ((cut.ended, math.nextafter(cut.resumed, -math.inf)) for cut in tally.cuts)
        return sum(max(self._count(until) - self._count(after), 0) for after, until in gaps)

    def _count(self, t: float) -> int:
        """The last multiple that, as a float, is not after `t`."""
        nearest = round(t * self._scale / self._ticks)
        return nearest - (nearest * self._ticks / self._scale > t)


class At:
    """The distinct times that a table gives for each track."""

    def __init__(self, times: Mapping[str, Floats]) -> None:
        self._times = times

    def __call__(self, track: str, after: float, until: float) -> list[float]:
        times = self._times.get(track, np.empty(0))
        first, last = times.searchsorted((after, until), "right")
        return list(times[first:last].tolist())

    def missed(self, tally: Tally) -> int:
        return sum(map(len, self._times.values())) - tally.steps.total()


def check_wanted(every: float | None, at: object) -> None:
    """Stop at options that do not go together."""
    if every is not None and at is not None:
        raise UserError("--every and --at both choose the times; give one of them")


def read_wanted(
    open_table: Callable[[Layout], Table],
    tracks: Collection[str],
    zone: tzinfo | None,
    columns: Mapping[str, str] | None,
    *,
    assume_utc: bool,
) -> At:
    """The times in a table. With no track column they are for every track.

    The titles that the user chose for the readings' `t` and `track` are known here too.
    """
    chosen = {squashed(title): n for n, title in (columns or {}).items() if n in _TIMES.columns}
    chosen.pop("", None)
    table = open_table(replace(_TIMES, aliases={**COMMON_ALIASES, **chosen}))
    names, arrays = read_places(table, zone, assume_utc=assume_utc)
    table.pass_over(table.says("t", MISSING), "row(s) with no time")
    rows, _ = table.usable_rows()
    groups = rows_by_name([names[row] for row in rows.tolist()])
    times = {name: np.unique(arrays["t"][rows[own]]) for name, own in groups.items()}
    if "track" not in table or len(times) == len(tracks) == 1:
        return At(dict.fromkeys(tracks, *times.values()))
    if unknown := [name for name in times if name not in tracks]:
        if len(unknown) == len(times):
            raise UserError(
                f"{table.path} asks for {listed(times)}, but the readings are of {listed(tracks)}; "
                "give it a column `track` with the same names"
            )
        table.warn(f"there are no readings of {listed(unknown)}")
    return At(times)
