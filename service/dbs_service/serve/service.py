"""`dbsmooth serve`: the parts, put together, started in order and stopped in order."""

import asyncio
import gc
import math
import tempfile
import time
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import msgspec

from dbs_service.broker import EmbeddedBroker
from dbs_service.config import Config, resolve
from dbs_service.endpoints import Broker, Settings, embedded_address, find_broker, named_url
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.metrics import Metrics, ShardMetrics
from dbs_service.running import end, first_error, within
from dbs_service.serve.inbox import Waiting
from dbs_service.serve.keeper import Keeper
from dbs_service.serve.options import Options
from dbs_service.serve.pipeline import Pipeline
from dbs_service.serve.reloading import keep_reloading
from dbs_service.serve.session import Session
from dbs_service.serve.subscriptions import Filters, Subscriptions
from dbs_service.serve.watchdog import Watchdog
from dbs_service.serve.workers import Workers
from dbs_service.serve.writer import Writer
from dbs_service.stages import Dispatcher, Finish, Reconfigure
from dbs_service.store import Store
from dbs_service.store.adoption import adopt_with_snapshot
from dbs_service.succession import successor
from dbs_service.web.live import LiveView
from dbs_service.web.server import serve_http

_DRAIN_SECONDS = 10.0
_SAVED_BY_SECONDS = 15.0  # From the signal.
_FULL_DISK_SECONDS = 2.0
_CATCH_UP_SECONDS = 3.0
_QUIET_SECONDS = 0.05
_LINGER_SECONDS = 0.5
_SCRAPE_SECONDS = 0.5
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
        self._keeper: Keeper | None = None
        self._measuring: asyncio.Future[list[ShardMetrics]] | None = None
        self._stopping = False
        # A full disk has answered, and is waited for however long that takes.
        self._watchdog = Watchdog(
            lambda: self._pipeline.awaited if self._metrics.writable else None
        )

    async def run(self, stop: asyncio.Event, reload: asyncio.Event | None = None) -> None:
        """Serve until `stop` is set, and then drain. `reload` has the config read again."""
        async with AsyncExitStack() as parts:
            await self._set_up(parts)
            gc.freeze()
            try:
                async with asyncio.TaskGroup() as group:
                    running = (self._pipeline, self._session, self._keeper, self._watchdog)
                    tasks = [group.create_task(part.run()) for part in running if part]
                    reloading = group.create_task(self._reload_when(reload or asyncio.Event()))
                    await stop.wait()
                    reloading.cancel()
                    await self._drain()
                    await end([reloading, *tasks])
            except* UserError as errors:
                raise first_error(errors) from None
            if self._keeper:  # Its broker ends with us, so let it hand the last output on.
                await asyncio.sleep(_LINGER_SECONDS)
        log.info("stopped")

    def unready(self) -> str | None:
        """Why `/readyz` should fail, if it should."""
        if self._stopping:
            return "stopping"
        if not self._pipeline.recovered:
            return "loading the kernels and the tracks"
        if self._keeper and self._keeper.failed:
            return "the embedded broker has failed"
        if not (hasattr(self, "_session") and self._session.online):
            return "not connected and subscribed to the broker"
        return self._watchdog.problem if self._metrics.writable else "the state cannot be written"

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
        self._view = view = LiveView(config, options.config_path.parent, options.lag)
        folder = options.state or (Path(config.state.folder) if config.state.folder else None)
        self._store = store = parts.enter_context(Store(folder))
        parts.callback(self._writer.close)
        wanted = Dispatcher(config, self._metrics).subscriptions
        self._identity, self._snapshot = adopt_with_snapshot(
            store, config, options.lag, options.accept_changes
        )
        embedded = named_url(config, options.mqtt) is None
        self._pipeline = Pipeline(
            config,
            store,
            self._writer,
            self._workers,
            self._metrics,
            view,
            embedded,
            self._snapshot,
        )
        await parts.enter_async_context(serve_http(config, options.http, self, view))
        client_id = Settings(config, "mqtt").text("client_id") or self._identity.client_id
        if embedded:
            broker = await self._embed(broker, client_id, parts)
        pipeline, metrics = self._pipeline, self._metrics
        self._subscriptions = Subscriptions(
            pipeline.inbox,
            metrics,
            config.mqtt.prefix,
            wanted,
            self._identity.subscriptions,
            self._remember,
        )
        self._session = Session(
            config, broker, client_id, pipeline, metrics, self._subscriptions, folder is not None
        )
        if folder is None:
            log.warning(_NO_STATE)
            parts.push_async_callback(self._session.erase)

    async def _embed(self, login: Broker, client_id: str, parts: AsyncExitStack) -> Broker:
        settings, section = Settings(self._config, "mqtt"), self._config.mqtt
        folder = self._store.folder or Path(
            parts.enter_context(tempfile.TemporaryDirectory(prefix="dbsmooth-"))
        )
        embedded = EmbeddedBroker(
            folder / "broker",
            embedded_address(settings),
            username=login.username,
            password=login.password,
            allow_anonymous=settings.flag("allow_anonymous"),
            store_bytes=section.store_bytes,
            sync_period=section.sync_period,
        )
        parts.callback(embedded.stop)
        self._keeper = Keeper(embedded, section.session_expiry, client_id)
        await self._keeper.start()
        log.info("embedded broker on %s", embedded.url)
        return embedded.broker

    async def _reload_when(self, asked: asyncio.Event) -> None:
        await within(math.inf, lambda: self._pipeline.recovered)
        path = self._options.config_path
        await keep_reloading(asked, path, self._config, self._metrics, self._reconfigure)

    async def _reconfigure(self, config: Config) -> None:
        """The change takes its turn among the messages, and is journaled like them."""
        path, lag = self._options.config_path, self._options.lag
        wanted = Dispatcher(config, self._metrics).subscriptions
        view = LiveView(config, path.parent, lag)
        snapshot = successor(self._snapshot, config, lag, accept_changes=False)
        await self._workers.vet(snapshot)
        self._snapshot = snapshot
        self._pipeline.inbox.put(Waiting(Reconfigure(snapshot)))
        self._subscriptions.want(wanted)
        self._view.become(view)
        self._metrics.lag = resolve.timing(config).lag if lag is None else lag

    async def _remember(self, subscriptions: Filters) -> None:
        self._identity = msgspec.structs.replace(self._identity, subscriptions=subscriptions)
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
