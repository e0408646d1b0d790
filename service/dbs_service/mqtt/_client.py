"""aiomqtt's client, made to talk to a socket of ours: the one place that reaches inside it."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from dbs_service.encode import Publication
from dbs_service.endpoints import Broker
from dbs_service.mqtt._wire import Splitter

TIMEOUT = 10.0
RECEIVE_MAXIMUM = 1024
"""The messages that a broker may send ahead of our acknowledgements."""
UNFIT_PAHO = (
    "the installed paho-mqtt does not take a socket as dbsmooth expects, so no log-in was sent; "
    "install paho-mqtt 2.1 or 2.2, or upgrade dbsmooth"
)
# paho is never told where the broker is. Should it open a socket of its own, which would have no
# TLS, this name raises UnicodeError before anything is looked up.
_NOWHERE = ".."
_SILENT = logging.Logger("aiomqtt", logging.CRITICAL)


class Channel:
    """A socket pair to the client. `on_end` hears that it has left, or given up on a ping."""

    def __init__(self, on_packet: Callable[[bytes], None], on_end: Callable[[], None]) -> None:
        self._on_packet, self._on_end = on_packet, on_end
        self._splitter = Splitter()
        self._end, self.far_end = socket.socketpair()
        self._end.setblocking(False)
        asyncio.get_running_loop().add_reader(self._end, self._read)

    def send(self, packet: bytes) -> None:
        """Pass on a packet of the broker's."""
        with suppress(OSError):
            self._end.send(packet)

    def close(self) -> None:
        """The client then finds its connection lost."""
        asyncio.get_running_loop().remove_reader(self._end)
        self._end.close()

    def _read(self) -> None:
        try:
            data = self._end.recv(65536)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            asyncio.get_running_loop().remove_reader(self._end)
            self._on_end()
        for packet in self._splitter.feed(data).others:
            self._on_packet(packet)


def session_client(
    broker: Broker,
    channel: socket.socket,
    version: int,
    client_id: str,
    expiry: int,
    will: Publication | None,
    keepalive: int,
) -> aiomqtt.Client:
    """A client that speaks over `channel`. An `expiry` of 0 asks for a clean session."""
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval, properties.ReceiveMaximum = expiry, RECEIVE_MAXIMUM
    client = aiomqtt.Client(
        _NOWHERE,
        username=broker.username,
        password=broker.password,
        identifier=client_id,
        protocol=aiomqtt.ProtocolVersion(version),
        will=aiomqtt.Will(will.topic, will.payload, will.qos, will.retain) if will else None,
        keepalive=keepalive,
        timeout=TIMEOUT,
        logger=_SILENT,
        **cast(
            dict[str, Any],
            {"clean_start": not expiry, "properties": properties}
            if version == 5
            else {"clean_session": not expiry},
        ),
    )
    inside = cast(Any, client)
    inside._client._create_socket = lambda: channel
    # It leaves its verdict on a lost connection in a future, which asyncio would report.
    inside._disconnected.add_done_callback(lambda done: done.cancelled() or done.exception())

    def on_disconnect(*arguments: object) -> None:
        with suppress(asyncio.CancelledError):  # It trips over a log-in that was given up.
            inside._on_disconnect(*arguments)

    def write() -> None:
        try:
            inside._client.loop_write()
        except Exception as error:
            if not inside._disconnected.done():
                inside._disconnected.set_exception(error)

    def await_room() -> None:
        if channel.fileno() >= 0:  # aiomqtt does not ask if it was closed since paho's call.
            loop.add_writer(channel.fileno(), write)

    loop = asyncio.get_running_loop()
    inside._client.on_disconnect = on_disconnect
    inside._client.on_socket_register_write = lambda *_: loop.call_soon_threadsafe(await_room)
    return client
