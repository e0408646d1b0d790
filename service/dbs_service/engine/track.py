"""A track's clock: which stamps to believe, and what to do when nothing comes."""

import math
from collections.abc import Sequence

import msgspec

from dbs_service.engine.context import Context
from dbs_service.engine.grid import MICRO, microseconds
from dbs_service.engine.intake import Refusal, is_geodetic
from dbs_service.engine.observer import Ending
from dbs_service.engine.segment import Segment, SegmentState
from dbs_service.engine.strays import LASTING_STEPS, Arrival, Run, Side, Strays
from dbs_service.messages import Reading

_EARLIEST, _LATEST = -1e11, 1e11
_NO_STAMP: float | None = math.nan  # It equals none.
_NO_TIME = "its stamp is not a time in epoch seconds"
_WRONG_CLOCK = "its stamp is far from its track's time; check the sensor's clock and its unit"
_BEYOND_LAG = "it came more than smoother.lag late; lengthen the lag, or check the sensor's clock"


class TrackState(msgspec.Struct, array_like=True):
    """A track in a checkpoint."""

    turn: int
    age: int
    heard: float
    alive: float
    advanced: float
    interval: float
    strays: list[Run]
    life: SegmentState


class Track:
    """One id, through as many segments as its clock gives it.

    On the wall clock, a reading was last used at `_heard`, the device last showed that it is there
    at `_alive`, and the newest step began at `_advanced`, `_interval` after the one before. `_age`
    counts the steps passed. `alarm`, `saved` and `turn` are the engine's notes on the track.
    """

    __slots__ = (
        "_advanced",
        "_age",
        "_alive",
        "_context",
        "_heard",
        "_interval",
        "_segment",
        "_strays",
        "alarm",
        "name",
        "saved",
        "turn",
    )

    def __init__(self, context: Context, name: str) -> None:
        self._context = context
        self._segment: Segment | None = None
        self._strays = Strays()
        self._heard = self._alive = self._advanced = -math.inf
        self._interval = 0.0
        self._age = 0
        self.name = name
        self.turn = 0
        self.alarm = math.inf
        self.saved = False

    @property
    def lives(self) -> bool:
        """Whether the track has had a sound reading, and has not ended."""
        return self._segment is not None

    @property
    def established(self) -> bool:
        """Whether the id has been seen for longer than a moment."""
        return self._age >= self._context.schedule.lasting

    def add(self, readings: Sequence[Reading], now: float) -> None:
        """Use, hold or refuse each reading in turn."""
        context = self._context
        row_of, last, offset = context.intake.row, _NO_STAMP, 0.0
        for reading in context.intake.separate(readings):
            t, segment = reading.t, self._segment
            try:
                if t == last and segment is not None:  # It shares the open step with that reading.
                    segment.admit(segment.rows, row_of(reading, offset, now), t is not None)
                    continue
                last = _NO_STAMP
                if t is not None and not _EARLIEST < t < _LATEST:
                    raise Refusal("bad_time", _NO_TIME)
                stamp = microseconds(now if t is None else t)
                if (
                    segment is not None
                    and segment.after < stamp <= segment.until
                    and segment.is_open
                ):
                    row = row_of(reading, offset := (stamp - segment.time) / MICRO, now)
                else:
                    place = context.grid.locate(stamp)
                    row = row_of(reading, offset := (stamp - place[1]) / MICRO, now)
                    if (
                        segment is None
                        or place[0] != segment.index + 1
                        or self._strays
                        or context.lacks_origin
                    ):
                        self._place((stamp, row, t is not None, reading.sensor, now), place, False)
                        continue
                    self._move_on(segment, place, now)
                segment.admit(segment.rows, row, t is not None)
                self._heard, last = now, t
            except Refusal as refusal:
                self._refuse(reading.sensor, refusal, now)

    def _place(self, arrival: Arrival, place: tuple[int, int, int, int], trusted: bool) -> None:
        stamp, row, stamped, _, now = arrival
        segment = self._segment or self._begin(stamp, row, now)
        schedule, index = self._context.schedule, place[0]
        gap = index - segment.index
        if gap > 0:
            if gap > schedule.reach and not trusted and not self._expects(segment, gap, now):
                return self._hold(segment, arrival, index, "ahead")
            if self._strays and (borne_out := self._strays.ahead(index + schedule.reach)):
                self._adopt(segment, borne_out[-1])
                return self._place(arrival, place, trusted)
            segment = self._advance(segment, arrival, place)
            segment.admit(segment.rows, row, stamped)
        elif -gap <= schedule.lateness:
            segment.insert(index, row, stamped)
        elif trusted:
            raise Refusal("late", _BEYOND_LAG)
        else:
            is_near = segment.rhythm > 0 and -gap <= schedule.far(segment.rhythm)
            return self._hold(segment, arrival, index, "late" if is_near else "behind")
        if now > self._heard:
            self._heard = now
        return None

    def _expects(self, segment: Segment, gap: int, now: float) -> bool:
        """Whether a long gap suits the track's rhythm, or the time that has really passed."""
        schedule = self._context.schedule
        passed = (now - self._advanced) / schedule.grid.step
        return gap <= max(2 * segment.rhythm, passed + schedule.reach)

    def _begin(self, stamp: int, row: bytes, now: float) -> Segment:
        outdoors = self._context.takes_fixes and is_geodetic(row)
        self._segment = Segment(self._context, self.name, stamp, outdoors)
        self._advanced, self._interval = now, 0.0
        return self._segment

    def _advance(
        self, segment: Segment, arrival: Arrival, place: tuple[int, int, int, int]
    ) -> Segment:
        stamp, row, _, _, now = arrival
        context, gap = self._context, place[0] - segment.index
        is_over = gap > 1 and gap > context.schedule.idle(segment.rhythm, segment.outdoors)
        if context.lacks_origin and not is_over:
            segment.check_frame(row)
        if self._strays:
            self._outvote(segment)
        if is_over:
            self._age += gap
            segment.end("idle")
            return self._begin(stamp, row, now)
        self._move_on(segment, place, now)
        return segment

    def _move_on(self, segment: Segment, place: tuple[int, int, int, int], now: float) -> None:
        self._age += place[0] - segment.index
        segment.advance(place)
        self._advanced, self._interval = now, now - self._advanced

    def _refuse(self, sensor: str, refusal: Refusal, now: float) -> None:
        if refusal.outcome == "duplicate":
            self._alive = max(self._alive, now)
        self._context.refuse(self.name, sensor, refusal.outcome, refusal.advice)

    def _hold(self, segment: Segment, arrival: Arrival, index: int, side: Side) -> None:
        context, (_, row, _, sensor, now) = self._context, arrival
        if side == "late":
            context.refuse(self.name, sensor, "late", _BEYOND_LAG)
        elif side == "ahead":
            self._alive = max(self._alive, now)
        far = context.schedule.far(segment.rhythm)
        run = self._strays.hold(arrival, context.intake.sensor_of(row), index, side, far)
        is_full = len(run.arrivals) > max(2 * context.readings_per_step, 1000)
        if self._has_lasted(segment, run) or (is_full and side == "ahead" and run.steps > 1):
            self._adopt(segment, run)
        elif is_full:
            self._discard(segment, run)
        elif len(run.arrivals) == 1 and (surplus := self._strays.surplus(side)):
            oldest, in_order = surplus
            (self._adopt if in_order else self._discard)(segment, oldest)

    def _has_lasted(self, segment: Segment, run: Run) -> bool:
        """Whether a run is a lasting jump. One that may be a backlog must outlast a real wait."""
        schedule = self._context.schedule
        if run.steps < LASTING_STEPS or run.newest - run.first < schedule.lasting:
            return False
        if run.heard - run.since >= schedule.clock_wait:
            return True
        return run.side != "late" and 2 * len(run.sensors) >= len(segment.recent_sensors())

    def _outvote(self, segment: Segment) -> None:
        """The track's clock ticked: discard each run, unless more sensors keep its time."""
        crowded = any(len(run.sensors) > 1 for run in self._strays)
        voters = segment.recent_sensors() if crowded else set()
        for run in self._strays.copy():
            if len(set(run.sensors) - voters) <= max(len(voters), 1):
                self._discard(segment, run)

    def _discard(self, segment: Segment, run: Run) -> None:
        self._strays.remove(run)
        if run.side == "late":
            return
        is_old = 0 < segment.index - run.newest <= self._context.schedule.longest
        for _, _, _, sensor, _ in run.arrivals:
            if is_old:
                self._context.refuse(self.name, sensor, "late", _BEYOND_LAG)
            else:
                self._context.refuse(self.name, sensor, "bad_time", _WRONG_CLOCK)

    def _adopt(self, segment: Segment, run: Run) -> None:
        """Move to a run's time, by way of the runs before it, and judge the others again."""
        is_ahead = run.side == "ahead"
        trusted = self._strays.ahead(run.first) if is_ahead else [run]
        others = [other for other in self._strays if other not in trusted and other.side != "late"]
        self._strays.clear()
        is_lone = self._age == 0 and not segment.window.started
        is_remote = (
            run.steps > 1 and trusted[0].first - segment.index > self._context.schedule.longest
        )
        if is_lone and (is_remote or not is_ahead):
            self._disown(segment)
        elif not is_ahead:
            segment.end("clock_jump")
            self._segment = None
        for each in trusted + others:
            for arrival in each.arrivals:
                try:
                    self._place(arrival, self._context.grid.locate(arrival[0]), each in trusted)
                except Refusal as refusal:
                    self._refuse(arrival[3], refusal, arrival[4])

    def _disown(self, segment: Segment) -> None:
        """The lone stamp was the track's first. Nothing has been published, so nothing will be."""
        for row in segment.rows:
            sensor = self._context.intake.sensor_of(row)
            self._context.refuse(self.name, sensor, "bad_time", _WRONG_CLOCK)
        segment.window.abandon()
        self._segment = None

    def _is_believable(self, segment: Segment, run: Run) -> bool:
        """Whether to move to a run that nothing followed, on its own clock or the track's."""
        if run.side == "late" or self._advanced > run.heard:
            return False
        if run.side == "behind":
            return run.steps >= LASTING_STEPS
        schedule, gap = self._context.schedule, run.first - segment.index
        if run.steps > 1 or gap <= schedule.pause(segment.rhythm, segment.outdoors):
            return True
        is_followed = len(self._strays.ahead(run.first + schedule.longest)) > 1
        return gap <= schedule.longest and (is_followed or not segment.rhythm)

    def _verdict_due(self, segment: Segment, run: Run) -> float:
        schedule = self._context.schedule
        if self._is_believable(segment, run):
            # Give the track's own clock the time to tick again.
            return run.heard + max(schedule.clock_wait, 2 * self._interval)
        if run.side == "ahead" or not segment.rhythm:
            return math.inf
        return run.heard + max(schedule.clock_wait, schedule.wait(int(2 * segment.rhythm)))

    def _close_due(self, segment: Segment) -> float:
        schedule = self._context.schedule
        in_doubt = self._strays and not segment.window.started
        return self._heard + (schedule.clock_wait if in_doubt else schedule.close_wait)

    def _end_due(self, segment: Segment) -> float:
        schedule = self._context.schedule
        silence = schedule.wait(schedule.idle(segment.rhythm, segment.outdoors))
        return max(self._heard, self._alive) + silence

    def due(self) -> float:
        """When `wake` will next have work, if no reading comes."""
        segment, schedule = self._segment, self._context.schedule
        if segment is None:
            return math.inf
        if segment.is_open and not self._strays:
            return self._heard + schedule.close_wait
        times = [self._end_due(segment), *(self._verdict_due(segment, run) for run in self._strays)]
        if segment.is_open:
            times.append(self._close_due(segment))
        elif segment.window.has_tail:
            times.append(self._heard + schedule.tail_wait)
        return min(times)

    def wake(self, now: float) -> None:
        """Do the first thing that silence has made due by `now`, which is at least `due()`."""
        segment, schedule = self._segment, self._context.schedule
        assert segment is not None
        if run := next((r for r in self._strays if self._verdict_due(segment, r) <= now), None):
            (self._adopt if self._is_believable(segment, run) else self._discard)(segment, run)
        elif segment.is_open and self._close_due(segment) <= now:
            segment.close()
        elif (
            not segment.is_open
            and segment.window.has_tail
            and self._heard + schedule.tail_wait <= now
        ):
            segment.window.publish(segment.index, schedule.lag_readings)
        elif run := self._last_word(segment):
            self._adopt(segment, run)
        else:
            self.end("idle")

    def _last_word(self, segment: Segment) -> Run | None:
        """A lone reading that broke a real silence, and was never gainsaid, is no slip."""
        schedule = self._context.schedule
        runs = self._strays.ahead(segment.index + schedule.longest)
        return next((run for run in runs if run.since - self._heard >= schedule.clock_wait), None)

    def end(self, reason: Ending) -> None:
        """Settle what is held, publish what is left, and end the track."""
        while (segment := self._segment) is not None:
            if run := next(
                (run for run in self._strays if self._is_believable(segment, run)), None
            ):
                self._adopt(segment, run)
                continue
            for run in self._strays.copy():
                self._discard(segment, run)
            segment.end(reason)
            self._segment = None

    def publish(self, through: int) -> None:
        """Put out the steps up to `through` now, with the hindsight that they have."""
        assert self._segment is not None
        if through >= self._segment.index:
            self._segment.close()
        self._segment.window.publish(through)

    def resume(self, now: float) -> None:
        """Start the silence afresh."""
        self._heard = self._alive = now
        self._advanced = min(self._advanced, now)
        for run in self._strays:
            run.since = run.heard = now
            run.arrivals = [(*arrival[:4], now) for arrival in run.arrivals]

    def dump(self) -> TrackState:
        """The track for a checkpoint."""
        assert self._segment is not None
        timers = self._heard, self._alive, self._advanced, self._interval
        return TrackState(self.turn, self._age, *timers, list(self._strays), self._segment.dump())

    @classmethod
    def load(cls, context: Context, name: str, state: TrackState) -> "Track":
        """Carry on from a checkpoint."""
        track = cls(context, name)
        track.turn, track._interval = state.turn, state.interval
        track._age, track._strays = state.age, Strays(state.strays)
        track._heard, track._alive, track._advanced = state.heard, state.alive, state.advanced
        track._segment = Segment.load(context, name, state.life)
        track.saved = True
        return track
