"""From the inbox to the outbox, with nothing lost on the way.

Each batch goes to the journal and to the workers at the same time. Its messages are acknowledged
once it is durable. Its QoS 1 output is released once it is durable too, so whatever was published
can be made again, bit for bit, from the last checkpoint and the journal.
"""

import asyncio
import math
import time
from collections import deque
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dbs_service.broker import WINDOW
from dbs_service.config import Config
from dbs_service.metrics import Metrics
from dbs_service.mqtt import Link, Message, newer
from dbs_service.running import within
from dbs_service.serve.frames import Done, unflatten
from dbs_service.serve.inbox import BATCH_BYTES, Inbox, Waiting
from dbs_service.serve.outbox import Outbox
from dbs_service.serve.reader import EntryReader
from dbs_service.serve.receipts import Receipts
from dbs_service.serve.workers import Workers
from dbs_service.serve.writer import Writer
from dbs_service.stages import Dispatcher, Reconfigure
from dbs_service.store import Arrival, Batch, Mark, Parcel, Store
from dbs_service.store.adoption import latest_snapshot
from dbs_service.web.live import LiveView

_TICK_SECONDS = 0.05
_COMMIT_GAP = 0.005  # To spare the disk, a trickle is written no more often than this.
_WORTH_A_COMMIT = 10  # Half of what Mosquitto, by default, sends ahead of acknowledgements.
_CHECKPOINT_SECONDS = (10.0, 60.0)
_CHECKPOINT_REST = 100  # The wait after a checkpoint, as a multiple of the time that it took.
_CHECKPOINT_BYTES = 32 * 2**20
_UNRELEASED_BYTES = 64 * BATCH_BYTES


@dataclass(slots=True)
class _Job:
    """A batch on its way."""

    parcel: Parcel
    size: int = 0
    replies_due: int = 0
    acknowledgements: dict[Link, list[int]] = field(default_factory=dict)


class Pipeline:
    """Moves batches along whenever something makes room. It all runs on the event loop."""

    def __init__(
        self,
        config: Config,
        store: Store,
        writer: Writer,
        workers: Workers,
        metrics: Metrics,
        view: LiveView,
        embedded: bool,
        snapshot: bytes = b"",
    ) -> None:
        """`snapshot` is of the config that is to follow those in the store."""
        self._store, self._writer, self._workers = store, writer, workers
        self._metrics, self._view = metrics, view
        self._mark = store.mark()
        journal, self._published = store.journal()
        self._reader = EntryReader(self._mark, metrics)
        self._due_snapshot = snapshot if snapshot != latest_snapshot(store) else b""
        self._last_change = max(
            (batch.number for batch in journal if batch.reconfigures), default=0
        )
        self.inbox = Inbox(config.mqtt.queue_bytes, metrics)
        self.outbox = Outbox(self._published, self._mark.number, metrics)
        self.restored = False
        self.last_id = journal[-1].last_id if journal else self._mark.last_id
        self._replay = deque(journal)
        self._receipts = Receipts(self._mark.receipts)
        journaled = [message for batch in journal for message in batch.messages]
        self._receipts.new_among(journaled, None)
        if embedded:  # It died with us, and will number its messages anew.
            self._receipts.doubt(journaled[-WINDOW:])
        self._number = self._mark.number
        self._durable = self._number + len(journal)
        self._jobs: deque[_Job] = deque()
        self._unreleased_bytes = 0
        self._uncommitted: list[tuple[Batch, _Job]] = []
        self._journal_bytes = self._tracks_bytes = 0
        self._checkpointing = asyncio.Lock()
        self._to_commit, self._to_fetch = asyncio.Event(), asyncio.Event()

    @property
    def intake(self) -> Dispatcher:
        """What decodes the next batch."""
        return self._reader.dispatcher

    @property
    def recovered(self) -> bool:
        """Whether the kernels are loaded, the tracks restored and the journal run again."""
        return self.restored and not self._replay

    @property
    def idle(self) -> bool:
        """Whether all that has arrived is durable and worked off."""
        return not (self._replay or self.inbox or self._jobs)

    @property
    def awaited(self) -> tuple[int, str] | None:
        """The number of the oldest batch on its way, and what it waits for."""
        if not self._jobs:
            return None
        return self._jobs[0].parcel.number, "a worker" if self._jobs[0].replies_due else "the disk"

    async def run(self) -> None:
        """Recover, and then keep going until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._workers.watch())
            await self._workers.warm
            await self._journal_the_change()
            await self._workers.configure(self._mark.snapshot)
            await self._workers.restore(self._store.tracks(), self._mark.now)
            self.restored = True
            for keep in (self._tick, self._commit, self._fetch, self._checkpoint_when_due):
                tasks.create_task(keep())

    def attach(self, link: Link | None) -> None:
        """Use a new connection, or none."""
        if old := self.inbox.link:
            self._receipts.release(old.released)
        self.inbox.listen_to(link)
        self.outbox.send_through(link)
        if link:
            link.on_progress = self._advance_for_link
            link.hand_over(partial(self._receive, link))

    def advance(self) -> None:
        """Do whatever has become possible."""
        jobs, outbox = self._jobs, self.outbox
        while jobs and not jobs[0].replies_due and jobs[0].parcel.number <= self._durable:
            self._unreleased_bytes -= jobs[0].size
            outbox.release(jobs.popleft().parcel)
        outbox.pump()
        if outbox.needs_shelved:
            self._to_fetch.set()
        while (self._replay or self.inbox) and self._has_room():
            if self._replay:
                batch = self._replay.popleft()
                self._start(batch, _Job(Parcel(batch.number, [])))
            else:
                self._start_new(self.inbox.take())

    async def checkpoint(self) -> None:
        """Save the tracks and the unconfirmed output as of the newest batch."""
        async with self._checkpointing:
            reader, receipts = self._reader, dict(self._receipts.digests)
            mark = Mark(self._number, reader.now, receipts, reader.snapshot, self.last_id)
            self._journal_bytes = 0
            ended = await self._stage_tracks(mark.number) if self._store.folder else []
            jobs = self._jobs
            await within(math.inf, lambda: not jobs or jobs[0].parcel.number > mark.number)
            parcels = self.outbox.unsaved(self._mark.number, mark.number)
            await self._writer.run(
                self._store.checkpoint, mark, ended, parcels, self.outbox.delivered
            )
            self._mark = mark
            self.outbox.shelve(mark.number)
            self.advance()

    async def _journal_the_change(self) -> None:
        """Only now, as the workers have shown that the config can run."""
        if self._due_snapshot:
            batch = Batch(self._durable + 1, [Reconfigure(self._due_snapshot)], self.last_id)
            await self._writer.run(self._store.append, [batch], self._published)
            self._replay.append(batch)
            self._durable = self._last_change = batch.number

    async def _stage_tracks(self, number: int) -> list[str]:
        ended = [name for names in await self._workers.checkpoint() for name in names]
        self._tracks_bytes = 0
        async for tracks in self._workers.collect():
            await self._writer.run(self._store.stage, number, tracks)
            self._tracks_bytes += sum(map(len, tracks.values()))
        return ended

    def _has_room(self) -> bool:
        # While we read nothing, no confirmation can reach the outbox. Then it spills to the store.
        output_waits = self.outbox.overflowing if self.inbox.paused else self.outbox.full
        return (
            self.restored
            and self._workers.have_room
            and self._unreleased_bytes < _UNRELEASED_BYTES
            and not output_waits
        )

    def _receive(self, link: Link, messages: list[Message]) -> None:
        self.inbox.receive(link, messages)
        self._advance_for_link()

    def _advance_for_link(self) -> None:
        """A fault here would only break the connection, and leave a batch half done."""
        try:
            self.advance()
        except Exception as error:
            self._workers.fail(error)

    def _start_new(self, taken: list[Waiting]) -> None:
        batch = Batch(self._number + 1, [])
        job = _Job(Parcel(batch.number, []), sum([waiting.size for waiting in taken]))
        for entry, _, link, packet_ids in taken:
            if link and isinstance(entry, Arrival):
                job.acknowledgements.setdefault(link, []).extend(packet_ids)
                if packet_ids:
                    self.last_id = newer(self.last_id, packet_ids[-1])
                entry.messages = self._without_repeats(entry.messages, link)
            batch.entries.append(entry)
        batch.last_id = self.last_id
        self._uncommitted.append((batch, job))
        self._to_commit.set()
        self._start(batch, job)

    def _without_repeats(self, messages: list[Message], link: Link) -> list[Message]:
        new = self._receipts.new_among(messages, link)
        self._metrics.messages["accepted"] += len(new)
        self._metrics.messages["redelivered"] += len(messages) - len(new)
        return new

    def _start(self, batch: Batch, job: _Job) -> None:
        self._number = batch.number
        self._jobs.append(job)
        self._unreleased_bytes += job.size
        self._journal_bytes += job.size
        calls = self._reader.calls(batch.entries)
        # The view is made for the config of this start, and could not draw an earlier model.
        watched = self._view.watched if batch.number > self._last_change else None
        job.replies_due = self._workers.work(calls, watched, partial(self._done, job))

    def _done(self, job: _Job, done: Done[Any]) -> None:
        job.replies_due -= 1
        if job.parcel.number > self._published:
            job.parcel.publications += done.assured
            if done.hasty:
                self.outbox.hurry(done.hasty)
        if job.size:  # A batch from the journal arrived in an earlier run.
            now = time.time()
            for closed_at in done.closed_at:
                self._metrics.filtered_latency.observe(now - closed_at)
        self.advance()
        if done.outputs:
            self._view.observe(unflatten(done.outputs))

    async def _tick(self) -> None:
        while True:
            if self.recovered:
                self.inbox.tick(self._workers.next_due)
            self.advance()
            await asyncio.sleep(_TICK_SECONDS)

    async def _commit(self) -> None:
        """All that comes during one write goes into the next."""
        began = 0.0
        while await self._to_commit.wait():
            while self._is_trickle() and time.perf_counter() < began + _COMMIT_GAP:  # noqa: ASYNC110
                await asyncio.sleep(0.001)
            self._to_commit.clear()
            group, self._uncommitted = self._uncommitted, []
            began, batches = time.perf_counter(), [batch for batch, _ in group]
            await self._writer.run(self._store.append, batches, self.outbox.delivered)
            self._metrics.commit.observe(time.perf_counter() - began)
            self._durable = batches[-1].number
            packet_ids: dict[Link, list[int]] = {}
            for _, job in group:
                for link, more in job.acknowledgements.items():
                    packet_ids.setdefault(link, []).extend(more)
            for link, all_of_them in packet_ids.items():
                self.inbox.acknowledge(link, all_of_them)
            self.advance()

    def _is_trickle(self) -> bool:
        waiting = (ids for _, job in self._uncommitted for ids in job.acknowledgements.values())
        return sum(map(len, waiting)) < _WORTH_A_COMMIT

    async def _fetch(self) -> None:
        while await self._to_fetch.wait():
            # Under the lock the shelf cannot grow, so an empty answer does mean an empty shelf.
            async with self._checkpointing:
                if self.outbox.needs_shelved:
                    parcels = await self._writer.run(self._store.parcels, self.outbox.fetched)
                    self.outbox.unshelve(parcels)
            self._to_fetch.clear()
            self.advance()

    async def _checkpoint_when_due(self) -> None:
        shortest, longest = _CHECKPOINT_SECONDS
        due = 0.0
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            began = time.monotonic()
            long_journal = self._journal_bytes > max(_CHECKPOINT_BYTES, self._tracks_bytes)
            urgent = long_journal or self.outbox.overflowing
            if self._number > self._mark.number and (urgent or (self.recovered and began >= due)):
                await self.checkpoint()
                took = time.monotonic() - began
                due = began + min(max(took * _CHECKPOINT_REST, shortest), longest)
