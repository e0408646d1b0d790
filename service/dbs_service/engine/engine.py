"""The tracks of one site, and their timers."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence

from dbs_service.config import Config
from dbs_service.config.snapshot import breaks
from dbs_service.engine.between import Between
from dbs_service.engine.carrying import Carrier, new_names
from dbs_service.engine.checkpoint import SetAside, load_track
from dbs_service.engine.context import Context
from dbs_service.engine.health import Health
from dbs_service.engine.observer import Observer, Statistics
from dbs_service.engine.track import Track
from dbs_service.errors import UserError
from dbs_service.geodesy import ellipsoid
from dbs_service.messages import Output, Reading


class Engine:
    """Turns readings into estimates and events. It does no I/O, and is given the time.

    `now` is the wall clock in epoch seconds. The same calls in the same order give the same
    outputs, and short of `limits.tracks` no track's outputs depend on another track. `lag` takes
    the place of the config's; `math.inf` holds each track whole. With `between`, estimates come at
    the times that it gives, from a segment's first step to its last. Use an engine from one thread.
    """

    def __init__(
        self,
        config: Config,
        *,
        lag: float | None = None,
        observer: Observer | None = None,
        between: Between | None = None,
    ) -> None:
        self._context = Context(config, lag, observer, between)
        self._health = Health(self._context)
        self._config = config
        self._tracks: dict[str, Track] = {}
        self._newcomers: OrderedDict[str, Track] = OrderedDict()
        self._changed: dict[str, Track] = {}
        self._ended: set[str] = set()
        self._aside = SetAside()
        self._alarms: list[tuple[float, str]] = []
        self._turn = 0
        self._listening_since = math.inf

    def warm_up(self) -> None:
        """Compile the kernels or load them from the cache, so that no reading waits for it."""
        self._context.trackers.warm_up()
        if self._context.takes_fixes:
            ellipsoid()

    def add(self, track: str, readings: Sequence[Reading], now: float) -> list[Output]:
        """Take readings of one track. How they are split among calls makes no difference."""
        known, health = self._tracks.get(track), self._health
        if now >= health.next_poll:
            health.poll(now)
        if known is None:
            self._start(track, readings, now)
        else:
            if self._aside.waiting:
                self._aside.keep(track)
            known.add(readings, now)
            self._note_change(known)
            if track in self._newcomers:
                self._requeue(known)
        if health.news:
            health.report(track)
        return self._context.take_outputs()

    @property
    def next_due(self) -> float:
        """A tick before this time does nothing."""
        return self._alarms[0][0] if self._alarms else math.inf

    def tick(self, now: float) -> list[Output]:
        """Close quiet steps, publish the tails of quiet tracks, and end idle ones."""
        while self.next_due <= now:
            alarm, name = heapq.heappop(self._alarms)
            track = self._tracks.get(name)
            if track is None or track.alarm != alarm:
                continue
            # A reading leaves its track's alarm as it is, so most alarms ring early.
            track.alarm = math.inf
            if (due := track.due()) > alarm:
                self._set_alarm(track, due)
                continue
            self._aside.keep(name)
            track.wake(alarm)
            self._health.report(name)
            if track.lives:
                self._note_change(track)
                if track.established:
                    self._newcomers.pop(name, None)
            else:
                self._remove(track)
        return self._context.take_outputs()

    def finish(self) -> list[Output]:
        """Publish all that is left, and end every track."""
        self._aside.keep(*self._tracks)
        for name, track in sorted(self._tracks.items()):
            track.end("finished")
            self._health.report(name)
            self._remove(track)
        self._alarms.clear()
        return self._context.take_outputs()

    def resume(self, now: float) -> None:
        """Start every track's silence afresh, after a time in which no reading could arrive."""
        self._aside.keep(*self._tracks)
        self._health.resume(now)
        for track in self._tracks.values():
            track.resume(now)
            self._note_change(track)

    def reconfigure(self, config: Config) -> list[Output]:
        """Go on under another config, with its lag. Tracks that cannot are ended under the old."""
        old, names = self._context, new_names(self._config, config)
        new = Context(config, None, old.observer, old.between)
        self._aside.keep(*self._tracks)
        outputs = self.finish() if breaks(self._config, config) else []
        carrier, self._alarms = Carrier(old, new, names), []
        for name, track in sorted(self._tracks.items()):
            try:
                carried = carrier.carry(track)
            except ValueError:
                track.end("finished")
                self._remove(track)
                continue
            self._tracks[name] = carried
            if name in self._newcomers:
                self._newcomers[name] = carried
            self._note_change(carried)
        new.readings, new.events, new.endings = old.readings, old.events, old.endings
        new.steps, new.smoothed = old.steps, old.smoothed
        for name, successor in names.items():
            new.inlets[successor].heard = old.inlets[name].heard
        self._health = self._health.carried(new, names)
        self._config, self._context = config, new
        return outputs + old.take_outputs()

    def checkpoint(self) -> dict[str, bytes | None]:
        """The tracks that changed since the last call, with None for those that ended."""
        return dict.fromkeys(self.set_aside()) | self.collect(math.inf)

    def set_aside(self) -> list[str]:
        """Begin a `checkpoint` that `collect` gives in pieces, and name the tracks that ended."""
        ended, self._aside = sorted(self._ended), SetAside()
        for track in self._changed.values():
            track.saved = True
        self._aside.waiting, self._changed, self._ended = self._changed, {}, set()
        return ended

    def collect(self, size: float) -> dict[str, bytes]:
        """About `size` bytes of tracks, as they were when set aside, until none is left."""
        return self._aside.take(size)

    def restore(self, tracks: Mapping[str, bytes], now: float) -> None:
        """Take over tracks exactly as they were, timers too. Call `resume` before going live."""
        context, statuses = self._context, self._context.statuses.copy()
        try:
            loaded = [load_track(context, name, blob) for name, blob in tracks.items()]
        except UserError:
            context.statuses = statuses
            raise
        for track in sorted(loaded, key=lambda track: track.turn):
            self._tracks[track.name] = track
            self._turn = max(self._turn, track.turn + 1)
            if not track.established:
                self._newcomers[track.name] = track
            self._set_alarm(track, track.due())
        self._listening_since = min(self._listening_since, now)

    def statistics(self, now: float) -> Statistics:
        """The counts so far, and the state of tracks and sensors."""
        context = self._context
        self._listening_since = min(self._listening_since, now)
        return Statistics(
            readings=dict(context.readings),
            steps=context.steps,
            smoothed=context.smoothed,
            events=dict(context.events),
            endings=dict(context.endings),
            tracks=dict(context.statuses),
            sensors=self._health.sensors(now, self._listening_since),
        )

    def _start(self, name: str, readings: Sequence[Reading], now: float) -> None:
        """At the limit a new id takes the place of one that was seen only for a moment."""
        is_full = len(self._tracks) >= self._config.limits.tracks
        if is_full and not self._newcomers:
            for reading in readings:
                advice = "there are limits.tracks tracks; raise it, or ignore ids under [names]"
                self._context.refuse(name, reading.sensor, "too_many_tracks", advice)
            return
        track = Track(self._context, name)
        track.add(readings, now)
        if not track.lives:
            return
        if is_full:
            evicted = next(iter(self._newcomers.values()))
            self._health.report(name)
            self._aside.keep(evicted.name)
            evicted.end("evicted")
            self._health.report(evicted.name)
            self._remove(evicted)
        self._tracks[name] = track
        self._listening_since = min(self._listening_since, now)
        self._requeue(track)
        self._note_change(track)

    def _requeue(self, track: Track) -> None:
        """Newcomers queue for eviction in the order that they were last heard."""
        self._newcomers.pop(track.name, None)
        if not track.established:
            self._newcomers[track.name] = track
            track.turn, self._turn = self._turn, self._turn + 1

    def _remove(self, track: Track) -> None:
        del self._tracks[track.name]
        self._newcomers.pop(track.name, None)
        self._changed.pop(track.name, None)
        if track.saved:
            self._ended.add(track.name)

    def _note_change(self, track: Track) -> None:
        self._changed[track.name] = track
        if (due := track.due()) < track.alarm:
            self._set_alarm(track, due)

    def _set_alarm(self, track: Track, due: float) -> None:
        track.alarm = due
        heapq.heappush(self._alarms, (due, track.name))
        if len(self._alarms) > 4 * len(self._tracks) + 64:
            self._alarms = sorted((each.alarm, name) for name, each in self._tracks.items())
