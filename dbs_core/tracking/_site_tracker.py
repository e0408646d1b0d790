"""Trackers for the built-in sensors: what a track keeps, and when it learns."""

import math
from array import array
from collections.abc import Sequence
from itertools import chain

import numpy as np

from dbs_core.settings import Settings
from dbs_core.tracking._dumps import Saved, Snapshot
from dbs_core.tracking._model import MEMORY, RERUN_LOSS, REVIEW, YOUNG
from dbs_core.tracking._passes import NO_EVIDENCE, Passes, Window
from dbs_core.tracking._steps import checked_count
from dbs_core.tracking._traces import evidence_of
from dbs_core.tracking.interface import Hindsight
from dbs_core.tracking.site import Site

_SNAPSHOT = 8  # Steps between the beliefs that are kept, to go back to.
_TRACED = 4096  # Older steps keep only their readings, and fewer beliefs.
_SPARSE_SNAPSHOT = 256
# The most steps that one pass should put out, and the most hindsight that it uses. On signal maps a
# longer chain strays, as the tag's power and path loss take up what the maps have wrong.
_SPANS, _MAPPED_SPANS = (8192, 2048), (64, 64)
_RERUNS, _RERUN_MOVE = 3, 0.2  # The forward filter runs again while the tuning moves this much.

NO_LESSON = [-1.0, 0.0, *[math.nan] * 4]
"""A reading of nothing. As the last of a step, it keeps the track from learning there."""
_NO_LESSON = array("d", NO_LESSON).tobytes()


class ExtrinsicSiteTrackers:
    """A `TrackerFactory` of the `extrinsic` exchange."""

    def __init__(self, site: Site, settings: Settings, step: float) -> None:
        self.passes = Passes(site, settings, step)
        self.sensor_health = self.passes.health

    def create(self, seed: int) -> "SiteTracker":
        """A tracker with no steps."""
        self.passes.compile_forward()  # First, so that the rest can be compiled beside it.
        return SiteTracker(self.passes, seed)

    def warm_up(self) -> None:
        """Compile the kernels, or load them from the cache."""
        self.passes.compile_forward()
        self.passes.compile_backward()


class SiteTracker:
    """A `Tracker` of the `extrinsic` exchange.

    Steps are numbered from the track's first. It holds those from `_base` on, of which those before
    `_forgotten` are only kept to carry on from. The filter learns from backward passes of its own,
    at fixed step numbers, so nothing depends on when a caller asks for estimates. Past its youth
    those are shifted by `_phase`, so tracks that begin together do not learn together.
    """

    __slots__ = (
        "_base",
        "_belief",
        "_evidence",
        "_forgotten",
        "_indices",
        "_passes",
        "_phase",
        "_readings",
        "_result",
        "_saved",
        "_seed",
        "_snapshots",
        "_traces",
        "batch",
        "reach",
    )

    def __init__(self, passes: Passes, seed: int) -> None:
        self._passes, self._seed, self._phase = passes, seed, seed % (2 * REVIEW)
        self.batch, self.reach = _MAPPED_SPANS if len(passes.tables.maps) else _SPANS
        self._saved: Saved | None = None
        self._forgotten = 0
        self._start_from(0, Snapshot(passes.blank, NO_EVIDENCE))

    def _start_from(self, number: int, snapshot: Snapshot) -> None:
        self._base, self._snapshots = number, {number: snapshot}
        self._belief, self._evidence = snapshot
        self._indices, self._result = array("q"), list[float]()
        self._readings: list[bytes] = []
        self._traces: list[bytes] = []  # Of the newest steps.

    def __len__(self) -> int:
        if self._saved is not None:
            return self._saved.base + len(self._saved.indices) - self._forgotten
        return self._base + len(self._indices) - self._forgotten

    def step(self, index: int, readings: Sequence[float]) -> list[float]:
        """Filter step `index`, and give its result."""
        if self._saved is not None:
            self._wake()
        values = readings if type(readings) is array else array("d", readings)
        result = self._step(index, values.tobytes(), True).copy()
        return self._passes.published(result) if self._passes.has_modes else result

    def _step(self, index: int, readings: bytes, counted: bool = False) -> list[float]:
        passes = self._passes
        self._belief, trace = passes.advance(self._belief, index, readings, self._seed, counted)
        result: list[float] = passes.result.tolist()
        self._result = result
        self._indices.append(index)
        self._readings.append(readings)
        self._traces.append(trace)
        number = self._base + len(self._readings)
        if (number - self._phase if number > YOUNG else number) % _SNAPSHOT == 0:
            if passes.learns and not readings.endswith(_NO_LESSON):
                self._review(number)
            self._snapshots[number] = Snapshot(self._belief, self._evidence)
            if number == YOUNG and self._forgotten < YOUNG:
                self._let_go()
            if len(self._traces) >= _TRACED + _SNAPSHOT:
                del self._traces[:_SNAPSHOT]
                old = number - _TRACED - _SNAPSHOT
                if old > max(self._base, self._mark(old, _SPARSE_SNAPSHOT)):
                    self._snapshots.pop(old, None)
        return result

    def _review(self, number: int) -> None:
        """Learn from the newest steps, later from half of them. A young track starts over."""
        passes = self._passes
        if _starts_over(number):
            # Traces that were dropped to save memory come back from the beliefs before them.
            dropped = range(0, number - len(self._traces), _SNAPSHOT)
            again = (self._rerun(self._snapshots[at].belief, at, at + _SNAPSHOT) for at in dropped)
            self._traces[:0] = chain.from_iterable(again)
            window = passes.smooth_and_learn(self._retuned(0), self._traces)
            self._evidence, beliefs = window.evidence, [window.start]
            traces = self._rerun(window.start, 0, number, beliefs)
            if evidence_of(traces) < evidence_of(self._traces) - RERUN_LOSS:
                self._belief, _ = passes.learn(self._belief, self._evidence)
                return
            self._belief, self._traces = beliefs[-1], traces
            for at in range(0, number, _SNAPSHOT):
                self._snapshots[at] = Snapshot(beliefs[at], self._evidence)
        elif self._is_due(number):
            start = self._snapshots[number - REVIEW].belief
            window = passes.smooth(start, self._traces[-REVIEW:], learns=True)
            kept = 1.0 - REVIEW / min(MEMORY // 2, 0.6 * number)
            self._evidence = kept * self._evidence + window.evidence
            self._belief, _ = passes.learn(self._belief, self._evidence)

    def _is_due(self, number: int) -> bool:
        """Whether to review. The end of youth, or a load, may leave no belief to start from."""
        period = REVIEW if number <= MEMORY // 2 else 2 * REVIEW
        earliest = max(self._base, YOUNG * (number > YOUNG))
        return number == self._mark(number, period) and number - REVIEW >= earliest

    def _mark(self, number: int, spacing: int) -> int:
        """The last step number, at or before this one, of a schedule with that spacing."""
        shifted = number - (number - self._phase) % spacing
        return shifted if shifted > YOUNG else min(number, YOUNG) // spacing * spacing

    def _retuned(self, number: int) -> bytes:
        """The belief before a step, with what has been learnt since."""
        return self._passes.learn(self._snapshots[number].belief, self._evidence)[0]

    def _rerun(
        self, belief: bytes, first: int, end: int, beliefs: list[bytes] | None = None
    ) -> list[bytes]:
        """Filter some steps again, and add the belief after each to `beliefs` if that is given."""
        traces = []
        for at in range(first - self._base, end - self._base):
            readings = self._readings[at]
            belief, trace = self._passes.advance(belief, self._indices[at], readings, self._seed)
            traces.append(trace)
            if beliefs is not None:
                beliefs.append(belief)
        return traces

    def smooth(self, count: int) -> list[list[float]]:
        """Run a backward pass from the newest step, and give the oldest `count` results."""
        return self.look_back(count).results

    def look_back(self, count: int, moments: Sequence[float] | None = None) -> Hindsight:
        """As `smooth`, but with results at `moments` if given, and with the wild readings."""
        self._wake()
        if checked_count(count, len(self)) == 0:
            return Hindsight([], [])
        first = self._anchor()
        window, skipped = self._window(first, count), self._forgotten - first
        if moments is not None:
            results = self._passes.results_at(window, np.array(moments, dtype=np.float64)).tolist()
        elif len(self) == 1:  # With no hindsight, it is the filtered estimate.
            results = [self._result.copy()]
        else:
            results = self._passes.results(window, skipped, count).tolist()
        if self._passes.has_modes:
            results = [*map(self._passes.published, results)]
        return Hindsight(results, self._passes.wild_readings(window, skipped, count))

    def _window(self, first: int, count: int) -> Window:
        """A track's first pass, and a long one, learn anew from all that they cover."""
        passes, newest = self._passes, self._base + len(self._indices)
        end, traced = min(newest, self._forgotten + count + self.reach), newest - len(self._traces)
        start = self._retuned(first)
        held = self._traces[first - traced : end - traced] if first >= traced else []
        if not passes.learns or not (count > MEMORY or (self._forgotten == 0 and end > _SNAPSHOT)):
            return passes.smooth(start, held or self._rerun(start, first, end))
        best = held
        for _ in range(_RERUNS):
            traces = self._rerun(start, first, end)
            if not best or evidence_of(traces) > evidence_of(best) - RERUN_LOSS:
                best = traces
            window = passes.smooth_and_learn(start, best)
            start, moved = passes.learn(start, window.evidence)
            if moved < _RERUN_MOVE:
                break
        return window

    def forecast(self, moments: Sequence[float]) -> list[list[float]]:
        """The filtered results at moments in or after the newest step, counted in steps."""
        self._wake()
        passes, results = self._passes, []
        indices = [max(math.ceil(moment), self._indices[-1]) for moment in moments]
        for index in indices:
            if index > self._indices[-1]:
                passes.advance(self._belief, index, b"", self._seed)
            results.append(passes.result.tolist() if index > self._indices[-1] else self._result)
        seconds = (np.array(moments) - indices) * passes.tables.site[0]["step"]
        return [
            *map(passes.published, passes.shifted(np.array(results, ndmin=2), seconds).tolist())
        ]

    def _anchor(self, number: int | None = None) -> int:
        """The last snapshot at or before a step: by default the one last forgotten."""
        number = max(self._forgotten - 1 if number is None else number, self._base)
        return max([at for at in self._snapshots if at <= number])

    def forget(self, count: int) -> None:
        """Drop the oldest `count` steps."""
        self._wake()
        self._forgotten += checked_count(count, len(self))
        self._let_go()

    def _let_go(self) -> None:
        """Free what no pass, review or rewind needs. A young track may yet start over."""
        first, is_young = self._mark(max(self._forgotten - 1, 0), REVIEW), self._forgotten <= YOUNG
        if not is_young:
            first = self._anchor(first)
            del self._indices[: first - self._base], self._readings[: first - self._base]
        newest = (self._base if is_young else first) + len(self._indices)
        if (spare := len(self._traces) - (newest - first)) > 0:
            del self._traces[:spare]
        if newest >= YOUNG:
            for number in [at for at in self._snapshots if is_young <= at < first]:
                del self._snapshots[number]
        if not is_young:
            self._base = first

    def rewind(self, count: int) -> None:
        """Take back the newest `count` steps, by running those since a snapshot again."""
        if checked_count(count, len(self)) == 0:
            return
        if self._saved is not None:
            self._saved = self._saved.without_newest(count)
            return
        newest = self._base + len(self._indices)
        end = newest - count
        first = self._anchor(end - 1)
        if any(map(_starts_over, range(first + 1, min(newest, YOUNG) + 1))):
            first = 0  # Starting over has rewritten the snapshots.
        elif self._mark(first, REVIEW) < newest - len(self._traces):
            first = self._anchor(self._mark(first, _SPARSE_SNAPSHOT))
        kept, held = first - self._base, end - self._base
        steps = list(zip(self._indices[kept:held], self._readings[kept:held], strict=True))
        del self._indices[kept:], self._readings[kept:]
        del self._traces[max(len(self._traces) - (newest - first), 0) :]
        self._snapshots = {n: s for n, s in self._snapshots.items() if n <= first}
        if first == 0:
            self._snapshots[0] = Snapshot(self._passes.blank, NO_EVIDENCE)
        self._belief, self._evidence = self._snapshots[first]
        for step in steps:
            self._step(*step)

    def dump(self, *, brief: bool = False) -> bytes:
        """The oldest snapshot that is held, and the readings since."""
        if self._saved is not None:
            saved = self._saved.adapted(self._passes)
        else:
            snapshot = self._snapshots[self._base] if self._base else None
            place = self._passes.digest, self._base, self._forgotten
            saved = Saved(*place, snapshot, list(self._indices), self._readings)
        return saved.without_newest(len(self) if brief else 0).to_bytes()

    def load(self, state: bytes) -> None:
        """Take over what `dump` gave. Its steps are run again when they are first needed."""
        self._saved = Saved.from_bytes(state, self._passes)
        self._forgotten = self._saved.forgotten

    def renumber(self, sensors: Sequence[int]) -> None:
        """After `load`, give each sensor of the dump its new index, or -1 if it is gone."""
        if self._saved is None:
            raise ValueError("only a tracker that has just been loaded can renumber its sensors")
        self._saved = self._saved.renumbered(sensors, self._passes)

    def _wake(self) -> None:
        if (saved := self._saved) is not None:
            self._start_from(saved.base, saved.start(self._passes))
            self._saved = None
            for step in zip(saved.indices, saved.readings, strict=True):
                self._step(*step)

    @property
    def indices(self) -> Sequence[int]:
        """Of the steps that are held."""
        indices = self._indices if self._saved is None else self._saved.indices
        return indices[len(indices) - len(self) :]

    @property
    def evidence(self) -> float:
        """The log-density of the newest step's readings, given those before."""
        return evidence_of(self._traces[-1:])


def _starts_over(number: int) -> bool:
    return _SNAPSHOT <= number <= YOUNG and number & (number - 1) == 0
