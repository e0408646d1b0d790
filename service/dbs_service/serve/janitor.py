"""Bounding the embedded broker's store, and erasing the sessions that nobody returns to.

NATS has no setting for the first. Its setting for the second removes a session's queues but not the
session, whose client then hears nothing, however often it subscribes.
"""

import json
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import NamedTuple

import nats
from nats.js import JetStreamContext, api
from nats.js.errors import NotFoundError

from dbs_service.broker import EmbeddedBroker
from dbs_service.logs import log
from dbs_service.mqtt import connect
from dbs_service.text import quoted

_QUEUES, _SESSIONS = "$MQTT_msgs", "$MQTT_sess"
_SHARES = {_QUEUES: 1.0, "$MQTT_rmsgs": 0.25, "$MQTT_qos2in": 0.1, "$MQTT_out": 0.1}
_NEARLY_FULL = 0.8
_TIMEOUT = 30.0


class _Session(NamedTuple):
    client_id: str
    is_clean: bool
    saved_at: float
    queues: list[api.ConsumerInfo]


class Janitor:
    """A session goes after `expiry` seconds of absence, or sooner if it fills the store."""

    def __init__(self, embedded: EmbeddedBroker, expiry: float, own_session: str) -> None:
        self._embedded, self._expiry, self._own_session = embedded, expiry, own_session
        self._away_since: dict[str, float] = {}

    async def sweep(self, started_at: float) -> None:
        """Make one round of a server that was started then. Raises what NATS's client does."""
        broker = self._embedded.broker
        client = await nats.connect(
            self._embedded.nats_url,
            user=broker.username,
            password=broker.password,
            allow_reconnect=False,
            max_reconnect_attempts=1,
            connect_timeout=int(_TIMEOUT),
            error_cb=_ignore,
        )
        try:
            jetstream = client.jetstream(timeout=_TIMEOUT)
            with suppress(NotFoundError):  # The first log-in makes the streams.
                is_full = await self._bound(jetstream)
                await self._expire(
                    [each async for each in _sessions(jetstream)], started_at, is_full
                )
        finally:
            await client.close()

    async def _bound(self, jetstream: JetStreamContext) -> bool:
        """Have each stream drop its oldest past its share. Gives whether the queues are near it."""
        for name, share in _SHARES.items():
            config = (await jetstream.stream_info(name)).config
            if config.max_bytes != (limit := int(share * self._embedded.store_bytes)):
                await jetstream.update_stream(config.evolve(max_bytes=limit))
        size = (await jetstream.stream_info(_QUEUES)).state.bytes
        return size > _NEARLY_FULL * self._embedded.store_bytes

    async def _expire(self, sessions: list[_Session], started_at: float, is_full: bool) -> None:
        now, away = time.monotonic(), []
        for session in sessions:
            if session.client_id == self._own_session or any(q.push_bound for q in session.queues):
                continue
            if session.is_clean and session.saved_at < started_at:
                await self._erase(session)  # It was connected when the last server ended.
            elif session.queues:  # Without one, nothing is kept for it.
                away.append(session)
        self._away_since = {s.client_id: self._away_since.get(s.client_id, now) for s in away}
        fullest = max(sessions, key=_backlog, default=None)
        if is_full and fullest and fullest not in away:
            fate = "past mqtt.store_bytes its oldest messages are dropped"
            log.warning("the client %s is far behind; %s", quoted(fullest.client_id), fate)
        for session in away:
            if now - self._away_since[session.client_id] > self._expiry:
                reason = "has been away for mqtt.session_expiry"
            elif is_full and session is fullest:
                reason = "is away, and the queues are near mqtt.store_bytes"
            else:
                continue
            name, count = quoted(session.client_id), _backlog(session)
            log.warning("the client %s %s: its session and %d messages go", name, reason, count)
            await self._erase(session)

    async def _erase(self, session: _Session) -> None:
        async with connect(self._embedded.broker, session=session.client_id, clean=True):
            pass


def _backlog(session: _Session) -> int:
    return sum((queue.num_pending or 0) + (queue.num_ack_pending or 0) for queue in session.queues)


async def _sessions(jetstream: JetStreamContext) -> AsyncIterator[_Session]:
    sequence = 0
    while True:
        try:
            stored = await jetstream.get_msg(_SESSIONS, sequence + 1, "$MQTT.sess.>", next=True)
        except NotFoundError:
            return
        record, queues = json.loads(stored.data or b"{}"), []
        assert stored.seq and stored.time
        sequence = stored.seq
        for consumer in record.get("cons", {}).values():
            with suppress(NotFoundError):
                queues.append(await jetstream.consumer_info(_QUEUES, consumer["durable_name"]))
        if "id" in record:
            yield _Session(
                record["id"], record.get("clean", False), stored.time.timestamp(), queues
            )


async def _ignore(_: Exception) -> None:
    """The caller hears of it anyway."""
