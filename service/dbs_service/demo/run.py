"""Starts the demo's parts in a temporary folder, and stops them all however it ends."""

import asyncio
import logging
import math
import os
import signal
import socket
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import msgspec

from dbs_service.broker import EmbeddedBroker
from dbs_service.config import Config, resolve
from dbs_service.config.load import load_config
from dbs_service.console import say
from dbs_service.demo import report
from dbs_service.demo.scenario import CONFIG_FILE, Scenario
from dbs_service.demo.scoreboard import Scoreboard
from dbs_service.encode import encode_readings
from dbs_service.endpoints import Address, Broker
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.mqtt import Link, connect
from dbs_service.running import run
from dbs_service.serve.options import Options
from dbs_service.serve.service import Service
from dbs_service.serve.workers import Workers
from dbs_service.topics import status_topic

_HOST = "127.0.0.1"
_USUAL_MQTT_PORT, _USUAL_HTTP_PORT = 1883, 8080
_LAST_WORDS_SECONDS = 3.0


def run_demo(scenario: Scenario, duration: float) -> None:
    """Run for `duration` seconds of simulation, or until a signal."""
    # Settings meant for the user's own broker and service must not reach the demo's.
    for name in [n for n in os.environ if n.startswith(("DBSMOOTH_MQTT", "DBSMOOTH_HTTP"))]:
        del os.environ[name]
    say(f"Starting the demo of {scenario.summary}.")
    run(_run(scenario, duration))


async def _run(scenario: Scenario, duration: float) -> None:
    interrupted = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, interrupted.set)
    with tempfile.TemporaryDirectory(prefix="dbsmooth-demo-") as name:
        folder = Path(name)
        for file, text in scenario.files().items():
            (folder / file).write_text(text, "utf-8")
        config = load_config(folder / CONFIG_FILE)
        async with Workers(1, config, None) as workers:
            with _broker(folder / "broker") as embedded:
                http = _http_address()
                options = Options(
                    folder / CONFIG_FILE, embedded.url, str(http), None, None, 1, False
                )
                demo = _Demo(scenario, config, Service(config, options, workers), interrupted)
                await demo.run(embedded.broker, f"http://{http}/", duration)


@contextmanager
def _broker(folder: Path) -> Iterator[EmbeddedBroker]:
    """On the usual port, or any other if that one is taken."""
    try:
        embedded = EmbeddedBroker(folder, Address(_HOST, _USUAL_MQTT_PORT)).start()
    except UserError:
        embedded = EmbeddedBroker(folder, Address(_HOST, 0)).start()
    try:
        yield embedded
    finally:
        embedded.stop()


def _http_address() -> Address:
    """The usual port, or any other if that one is taken."""
    try:
        probe = socket.create_server((_HOST, _USUAL_HTTP_PORT))
    except OSError:
        probe = socket.create_server((_HOST, 0))
    with probe:
        return Address(*probe.getsockname())


class _Demo:
    """Plays the sensors and a subscriber. It meets the service only through the broker."""

    def __init__(
        self, scenario: Scenario, config: Config, service: Service, interrupted: asyncio.Event
    ) -> None:
        self._scenario, self._config, self._service = scenario, config, service
        self._interrupted = interrupted
        self._board = Scoreboard()
        self._start = 0.0

    async def run(self, broker: Broker, url: str, duration: float) -> None:
        stop, prefix = asyncio.Event(), self._config.mqtt.prefix
        log.setLevel(logging.ERROR)  # While it starts, it would warn that the demo keeps no state.
        serving = asyncio.create_task(self._service.run(stop))
        try:
            if not await self._unless_stopped(self._await_service(), serving):
                return
            report.introduce(url, broker.address, prefix, resolve.timing(self._config).lag)
            async with connect(broker) as link:
                await link.subscribe([f"{prefix}/tracks/#", status_topic(prefix)])
                scoring = asyncio.create_task(self._score(link))
                with report.reporting(self._board) as show:
                    await self._unless_stopped(self._simulate(link, duration, show), serving)
                    stop.set()
                    await serving
                    with suppress(TimeoutError):
                        await asyncio.wait_for(scoring, _LAST_WORDS_SECONDS)
            report.conclude(self._board)
        finally:
            stop.set()
            await serving

    async def _unless_stopped(self, work: Awaitable[None], serving: asyncio.Task[None]) -> bool:
        """Whether `work` finished before a signal came or the service failed."""
        task, signalled = asyncio.ensure_future(work), asyncio.create_task(self._interrupted.wait())
        await asyncio.wait((task, signalled, serving), return_when=asyncio.FIRST_COMPLETED)
        signalled.cancel()
        if task.cancel():
            return False
        task.result()
        return True

    async def _await_service(self) -> None:
        while self._service.unready():  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        log.setLevel(logging.WARNING)

    async def _simulate(self, link: Link, duration: float, show: Callable[[int], None]) -> None:
        step, prefix = self._scenario.step, self._config.mqtt.prefix
        self._start = math.floor(time.time() / step) * step
        began, steps_a_second = time.monotonic(), round(1 / step)
        for k in count():
            await asyncio.sleep(began + k * step - time.monotonic())
            batches = self._scenario.readings(k, round(self._start + k * step, 3)).items()
            await link.send([encode_readings(prefix, *batch) for batch in batches if batch[1]])
            if k and k % steps_a_second == 0:
                await asyncio.sleep(step / 2)  # Drawing shares the service's thread: keep clear.
                show(k // steps_a_second)
            if k * step >= duration:
                break
        await link.flush()

    async def _score(self, link: Link) -> None:
        """Compare estimates with the truth, until the service signs off."""
        adders = {"filtered": self._board.add_filtered, "smoothed": self._board.add_smoothed}
        async for message in link.messages():
            if message.payload == b"offline":
                return
            if add := adders.get(message.topic.rpartition("/")[2]):
                # Anyone on this machine may publish to the broker.
                with suppress(msgspec.MsgspecError, ValueError, OverflowError):
                    self._score_one(message.payload, add)

    def _score_one(self, payload: bytes, add: Callable[[str, int, float], None]) -> None:
        estimate = msgspec.json.decode(payload, type=self._scenario.estimate_type)
        k = round((estimate.t - self._start) / self._scenario.step)
        # The first guesses of a cold start would flatter the smoother.
        if estimate.status != "initialising":
            squared_error = self._scenario.squared_error(k, estimate)
            if squared_error is not None:
                add(estimate.track, k, squared_error)
