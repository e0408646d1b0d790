"""Who runs which partition, as JetStream decides it.

Each partition has a pinned consumer that delivers one message, its baton, again and again. The
server gives it to one client for as long as that one keeps asking. A pin is only the right to
claim: two workers may both believe in theirs for a moment, and the checkpoint's fence settles that.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from statistics import median_low
from typing import NoReturn

import msgspec
from nats.aio.msg import Msg
from nats.js import JetStreamContext, api

from dbs_service.cluster.bucket import Bucket
from dbs_service.cluster.connection import PASSING, TIMEOUT, Connection
from dbs_service.cluster.layout import Layout
from dbs_service.cluster.tasks import until

PIN_SECONDS = 3.0
_BATON_SECONDS = 0.4
_REST_SECONDS = 0.1
_GROUP = "owner"
_REQUEST = {"batch": 1, "expires": int(0.8e9 * TIMEOUT), "group": _GROUP}
_ROLL = "workers"
_COUNT_SECONDS = 0.5
_COUNTS = 3


async def _add_consumer(connection: Connection, layout: Layout, config: api.ConsumerConfig) -> None:
    """Workers may all do this: a consumer that is there already stays as it is."""
    add = partial(connection.patient.add_consumer, layout.bucket_stream, config)
    await connection.insist("set up the consumers", add)


class Pin:
    """The pinned consumer of one partition.

    It makes its own requests. nats-py's `fetch` would answer with a baton that came too late for an
    earlier call, however old, and would not note that baton's pin.
    """

    def __init__(self, connection: Connection, layout: Layout, partition: int) -> None:
        self._connection, self._layout = connection, layout
        self._name, self._key = f"partition-{partition}", f"baton.{partition}"
        self._inbox = connection.client.new_inbox()
        self._answered = asyncio.Event()
        self._identity = ""
        self._has_baton = False

    async def open(self) -> None:
        """Make the baton and its consumer, if no other worker has."""
        await Bucket(self._connection, self._layout).put(self._key, b"baton")
        config = api.ConsumerConfig(
            durable_name=self._name,
            filter_subject=self._layout.key(self._key),
            ack_wait=_BATON_SECONDS,
            priority_policy=api.PriorityPolicy.PINNED,
            priority_groups=[_GROUP],
            priority_timeout=PIN_SECONDS,
        )
        await _add_consumer(self._connection, self._layout, config)
        await self._connection.client.subscribe(self._inbox, cb=self._on_answer)

    async def ask(self) -> bool:
        """Whether the pin is ours. To ask is to keep it, or to get it if it is free."""
        await asyncio.sleep(_REST_SECONDS)
        self._answered.clear()
        self._has_baton, began = False, time.monotonic()
        await self._connection.tell(
            f"$JS.API.CONSUMER.MSG.NEXT.{self._layout.bucket_stream}.{self._name}",
            msgspec.json.encode({**_REQUEST, "id": self._identity}),
            self._inbox,
        )
        with suppress(TimeoutError):
            await asyncio.wait_for(self._answered.wait(), TIMEOUT)
        return self._has_baton and time.monotonic() - began < PIN_SECONDS

    async def _on_answer(self, message: Msg) -> None:
        headers = message.headers or {}
        if identity := headers.get(api.Header.PIN_ID):
            self._identity, self._has_baton = identity, True
        elif headers.get(api.Header.STATUS) == api.StatusCode.PIN_ID_MISMATCH:
            self._identity = ""
        self._answered.set()

    async def release(self) -> None:
        """Free the pin at once. If this fails, it runs out."""
        self._identity = ""
        with suppress(*PASSING):
            async with asyncio.timeout(TIMEOUT):
                await self._connection.jetstream.unpin_consumer(
                    self._layout.bucket_stream, self._name, _GROUP
                )


class Roll:
    """The count of workers: the requests that wait at a consumer which never has a message."""

    _subscription: JetStreamContext.PullSubscription

    def __init__(self, connection: Connection, layout: Layout) -> None:
        self._connection, self._layout = connection, layout
        self._counts: deque[int] = deque(maxlen=_COUNTS)

    @property
    def workers(self) -> int:
        """The middle of the recent counts: one can miss a worker that is between two requests."""
        return median_low(self._counts or [0])

    @property
    def share(self) -> int:
        """The most partitions that a worker should hold."""
        return math.ceil(self._layout.partitions / self.workers) if self.workers else 0

    async def open(self) -> None:
        """Make the consumer, if no other worker has."""
        config = api.ConsumerConfig(
            durable_name=_ROLL,
            filter_subject=self._layout.key("nothing"),
            max_waiting=4096,
        )
        await _add_consumer(self._connection, self._layout, config)
        bind = self._connection.jetstream.pull_subscribe_bind
        self._subscription = await bind(_ROLL, self._layout.bucket_stream)

    async def attend(self, is_fit: Callable[[], bool]) -> NoReturn:
        """Be counted, whenever we could take a share."""
        while True:
            await until(is_fit)
            # The request fails at once while there is no leader, and else runs out.
            request = self._subscription.fetch(1, TIMEOUT)
            await asyncio.gather(request, asyncio.sleep(_REST_SECONDS), return_exceptions=True)

    async def count(self) -> NoReturn:
        """Keep the count up to date."""
        while True:
            await asyncio.sleep(_COUNT_SECONDS)
            with suppress(*PASSING):
                info = await self._subscription.consumer_info()
                # While the consumer has no leader, a replica answers that nobody waits.
                if info.num_waiting:
                    self._counts.append(info.num_waiting)
