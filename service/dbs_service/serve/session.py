"""The service's standing with its broker: connected, subscribed, and saying so."""

import asyncio
import math
from contextlib import suppress
from functools import partial

from dbs_service.config import Config
from dbs_service.encode import Publication
from dbs_service.endpoints import Broker
from dbs_service.logs import Warnings, log
from dbs_service.metrics import Metrics
from dbs_service.mqtt import FOREVER, BrokerError, History, Link, Stalled, connect, keep_connected
from dbs_service.running import within
from dbs_service.serve.pipeline import Pipeline
from dbs_service.serve.subscriptions import Subscriptions
from dbs_service.topics import status_topic

_FAREWELL_SECONDS = 2.0
_STATELESS_EXPIRY = 86400  # Nobody returns to the session of a killed run that had no state.


class Session:
    """Keeps the pipeline attached to a persistent session, over one connection after another."""

    def __init__(
        self,
        config: Config,
        broker: Broker,
        client_id: str,
        pipeline: Pipeline,
        metrics: Metrics,
        subscriptions: Subscriptions,
        lasting: bool = True,
    ) -> None:
        self.online = self._has_been_ready = False
        self._broker, self._pipeline, self._metrics = broker, pipeline, metrics
        self._subscriptions = subscriptions
        self._online = Publication(status_topic(config.mqtt.prefix), b"online", 1, retain=True)
        self._offline = Publication(status_topic(config.mqtt.prefix), b"offline", 1, retain=True)
        self._connect = partial(
            connect,
            broker,
            session=client_id,
            will=self._offline,
            payload_limit=config.limits.payload_bytes,
            expiry=FOREVER if lasting else _STATELESS_EXPIRY,
            history=History(metrics.count_refused_output, pipeline.last_id),
        )
        self._warnings = Warnings()

    async def run(self) -> None:
        """Stay connected until cancelled."""
        await keep_connected(self._connect, self._use, self._report)

    async def erase(self) -> None:
        """Have the broker forget the session, so that it queues nothing for us."""
        with suppress(BrokerError, TimeoutError):
            async with asyncio.timeout(_FAREWELL_SECONDS), self._connect(clean=True):
                pass

    async def _use(self, link: Link) -> None:
        self._metrics.connected = True
        self._metrics.connections += 1
        self._pipeline.attach(link)
        try:
            await self._subscriptions.renew(link)
            await within(math.inf, lambda: self._pipeline.recovered or link.lost)
            link.publish([self._online])
            sent = link.sent
            await within(math.inf, lambda: link.confirmed >= sent or link.lost)
            if not link.lost:
                self._announce(link)
            await self._subscriptions.keep(link)
        finally:
            self.online = self._metrics.connected = False
            self._pipeline.attach(None)
            # A goodbye cancels the will, so say what it would have said.
            link.publish([self._offline])
            with suppress(BrokerError, TimeoutError):
                await asyncio.wait_for(link.flush(), _FAREWELL_SECONDS)

    def _announce(self, link: Link) -> None:
        self.online = True
        if not self._has_been_ready:
            self._has_been_ready, topics = True, ", ".join(self._subscriptions.wanted)
            version = "5" if link.terms.version == 5 else "3.1.1"
            log.info("ready: reading %s from %s, in MQTT %s", topics, self._broker, version)
        else:
            self._warnings.warn("back", "", lambda: f"ready again: connected to {self._broker}")

    def _report(self, error: BrokerError) -> None:
        self._metrics.stalls += isinstance(error, Stalled)
        self._warnings.warn("broker", str(error), lambda: f"{error}. Trying again")
