"""The real service behind a real Mosquitto, with a sender and a subscriber lean enough to share
its cores."""

import asyncio
import gc
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from itertools import islice
from pathlib import Path

import msgspec
import numpy as np
import psutil

from benchmarks import traffic
from dbs_service.encode import Publication
from dbs_service.mqtt import Link, Message, connect
from tests.support.brokers import Mosquitto
from tests.support.service import Serve

ARRAYS = '[output]\narrays = ["filtered", "smoothed"]\n'
_SLICES = 50  # of a step, over which the tracks' messages are spread

Figures = dict[str, float]


def cpu_seconds(pid: int) -> float:
    """What a process has used so far."""
    return sum(psutil.Process(pid).cpu_times()[:2])


class _Stamp(msgspec.Struct):
    track: str
    t: float


class Rig:
    """A durable service under load. A subscriber takes all its output, the smoothed at QoS 1."""

    def __init__(self, service: Serve, broker: Mosquitto, sender: Link, subscriber: Link) -> None:
        self.service, self.broker, self.sender = service, broker, sender
        self.readings_sent = 0
        self._subscriber = subscriber
        self._heard: list[tuple[float, list[Message]]] | None = None
        subscriber.hand_over(self._hear)

    async def metric(self, name: str, **labels: str) -> float:
        return await asyncio.to_thread(self.service.metric, name, **labels)

    def cpu_seconds(self) -> Figures:
        """What the service's front process, its workers and the broker have used so far."""
        front = self.service.process.pid
        return {
            "front": cpu_seconds(front),
            "workers": sum(cpu_seconds(child.pid) for child in psutil.Process(front).children()),
            "broker": cpu_seconds(self.broker.process.pid),
        }

    async def flood(self, rounds: Iterator[list[Publication]], count: int) -> float:
        """Send rounds at full speed. Gives the readings a second, until the last is worked off."""
        before, began = self.readings_sent, time.perf_counter()
        for messages in islice(rounds, count):
            self._count(messages)
            await self.sender.send(messages)
        await self.settle()
        return (self.readings_sent - before) / (time.perf_counter() - began)

    async def settle(self) -> None:
        """Wait until every reading sent has been accepted, and its output confirmed."""
        done, since = 0.0, time.monotonic()
        while done < self.readings_sent:
            before, done = done, await self.metric("dbs_readings_total", outcome="accepted")
            since = time.monotonic() if done > before else since
            assert time.monotonic() - since < 60, f"readings are missing:\n{self.service.log}"
            # A scrape costs both sides, so look seldom while much is left.
            await asyncio.sleep(min((self.readings_sent - done) / 300_000, 1.0))
        while await self.metric("dbs_queue_depth", queue="output") > 1000:  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    async def pace(
        self, rounds: Iterator[list[Publication]], seconds: float, slices: int = _SLICES
    ) -> Figures:
        """Send a step of every track ten times a second, and time the filtered estimates.

        Latency runs from when a message was due to be sent, so a sender held up counts against us.
        So does time that a virtual machine's host gives to others, which is reported beside it.
        """
        gc.collect()
        gc.disable()  # A collection in this process would hold up both the sender and the clock.
        psutil.cpu_times_percent()
        self._heard, began = [], time.perf_counter() + 0.01
        due: dict[tuple[str, float], float] = {}
        for step, messages in enumerate(islice(rounds, round(seconds / traffic.STEP))):
            self._count(messages)
            t = msgspec.json.decode(messages[0].payload)[0]["t"]
            for part in range(slices):
                moment = began + (step + part / slices) * traffic.STEP
                await asyncio.sleep(moment - time.perf_counter())
                moment = min(moment, time.perf_counter())
                self.sender.publish(share := messages[part::slices])
                if step:  # The step before the first was closed by its timer.
                    due.update({(message.topic, t): moment for message in share})
        await asyncio.sleep(traffic.STEP)
        await self.settle()
        heard, self._heard = self._heard, None
        gc.enable()
        stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
        return _percentiles(heard, due) | {"stolen_percent": stolen}

    def _count(self, messages: list[Publication]) -> None:
        self.readings_sent += len(messages) * messages[0].payload.count(b"sensor")

    def _hear(self, messages: list[Message]) -> None:
        if self._heard is not None:
            self._heard.append((time.perf_counter(), [m for m in messages if not m.packet_id]))
        self._subscriber.acknowledge([m.packet_id for m in messages if m.packet_id])


def _percentiles(
    heard: list[tuple[float, list[Message]]], due: dict[tuple[str, float], float]
) -> Figures:
    """A step is closed by the first reading of the next."""
    delays = []
    for moment, messages in heard:
        for message in messages:
            stamp = msgspec.json.decode(message.payload, type=_Stamp)
            closing = (f"dbs/readings/{stamp.track}", round(stamp.t + traffic.STEP, 1))
            if closing in due:
                delays.append(1000 * (moment - due[closing]))
    median, p99, most = np.percentile(delays, (50, 99, 100)).tolist()
    return {"p50_ms": median, "p99_ms": p99, "max_ms": most, "answered": len(delays) / len(due)}


@asynccontextmanager
async def rig(settings: str = "", workers: int = 1) -> AsyncIterator[Rig]:
    """Start it all on loopback. `settings` are added to the site's config."""
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name) / "mosquitto") as broker:
        options = ("--mqtt", broker.url, "--state", Path(name) / "state", "--workers", workers)
        with Serve(traffic.write_site(Path(name), settings), *options) as service:
            async with connect(broker.broker) as sender, connect(broker.broker) as subscriber:
                await subscriber.subscribe(["dbs/tracks/#"])
                yield Rig(service, broker, sender, subscriber)


def show(name: str, figures: Figures) -> None:
    """Print one row of results."""
    cells = (f"{key} {value:,.{0 if value >= 100 else 2}f}" for key, value in figures.items())
    print(f"{name:<34}{', '.join(cells)}", flush=True)
