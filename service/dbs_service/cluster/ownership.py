"""Who runs which partition, as JetStream decides it.

Each partition has a pinned consumer that delivers one message, its baton, again and again. The
server gives it to one client for as long as that one keeps asking. A pin is only the right to
claim: two workers may both believe in theirs for a moment, and the checkpoint's fence settles that.
"""

import asyncio
import math
from collections import deque
from contextlib import suppress
from functools import partial
from typing import NoReturn

from nats.js import JetStreamContext, api

from dbs_service.cluster.bucket import Bucket
from dbs_service.cluster.connection import PASSING, TIMEOUT, Connection
from dbs_service.cluster.layout import Layout

PIN_SECONDS = 3.0
_BATON_SECONDS = 0.4
_REST_SECONDS = 0.1
_GROUP = "owner"
_ROLL = "workers"
_COUNT_SECONDS = 0.5
_COUNTS = 4


async def _bind(
    connection: Connection, layout: Layout, config: api.ConsumerConfig
) -> JetStreamContext.PullSubscription:
    """A consumer of the bucket, which is made if it is missing."""
    jetstream, name = connection.patient, config.durable_name
    add = partial(jetstream.add_consumer, layout.bucket_stream, config)
    await connection.insist("set up the consumers", add)
    return await connection.jetstream.pull_subscribe_bind(
        name, layout.bucket_stream, priority_group=_GROUP if config.priority_groups else None
    )


async def _pull(subscription: JetStreamContext.PullSubscription) -> bool:
    """Whether a message came in time."""
    with suppress(*PASSING):
        return bool(await subscription.fetch(1, TIMEOUT))
    return False


class Pin:
    """The pinned consumer of one partition."""

    _subscription: JetStreamContext.PullSubscription

    def __init__(self, connection: Connection, layout: Layout, partition: int) -> None:
        self._connection, self._layout = connection, layout
        self._name, self._key = f"partition-{partition}", f"baton.{partition}"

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
        self._subscription = await _bind(self._connection, self._layout, config)

    async def ask(self) -> bool:
        """Whether the pin is ours. To ask is to keep it, or to get it if it is free."""
        pinned, _ = await asyncio.gather(_pull(self._subscription), asyncio.sleep(_REST_SECONDS))
        return pinned

    async def release(self) -> None:
        """Free the pin at once. If this fails, it runs out."""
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
        """The lowest recent count, as one that is too high would leave a partition with nobody."""
        return min(self._counts, default=0)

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
        self._subscription = await _bind(self._connection, self._layout, config)

    async def attend(self) -> NoReturn:
        """Be counted."""
        while True:
            await asyncio.gather(_pull(self._subscription), asyncio.sleep(_REST_SECONDS))

    async def count(self) -> NoReturn:
        """Keep the count up to date. It can miss a worker that is between two requests."""
        while True:
            await asyncio.sleep(_COUNT_SECONDS)
            with suppress(*PASSING):
                info = await self._subscription.consumer_info()
                # While the consumer has no leader, a replica answers that nobody waits.
                if info.num_waiting:
                    self._counts.append(info.num_waiting)
