"""`dbsmooth worker`: it takes its share of the partitions, and gives up what is more."""

import asyncio
import gc
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache, partial
from typing import NoReturn

from nats.aio.msg import Msg

from dbs_service.cluster.checkpoints import Fenced
from dbs_service.cluster.connection import TIMEOUT
from dbs_service.cluster.log import Interpreter, Reader
from dbs_service.cluster.metrics import WorkerMetrics
from dbs_service.cluster.output import Output
from dbs_service.cluster.ownership import PIN_SECONDS, Pin, Roll
from dbs_service.cluster.partition import Partition, Shared
from dbs_service.cluster.process import Process
from dbs_service.cluster.provision import Provision
from dbs_service.cluster.tasks import race, until
from dbs_service.config import Config, resolve
from dbs_service.config.snapshot import thaw
from dbs_service.console import compile_notice
from dbs_service.encode import Encoder
from dbs_service.logs import Warnings, log
from dbs_service.serve.watchdog import Watchdog
from dbs_service.stages import Answer, Dispatcher, Recall, Shard

_CHECK_SECONDS = 3.0
_STANDBY_SECONDS = 0.2
_SCRAPE_SECONDS = 0.5
_DEEP_TOPIC = (
    "refused (other_topic): straight through NATS, a track's id is one level of the topic; write "
    "each / in it as %2F"
)


class Worker(Process):
    """One process, whose engines run in one thread."""

    _metrics: WorkerMetrics

    def __init__(
        self,
        config: Config,
        nats: str | None,
        mqtt: str | None,
        http: str | None,
        accept_changes: bool,
    ) -> None:
        super().__init__(config, nats, mqtt, http, WorkerMetrics(resolve.timing(config).lag))
        connection, layout, metrics = self._connection, self._layout, self._metrics
        self._accept_changes = accept_changes
        Dispatcher(config, metrics)  # A config that cannot decode is refused before NATS is asked.
        self._shared = Shared(
            config,
            connection,
            layout,
            Provision(config, connection, layout),
            Reader(connection, layout),
            lru_cache(2)(
                lambda kept: Interpreter(layout, Dispatcher(thaw(kept), metrics), metrics)
            ),
            Output(config, self._nodes, metrics, self._on_question),
            metrics,
            ThreadPoolExecutor(1, "engine"),
        )
        self._encoder = Encoder(config)
        self._watchdog = Watchdog(self._shared.awaited)
        self._roll = Roll(connection, layout)
        self._held: dict[int, Partition] = {}
        self._leaving: set[int] = set()
        self._checked = 0.0
        self._warnings = Warnings()

    async def _start(self) -> None:
        shared, connection, layout = self._shared, self._connection, self._layout
        self._begin(shared.output.run())
        await connection.open()
        # On NATS's listener, our own log-in makes the stream that readings are copied from.
        await until(lambda: self._metrics.connected)
        # First, so that the cluster never moves to a config that cannot run.
        await shared.compute(partial(self._warm_up, self._config))
        gc.freeze()
        await shared.provision.set_up(self._accept_changes)
        self._begin(self._keep_checking())
        self._begin(self._watchdog.run())
        pins = [Pin(connection, layout, number) for number in range(layout.partitions)]
        await asyncio.gather(shared.reader.open(), self._roll.open(), *(p.open() for p in pins))
        if self._config.cluster.direct:
            await connection.client.subscribe(f"{layout.native}.*.>", "workers", self._on_deep)
        self._begin(self._roll.attend(self._is_fit))
        self._begin(self._roll.count())
        for number, pin in enumerate(pins):
            self._begin(self._contend(number, pin))
        await until(lambda: self._roll.workers > 0)
        shared.output.announce()
        log.info("ready: reading %s, publishing to %s", connection, self._nodes)

    def _warm_up(self, config: Config) -> None:
        with compile_notice(log.info):
            Shard(config).engine.warm_up()

    async def _reconfigure(self, config: Config) -> None:
        """For the whole cluster: the other workers follow within seconds."""
        Dispatcher(config, self._metrics)
        await self._shared.compute(partial(self._warm_up, config))
        await self._shared.provision.configs.propose(config, accept_changes=False, insist=True)

    async def _keep_checking(self) -> NoReturn:
        shared = self._shared
        while True:
            self._checked, agreed = time.monotonic(), thaw(shared.provision.configs.snapshot)
            self._metrics.lag = resolve.timing(agreed).lag
            self._encoder = Encoder(agreed)
            shared.output.questions = self._encoder.subscriptions
            await asyncio.sleep(_CHECK_SECONDS)
            await shared.provision.check()

    @property
    def is_stuck(self) -> bool:
        """Whether the engines' thread has stopped answering."""
        return self._watchdog.problem is not None

    def _is_fit(self) -> bool:
        return self._metrics.connected and not self._stopping

    @property
    def _room(self) -> int:
        """How many more partitions we should take; if negative, give up."""
        share = 0 if self._stopping else self._roll.share
        return share - len(self._held) + len(self._leaving)

    async def _contend(self, number: int, pin: Pin) -> NoReturn:
        while True:
            if self._room <= 0 or not self._is_fit():
                await asyncio.sleep(_STANDBY_SECONDS)
            elif await pin.ask():
                if self._room > 0:
                    await self._hold(Partition(number, self._shared), pin)
                else:
                    await pin.release()

    async def _hold(self, partition: Partition, pin: Pin) -> None:
        """Run a partition until we give it up, or another worker fences us off."""
        number = partition.number
        self._held[number] = partition
        try:
            await race(partition.run(), self._keep(partition, pin))
        except Fenced:
            log.info("another worker took partition %d", number)
        else:
            await pin.release()
            log.info("gave up partition %d", number)
        await partition.measure()
        del self._held[number]
        self._leaving.discard(number)
        if partition.measured:
            self._metrics.retire(partition.measured)

    async def _keep(self, partition: Partition, pin: Pin) -> None:
        """Keep asking for the pin while we can publish. Raises Fenced.

        A pin is also lost when its consumer elects a leader. That alone stops no work.
        """
        check_at = 0.0
        while not self._shared.output.cut_off:
            if self._room < 0:
                self._leave(partition)
            began = time.monotonic()
            if not await pin.ask() or time.monotonic() > check_at:
                with suppress(TimeoutError):
                    if await asyncio.wait_for(partition.checkpoints.is_fenced(), TIMEOUT):
                        raise Fenced
                    check_at = began + PIN_SECONDS
            partition.vouched = began

    def _leave(self, partition: Partition) -> None:
        self._leaving.add(partition.number)
        partition.leave()

    async def _drain(self) -> None:
        for partition in self._held.values():
            self._leave(partition)
        await until(lambda: not self._held)

    def _obstacle(self) -> str | None:
        if not self._metrics.connected:
            return "not connected to the broker"
        if not self._shared.output.serving:
            return "loading the kernels and setting up the stream"
        if not ((link := self._shared.output.outbox.link) and link.confirmed):
            return "the broker has confirmed nothing yet"
        return self._watchdog.problem if self._is_answered else "JetStream does not answer"

    @property
    def _is_answered(self) -> bool:
        return time.monotonic() - self._checked < 3 * _CHECK_SECONDS

    async def _measure(self) -> None:
        """An engine that is busy for long shows its last statistics."""
        metrics, held = self._metrics, self._held.values()
        with suppress(TimeoutError):
            measuring = asyncio.gather(*(each.measure() for each in held))
            await asyncio.wait_for(measuring, _SCRAPE_SECONDS)
        metrics.show([each.measured for each in held if each.measured])
        metrics.partitions, metrics.workers = len(metrics.shards) - 1, self._roll.workers
        metrics.writable = self._is_answered
        behind, unconfirmed = sum(each.behind for each in held), self._shared.output.outbox.depth
        metrics.queue_depth = {"input": behind, "output": unconfirmed}
        metrics.queue_age = max((each.age for each in held), default=0.0)

    def _on_question(self, topic: str, payload: bytes) -> None:
        if (track := self._encoder.track_of(topic)) is None:
            for partition in self._held.values():
                self._begin(partition.answer(Answer(topic, payload)))
        elif not payload:
            self._shared.records.pop(track, None)
        else:
            self._shared.records[track] = payload
            if owner := self._held.get(self._layout.partition_of(track)):
                self._begin(owner.answer(Recall(track, payload, time.time())))

    async def _on_deep(self, _: Msg) -> None:
        self._metrics.refused["other_topic"] += 1
        self._warnings.warn("deep", "", lambda: _DEEP_TOPIC)
