"""Readings whose stamps are far from their track's time, held until it is clear what they are.

Such a stamp is a slip if the track's own clock goes on ticking, and the track's new time if more
readings bear it out. Holding a reading delays its estimate but never changes it.
"""

from typing import Literal, TypeAlias

import msgspec

Side = Literal["ahead", "behind", "late"]
"""Where a run lies from its track. The readings of a `late` run have been counted already."""

LASTING_STEPS = 3
_MOST_RUNS = 8

Arrival: TypeAlias = tuple[int, bytes, bool, str, float]
"""A sound reading on its way to a step: its stamp in microseconds, its row, whether the sender
stamped it, its sensor's name and when it arrived. A plain tuple, as one is made every step."""


class Run(msgspec.Struct, array_like=True, eq=False):
    """Strays that agree with each other. `first` and `newest` are steps; the rest is wall time."""

    side: Side
    first: int
    newest: int
    since: float
    heard: float
    steps: int = 1
    sensors: list[str] = []
    arrivals: list[Arrival] = []


class Strays(list[Run]):
    """The runs of one track, oldest first."""

    __slots__ = ()

    def hold(self, arrival: Arrival, sensor: str, index: int, side: Side, far: float) -> Run:
        """Add a reading to the run that it lies within `far` steps of, or to a new one."""
        now = arrival[4]
        for run in self:
            if run.side == side and abs(index - run.newest) <= far:
                break
        else:
            self.append(run := Run(side, index, index, now, now))
        if index > run.newest:
            run.newest = index
            run.steps += 1
        if sensor not in run.sensors:
            run.sensors.append(sensor)
        run.heard = now
        run.arrivals.append(arrival)
        return run

    def ahead(self, through: float = float("inf")) -> list[Run]:
        """The runs ahead of the track that begin by step `through`, earliest first."""
        runs = (run for run in self if run.side == "ahead" and run.first <= through)
        return sorted(runs, key=lambda run: run.first)

    def surplus(self, side: Side) -> tuple[Run, bool] | None:
        """The oldest run of a side that has too many, and whether they all came in rising time."""
        runs = [run for run in self if run.side == side]
        return (runs[0], runs == self.ahead()) if len(runs) > _MOST_RUNS else None
