"""What the live view knows of the tracks: the newest estimate and a short trail of each.

Browsers pull frames, and nothing is kept for any of them. A frame carries a version; a browser
gives it back to get only what is newer. One thread may feed a scene while another draws frames.
"""

import math
import time
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import islice, takewhile
from typing import Any

import msgspec

from dbs_service.messages import Filtered, Output, Smoothed, Status
from dbs_service.web.projections import Mark, Projection

MOST_TRACKS = 500
"""Tracks in a frame. The oldest come first, so that passing ids do not displace real tracks."""

MOST_TRAIL_NUMBERS = 20_000
"""Coordinates in a frame. Past this its trails are thinned."""

_FIRST_DATE = 1e9  # Earlier times count from a zero of their own.


class TrackFrame(msgspec.Struct, omit_defaults=True, gc=False):
    """The news of one track. With nothing but an `id`, it is unchanged.

    `born` tells two segments of a track apart. `trail` holds new smoothed rows end to end, the last
    of them for `trail_t`, all on `trail_floor`. `silence` is the time since the last estimate came,
    and `age` the time since its `t`, if that is a date. `facts` is given for the picked track only.
    """

    id: str
    born: int | None = None
    status: Status | None = None
    t: float | None = None
    silence: float | None = None
    marks: list[Mark] | None = None
    trail: list[float] | None = None
    trail_t: float | None = None
    facts: dict[str, Any] | None = None
    age: float | None = None
    floor: str | None = None
    trail_floor: str | None = None
    zone: str | None = None
    zone_probability: float | None = None


class Frame(msgspec.Struct):
    """The tracks to draw, out of `total`. A track that is not listed is to be dropped."""

    version: int
    total: int
    tracks: list[TrackFrame]


def digest(outputs: Iterable[Output]) -> list[Output]:
    """The little that a scene needs while nobody watches: a point a backward pass, and events."""
    return [
        Smoothed(output.estimates[-1:]) if isinstance(output, Smoothed) else output
        for output in outputs
        if type(output) is not Filtered
    ]


class _Track:
    __slots__ = ("born", "estimate", "heard", "rows", "trail_floor", "trail_t", "version")

    def __init__(self, estimate: Any, version: int) -> None:
        self.estimate = estimate
        self.born = self.version = version
        self.heard = time.monotonic()
        self.rows = array("d")
        """Smoothed rows end to end: the version that brought it, then its coordinates."""
        self.trail_t: float | None = None
        self.trail_floor: str | None = None


class Scene:
    """The live tracks, each with at most `trail` smoothed points."""

    def __init__(self, projection: Projection, trail: int) -> None:
        self._projection = projection
        self._trail = trail
        self._tracks: dict[str, _Track] = {}
        self._version = 0

    def observe(self, outputs: Iterable[Output]) -> None:
        """Take note of what the engine gave out."""
        version, now = self._version + 1, time.monotonic()
        for output in outputs:
            if type(output) is Filtered:
                track = self._tracks.get(output.estimate.track) or self._start(output.estimate)
                track.estimate, track.heard, track.version = output.estimate, now, version
            elif isinstance(output, Smoothed):
                self._extend_trail(output.estimates[-self._trail :], version)
            elif not isinstance(output, Filtered) and output.event == "ended":
                self._tracks.pop(output.track, None)
        self._version = version

    def frame(self, since: int = 0, search: str = "", picked: str = "") -> Frame:
        """What changed after version `since`, of the tracks whose id contains `search`."""
        version, tracks = self._version, self._tracks.copy()
        search = search.casefold()
        names = list(islice((name for name in tracks if search in name.casefold()), MOST_TRACKS))
        if picked in tracks and picked not in names:
            names.append(picked)
        rows = [self._rows_between(tracks[name], since, version) for name in names]
        stride = math.ceil(sum(map(len, rows)) / MOST_TRAIL_NUMBERS)
        frames = [
            self._describe(name, tracks[name], self._thin(new, stride), name == picked)
            if tracks[name].version > since or name == picked
            else TrackFrame(name)
            for name, new in zip(names, rows, strict=True)
        ]
        return Frame(version, len(tracks), frames)

    def _start(self, estimate: Any) -> _Track:
        track = self._tracks[estimate.track] = _Track(estimate, self._version + 1)
        return track

    def _extend_trail(self, estimates: Sequence[Any], version: int) -> None:
        if not estimates:
            return
        track = self._tracks.get(estimates[-1].track) or self._start(estimates[-1])
        if (floor := getattr(estimates[-1], "floor", None)) is not None:
            arrived = [*takewhile(lambda each: each.floor == floor, reversed(estimates))][::-1]
            if floor != track.trail_floor or len(arrived) < len(estimates):
                del track.rows[:]
            estimates = arrived
        track.trail_floor = floor
        track.rows.fromlist(self._projection.rows(estimates, version))
        del track.rows[: -self._trail * (1 + self._projection.width)]
        if estimates[-1].t > track.estimate.t:
            track.estimate, track.heard = estimates[-1], time.monotonic()
        track.trail_t, track.version = estimates[-1].t, version

    def _rows_between(self, track: _Track, since: int, version: int) -> Sequence[float]:
        if track.version <= since:
            return ()
        rows, size = track.rows[:], 1 + self._projection.width
        versions = rows[::size]
        return rows[bisect_right(versions, since) * size : bisect_right(versions, version) * size]

    def _thin(self, rows: Sequence[float], stride: int) -> list[float] | None:
        """The coordinates of every `stride`-th row, ending with the last."""
        if not rows:
            return None
        size = 1 + self._projection.width
        first = (len(rows) // size - 1) % stride * size
        starts = range(first, len(rows), size * stride)
        return [number for start in starts for number in rows[start + 1 : start + size]]

    def _describe(
        self, name: str, track: _Track, trail: list[float] | None, picked: bool
    ) -> TrackFrame:
        estimate = track.estimate
        return TrackFrame(
            name,
            born=track.born,
            status=estimate.status,
            t=estimate.t,
            silence=round(time.monotonic() - track.heard, 2),
            marks=self._projection.marks(estimate),
            trail=trail,
            trail_t=track.trail_t,
            facts=self._projection.facts(estimate) if picked else None,
            age=round(time.time() - estimate.t, 2) if estimate.t > _FIRST_DATE else None,
            floor=getattr(estimate, "floor", None),
            trail_floor=track.trail_floor,
            zone=getattr(estimate, "zone", None),
            zone_probability=getattr(estimate, "zone_probability", None),
        )
