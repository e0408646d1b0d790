"""Running the engine over a recording, on every core where that pays."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import chain
from typing import Any

from dbs_service.batch.backlog import Backlog
from dbs_service.batch.origin import first_frame, frame_of, move_into
from dbs_service.batch.tally import Tally
from dbs_service.batch.wanted import Wanted
from dbs_service.columns import ReadingColumns
from dbs_service.config import Config, resolve
from dbs_service.engine import Engine
from dbs_service.engine.offline import run_track
from dbs_service.files.tracks import STATE_CSV, Estimates, TrackFormat
from dbs_service.geodesy import Frame
from dbs_service.messages import Estimate, Event, Filtered, Output, Reading, Smoothed

Tracks = Mapping[str, Sequence[Reading]]
Report = Callable[[float], None]

_PIECE = 512
_READINGS_A_SHARE = 40_000


@dataclass(frozen=True)
class Job:
    """What to compute, and in which form. `lag` is None for the config's."""

    config: Config
    lag: float | None
    filtered: bool
    form: TrackFormat = STATE_CSV
    wanted: Wanted | None = None

    def pieces(
        self, tracks: Tracks, tally: Tally, report: Report, workers: int = 1
    ) -> Iterator[bytes]:
        """The output, track after track. It is the same for any number of workers."""
        shares = _share_out(tracks) if workers > 1 else [tracks]
        if len(shares) == 1:
            return self._run_here(tracks, tally, report)
        return self._run_in_workers(shares, tally, report, workers)

    def batches(
        self, tracks: Tracks, tally: Tally, report: Report = lambda _: None
    ) -> Iterator[tuple[Estimates, bool]]:
        """Estimates of one track at a time, and whether they begin a stretch of it."""
        engine, done = Engine(self.config, lag=self.lag, observer=tally, between=self.wanted), 0
        backlog, timing = Backlog(engine), resolve.timing(self.config)
        holds_much = (timing.lag if self.lag is None else self.lag) > _PIECE * timing.step
        tally.after_pass = backlog.collect if holds_much or self.wanted else None
        for track, given in tracks.items():
            readings = ReadingColumns.of(given)
            run = _Run(self, tally, readings)
            for fed, outputs in run_track(engine, self.config, track, readings):
                yield from run.take(chain(backlog.release(), outputs))
                report(done + fed)
            tally.note_end(readings, timing.step)
            done += len(readings)
        tally.after_pass = None

    def _run_here(self, tracks: Tracks, tally: Tally, report: Report) -> Iterator[bytes]:
        form, track = self.form, None
        for estimates, is_first in self.batches(tracks, tally, report):
            marks = [form.gap * is_first]
            if estimates[0].track != track:
                marks = [form.closing * (track is not None), form.opening(estimates[0].track)]
                track = estimates[0].track
            yield from filter(None, (*marks, form.piece(estimates)))
        if form.closing and track is not None:
            yield form.closing

    def _run_in_workers(
        self, shares: Sequence[Tracks], tally: Tally, report: Report, workers: int
    ) -> Iterator[bytes]:
        # A forked worker inherits the readings and the loaded kernels, so nothing is sent to it.
        context, done = multiprocessing.get_context("fork"), 0
        pool = ProcessPoolExecutor(
            min(workers, len(shares)), context, _adopt, (self, shares, tally.keep_paths)
        )
        try:
            results = pool.map(_run_share, range(len(shares)))
            for share, (pieces, counts) in zip(shares, results, strict=True):
                tally.include(counts)
                report(done := done + sum(map(len, share.values())))
                yield from pieces
        finally:
            pool.shutdown(cancel_futures=True)


class _Run:
    """Gathers one track's estimates into batches, all in the frame of its first stretch."""

    def __init__(self, job: Job, tally: Tally, readings: ReadingColumns) -> None:
        self._filtered, self._tally, self._readings = job.filtered, tally, readings
        self._has_own_origin = job.config.model is None and job.config.site.origin is None
        self._held: list[Any] = []
        self._is_first = self._lacks_frame = True
        self._home: Frame | None = None
        self._frame: Frame | None = None

    def take(self, outputs: Iterable[Output]) -> Iterator[tuple[Estimates, bool]]:
        held = self._held
        for output in outputs:
            if type(output) is Filtered:
                if self._lacks_frame:
                    self._find_frame(output.estimate)
                if self._filtered:
                    held.append(output.estimate)
            elif type(output) is Smoothed and not self._filtered:
                held += output.estimates
            elif type(output) is Event:
                if output.event == "ended":
                    yield from self._release()
                    if self._home is None and self._has_own_origin:  # It had no wanted time.
                        self._home = first_frame(self._readings)
                    self._is_first = self._lacks_frame = True
                self._tally.note_event(output)
            if len(held) >= _PIECE:
                yield from self._release()

    def _find_frame(self, estimate: object) -> None:
        self._lacks_frame = False
        if self._has_own_origin and isinstance(estimate, Estimate):
            self._frame = frame_of(estimate)
            self._home = self._home or self._frame

    def _release(self) -> Iterator[tuple[Estimates, bool]]:
        for at in range(0, len(self._held), 2 * _PIECE):
            estimates = self._held[at : at + 2 * _PIECE]
            self._tally.steps[estimates[0].track] += len(estimates)
            if isinstance(estimates[0], Estimate):
                if self._home and self._frame and self._frame is not self._home:
                    move_into(self._home, self._frame, estimates)
                self._tally.note_path(estimates)
            yield estimates, self._is_first
            self._is_first = False
        self._held.clear()


def is_geographic(config: Config, tracks: Mapping[str, ReadingColumns]) -> bool:
    """Whether estimates will have a latitude and a longitude."""
    return config.site.origin is not None or any(each.geographic for each in tracks.values())


def usable_cores() -> int:
    """How many workers to use. Only Linux forks safely."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1


def _share_out(tracks: Tracks) -> Sequence[Tracks]:
    """Runs of whole tracks, each long enough to be worth a worker's while."""
    shares: list[dict[str, Sequence[Reading]]] = []
    size = _READINGS_A_SHARE
    for track, readings in tracks.items():
        if size >= _READINGS_A_SHARE:
            shares.append({})
            size = 0
        shares[-1][track] = readings
        size += len(readings)
    return shares


_adopted: tuple[Job, Sequence[Tracks], bool]


def _adopt(job: Job, shares: Sequence[Tracks], keep_paths: bool) -> None:
    global _adopted
    _adopted = job, shares, keep_paths
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool's worker would wait for ever if the command were killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run_share(number: int) -> tuple[list[bytes], Tally]:
    job, shares, keep_paths = _adopted
    tally = Tally(keep_paths=keep_paths)
    return list(job.pieces(shares[number], tally, lambda _: None)), tally
