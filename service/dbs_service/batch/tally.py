"""What came of a recording, counted as the engine goes."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dbs_service.columns import Floats, ReadingColumns
from dbs_service.engine import Observer
from dbs_service.engine.observer import Outcome
from dbs_service.files.visits import Visit
from dbs_service.geodesy import east_and_north
from dbs_service.messages import Estimate, Event
from dbs_service.user_model import describe_failure

_FIELDS = attrgetter("t", "x", "y", "vx", "vy", "latitude", "longitude")
_BREAK = np.full((1, 6), np.nan)
_CHUNK = 65_536


class Cut(NamedTuple):
    """A track ended at `ended` and began again at `resumed`."""

    track: str
    ended: float
    resumed: float
    reason: str


class Tally(Observer):
    """`refusals` counts by outcome, advice and sensor. Distances are in metres, and skip cuts.

    With `keep_paths`, `paths` has rows of t, x, y, speed, latitude and longitude, NaN at a cut.
    """

    def __init__(self, *, keep_paths: bool = False) -> None:
        self.steps: Counter[str] = Counter()
        self.refusals: Counter[tuple[Outcome, str, str]] = Counter()
        self.failures: Counter[str] = Counter()
        self.findings: defaultdict[str, set[str]] = defaultdict(set)  # With their tracks.
        self.divergences = 0
        self.wild_readings: defaultdict[str, list[tuple[float, str]]] = defaultdict(list)
        self.cuts: list[Cut] = []
        self.visits: list[Visit] = []
        self.distance_before = self.distance_after = 0.0
        self.keep_paths = keep_paths
        self.paths: defaultdict[str, list[Floats]] = defaultdict(list)
        self.after_pass: Callable[[], None] | None = None
        self._last_event: Event | None = None
        self._open_visits: dict[tuple[str, str], int] = {}
        self._spans: list[float] = []
        self._last_place = np.empty((0, 2))

    def refused(self, track: str, sensor: str, outcome: Outcome, advice: str) -> None:
        self.refusals[outcome, advice, sensor] += 1

    def suspected(self, track: str, finding: str) -> None:
        self.findings[finding].add(track)

    def failed(self, track: str, error: Exception) -> None:
        self.failures[describe_failure(error)] += 1

    def backward_pass(self, seconds: float) -> None:
        if self.after_pass is not None:
            self.after_pass()

    def wild(self, track: str, t: float, sensor: str) -> None:
        self.wild_readings[track].append((t, sensor))

    def note_event(self, event: Event) -> None:
        """Follow the life of the track that is being run."""
        if event.zone is not None:
            self._note_crossing(event, (event.zone, event.floor or ""))
            return
        last, self._last_event = self._last_event, event
        self.divergences += event.event == "diverged"
        if event.event in ("started", "ended"):
            self._spans.append(event.t)
            self._last_place = np.empty((0, 2))
        if event.event == "started" and last and last.reason in ("idle", "clock_jump"):
            self.cuts.append(Cut(event.track, last.t, event.t, last.reason))

    def _note_crossing(self, event: Event, zone: tuple[str, str]) -> None:
        if event.event == "entered":
            self._open_visits[zone] = len(self.visits)
            self.visits.append(Visit(event.track, *zone, event.t, event.t))
        else:
            at = self._open_visits.pop(zone)
            self.visits[at] = self.visits[at]._replace(until=event.t)

    def note_path(self, estimates: Sequence[Estimate]) -> None:
        """Take the next estimates of a track, from one stretch."""
        t, x, y, vx, vy, *place = np.array(list(map(_FIELDS, estimates)), dtype=float).T
        geographic = estimates[0].latitude is not None
        places = np.column_stack(place if geographic else (x, y))
        self.distance_after += _steps(np.vstack((self._last_place, places)), geographic).sum()
        if self.keep_paths:
            rows = np.column_stack((t, x, y, np.hypot(vx, vy), *place))
            self.paths[estimates[0].track] += [rows] if len(self._last_place) else [_BREAK, rows]
        self._last_place = places[-1:]

    def note_end(self, readings: ReadingColumns, step: float) -> None:
        """Measure the fixes of the track that has ended, over the spans that it covered."""
        spans = np.reshape(self._spans, (-1, 2)) + np.array([-step, step / 100])
        self._spans, self._last_event = [], None
        if "lat" not in readings.arrays and "x" not in readings.arrays:
            return
        places, times = readings.places(), readings.arrays["t"]
        rows = np.flatnonzero(~np.isnan(places.sum(axis=1)))
        rows = rows[np.argsort(times[rows], kind="stable")]
        for first, last in np.searchsorted(times[rows], spans, "right").tolist():
            for at in range(first, last, _CHUNK):
                chunk = rows[at : min(at + _CHUNK + 1, last)]
                self.distance_before += np.nansum(_steps(places[chunk], readings.geographic))

    def include(self, other: "Tally") -> None:
        """Add the counts of other tracks."""
        self.steps += other.steps
        self.refusals += other.refusals
        self.failures += other.failures
        for finding, tracks in other.findings.items():
            self.findings[finding] |= tracks
        self.divergences += other.divergences
        self.wild_readings |= other.wild_readings
        self.cuts += other.cuts
        self.visits += other.visits
        self.distance_before += other.distance_before
        self.distance_after += other.distance_after
        self.paths |= other.paths


def _steps(places: Floats, geographic: bool) -> Floats:
    moves = east_and_north(places[:-1], places[1:]) if geographic else np.diff(places, axis=0)
    return np.hypot(moves[:, 0], moves[:, 1])
