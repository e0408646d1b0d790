"""`dbsmooth ingest`: from the user's broker, through the input mappings, into the stream."""

import asyncio
import secrets
import time
from collections import defaultdict
from collections.abc import Iterator
from hashlib import blake2b
from typing import NamedTuple, NoReturn

import msgspec
from nats.js.errors import APIError

from dbs_service.cluster.bucket import Bucket
from dbs_service.cluster.connection import reason
from dbs_service.cluster.log import INGEST_TICK, TICK_SECONDS, encode_ingested
from dbs_service.cluster.process import Process
from dbs_service.cluster.provision import is_set_up
from dbs_service.cluster.tasks import until
from dbs_service.config import Config, resolve
from dbs_service.endpoints import Settings
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.metrics import Metrics
from dbs_service.mqtt import Link, Message
from dbs_service.serve.inbox import Inbox, Waiting
from dbs_service.serve.receipts import Receipts
from dbs_service.serve.subscriptions import Filters, Subscriptions
from dbs_service.stages import Add, Dispatcher, Tick
from dbs_service.store import Arrival
from dbs_service.topics import disjoint

_HEADER_BYTES = 256
_STUCK_SECONDS = 3.0
_WAIT_SECONDS = 0.5


class _Item(NamedTuple):
    """An entry for the stream. `identity` is the same whenever its message is delivered again."""

    subject: str
    payload: bytes
    identity: str
    redelivered: bool


class Ingest(Process):
    """It keeps nothing: the broker holds each message until JetStream has its readings."""

    def __init__(
        self, config: Config, nats: str | None, mqtt: str | None, http: str | None
    ) -> None:
        super().__init__(config, nats, mqtt, http, Metrics(resolve.timing(config).lag))
        self._dispatcher = Dispatcher(config, self._metrics)
        self._inbox = Inbox(config.mqtt.queue_bytes, self._metrics)
        self._session = Settings(config, "mqtt").text("client_id") or self._layout.stream
        self._receipts = Receipts({})
        self._arrived = asyncio.Event()
        wanted, prefix = self._dispatcher.subscriptions, config.mqtt.prefix
        self._subscriptions = Subscriptions(
            self._inbox, self._metrics, prefix, wanted, (), self._remember
        )
        self._bucket = Bucket(self._connection, self._layout)
        self._key = f"session.{blake2b(self._session.encode(), digest_size=8).hexdigest()}"
        self._has_stream = self._subscribed = False
        self._storing_since: float | None = None

    async def _start(self) -> None:
        await self._connection.open()
        if not await self._find_stream():
            log.info("waiting for a worker to make the stream %s", self._layout.stream)
        # Subscribed at once, so that the broker keeps what comes meanwhile.
        self._begin(self._nodes.keep_connected(self._use, session=self._session))
        while not await self._find_stream():  # noqa: ASYNC110
            await asyncio.sleep(_WAIT_SECONDS)
        self._begin(self._forward())
        self._begin(self._tick())
        await until(lambda: self._subscribed)
        topics = ", ".join(self._dispatcher.subscriptions)
        log.info("ready: reading %s from %s into %s", topics, self._nodes, self._connection)

    async def _find_stream(self) -> bool:
        """Whether it is there. Its bucket then tells what the session was subscribed to."""
        connection, layout, subscriptions = self._connection, self._layout, self._subscriptions
        if not self._has_stream and await is_set_up(connection, layout):
            stored = (await self._bucket.get(self._key)).data
            self._has_stream = True
            if stored:
                subscriptions.recall(msgspec.json.decode(stored, type=Filters))
            else:
                subscriptions.recall(disjoint(subscriptions.wanted), is_certain=False)
        return self._has_stream

    async def _remember(self, subscriptions: Filters) -> None:
        while self._has_stream:
            revision = (await self._bucket.get(self._key)).revision
            if await self._bucket.put(self._key, msgspec.json.encode(subscriptions), revision):
                return

    async def _use(self, link: Link) -> None:
        def receive(messages: list[Message]) -> None:
            self._inbox.receive(link, messages)
            self._arrived.set()

        self._inbox.listen_to(link)
        link.hand_over(receive)
        try:
            await self._subscriptions.renew(link)
            self._subscribed = True
            await self._subscriptions.keep(link)
        finally:
            self._receipts.release(link.released)
            self._subscribed = False
            self._inbox.listen_to(None)

    async def _reconfigure(self, config: Config) -> None:
        self._dispatcher = Dispatcher(config, self._metrics)
        self._subscriptions.want(self._dispatcher.subscriptions)

    async def _tick(self) -> NoReturn:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if not self._is_stuck:
                self._inbox.tick(0.0)
                self._arrived.set()

    async def _forward(self) -> NoReturn:
        while True:
            await self._arrived.wait()
            self._arrived.clear()
            while self._inbox:
                self._storing_since = began = time.monotonic()
                await self._forward_batch(self._inbox.take())
                self._storing_since = None
                self._metrics.commit.observe(time.monotonic() - began)

    async def _forward_batch(self, batch: list[Waiting]) -> None:
        """A track's next entry waits for the one before, so that no retry changes their order."""
        queues: defaultdict[str, list[_Item]] = defaultdict(list)
        counts = self._metrics.messages
        for entry, _, link, _ in batch:
            if isinstance(entry, Arrival):
                new = self._receipts.new_among(entry.messages, link)
                counts["accepted"] += len(new)
                counts["redelivered"] += len(entry.messages) - len(new)
                for message in new:
                    for item in self._items(message, entry.now):
                        queues[item.subject].append(item)
        await asyncio.gather(*map(self._store_in_order, queues.values()))
        for _, _, link, packet_ids in batch:
            if link:
                self._inbox.acknowledge(link, list(packet_ids))
        if any(isinstance(each.entry, Tick) for each in batch):
            for partition in range(self._layout.partitions):
                await self._connection.tell(self._layout.tick(partition), INGEST_TICK)

    def _items(self, message: Message, now: float) -> Iterator[_Item]:
        heading = f"{self._session}\0{message.packet_id}\0{message.topic}\0".encode()
        digest = blake2b(heading + message.payload, digest_size=12).hexdigest()
        limit, count = self._connection.client.max_payload - _HEADER_BYTES, 0
        for call in self._dispatcher.calls(message.topic, message.payload, message.retained, now):
            if not isinstance(call, Add):
                continue  # The workers listen for questions themselves.
            subject = self._layout.ingested(call.track)
            for payload in encode_ingested(call.track, call.readings, limit):
                if len(payload) > limit:
                    self._metrics.refused["too_large"] += 1
                    continue
                identity = f"{digest}-{count}" if message.packet_id else secrets.token_hex(12)
                count += 1
                yield _Item(subject, payload, identity, message.redelivered)

    async def _store_in_order(self, items: list[_Item]) -> None:
        for item in items:
            if await self._store(item):
                continue
            if item.redelivered:
                self._metrics.messages["redelivered"] += 1
            else:  # A new message, with the packet id and the content of an earlier one.
                await self._store(item._replace(identity=secrets.token_hex(12)))

    async def _store(self, item: _Item) -> bool:
        """Whether it is new to the stream. A first try that got no answer counts as ours."""
        tries = 0

        async def attempt() -> bool:
            nonlocal tries
            tries += 1
            stored = await self._connection.jetstream.publish(
                item.subject, item.payload, headers={"Nats-Msg-Id": item.identity}
            )
            return tries > 1 or not stored.duplicate

        try:
            return await self._connection.insist("store readings", attempt)
        except APIError as error:
            raise UserError(
                f"the stream {self._layout.stream} refuses readings ({reason(error)}); check its "
                "limits. The broker still has those of QoS 1"
            ) from None

    async def _drain(self) -> None:
        self._inbox.close()
        await until(lambda: not self._has_stream or not (self._inbox or self._storing_since))

    @property
    def _is_stuck(self) -> bool:
        since = self._storing_since
        return since is not None and time.monotonic() - since > _STUCK_SECONDS

    def _obstacle(self) -> str | None:
        if not self._has_stream:
            return "waiting for a worker to make the stream"
        if not self._subscribed:
            return "not connected and subscribed to the broker"
        return "JetStream does not take readings" if self._is_stuck else None

    async def _measure(self) -> None:
        self._metrics.queue_depth = {"input": self._inbox.depth, "output": 0}
        self._metrics.queue_age = self._inbox.age
        self._metrics.writable = not self._is_stuck
