"""Running the engine over a recording, on every core where that pays, and keeping count."""

import multiprocessing
import os
import signal
import sys
import threading
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import accumulate
from operator import attrgetter

from dbs_service.config import Config
from dbs_service.engine import Observer
from dbs_service.engine.observer import Outcome
from dbs_service.engine.offline import smooth_readings
from dbs_service.files.tracks import TrackFormat
from dbs_service.messages import Estimate, Event, Filtered, Reading, Smoothed, StateEstimate
from dbs_service.user_model import describe_failure

Tracks = dict[str, list[Reading]]

_PIECE = 512
_READINGS_A_SHARE = 40_000


class Tally(Observer):
    """What came of a recording. `refusals` counts by outcome, advice and sensor."""

    def __init__(self) -> None:
        self.steps: Counter[str] = Counter()
        self.refusals: Counter[tuple[Outcome, str, str]] = Counter()
        self.failures: Counter[str] = Counter()
        self.divergences = 0

    def refused(self, track: str, sensor: str, outcome: Outcome, advice: str) -> None:
        self.refusals[outcome, advice, sensor] += 1

    def failed(self, track: str, error: Exception) -> None:
        self.failures[describe_failure(error)] += 1

    def include(self, other: "Tally") -> None:
        """Add the counts of other tracks."""
        self.steps += other.steps
        self.refusals += other.refusals
        self.failures += other.failures
        self.divergences += other.divergences


@dataclass(frozen=True)
class Job:
    """What to compute, and in which form. `lag` is None for the config's."""

    config: Config
    lag: float | None
    filtered: bool
    form: TrackFormat

    def pieces(
        self, tracks: Tracks, tally: Tally, report: Callable[[float], None], workers: int = 1
    ) -> Iterator[bytes]:
        """The output, track after track. It is the same for any number of workers."""
        shares = _share_out(tracks) if workers > 1 else [tracks]
        if len(shares) == 1:
            return self._run_here(tracks, tally, report)
        return self._run_in_workers(shares, tally, report, workers)

    def _run_here(
        self, tracks: Tracks, tally: Tally, report: Callable[[float], None]
    ) -> Iterator[bytes]:
        before = dict(zip(tracks, accumulate(map(len, tracks.values()), initial=0), strict=False))
        held: list[Estimate | StateEstimate] = []
        outputs = smooth_readings(self.config, tracks, self.lag, observer=tally)
        for number, output in enumerate(outputs):
            if type(output) is Filtered:
                if self.filtered:
                    held.append(output.estimate)
                if not number % _PIECE:
                    track, t = output.estimate.track, output.estimate.t
                    report(before[track] + bisect(tracks[track], t, key=attrgetter("t")))
            elif type(output) is Smoothed and not self.filtered:
                held += output.estimates
            elif type(output) is Event:
                tally.divergences += output.event == "diverged"
            if held and (len(held) >= _PIECE or type(output) is Event):  # A track ends with one.
                tally.steps[held[0].track] += len(held)
                yield self.form.piece(held)
                held.clear()

    def _run_in_workers(
        self, shares: list[Tracks], tally: Tally, report: Callable[[float], None], workers: int
    ) -> Iterator[bytes]:
        # A forked worker inherits the readings and the loaded kernels, so nothing is sent to it.
        context, done = multiprocessing.get_context("fork"), 0
        pool = ProcessPoolExecutor(min(workers, len(shares)), context, _adopt, (self, shares))
        try:
            results = pool.map(_run_share, range(len(shares)))
            for share, (pieces, counts) in zip(shares, results, strict=True):
                tally.include(counts)
                report(done := done + sum(map(len, share.values())))
                yield from pieces
        finally:
            pool.shutdown(cancel_futures=True)


def usable_cores() -> int:
    """How many workers to use. Only Linux forks safely."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1


def _share_out(tracks: Tracks) -> list[Tracks]:
    """Runs of whole tracks, each long enough to be worth a worker's while."""
    shares: list[Tracks] = []
    size = _READINGS_A_SHARE
    for track, readings in tracks.items():
        if size >= _READINGS_A_SHARE:
            shares.append({})
            size = 0
        shares[-1][track] = readings
        size += len(readings)
    return shares


_adopted: tuple[Job, list[Tracks]]


def _adopt(job: Job, shares: list[Tracks]) -> None:
    global _adopted
    _adopted = job, shares
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool's worker would wait for ever if the command were killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run_share(number: int) -> tuple[list[bytes], Tally]:
    job, shares = _adopted
    tally = Tally()
    return list(job.pieces(shares[number], tally, lambda _: None)), tally
