"""One connection to a broker, and the loop that keeps one up.

aiomqtt runs the session: log-in, will, subscriptions and keep-alive. Messages go beneath it,
because it spends several system calls and a task on each (`benchmarks/live.py` measures both).
The link owns the socket, and passes every other packet to and from aiomqtt over a socket pair.
"""

import asyncio
import logging
import random
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import Any, NoReturn, TypeVar, cast

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from dbs_service.encode import Publication
from dbs_service.endpoints import Broker
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.mqtt import _wire
from dbs_service.mqtt._wire import Message

Result = TypeVar("Result")

_KEEPALIVE = 15
_TIMEOUT = 10.0
_RETRY_DELAYS = (0.1, 3.0)
_FIRST_ID = 1024  # aiomqtt numbers its subscriptions from 1.
_IDS = 65536 - _FIRST_ID
_WINDOW = 1000

_SILENT = logging.Logger("aiomqtt", logging.CRITICAL)


class BrokerError(UserError):
    """The broker cannot be reached, has refused us, or has gone."""


class _Refused(BrokerError):
    """The broker has answered our log-in with a no."""


class Link(asyncio.Protocol):
    """A connection. Once it is lost it stays lost, and whatever is written to it goes nowhere."""

    def __init__(self, broker: Broker, payload_limit: int) -> None:
        self.on_progress: Callable[[], None] = lambda: None
        """Called when the broker confirms messages, or takes writes again."""
        self.sent = 0
        self.confirmed = 0
        """The first `confirmed` of the `sent` QoS 1 messages have reached the broker."""
        self.congested = False
        self.lost = False
        self._broker = broker
        self._on_messages: Callable[[list[Message]], None] = self._keep
        self._splitter = _wire.Splitter(payload_limit)
        self._session_splitter = _wire.Splitter()
        self._confirmed_early: set[int] = set()
        self._kept: list[Message] = []
        self._changed = asyncio.Event()
        self._heard = False
        self._paused = False
        self._client: aiomqtt.Client

    def hand_over(self, on_messages: Callable[[list[Message]], None]) -> None:
        """Give all messages to a function instead of `messages`. It must acknowledge them."""
        self._on_messages, kept, self._kept = on_messages, self._kept, []
        self.pause(False)
        if kept:
            on_messages(kept)

    async def subscribe(self, topics: Sequence[str], qos: int = 1) -> None:
        """Subscribe, and wait for the broker to agree."""
        codes = await self._ask(self._client.subscribe([(topic, qos) for topic in topics]))
        for topic, code in zip(topics, codes, strict=False):
            if code == 128:
                raise BrokerError(f"{self._broker} refused {topic!r}; allow us to subscribe to it")
            if code == 0 and qos:
                log.warning("%s gives %r at QoS 0 only: it may lose messages", self._broker, topic)

    async def unsubscribe(self, topics: Sequence[str]) -> None:
        """Drop subscriptions of a persistent session."""
        await self._ask(self._client.unsubscribe(list(topics)))

    async def messages(self) -> AsyncIterator[Message]:
        """What arrives, each acknowledged once it has been handled."""
        while True:
            await self._until(lambda: bool(self._kept))
            messages, self._kept = self._kept, []
            self.pause(False)
            for message in messages:
                yield message
            self.acknowledge(message.packet_id for message in messages if message.packet_id)

    def acknowledge(self, packet_ids: Iterable[int]) -> None:
        """Tell the broker that messages which came over this link are safe."""
        self._write(_wire.acknowledgements(packet_ids))

    def publish(self, publications: Iterable[Publication]) -> None:
        """Write at once. The caller keeps `sent - confirmed` under 60,000."""
        packets = []
        for item in publications:
            packet_id = _FIRST_ID + self.sent % _IDS if item.qos else 0
            self.sent += packet_id > 0
            packets.append(_wire.publish_packet(item.topic, item.payload, packet_id, item.retain))
        self._write(b"".join(packets))

    async def send(self, publications: Sequence[Publication]) -> None:
        """Publish as fast as the broker takes it."""
        for start in range(0, len(publications), _WINDOW):
            await self._until(lambda: self.sent - self.confirmed < _WINDOW and not self.congested)
            self.publish(publications[start : start + _WINDOW])
            await asyncio.sleep(0)

    async def flush(self) -> None:
        """Wait until the broker has confirmed every QoS 1 message."""
        await self._until(lambda: self.confirmed == self.sent)

    def pause(self, paused: bool) -> None:
        """Stop reading from the broker, or start again."""
        if paused != self._paused and not self.lost:
            self._paused = paused
            (self._transport.pause_reading if paused else self._transport.resume_reading)()

    async def wait_lost(self) -> NoReturn:
        """Raise BrokerError when the connection ends."""
        while not self.lost:
            self._changed.clear()
            await self._changed.wait()
        raise self._loss()

    def _loss(self) -> BrokerError:
        return BrokerError(f"lost the connection to {self._broker}; check the broker and its log")

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            if self.lost:
                raise self._loss()
            self.pause(False)  # Whatever is awaited has to be read.
            self._changed.clear()
            await self._changed.wait()

    async def _ask(self, request: Awaitable[Result]) -> Result:
        """Wait for aiomqtt, which on its own would not notice a lost connection."""
        answer, loss = asyncio.ensure_future(request), asyncio.ensure_future(self.wait_lost())
        try:
            await asyncio.wait((answer, loss), return_when=asyncio.FIRST_COMPLETED)
            await asyncio.wait((answer,), timeout=0.1)  # A refusal comes just before the loss.
            return (answer if answer.done() else loss).result()
        except MqttConnectError as error:
            raise _Refused(
                f"{self._broker} refused us ({error}); "
                "check mqtt.username and DBSMOOTH_MQTT_PASSWORD or mqtt.password_file"
            ) from None
        except aiomqtt.MqttError:
            raise self._loss() from None
        finally:
            answer.cancel()
            loss.cancel()
            await asyncio.gather(answer, loss, return_exceptions=True)

    def _keep(self, messages: list[Message]) -> None:
        self._kept += messages
        self.pause(len(self._kept) > _WINDOW and self.confirmed == self.sent)
        self._changed.set()

    def _write(self, data: bytes) -> None:
        if data and not self._transport.is_closing():
            self._transport.write(data)

    def _attach(self, client: aiomqtt.Client) -> None:
        """The one place that reaches inside aiomqtt and its paho client."""
        self._client = client
        inside = cast(Any, client)
        inside._client._create_socket = lambda: self._session_far_end
        # It leaves its verdict on a lost connection in a future, which asyncio would report.
        inside._disconnected.add_done_callback(lambda done: done.cancelled() or done.exception())

        def on_disconnect(*arguments: object) -> None:
            with suppress(asyncio.CancelledError):  # It trips over a log-in that was given up.
                inside._on_disconnect(*arguments)

        inside._client.on_disconnect = on_disconnect

    def _from_session(self) -> None:
        try:
            data = self._session_end.recv(65536)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:  # It has said goodbye, or its keep-alive has run out.
            asyncio.get_running_loop().remove_reader(self._session_end)
            self._transport.close()
            asyncio.get_running_loop().call_later(1.0, self._transport.abort)
        for packet in self._session_splitter.feed(data).others:
            self._write(packet)
            # Under load the answer to a ping waits behind messages, which prove as much.
            if packet == _wire.PING and (self._heard or self._paused):
                self._heard = False
                self._to_session(_wire.PONG)

    def _to_session(self, packet: bytes) -> None:
        with suppress(OSError):
            self._session_end.send(packet)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(2**20)
        self._socket = transport.get_extra_info("socket")
        self._session_end, self._session_far_end = socket.socketpair()
        self._session_end.setblocking(False)
        asyncio.get_running_loop().add_reader(self._session_end, self._from_session)

    def data_received(self, data: bytes) -> None:
        if hasattr(socket, "TCP_QUICKACK"):
            # A broker with Nagle's algorithm on would else wait 40 ms for our TCP acknowledgement.
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        try:
            messages, confirmed, others = self._splitter.feed(data)
        except ValueError:
            self._transport.abort()
            return
        self._heard = self._heard or data != _wire.PONG
        for packet in others:
            self._to_session(packet)
        if confirmed:
            self._confirm(confirmed)
        if messages:
            self._on_messages(messages)

    def _confirm(self, packet_ids: list[int]) -> None:
        early = self._confirmed_early
        early.update(packet_ids)
        while (oldest := _FIRST_ID + self.confirmed % _IDS) in early and self.confirmed < self.sent:
            early.remove(oldest)
            self.confirmed += 1
        self._changed.set()
        self.on_progress()

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self._changed.set()
        self.on_progress()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        asyncio.get_running_loop().remove_reader(self._session_end)
        self._session_end.close()
        self._changed.set()

    async def _say_goodbye(self) -> None:
        self.hand_over(lambda _: None)
        with suppress(BrokerError, TimeoutError):
            async with asyncio.timeout(2):
                await self._ask(self._client.__aexit__(None, None, None))
                await self.wait_lost()


def new_client_id() -> str:
    """An id that no other client has, short enough for every broker."""
    return f"dbsmooth-{secrets.token_hex(7)}"


@asynccontextmanager
async def connect(
    broker: Broker,
    *,
    session: str | None = None,
    clean: bool = False,
    will: Publication | None = None,
    payload_limit: int = 2**28,
) -> AsyncIterator[Link]:
    """Connect, or raise BrokerError.

    `session` is the client id of a persistent session, which `clean` erases. With none, the broker
    forgets us when we leave.
    """
    link = Link(broker, payload_limit)
    transport = await _open(broker, link)
    client = aiomqtt.Client(
        *broker.address,
        username=broker.username,
        password=broker.password,
        identifier=session or new_client_id(),
        clean_session=clean or session is None,
        will=aiomqtt.Will(will.topic, will.payload, will.qos, will.retain) if will else None,
        keepalive=_KEEPALIVE,
        timeout=_TIMEOUT,
        logger=_SILENT,
    )
    link._attach(client)
    try:
        await _log_in(link, client, broker)
        try:
            yield link
        finally:
            await link._say_goodbye()
    finally:
        transport.abort()


async def _open(broker: Broker, link: Link) -> asyncio.Transport:
    try:
        async with asyncio.timeout(_TIMEOUT):
            transport, _ = await asyncio.get_running_loop().create_connection(
                lambda: link, *broker.address, ssl=broker.tls
            )
    except ssl.SSLCertVerificationError as error:
        raise BrokerError(
            f"the certificate of {broker} is not trusted ({error.verify_message}); set "
            "mqtt.ca_file to its authority's certificate, and use the host name that it bears"
        ) from None
    except OSError as error:
        reason = error.strerror or ("timed out" if isinstance(error, TimeoutError) else "closed")
        raise BrokerError(
            f"cannot reach {broker} ({reason}); start the broker, or name the right one with --mqtt"
        ) from None
    return transport


async def _log_in(link: Link, client: aiomqtt.Client, broker: Broker) -> None:
    try:
        await link._ask(client.__aenter__())
    except _Refused:
        raise
    except BrokerError:
        advice = "check mqtt.cert_file" if broker.tls else "if it wants TLS, write mqtts://"
        raise BrokerError(f"{broker} did not answer as an MQTT broker; {advice}") from None


async def keep_connected(
    opener: Callable[[], AbstractAsyncContextManager[Link]],
    use: Callable[[Link], Awaitable[None]],
    report: Callable[[BrokerError], None],
) -> None:
    """Run `use` on one connection after another, with backoff, until it returns."""
    loop = asyncio.get_running_loop()
    shortest, longest = _RETRY_DELAYS
    delay = shortest
    while True:
        began = loop.time()
        try:
            async with opener() as link:
                return await use(link)
        except BrokerError as error:
            report(error)
        if loop.time() - began > longest:
            delay = shortest
        await asyncio.sleep(delay * random.uniform(0.5, 1.0))
        delay = min(2 * delay, longest)
