"""What a worker and an ingest share: two connections, probes, and an orderly stop."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any, NoReturn

from dbs_service.cluster.connection import Connection
from dbs_service.cluster.layout import Layout
from dbs_service.cluster.tasks import end, race
from dbs_service.config import Config
from dbs_service.encode import Publication
from dbs_service.endpoints import find_broker, named_url
from dbs_service.errors import UserError
from dbs_service.logs import Warnings, log
from dbs_service.metrics import Metrics
from dbs_service.mqtt import BrokerError, History, Link, Stalled, connect
from dbs_service.running import hangups, run_until_signalled
from dbs_service.serve.reloading import keep_reloading
from dbs_service.web.server import serve_http

_RETRY_SECONDS = 0.5
_DRAIN_SECONDS = 15.0


class MqttNodes:
    """The nodes of one broker, which are tried in turn."""

    def __init__(self, config: Config, urls: str | None, metrics: Metrics) -> None:
        if (named := named_url(config, urls)) is None:
            raise UserError(
                "no broker is named; add --mqtt mqtt://HOST:PORT, with your own broker or NATS's "
                "MQTT listener"
            )
        if not all(each := named.split(",")):
            raise UserError("the list of brokers has an empty place; remove the spare comma")
        self._brokers = [find_broker(config, url) for url in each]
        self._payload_limit = config.limits.payload_bytes
        self._metrics = metrics
        self._warnings = Warnings()

    def __str__(self) -> str:
        return ", ".join(map(str, self._brokers))

    async def keep_connected(
        self,
        use: Callable[[Link], Awaitable[None]],
        *,
        session: str | None = None,
        will: Publication | None = None,
    ) -> None:
        """Run `use` on one connection after another.

        The wait between tries does not grow: NATS's listener hangs up every second of an election.
        """
        metrics, history = self._metrics, History(self._metrics.count_refused_output)
        opener = partial(
            connect, session=session, will=will, payload_limit=self._payload_limit, history=history
        )
        for broker in cycle(self._brokers):
            try:
                async with opener(broker) as link:
                    metrics.connected = True
                    metrics.connections += 1
                    await use(link)
            except BrokerError as error:
                self._report(error)
            finally:
                metrics.connected = False
            await asyncio.sleep(_RETRY_SECONDS / len(self._brokers))

    def _report(self, error: BrokerError) -> None:
        self._metrics.stalls += isinstance(error, Stalled)
        self._warnings.warn("broker", str(error), lambda: f"{error}. Trying again")


class Process(ABC):
    """A member of the cluster."""

    def __init__(
        self, config: Config, nats: str | None, mqtt: str | None, http: str | None, metrics: Metrics
    ) -> None:
        self._config, self._http, self._metrics = config, http, metrics
        self._layout = Layout(config)
        self._connection = Connection(config, nats)
        self._nodes = MqttNodes(config, mqtt, metrics)
        self._duties: set[asyncio.Task[object]] = set()
        self._failures: asyncio.Queue[BaseException] = asyncio.Queue()
        self._stopping = False

    def launch(self, config_path: Path | None = None) -> None:
        """Run until SIGTERM or SIGINT. SIGHUP reads the config at this path again."""
        run_until_signalled(partial(self._run, config_path))

    def unready(self) -> str | None:
        """Why `/readyz` should fail, if it should."""
        if self._stopping:
            return "stopping"
        if not self._connection.client.is_connected:
            return "not connected to NATS"
        return self._obstacle()

    async def scrape(self) -> bytes:
        """The metrics."""
        await self._measure()
        self._metrics.ready = self.unready() is None
        return self._metrics.render()

    @abstractmethod
    async def _start(self) -> None:
        """Set up, and begin the duties."""

    @abstractmethod
    async def _reconfigure(self, config: Config) -> None:
        """Put a config in force, or raise UserError and change nothing."""

    @abstractmethod
    async def _drain(self) -> None:
        """Finish the work in hand. This is cut short if it takes long."""

    @abstractmethod
    def _obstacle(self) -> str | None:
        """Why we are not ready, though NATS is there."""

    @abstractmethod
    async def _measure(self) -> None:
        """Bring the gauges up to date."""

    def _begin(self, duty: Coroutine[Any, Any, object]) -> asyncio.Task[object]:
        """Run a task until it ends or we stop. If it fails, so do we."""
        task = asyncio.create_task(duty)
        self._duties.add(task)
        task.add_done_callback(self._on_done)
        return task

    def _on_done(self, task: asyncio.Task[object]) -> None:
        self._duties.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._failures.put_nowait(error)

    async def _run(self, config_path: Path | None, stop: asyncio.Event) -> None:
        reload = hangups()

        async def start() -> None:
            await self._start()
            if config_path:
                config, metrics = self._config, self._metrics
                await keep_reloading(reload, config_path, config, metrics, self._reconfigure)

        async with serve_http(self._config, self._http, self, None):
            try:
                await race(self._work(start(), stop), self._watch(), self._connection.watch())
            finally:
                await end(self._duties)
                await self._connection.close()
        log.info("stopped")

    async def _work(self, start: Coroutine[Any, Any, None], stop: asyncio.Event) -> None:
        starting = self._begin(start)
        await stop.wait()
        self._stopping = True
        await end([starting])
        await race(self._drain(), asyncio.sleep(_DRAIN_SECONDS))

    async def _watch(self) -> NoReturn:
        raise await self._failures.get()
