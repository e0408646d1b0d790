"""One connection to a broker.

aiomqtt runs the session: log-in, will, subscriptions and keep-alive. Messages go beneath it,
because it spends several system calls and a task on each (`benchmarks/live.py` measures both).
The link owns the socket, and passes every other packet to and from aiomqtt over a socket pair.
"""

import asyncio
import socket
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NoReturn, TypeVar, cast

import aiomqtt

from dbs_service.encode import Publication
from dbs_service.endpoints import Broker
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.mqtt import _wire
from dbs_service.mqtt._client import UNFIT_PAHO, Channel, session_client
from dbs_service.mqtt._errors import BrokerError, Stalled
from dbs_service.mqtt._history import History
from dbs_service.mqtt._sender import Sender
from dbs_service.mqtt._terms import Terms, read_terms, reason_name
from dbs_service.mqtt._wire import Message
from dbs_service.text import quoted

Result = TypeVar("Result")

_KEEPALIVE = 15
_WINDOW = 1000
_WATCH_SECONDS = 0.5
_FRESH_SECONDS = 1.0


class Link(asyncio.Protocol):
    """A connection. Once it is lost it stays lost, and whatever is written to it goes nowhere."""

    def __init__(
        self, broker: Broker, payload_limit: int, version: int = 4, history: History | None = None
    ) -> None:
        self.on_progress: Callable[[], None] = lambda: None
        """Called when the broker confirms messages, or takes writes again."""
        self.terms = Terms(version)
        self.received = 0
        """The count of QoS 1 messages from the broker."""
        self.released: set[int] = set()
        """Ids that the broker may use again, as it is known to have our acknowledgement."""
        self.congested = False
        self.lost = False
        self._broker, self._history = broker, history or History()
        self._sender = Sender(self._write, self.terms, self._history.refusals)
        self._on_messages: Callable[[list[Message]], None] = self._keep
        self._splitter = _wire.Splitter(payload_limit, version)
        self._kept: list[Message] = []
        self._changed = asyncio.Event()
        self._failure: BrokerError | None = None
        self._pings: deque[set[int]] = deque()
        self._heard_at = self._pinged_at = time.monotonic()
        self._heard = self._paused = self._answered = self._lasting = self._leaving = False
        self._in_doubt = False
        self._client: aiomqtt.Client

    @property
    def sent(self) -> int:
        """The count of QoS 1 messages that were published."""
        return self._sender.sent

    @property
    def confirmed(self) -> int:
        """The first so many have reached the broker, or were refused by it for good."""
        return self._sender.settled

    @property
    def wary(self) -> bool:
        """Whether to hold QoS 0 back for a moment."""
        return self._sender.wary

    def is_live(self) -> bool:
        """Whether the broker has just been heard, so that silence is no stall. If not, ask it.

        Once in doubt, only its answer will do: that comes behind whatever a stall has held up.
        """
        now = time.monotonic()
        self._in_doubt |= now - self._heard_at >= _FRESH_SECONDS
        is_quiet = self._in_doubt or now - self._heard_at > _FRESH_SECONDS / 2
        if is_quiet and now - self._pinged_at > _FRESH_SECONDS / 2:
            self._ping()
        return not self._in_doubt

    def hand_over(self, on_messages: Callable[[list[Message]], None]) -> None:
        """Give all messages to a function instead of `messages`. It must acknowledge them."""
        self._on_messages, kept, self._kept = on_messages, self._kept, []
        self.pause(False)
        if kept:
            on_messages(kept)

    async def subscribe(self, topics: Sequence[str], qos: int = 1) -> None:
        """Subscribe, and wait for the broker to agree."""
        codes = await self._ask(self._client.subscribe([(topic, qos) for topic in topics]))
        for topic, answer in zip(topics, codes, strict=False):
            code = answer if isinstance(answer, int) else cast(Any, answer).value
            if code >= _wire.FAILURE:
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
        packet_ids = list(packet_ids)
        self._write(_wire.acknowledgements(packet_ids))
        if packet_ids and self._history.numbering.may_reuse:
            self._ping(packet_ids)

    def publish(self, publications: Iterable[Publication]) -> None:
        """Write as soon as the broker has room. The caller bounds `sent - confirmed`."""
        confirmed = self.confirmed
        self._sender.publish(publications)
        if self.confirmed > confirmed:  # No answer will come for these.
            asyncio.get_running_loop().call_soon(self._note_progress)

    async def send(self, publications: Sequence[Publication]) -> None:
        """Publish as fast as the broker takes it."""
        for start in range(0, len(publications), _WINDOW):
            await self._until(lambda: self.sent - self.confirmed < _WINDOW and not self.congested)
            self.publish(publications[start : start + _WINDOW])
            await asyncio.sleep(0)

    async def flush(self) -> None:
        """Wait until the broker has confirmed every QoS 1 message so far."""
        sent = self.sent
        await self._until(lambda: self.confirmed >= sent)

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

    def give_up(self, symptom: str) -> None:
        """Hang up, so that the next connection repeats whatever either side has missed."""
        self._failure = self._failure or Stalled(f"{self._broker} has stalled: {symptom}")
        self._transport.abort()

    async def log_in(self, client_id: str, expiry: int, will: Publication | None) -> int | None:
        """The broker's reason code, or None if it gave none. With no `expiry` nothing is kept."""
        version, refusals = self.terms.version, self._history.refusals
        self._lasting = expiry > 0
        self._client = session_client(
            self._broker, self._channel.far_end, version, client_id, expiry, will, _KEEPALIVE
        )
        try:
            await self._ask(self._client.__aenter__())
        except BrokerError:
            return self.terms.code or None
        except UnicodeError:
            raise UserError(UNFIT_PAHO) from None
        if will and will.qos and refusals.has_suspects:
            self.publish([will, *filter(None, [refusals.probe])])  # The will is true just now.
        self._watch()
        return self.terms.code

    async def say_goodbye(self) -> None:
        """Leave, so that the will is not published."""
        self.hand_over(lambda _: None)
        self._leaving = True
        with suppress(BrokerError, TimeoutError):
            async with asyncio.timeout(2):
                await self._ask(self._client.__aexit__(None, None, None))
                await self.wait_lost()

    def _loss(self, cause: str = "") -> BrokerError:
        problem = f"lost the connection to {self._broker}{cause}; check the broker and its log"
        return self._failure or BrokerError(problem)

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            if self.lost:
                raise self._loss()
            self.pause(False)  # Whatever is awaited has to be read.
            self._changed.clear()
            await self._changed.wait()

    async def _ask(self, request: Awaitable[Result]) -> Result:
        """Wait for aiomqtt, which on its own would not notice a lost connection."""
        self.pause(False)
        answer, loss = asyncio.ensure_future(request), asyncio.ensure_future(self.wait_lost())
        try:
            await asyncio.wait((answer, loss), return_when=asyncio.FIRST_COMPLETED)
            if not answer.done() and not self._answered:
                await asyncio.wait((answer,), timeout=0.1)  # Let its thread finish connecting.
            return (answer if answer.done() else loss).result()
        except aiomqtt.MqttError:
            raise self._loss() from None
        finally:
            answer.cancel()
            loss.cancel()
            await asyncio.gather(answer, loss, return_exceptions=True)

    def _note_progress(self) -> None:
        self._changed.set()
        self.on_progress()

    def _keep(self, messages: list[Message]) -> None:
        self._kept += messages
        self.pause(len(self._kept) > _WINDOW and self.confirmed == self.sent)
        self._changed.set()

    def _write(self, data: bytes) -> None:
        if data and not self._transport.is_closing():
            self._transport.write(data)

    def _ping(self, acknowledged: Iterable[int] = ()) -> None:
        self._pings.append(set(acknowledged))
        self._pinged_at = time.monotonic()
        self._write(_wire.PING)

    def _watch(self) -> None:
        """Time is counted in calls, so that a pause of our own is not held against the broker."""
        if self.lost:
            return
        asyncio.get_running_loop().call_later(_WATCH_SECONDS, self._watch)
        if not self._paused and (overdue := self._sender.wait(_WATCH_SECONDS)):
            self.give_up(f"it has not confirmed a message on {quoted(overdue.topic, 200)}")
        if self.terms.keepalive and time.monotonic() > self._pinged_at + self.terms.keepalive / 2:
            self._ping()

    def _from_session(self, packet: bytes) -> None:
        if packet != _wire.PING:
            return self._write(packet)
        self._ping()
        # Under load the answer to a ping waits behind messages, which prove as much.
        if self._heard or self._paused:
            self._heard = False
            self._channel.send(_wire.PONG)
        return None

    def _close(self) -> None:
        self._transport.close()
        asyncio.get_running_loop().call_later(1.0, self._transport.abort)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(2**20)
        self._socket = transport.get_extra_info("socket")
        self._channel = Channel(self._from_session, self._close)

    def data_received(self, data: bytes) -> None:
        if hasattr(socket, "TCP_QUICKACK"):
            # A broker with Nagle's algorithm on would else wait 40 ms for our TCP acknowledgement.
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        try:
            messages, confirmed, others = self._splitter.feed(data)
            for packet in others:
                self._take(packet)
        except ValueError:
            self._transport.abort()
            return
        self._heard, self._heard_at = self._heard or data != _wire.PONG, time.monotonic()
        if confirmed:
            self._sender.confirm(confirmed)
        if confirmed or others:
            self._note_progress()
        if messages and not self._failure:
            self._deliver(messages)

    def _take(self, packet: bytes) -> None:
        """Handle any packet but a message or a plain acknowledgement."""
        kind, body = packet[0] >> 4, _wire.body_of(packet)
        if kind == _wire.PUBACK and len(body) > 2:
            return self._sender.refuse(int.from_bytes(body[:2]), body[2])
        if kind == _wire.DISCONNECT:
            self._failure = self._loss(f" ({reason_name(body[0] if body else 0)})")
            return self._transport.abort()
        if kind == _wire.CONNACK and not self._answered:
            self._answered, self.terms = True, read_terms(packet, self.terms.version)
            if self.terms.code:
                return self._transport.abort()
            self._sender = Sender(self._write, self.terms, self._history.refusals)
            mends = self._lasting and self.terms.version == 5
            self._history.numbering.begin(mends, self.terms.session_present)
        elif packet == _wire.PONG and self._pings:
            self.released |= self._pings.popleft()
            self._in_doubt = False
        return self._channel.send(packet)

    def _deliver(self, messages: list[Message]) -> None:
        numbering = self._history.numbering
        if (count := numbering.before_gap(messages)) < len(messages):
            self.give_up("a message from it did not arrive")
            messages[count:] = [message for message in messages[count:] if not message.packet_id]
        packet_ids = [message.packet_id for message in messages if message.packet_id]
        self.received += len(packet_ids)
        for ids in (self.released, *self._pings):
            ids.difference_update(packet_ids if numbering.may_reuse else list(ids))
        self._on_messages(messages)

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self._note_progress()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        self._channel.close()
        self._changed.set()
        if not self._leaving:
            self._sender.note_loss()
