"""One unbroken stretch of a track: its newest step, and when steps close and are published."""

import msgspec

from dbs_service.engine.context import Context
from dbs_service.engine.intake import Refusal, is_geodetic
from dbs_service.engine.observer import Ending
from dbs_service.engine.rows import repeats_fix
from dbs_service.engine.window import Window, WindowState

_RHYTHM_DECAY = 0.9
_RECENT_STEPS = 8


class SegmentState(msgspec.Struct, array_like=True):
    """A segment in a checkpoint."""

    until: int
    rows: list[bytes]
    is_open: bool
    rhythm: float
    outdoors: bool
    window: WindowState


class Segment:
    """Sorts rows into steps. What it publishes follows from their steps and their order alone.

    The newest step is `index`. It lies at `time` and takes the stamps in (`after`, `until`].
    `rhythm` is the longest recent gap between steps, and 0 while there is only one.
    """

    __slots__ = (
        "_context",
        "_phase",
        "after",
        "index",
        "is_open",
        "outdoors",
        "rhythm",
        "rows",
        "time",
        "until",
        "window",
    )

    def __init__(self, context: Context, name: str, stamp: int, outdoors: bool) -> None:
        seed = context.seed(name)
        self._context = context
        # Tracks take their backward passes at different steps, which spreads the work.
        self._phase = seed % context.schedule.period
        self.window = Window(context, name, seed)
        self.index, self.time, self.after, self.until = context.grid.locate(stamp)
        self.rows: list[bytes] = []
        self.is_open = True
        self.rhythm = 0.0
        self.outdoors = outdoors

    def insert(self, index: int, row: bytes, stamped: bool) -> None:
        """Add a row to any step up to the newest."""
        published = self.window.published
        if published is not None and index <= published:
            if (
                index == self.index
                and stamped
                and (
                    row in self.rows or (self._context.takes_fixes and repeats_fix(row, self.rows))
                )
            ):
                raise Refusal("duplicate", "it was sent before")
            raise Refusal("late", "its step was published; a longer smoother.lag waits longer")
        rows = self.rows if index == self.index else self.window.rows_of(index)
        self.admit(rows, row, stamped)
        if index < self.index or not self.is_open:
            self.window.revise(index, rows)

    def admit(self, rows: list[bytes], row: bytes, stamped: bool) -> None:
        """Add a row to those of a step. For the open step's, this is all there is to do."""
        context = self._context
        if (row in rows or (context.takes_fixes and repeats_fix(row, rows))) and stamped:
            raise Refusal("duplicate", "it was sent before")
        if len(rows) >= context.readings_per_step:
            raise Refusal("step_full", "its step is at limits.readings_per_step; is a clock stuck?")
        if context.lacks_origin:
            self.check_frame(row)
        rows.append(row)
        context.readings["accepted"] += 1

    def check_frame(self, row: bytes) -> None:
        """On a site with no origin, a track has WGS84 fixes or local readings but never both."""
        if is_geodetic(row) != self.outdoors:
            raise Refusal("impossible", "to mix lat and lon with local readings, set site.origin")

    def advance(self, place: tuple[int, int, int, int]) -> None:
        """Open a later step, given as the grid locates it, and run any pass that falls due.

        A pass falls due every period, and sees the steps up to there. A gap longer than the lag
        publishes all before it, as the wait for a track that has gone quiet would have done.
        """
        if self.is_open:
            self.window.close(self.index, self.rows)
        schedule, last = self._context.schedule, self.index
        self.index, self.time, self.after, self.until = place
        self.rows, self.is_open = [], True
        gap = self.index - last
        faded = self.rhythm * _RHYTHM_DECAY
        self.rhythm = faded if faded > gap else float(gap)
        if gap > schedule.lag:
            self.window.publish(last, schedule.lag_readings)
        elif (since_pass := (self.index - 1 - self._phase) % schedule.period) < gap:
            self.window.publish(self.index - 1 - since_pass - schedule.lag, schedule.lag_readings)

    def close(self) -> None:
        """Close the newest step, though no later one has begun."""
        if self.is_open:
            self.is_open = False
            self.window.close(self.index, self.rows)

    def end(self, reason: Ending) -> None:
        """Publish all that is left."""
        self.close()
        self.window.end(self.index, reason)

    def recent_sensors(self) -> set[str]:
        """The sensors that keep this segment's time."""
        rows = self.rows + self.window.recent_rows(_RECENT_STEPS)
        return set(map(self._context.intake.sensor_of, rows))

    def dump(self) -> SegmentState:
        """The segment for a checkpoint."""
        window = self.window.dump()
        return SegmentState(self.until, self.rows, self.is_open, self.rhythm, self.outdoors, window)

    @classmethod
    def load(cls, context: Context, name: str, state: SegmentState) -> "Segment":
        """Carry on from a checkpoint."""
        segment = cls(context, name, state.until, state.outdoors)
        segment.rows, segment.is_open, segment.rhythm = state.rows, state.is_open, state.rhythm
        segment.window.load(state.window)
        return segment
