"""Estimates at times that a caller chooses, in place of those at the steps."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from dbs_core.tracking.interface import ESTIMATE
from dbs_service.engine.grid import MICRO, Grid

Between: TypeAlias = Callable[[str, float, float], Sequence[float]]
"""Given a track and two times, the rising times wanted after the first and up to the second."""


class Wanted:
    """The times wanted of one segment of a track, handed out as its steps come to cover them.

    Its smoothed and its filtered estimates each have their own.
    """

    __slots__ = ("_between", "_grid", "_last", "_name", "_until")

    def __init__(self, between: Between, grid: Grid, name: str) -> None:
        self._between, self._grid, self._name = between, grid, name
        self._until: float | None = None
        self._last: tuple[int, list[float]] | None = None

    def through(self, first: int, last: int) -> list[float]:
        """The times not yet handed out, to the end of step `last`. A segment begins at `first`."""
        after = self._grid.end(first - 1) / MICRO if self._until is None else self._until
        self._until = max(after, self._grid.end(last) / MICRO)
        return list(self._between(self._name, after, self._until))

    def moments(self, times: list[float]) -> list[float]:
        """Times as fractional steps."""
        return [t / self._grid.step for t in times]

    def interpolated(
        self, times: list[float], indices: list[int], results: list[list[float]]
    ) -> list[list[float]]:
        """For a tracker that knows only its steps: straight lines between their results."""
        if self._last is not None:
            indices, results = [self._last[0], *indices], [self._last[1], *results]
        self._last = indices[-1], results[-1]
        moments, table = np.array(self.moments(times)), np.array(results)
        rows = table[np.minimum(np.searchsorted(indices, moments), len(indices) - 1)]
        for column in range(ESTIMATE, table.shape[1]):
            rows[:, column] = np.interp(moments, indices, table[:, column])
        found: list[list[float]] = rows.tolist()
        return found
