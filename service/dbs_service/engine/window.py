"""The closed steps of a track that wait for their smoothed estimates."""

from bisect import bisect_left, bisect_right
from itertools import repeat
from time import perf_counter
from typing import TYPE_CHECKING, Literal, cast

import msgspec

from dbs_core.tracking.interface import (
    DISAGREEMENT,
    EFFECTIVE_SHARE,
    INNOVATION,
    ContinuousTracker,
    Tracker,
)
from dbs_service.engine.between import Wanted
from dbs_service.engine.context import Context
from dbs_service.engine.intake import first_fix, project
from dbs_service.engine.observer import Ending
from dbs_service.engine.visits import Visits
from dbs_service.geodesy import Frame
from dbs_service.messages import Estimate, Event, Filtered, Smoothed, Status

if TYPE_CHECKING:
    from dbs_service.engine.places import Places, Timed


class WindowState(msgspec.Struct, array_like=True):
    """A window in a checkpoint."""

    indices: list[int]
    rows: list[bytes]
    revised: dict[int, list[bytes]]
    published: int | None
    started: bool
    status: Status
    diverged: bool
    origin: tuple[float, float] | None
    tracker: bytes | None
    visits: Visits | None = None


class Window:
    """One segment of a track: it filters steps, runs them again when they change, and smooths them.

    The tracker holds the first `_filtered` steps. A late reading only notes its step as revised,
    so any number of them costs one rewind, made when the next estimate is needed.
    """

    __slots__ = (
        "_context",
        "_diverged",
        "_filtered",
        "_frame",
        "_indices",
        "_latest",
        "_name",
        "_places",
        "_revised",
        "_rows",
        "_seed",
        "_status",
        "_tracker",
        "_wanted",
        "published",
        "started",
    )

    def __init__(self, context: Context, name: str, seed: int) -> None:
        self._context = context
        self._name = name
        self._seed = seed
        self._tracker: Tracker | None = None
        self._indices: list[int] = []
        self._rows: list[bytes] = []
        self._revised: dict[int, list[bytes]] = {}
        self._filtered = 0
        self._frame = context.frame
        self._status: Status = "initialising"
        self._diverged = False
        self._latest: list[float] = []
        self._wanted: list[Wanted] | None = None  # Of filtered estimates, and of smoothed ones.
        if context.between is not None:
            self._wanted = [Wanted(context.between, context.grid, name) for _ in range(2)]
        self._places = self._find_places(None)
        self.started = False
        self.published: int | None = None
        context.statuses[self._status] += 1

    def _find_places(self, visits: Visits | None) -> "Places | None":
        if self._context.zones is None:
            return None
        from dbs_service.engine.places import Places

        return Places(self._context.zones, self._name, visits)

    @property
    def has_tail(self) -> bool:
        """Whether any step lacks its smoothed estimate, and waits only for the time to pass."""
        return len(self._indices) > self._context.schedule.lag_readings or bool(self._revised)

    def close(self, index: int, rows: list[bytes]) -> None:
        """Add the newest step, and put out its filtered estimate."""
        rows.sort()
        if self._wanted is not None and self.started:
            self._forecast(self._wanted[0], index - 1, None)
        self._indices.append(index)
        self._rows.append(b"".join(rows))
        result = self._filter()
        if result is None:
            return
        context = self._context
        estimate = context.describe(self._name, context.grid.time(index), result, self._frame)
        if self._places is not None:
            self._places.filter(cast(Estimate, estimate), result, self._frame)
        if self._wanted is None:
            context.outputs.append(Filtered(estimate))
        else:
            self._forecast(self._wanted[0], index, result)
        context.steps += 1
        context.observer.step(result[INNOVATION], result[EFFECTIVE_SHARE], result[DISAGREEMENT])
        if estimate.status != self._status:
            self._change_status(estimate.status, index)

    def _forecast(self, wanted: Wanted, index: int, result: list[float] | None) -> None:
        """Put out the filtered estimates wanted up to a step, which has `result` or is a gap."""
        if result is not None:
            self._latest = result
        if not (times := wanted.through(index, index)):
            return
        results = [self._latest] * len(times)
        if self._is_continuous and self._tracker is not None:
            results = cast(ContinuousTracker, self._tracker).forecast(wanted.moments(times))
        for t, each in zip(times, results, strict=True):
            estimate = self._context.describe(self._name, t, each, self._frame)
            if self._places is not None:
                self._places.forecast(cast(Estimate, estimate), each, self._frame)
            self._context.outputs.append(Filtered(estimate))

    def rows_of(self, index: int) -> list[bytes]:
        """The rows of an unpublished step, to be handed to `revise` if they change."""
        if index in self._revised:
            return self._revised[index]
        at = bisect_left(self._indices, index)
        return (
            self._context.split_rows(self._rows[at])
            if self._indices[at : at + 1] == [index]
            else []
        )

    def recent_rows(self, steps: int) -> list[bytes]:
        """The rows of the newest steps."""
        return self._context.split_rows(b"".join(self._rows[-steps:]))

    def revise(self, index: int, rows: list[bytes]) -> None:
        """Give a past step these rows."""
        self._revised[index] = rows

    def publish(self, through: int, kept: int = 0) -> None:
        """Run a backward pass, and put out the steps up to `through`, but not the newest `kept`."""
        self._filter()
        left = min(bisect_right(self._indices, through), len(self._indices) - kept)
        while left > 0:
            count = min(left, getattr(self._tracker, "batch", left))
            if (error := self._release(count)) is not None:
                self._reset(self._indices[left - 1], error)
                return self._drop(left)
            left -= count
        return None

    def end(self, index: int, reason: Ending) -> None:
        """Put out all that is left of a segment whose last step is `index`."""
        self.publish(index)
        self.abandon()
        if self.started:
            self._context.endings[reason] += 1
            self._announce("ended", index, reason)

    def abandon(self) -> None:
        """Stop counting as a track."""
        self._context.statuses[self._status] -= 1

    def _filter(self) -> list[float] | None:
        """Bring the tracker up to date. Gives the newest step's result, if that step was run."""
        if self._revised:
            self._rewind()
        result = None
        while self._filtered < len(self._indices):
            try:
                result = self._run_next()
            except Exception as error:
                result = self._recover(error)
        return result

    def _run_next(self) -> list[float]:
        context, index = self._context, self._indices[self._filtered]
        rows = self._rows[self._filtered]
        values = self._projected(rows) if context.takes_fixes else context.intake.values(rows)
        if self._tracker is None:
            self._tracker = context.trackers.create(self._seed)
        result = self._tracker.step(index, values)
        self._filtered += 1
        if not self.started:
            self.started = True
            self._announce("started", index)
        return result

    def _projected(self, rows: bytes) -> list[float]:
        values = self._context.intake.unpack(rows)
        if self._frame is None and values[0] < 0:
            self._frame = Frame(*first_fix(values))
        if self._frame is not None:
            project(values, self._frame)
        return values

    def _recover(self, error: Exception) -> list[float] | None:
        """Publish the steps before a failed one, and start anew with it or else after it."""
        had_begun = self.started
        if self._release(self._filtered) is not None:
            self._drop(self._filtered)
        self._reset(self._indices[0], error)
        if had_begun:
            try:
                return self._run_next()
            except Exception:
                self._tracker = None
        self._drop(1)
        return None

    def _reset(self, index: int, error: Exception) -> None:
        self._context.endings["error"] += 1
        self._context.observer.failed(self._name, error)
        if self.started:
            self._announce("ended", index, "error")
        self._tracker, self._filtered = None, 0
        self.started = self._diverged = False
        self._change_status("initialising", index)

    def _rewind(self) -> None:
        first = bisect_left(self._indices, min(self._revised))
        steps = dict(zip(self._indices[first:], self._rows[first:], strict=True))
        steps.update((index, b"".join(sorted(rows))) for index, rows in self._revised.items())
        self._revised = {}
        self._indices[first:] = sorted(steps)
        self._rows[first:] = [steps[index] for index in self._indices[first:]]
        if self._tracker is not None and first < self._filtered:
            self._tracker.rewind(self._filtered - first)
            self._filtered = first
        if first == 0 and self.published is None:
            self._frame = self._context.frame  # A track's own origin is its earliest fix.

    def _release(self, count: int) -> Exception | None:
        """Smooth, put out and drop the oldest steps, unless the backward pass fails."""
        if count == 0 or self._tracker is None:
            return None
        context, began = self._context, perf_counter()
        try:
            times, results = self._look_back(self._tracker, count)
            path = None
            if self._places is not None:
                path = self._path(self._places, self._tracker, count, results)
        except Exception as error:
            return error
        context.observer.backward_pass(perf_counter() - began)
        frame = self._frame
        estimates = [*map(context.describe, repeat(self._name), times, results, repeat(frame))]
        if estimates:
            context.outputs.append(Smoothed(estimates))  # type: ignore[arg-type]
        if self._places is not None and path is not None:
            placed = list(zip(cast(list[Estimate], estimates), results, strict=True))
            context.announce(*self._places.smooth(*path, placed, frame))
        context.smoothed += count
        self._tracker.forget(count)
        self._filtered -= count
        self._drop(count)
        return None

    def _look_back(self, tracker: Tracker, count: int) -> tuple[list[float], list[list[float]]]:
        """The times and the smoothed results that the oldest steps cover."""
        context, indices = self._context, self._indices[:count]
        wanted = None if self._wanted is None else self._wanted[1]
        if wanted is None:
            times = context.grid.times(indices)
        else:
            times = wanted.through(indices[0], indices[-1])
        if not self._is_continuous:
            results = tracker.smooth(count)
            return times, wanted.interpolated(times, indices, results) if wanted else results
        moments = None if wanted is None else wanted.moments(times)
        found = cast(ContinuousTracker, tracker).look_back(count, moments)
        for step, sensor, delay in found.wild:
            t = round(context.grid.time(indices[step]) + delay, 6)
            context.observer.wild(self._name, t, context.sensor_names[sensor])
        return times, found.results

    def _path(
        self, places: "Places", tracker: Tracker, count: int, results: list[list[float]]
    ) -> "tuple[list[Timed], dict[float, list[Timed]]]":
        """The oldest steps' smoothed results, whatever times are wanted, and those in gaps."""
        grid = self._context.grid
        results = results if self._wanted is None else tracker.smooth(count)
        steps = list(zip(grid.times(self._indices[:count]), results, strict=True))
        if not self._is_continuous:
            return steps, {}

        def sample(times: list[float]) -> list[list[float]]:
            moments = [t / grid.step for t in times]
            return cast(ContinuousTracker, tracker).look_back(count, moments).results

        return steps, places.gaps(steps, self._frame, grid.step, sample)

    @property
    def _is_continuous(self) -> bool:
        return hasattr(self._tracker, "look_back")

    def _drop(self, count: int) -> None:
        self.published = self._indices[count - 1]
        del self._indices[:count], self._rows[:count]

    def _change_status(self, status: Status, index: int) -> None:
        self._set_status(status)
        if status == "diverged" and not self._diverged:
            self._diverged = True
            self._announce("diverged", index)
        elif status == "tracking" and self._diverged:
            self._diverged = False
            self._announce("recovered", index)

    def _set_status(self, status: Status) -> None:
        self._context.statuses[self._status] -= 1
        self._context.statuses[status] += 1
        self._status = status

    def _announce(
        self,
        event: Literal["started", "diverged", "recovered", "ended"],
        index: int,
        reason: Ending | None = None,
    ) -> None:
        context = self._context
        if event == "ended" and self._places is not None:
            context.announce(*self._places.end())
        context.announce(Event(self._name, context.grid.time(index), event, reason))

    def dump(self) -> WindowState:
        """The window for a checkpoint. Its rows are far smaller than the tracker's steps."""
        frame = self._frame
        return WindowState(
            self._indices,
            self._rows,
            self._revised,
            self.published,
            self.started,
            self._status,
            self._diverged,
            None if frame is None else (frame.latitude, frame.longitude),
            None if self._tracker is None else self._tracker.dump(brief=True),
            None if self._places is None else self._places.visits,
        )

    def load(self, state: WindowState) -> None:
        """Carry on from a checkpoint."""
        self._indices, self._rows, self._revised = state.indices, state.rows, state.revised
        self.published, self.started = state.published, state.started
        self._diverged, self._places = state.diverged, self._find_places(state.visits)
        self._set_status(state.status)
        if self._frame is None and state.origin is not None:
            self._frame = Frame(*state.origin)
        if state.tracker is not None:
            self._tracker = self._context.trackers.create(self._seed)
            self._tracker.load(state.tracker)
            self._filtered = len(self._tracker)
