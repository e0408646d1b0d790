"""A worker's way out: one MQTT connection after another, and what the broker has yet to confirm."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from dbs_service.cluster.process import MqttNodes
from dbs_service.cluster.tasks import until
from dbs_service.config import Config
from dbs_service.encode import Encoder, Publication
from dbs_service.metrics import Metrics
from dbs_service.mqtt import BrokerError, Link, Message
from dbs_service.serve.outbox import Outbox
from dbs_service.store import Parcel
from dbs_service.topics import status_topic

_CUT_OFF_SECONDS = 15.0
_FAREWELL_SECONDS = 2.0
_POLL_SECONDS = 0.05


class Output:
    """Publishes for all of a worker's partitions."""

    def __init__(
        self,
        config: Config,
        nodes: MqttNodes,
        metrics: Metrics,
        on_question: Callable[[str, bytes], None],
    ) -> None:
        self.outbox = Outbox(0, 0, metrics)
        self._nodes, self._on_question = nodes, on_question
        self.questions = Encoder(config).subscriptions
        self._online = Publication(status_topic(config.mqtt.prefix), b"online", 1, retain=True)
        self._offline = Publication(status_topic(config.mqtt.prefix), b"offline", 1, retain=True)
        self._parcels = 0
        self._lost = 0.0
        self.serving = False
        """Whether to tell subscribers that the service is up."""

    @property
    def cut_off(self) -> bool:
        """Whether the broker has been away for so long that another worker should try."""
        return self.outbox.link is None and time.monotonic() - self._lost > _CUT_OFF_SECONDS

    def send(self, publications: list[Publication]) -> None:
        """Publish, in order on each topic."""
        if not publications:
            return
        self._parcels += 1
        self.outbox.hurry([item for item in publications if not item.qos])
        self.outbox.release(Parcel(self._parcels, [item for item in publications if item.qos]))
        self.outbox.pump()

    async def flush(self) -> None:
        """Wait until the broker has confirmed all that was sent before now."""
        parcels = self._parcels
        await until(lambda: self.outbox.delivered >= parcels)

    def announce(self) -> None:
        """Say that the service is up, now and whenever another worker's leaving denies it."""
        self.serving = True
        self.send([self._online])

    async def run(self) -> None:
        """Stay connected until cancelled."""
        await self._nodes.keep_connected(self._use, will=self._offline)

    async def _use(self, link: Link) -> None:
        link.on_progress = self.outbox.pump
        link.hand_over(self._hear)
        self.outbox.send_through(link)
        try:
            if self.serving:
                self.announce()
            # For QoS 1 NATS would make a consumer, which is slow with a node down.
            while not link.lost:
                await link.subscribe([self._online.topic, *(asked := self.questions)], qos=0)
                while self.questions == asked and not link.lost:  # noqa: ASYNC110
                    await asyncio.sleep(_POLL_SECONDS)
            await link.wait_lost()
        finally:
            self.outbox.send_through(None)
            self._lost = time.monotonic()
            # A goodbye cancels the will, so say what it would have said.
            link.publish([self._offline])
            with suppress(BrokerError, TimeoutError):
                await asyncio.wait_for(link.flush(), _FAREWELL_SECONDS)

    def _hear(self, messages: list[Message]) -> None:
        for message in messages:
            if message.topic != self._online.topic:
                self._on_question(message.topic, message.payload)
            elif self.serving and message.payload == self._offline.payload:
                self.announce()
