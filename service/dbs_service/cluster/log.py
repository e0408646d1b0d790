"""A partition of the stream, read as a log: by sequence number, and with the server's stamps.

All that an engine does follows from these entries in their order, so whoever reads them again
makes the same estimates. Nothing is acknowledged and nothing is redelivered.
"""

import asyncio
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import msgspec
from nats.aio.msg import Msg

from dbs_service.cluster.connection import PASSING, TIMEOUT, Connection
from dbs_service.cluster.holdback import Holdback
from dbs_service.cluster.layout import ACKNOWLEDGED, TICK, Layout
from dbs_service.messages import Reading
from dbs_service.metrics import Metrics
from dbs_service.stages import Add, Call, Dispatcher, Resume, Tick

TICK_SECONDS = 0.2
INGEST_TICK, WORKER_TICK, LISTENER_TICK = b"ingest", b"worker", b"listener"
"""What a tick holds: who wrote it, or that a worker's came through the MQTT listener's stream."""

_CHANGE = re.compile(rb"config (\d{1,20}) ([0-9a-f]{32})")
_DEAF_AFTER = 2.0
_BATCH, _BATCH_BYTES = 1000, 2**19
_decode_ingested = msgspec.msgpack.Decoder(tuple[str, list[Reading]]).decode


def encode_ingested(track: str, readings: Sequence[Reading], limit: int) -> Iterator[bytes]:
    """The entries for decoded readings, halved until each is within `limit` bytes."""
    payload = msgspec.msgpack.encode((track, readings))
    if len(payload) > limit and (half := len(readings) // 2):
        yield from encode_ingested(track, readings[:half], limit)
        yield from encode_ingested(track, readings[half:], limit)
    else:
        yield payload


class Entry(NamedTuple):
    """A stored message. `promised` is whether the MQTT listener acknowledges it to its sender."""

    sequence: int
    stamp: float
    subject: str
    payload: bytes
    promised: bool = False


def encode_change(digest: str, since: int) -> bytes:
    """What goes among a partition's ticks to put a config in force from there on."""
    return f"config {since} {digest}".encode()


def read_change(entry: Entry) -> tuple[str, int] | None:
    """What `encode_change` was given, if it made this entry."""
    found = _CHANGE.fullmatch(entry.payload) if entry.subject.endswith(f".{TICK}") else None
    is_ours = found and entry.subject.count(".") == 2  # No reading of a track by that name.
    return (found[2].decode(), int(found[1])) if found and is_ours else None


class Cursor(msgspec.Struct):
    """How far a partition has been read, and the times that its next entries are judged by.

    `sourced` is whether the stream is known to copy what the MQTT listener acknowledges. `config`
    is the digest of the config in force, agreed on at `config_since`. dbsmooth 0.1 saved neither.
    """

    sequence: int = 0
    now: float = 0.0
    ticked: float = 0.0
    ingest_ticked: float = 0.0
    sourced: bool = False
    config: str = ""
    config_since: int = 0


class Interpreter:
    """Turns entries into an engine's calls."""

    def __init__(self, layout: Layout, intake: Dispatcher, metrics: Metrics) -> None:
        self._layout, self._dispatcher, self._metrics = layout, intake, metrics

    def calls(self, entries: Iterable[Entry], cursor: Cursor, holdback: Holdback) -> list[Call]:
        """The calls for the entries that follow `cursor`, which moves past them."""
        calls: list[Call] = []
        for sequence, stamp, subject, payload, promised in entries:
            # A new leader's clock may be behind the old one's.
            now = cursor.now = max(cursor.now, stamp)
            cursor.sequence = sequence
            origin, _, token = subject.split(".", 2)[2].partition(".")
            is_sourced = payload == LISTENER_TICK if origin == TICK else origin == ACKNOWLEDGED
            if is_sourced:
                cursor.sourced = True
                calls += holdback.hear(now)
            if origin == TICK:
                calls += [] if is_sourced and holdback.mending else _tick(payload, cursor)
            elif origin == self._layout.ingest_origin:
                calls += self._ingested(payload, now)
            elif origin == ACKNOWLEDGED:
                calls += [add for add in self._native(token, payload, now) if holdback.admits(add)]
            elif not (promised and cursor.sourced):
                # A promised message comes twice: as it passes, and from the listener's stream.
                calls += self._native(token, payload, now)
        return calls

    def _native(self, token: str, payload: bytes, now: float) -> list[Add]:
        self._metrics.messages["accepted"] += 1
        calls = self._dispatcher.calls(self._layout.topic(token), payload, False, now)
        return [call for call in calls if isinstance(call, Add)]

    def _ingested(self, payload: bytes, now: float) -> list[Call]:
        self._metrics.messages["accepted"] += 1
        try:
            return [Add(*_decode_ingested(payload), now)]
        except (msgspec.DecodeError, UnicodeError):
            self._metrics.refused["malformed"] += 1
            return []


def _tick(payload: bytes, cursor: Cursor) -> list[Call]:
    """Ticks come only while readings can. A gap in them is therefore no track's silence."""
    now, deaf = cursor.now, cursor.now - cursor.ticked > _DEAF_AFTER
    cursor.ticked = now
    if payload == INGEST_TICK:
        cursor.ingest_ticked = now
    return [Resume(now), Tick(now)] if deaf else [Tick(now)]


class Page(NamedTuple):
    """Entries with none missing between them. `behind` counts the rest; None is no answer."""

    entries: list[Entry]
    behind: int | None


class Reader:
    """Fetches entries from any replica. One that lags gives fewer, but never others."""

    def __init__(self, connection: Connection, layout: Layout) -> None:
        self._client, self._layout = connection.client, layout
        self._inbox = self._client.new_inbox()
        self._pending: dict[int, _Answer] = {}
        self._asked = 0

    async def open(self) -> None:
        """Listen for answers. They share one subscription, and differ in its last token."""
        await self._client.subscribe(f"{self._inbox}.*", cb=self._on_message)

    async def read(self, partition: int, after: int) -> Page:
        """The entries that follow the sequence number `after`."""
        request = {
            "seq": after + 1,
            "next_by_subj": self._layout.entries(partition),
            "batch": _BATCH,
            "max_bytes": _BATCH_BYTES,
        }
        number = self._asked = self._asked + 1
        answer = self._pending[number] = _Answer()
        try:
            with suppress(*PASSING):
                async with asyncio.timeout(TIMEOUT):
                    await self._client.publish(
                        f"$JS.API.DIRECT.GET.{self._layout.stream}",
                        msgspec.json.encode(request),
                        f"{self._inbox}.{number}",
                    )
                    await answer.complete.wait()
        finally:
            del self._pending[number]
        return Page(answer.entries, answer.behind)

    async def _on_message(self, message: Msg) -> None:
        answer = self._pending.get(int(message.subject.rpartition(".")[2]))
        if answer and not answer.complete.is_set():
            answer.take(message.headers or {}, message.data)


class _Answer:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.behind: int | None = None
        self.complete = asyncio.Event()

    def take(self, headers: dict[str, str], payload: bytes) -> None:
        if "Nats-Sequence" not in headers:
            if headers.get("Status") == "404":
                self.behind = 0
            return self.complete.set()
        # Each message names the one before it, so one that was dropped on its way shows.
        if int(headers["Nats-Last-Sequence"]) != (self.entries[-1].sequence if self.entries else 0):
            return self.complete.set()
        self.behind = int(headers["Nats-Num-Pending"])
        stamp = datetime.fromisoformat(headers["Nats-Time-Stamp"]).timestamp()
        promised = headers.get("Nmqtt-Pub", "0") != "0"
        sequence, subject = int(headers["Nats-Sequence"]), headers["Nats-Subject"]
        return self.entries.append(Entry(sequence, stamp, subject, payload, promised))
