"""`dbsmooth serve`: the parts, put together, started in order and stopped in order."""

import asyncio
import gc
import tempfile
import time
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import msgspec

from dbs_service.broker import EmbeddedBroker
from dbs_service.config import Config, resolve
from dbs_service.endpoints import Broker, Settings, embedded_address, find_broker, named_url
from dbs_service.errors import UserError
from dbs_service.logs import Warnings, log
from dbs_service.metrics import Metrics, ShardMetrics
from dbs_service.mqtt import Link
from dbs_service.running import first_error, within
from dbs_service.serve.inbox import Waiting
from dbs_service.serve.options import Options
from dbs_service.serve.pipeline import Pipeline
from dbs_service.serve.session import Session
from dbs_service.serve.workers import Workers
from dbs_service.serve.writer import Writer
from dbs_service.stages import Finish
from dbs_service.store import Store
from dbs_service.store.adoption import adopt
from dbs_service.web.live import LiveView
from dbs_service.web.server import serve_http

_DRAIN_SECONDS = 10.0
_SAVED_BY_SECONDS = 15.0  # From the signal.
_FULL_DISK_SECONDS = 2.0
_CATCH_UP_SECONDS = 3.0
_QUIET_SECONDS = 0.05
_LINGER_SECONDS = 0.5
_SCRAPE_SECONDS = 0.5
_BROKER_DISK_FULL = "the embedded broker takes no readings, as its disk is full; free some space"
_NO_STATE = (
    "no --state folder: a crash loses the tracks and the readings on their way, and nothing waits "
    "for a restart; add --state DIR to lose nothing"
)


class Service:
    """One running service."""

    _pipeline: Pipeline
    _session: Session

    def __init__(self, config: Config, options: Options, workers: Workers) -> None:
        self._config, self._options, self._workers = config, options, workers
        self._metrics = Metrics(resolve.timing(config).lag if options.lag is None else options.lag)
        self._writer = Writer(self._metrics)
        self._embedded: EmbeddedBroker | None = None
        self._measuring: asyncio.Future[list[ShardMetrics]] | None = None
        self._stopping = self._broker_failed = False

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set, and then drain."""
        async with AsyncExitStack() as parts:
            await self._set_up(parts)
            gc.freeze()
            try:
                async with asyncio.TaskGroup() as group:
                    duties = (self._pipeline.run(), self._session.run(), self._tend_broker())
                    tasks = [group.create_task(duty) for duty in duties]
                    await stop.wait()
                    await self._drain()
                    for task in tasks:
                        task.cancel()
            except* UserError as errors:
                raise first_error(errors) from None
            if self._embedded:  # It ends with us, so let it hand the last output on.
                await asyncio.sleep(_LINGER_SECONDS)
        log.info("stopped")

    def unready(self) -> str | None:
        """Why `/readyz` should fail, if it should."""
        if self._stopping:
            return "stopping"
        if not self._pipeline.recovered:
            return "loading the kernels and the tracks"
        if self._broker_failed:
            return "the embedded broker has failed"
        if not (hasattr(self, "_session") and self._session.online):
            return "not connected and subscribed to the broker"
        return None if self._metrics.writable else "the state cannot be written"

    async def scrape(self) -> bytes:
        """The metrics. A busy worker's are those that it last gave."""
        metrics, inbox = self._metrics, self._pipeline.inbox
        if self._pipeline.restored:
            if self._measuring is None or self._measuring.done():
                self._measuring = self._workers.metrics()
                self._measuring.add_done_callback(lambda f: setattr(metrics, "shards", f.result()))
            await asyncio.wait([self._measuring], timeout=_SCRAPE_SECONDS)
        metrics.ready = self.unready() is None
        metrics.queue_depth = {"input": inbox.depth, "output": self._pipeline.outbox.depth}
        metrics.queue_age = inbox.age
        return metrics.render()

    async def _set_up(self, parts: AsyncExitStack) -> None:
        config, options = self._config, self._options
        broker = find_broker(config, options.mqtt)
        view = LiveView(config, options.config_path.parent, options.lag)
        folder = options.state or (Path(config.state.folder) if config.state.folder else None)
        self._store = store = parts.enter_context(Store(folder))
        parts.callback(self._writer.close)
        self._identity = adopt(store, config, options.lag, options.accept_changes)
        embedded = named_url(config, options.mqtt) is None
        self._pipeline = Pipeline(
            config, store, self._writer, self._workers, self._metrics, view, embedded
        )
        await parts.enter_async_context(serve_http(config, options.http, self, view))
        if embedded:
            broker = await self._embed(broker, parts)
        client_id = Settings(config, "mqtt").text("client_id") or self._identity.client_id
        self._session = Session(
            config, broker, client_id, self._pipeline, self._metrics, self._prune
        )
        if folder is None:
            log.warning(_NO_STATE)
            parts.push_async_callback(self._session.erase)

    async def _embed(self, login: Broker, parts: AsyncExitStack) -> Broker:
        settings = Settings(self._config, "mqtt")
        folder = self._store.folder or Path(
            parts.enter_context(tempfile.TemporaryDirectory(prefix="dbsmooth-"))
        )
        self._embedded = EmbeddedBroker(
            folder / "broker",
            embedded_address(settings),
            username=login.username,
            password=login.password,
            allow_anonymous=settings.flag("allow_anonymous"),
        )
        parts.callback(self._embedded.stop)
        await asyncio.to_thread(self._embedded.start)
        log.info("embedded broker on %s", self._embedded.url)
        return self._embedded.broker

    async def _tend_broker(self) -> None:
        """Start the embedded broker again if it has died, or a full disk has jammed it."""
        warnings = Warnings()
        while embedded := self._embedded:
            await asyncio.sleep(1.0)
            self._broker_failed = embedded.jammed or not embedded.running
            if not self._broker_failed:
                continue
            if embedded.has_room:
                log.warning("the embedded broker has failed; starting it again")
                await asyncio.to_thread(embedded.start)
                self._broker_failed = False
            else:
                warnings.warn("full", "", lambda: _BROKER_DISK_FULL)

    async def _prune(self, link: Link) -> None:
        """Drop the subscriptions that an earlier config left in the session."""
        wanted = self._pipeline.intake.subscriptions
        if stale := [topic for topic in self._identity.subscriptions if topic not in wanted]:
            await link.unsubscribe(stale)
        if self._identity.subscriptions != wanted:
            self._identity = msgspec.structs.replace(self._identity, subscriptions=wanted)
            await self._writer.run(self._store.set_identity, self._identity)

    async def _drain(self) -> None:
        """With a state folder the tracks are saved, to go on later. Without one they are ended."""
        self._stopping = True
        pipeline, inbox, outbox = self._pipeline, self._pipeline.inbox, self._pipeline.outbox
        if not pipeline.restored:
            return
        log.info("draining; signal again to stop at once")
        began, keeping = time.monotonic(), self._store.folder is not None
        if not keeping:  # What the broker still holds for us would be lost.
            await within(
                _CATCH_UP_SECONDS,
                lambda: pipeline.idle and time.time() - inbox.last_arrival > _QUIET_SECONDS,
            )
        inbox.close()
        if not keeping:
            inbox.put(Waiting(Finish()))
        pipeline.advance()
        await within(
            _DRAIN_SECONDS - _CATCH_UP_SECONDS * (not keeping),
            lambda: (
                not self._metrics.writable
                or (pipeline.idle and (outbox.empty or (keeping and not outbox.link)))
                or not (outbox.link or self._metrics.connections)
            ),
        )
        if inbox.depth:
            log.warning("%d messages were left unread; those at QoS 0 are lost", inbox.depth)
        if keeping:
            left = began + _SAVED_BY_SECONDS - time.monotonic()
            await self._save(left if self._metrics.writable else _FULL_DISK_SECONDS)
        elif not (pipeline.idle and outbox.empty):
            log.warning("some output never reached the broker; --state would have kept it")

    async def _save(self, seconds: float) -> None:
        with suppress(TimeoutError):
            return await asyncio.wait_for(self._pipeline.checkpoint(), seconds)
        if not self._metrics.writable:
            raise UserError(
                f"cannot write the state in {self._store.folder}; free some space on its disk. "
                "Every acknowledged reading is in it, and the next start resumes from there"
            )
        log.warning("no time for a checkpoint; the next start runs the journal instead")
        return None
