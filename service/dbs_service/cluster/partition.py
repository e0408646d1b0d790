"""One tenure of a partition: claim it, run its entries, and save its tracks."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import NoReturn, TypeVar

import msgspec

from dbs_service.cluster.bucket import Bucket
from dbs_service.cluster.checkpoints import Checkpoints
from dbs_service.cluster.connection import Connection
from dbs_service.cluster.holdback import Holdback
from dbs_service.cluster.layout import LISTENER_ROOT, Layout
from dbs_service.cluster.log import (
    LISTENER_TICK,
    TICK_SECONDS,
    WORKER_TICK,
    Cursor,
    Entry,
    Interpreter,
    Reader,
    encode_change,
    read_change,
)
from dbs_service.cluster.metrics import WorkerMetrics
from dbs_service.cluster.output import Output
from dbs_service.cluster.ownership import PIN_SECONDS
from dbs_service.cluster.provision import Provision
from dbs_service.cluster.tasks import race, until
from dbs_service.config import Config
from dbs_service.config.snapshot import freeze, thaw
from dbs_service.engine.checkpoint import fingerprint, step_v1
from dbs_service.logs import log
from dbs_service.metrics import ShardMetrics
from dbs_service.stages import Answer, Recall, Reconfigure, Results, Shard
from dbs_service.succession import can_run

Result = TypeVar("Result")

_POLL_SECONDS = 0.05
_IDLE_POLL_SECONDS = 0.25
_INGEST_PATIENCE = 300.0
_HOLDBACK = ""  # It is saved among the tracks, none of which has an empty name.


@dataclass
class Shared:
    """What a worker's partitions have in common. `executor` is the one thread of its engines.

    `records` has what the broker keeps for us about each track, of any partition.
    """

    config: Config
    connection: Connection
    layout: Layout
    provision: Provision
    reader: Reader
    interpreter_for: Callable[[bytes], Interpreter]
    output: Output
    metrics: WorkerMetrics
    executor: Executor
    records: dict[str, bytes] = field(default_factory=dict)
    _begun: int = 0
    _done: int = 0

    def awaited(self) -> tuple[int, str] | None:
        """The number of the work that the engines' thread is at, for a `Watchdog`."""
        return (self._begun, "the engine") if self._begun > self._done else None

    async def compute(self, work: Callable[[], Result]) -> Result:
        """Run in the engines' thread, so that pins, pings and probes are still answered."""

        def counted() -> Result:
            self._begun += 1
            try:
                return work()
            finally:
                self._done += 1

        return await asyncio.get_running_loop().run_in_executor(self.executor, counted)


class Partition:
    """`behind` counts the entries that wait in the stream."""

    _interpreter: Interpreter

    def __init__(self, number: int, shared: Shared) -> None:
        self.number = number
        self.measured: ShardMetrics | None = None
        self.behind = 0
        self.vouched = time.monotonic()
        """When we last set out to make sure that it is ours, and did not learn otherwise."""
        self.checkpoints = Checkpoints(
            Bucket(shared.connection, shared.layout),
            number,
            shared.provision.identity,
            fingerprint(shared.config),
        )
        self._shared = shared
        self._shard: Shard | None = None
        self._cursor = Cursor()
        self._holdback = Holdback()
        self._saved = 0
        self._dropped: dict[str, bytes | None] = {}
        self._caught_up = self._has_tracks = False
        self._running = asyncio.Lock()
        self._leaving = asyncio.Event()

    @property
    def age(self) -> float:
        """About how long the oldest entry that is not yet run has waited."""
        return max(time.time() - self._cursor.now, 0.0) if self.behind else 0.0

    async def measure(self) -> None:
        """Update `measured`."""
        if self._shard:
            self.measured = await self._shared.compute(self._shard.metrics)

    def leave(self) -> None:
        """Have `run` save the tracks and return."""
        self._leaving.set()

    async def run(self) -> None:
        """Run the partition until it is left. Raises Fenced."""
        shard = await self._restore()
        await race(
            self._follow(shard), self._tick(), self._ask_for_changes(), self._keep_saving(shard)
        )

    async def answer(self, question: Answer | Recall) -> None:
        """Reply to a consumer of our output."""
        if shard := self._shard:
            results = await self._shared.compute(lambda: shard.run([question]))
            self._shared.output.send(results.publications)

    async def _restore(self) -> Shard:
        shared, configs = self._shared, self._shared.provision.configs
        start = Cursor(sourced=shared.provision.sourcing)
        start.config, start.config_since = configs.agreed.digest, configs.agreed.since
        self._cursor, tracks = await self.checkpoints.claim(start)
        self._saved = self._cursor.sequence
        if saved := tracks.pop(_HOLDBACK, None):
            self._holdback = msgspec.msgpack.decode(saved, type=Holdback)
        if not self._cursor.config:  # Our config has the fingerprint that these tracks had.
            released = freeze(shared.config, step=step_v1(shared.config))
            self._cursor.config = await configs.store(released if tracks else configs.snapshot)
        snapshot = await configs.fetch(self._cursor.config)
        if snapshot is None or not await shared.compute(partial(can_run, thaw(snapshot))):
            log.warning("partition %d starts its tracks anew: their model is gone", self.number)
            snapshot, self._cursor.config = configs.snapshot, configs.agreed.digest
            self._cursor.config_since = configs.agreed.since
            self._dropped, tracks = dict.fromkeys(tracks), {}
        self._interpreter = shared.interpreter_for(snapshot)

        def build() -> Shard:
            shard = Shard(thaw(snapshot))
            shard.engine.restore(tracks, time.time())
            return shard

        self._shard, self._has_tracks = await shared.compute(build), bool(tracks)
        for track, record in list(shared.records.items()):
            if shared.layout.partition_of(track) == self.number:
                await self.answer(Recall(track, record, time.time()))
        log.info("took partition %d, with %d tracks", self.number, len(tracks))
        return self._shard

    async def _follow(self, shard: Shard) -> NoReturn:
        shared = self._shared
        while True:
            page = await shared.reader.read(self.number, self._cursor.sequence)
            await until(self._may_run)
            if page.entries:
                self._warn_of_expiry()
                for change, entries in groupby(page.entries, read_change):
                    if change:
                        await self._change(shard, *change, list(entries)[-1].sequence)
                    else:
                        await self._run(shard, list(entries))
            if page.behind is not None:
                self.behind = page.behind
                self._caught_up |= not page.behind
            if not page.behind:
                await asyncio.sleep(_POLL_SECONDS if self._has_tracks else _IDLE_POLL_SECONDS)

    def _warn_of_expiry(self) -> None:
        if 0 < self._cursor.sequence < self._shared.provision.first_sequence - 1:
            problem = "is more than cluster.retention behind, so readings may be lost"
            log.warning("partition %d %s", self.number, problem)

    def _may_run(self) -> bool:
        """After a freeze the partition is probably another's, so wait until we know."""
        is_vouched = time.monotonic() - self.vouched < 2 * PIN_SECONDS
        return is_vouched and not (self._shared.output.outbox.full or self._leaving.is_set())

    async def _run(self, shard: Shard, entries: list[Entry]) -> None:
        shared = self._shared

        def work() -> Results:
            results = shard.run(self._interpreter.calls(entries, self._cursor, self._holdback))
            self._has_tracks = shard.engine.next_due < math.inf
            return results

        async with self._running:
            results = await shared.compute(work)
            shared.output.send(results.publications)
        now = time.time()
        for closed_at in results.closed_at:
            shared.metrics.filtered_latency.observe(now - closed_at)

    async def _change(self, shard: Shard, digest: str, since: int, sequence: int) -> None:
        """An owner that was behind the times may have asked for an older config. That is void."""
        shared, cursor = self._shared, self._cursor
        is_news = since > cursor.config_since and digest != cursor.config
        snapshot = await shared.provision.configs.fetch(digest) if is_news else None
        async with self._running:
            cursor.sequence = sequence
            if snapshot is not None:
                results = await shared.compute(partial(shard.run, [Reconfigure(snapshot)]))
                shared.output.send(results.publications)
                cursor.config, cursor.config_since = digest, since
                self._interpreter = shared.interpreter_for(snapshot)
                log.info("partition %d runs the new config", self.number)

    async def _ask_for_changes(self) -> NoReturn:
        """A change is an entry like any other, so every owner makes it at the same place."""
        shared = self._shared
        while True:
            agreed, cursor = shared.provision.configs.agreed, self._cursor
            if agreed.since > cursor.config_since and agreed.digest != cursor.config:
                change = encode_change(agreed.digest, agreed.since)
                await shared.connection.tell(shared.layout.tick(self.number), change)
            await asyncio.sleep(TICK_SECONDS)

    async def _tick(self) -> NoReturn:
        """Let time pass, unless an ingest does: only it knows when readings cannot come."""
        shared = self._shared
        while True:
            await asyncio.sleep(TICK_SECONDS)
            is_ours = time.time() - self._cursor.ingest_ticked > _INGEST_PATIENCE
            if not (is_ours and self._caught_up):
                continue
            subject = shared.layout.tick(self.number)
            if shared.provision.sourcing:  # It is held up, or lost, whenever the readings are.
                await shared.connection.tell(f"{LISTENER_ROOT}.{subject}", LISTENER_TICK)
            else:
                await shared.connection.tell(subject, WORKER_TICK)

    async def _keep_saving(self, shard: Shard) -> None:
        period = self._shared.config.cluster.checkpoint_period
        # Partitions that were taken together save at different times.
        wait = period * (self.number + 1) / self._shared.layout.partitions
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._leaving.wait(), wait)
            wait, is_last = period, self._leaving.is_set()
            await self._save(shard)
            if is_last:
                return

    async def _save(self, shard: Shard) -> None:
        """The next owner starts from here, so all output up to here must be with the broker."""
        shared = self._shared
        async with self._running:
            if self._cursor.sequence == self._saved:
                return
            cursor = msgspec.structs.replace(self._cursor)
            changes = self._dropped | await shared.compute(shard.engine.checkpoint)
            self._dropped = {}
            if self._holdback.heard:
                changes[_HOLDBACK] = msgspec.msgpack.encode(self._holdback)
        await shared.output.flush()
        began = time.monotonic()
        await self.checkpoints.save(cursor, changes)
        shared.metrics.checkpoint_bytes += sum(len(state or b"") for state in changes.values())
        shared.metrics.commit.observe(time.monotonic() - began)
        self._saved = cursor.sequence
