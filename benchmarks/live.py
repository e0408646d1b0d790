"""The live service through Mosquitto, at QoS 1 and durable, beside the ceilings of its parts.

python -m benchmarks.live [--only steps|batched|held|start|ceilings] [--json FILE]
"""

import argparse
import asyncio
import json
import socket
import statistics
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

import aiomqtt
import uvloop

from benchmarks import traffic
from benchmarks.load import ARRAYS, Figures, cpu_seconds, rig, show
from dbs_service.encode import Publication
from dbs_service.endpoints import Broker
from dbs_service.mqtt import connect
from tests.support.brokers import Mosquitto
from tests.support.service import Serve

Rows = AsyncIterator[tuple[str, Figures]]
WARM_UP_STEPS = 80
"""Sent before the clock starts, so that windows are full and no track starts over any more."""
ESTIMATE = bytes(230)


async def steps(options: argparse.Namespace) -> Rows:
    """One message a step: latency at a fixed rate, and then the most that it takes."""
    for tracks in options.tracks:
        async with rig(workers=options.workers) as live:
            rounds = traffic.rounds(tracks)
            await live.flood(rounds, WARM_UP_STEPS)
            before = live.cpu_seconds()
            figures = await live.pace(rounds, options.seconds)
            for name, used in live.cpu_seconds().items():
                figures[f"{name}_cores"] = (used - before[name]) / options.seconds
            yield f"{tracks} tracks at 10 Hz", figures
            if tracks == options.tracks[0]:
                yield "the same, all at one instant", await live.pace(rounds, options.seconds, 1)
                rate = await live.flood(rounds, round(options.seconds * 5000 / tracks))
                yield "the same, at full speed", {"messages_per_s": rate / len(traffic.ANCHORS)}


async def batched(options: argparse.Namespace) -> Rows:
    """A second of a track in each message, and arrays out."""
    for workers in (1, 2):
        async with rig(ARRAYS, workers) as live:
            rounds = traffic.rounds(200, 10)
            await live.flood(rounds, WARM_UP_STEPS // 10)
            before, sent = live.cpu_seconds(), live.readings_sent
            figures = {"readings_per_s": await live.flood(rounds, round(options.seconds * 6))}
            for name, used in live.cpu_seconds().items():
                spent = (used - before[name]) / (live.readings_sent - sent)
                figures[f"{name}_us_per_reading"] = 1e6 * spent
            yield f"batched, --workers {workers}", figures


async def held(options: argparse.Namespace) -> Rows:
    """Many tracks, each with a full window."""
    async with rig(ARRAYS + "[tracks]\ngrace = 3600\nidle = 7200", options.workers) as live:
        before = await live.metric("dbs_memory_bytes")
        await live.flood(traffic.rounds(options.held, 10), WARM_UP_STEPS // 10)
        grown = await live.metric("dbs_memory_bytes") - before
        tracks, began = await live.metric("dbs_tracks"), time.perf_counter()
        assert await asyncio.to_thread(live.service.stop) == 0
        stop = time.perf_counter() - began
        yield "tracks held", {"tracks": tracks, "kb_each": grown / tracks / 1000, "stop_s": stop}


async def start(options: argparse.Namespace) -> Rows:
    """From the command to /readyz, with the kernels in the cache."""
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name) / "mosquitto") as broker:
        site, state = traffic.write_site(Path(name)), Path(name) / "state"
        for label, choice in (("Mosquitto", ["--mqtt", broker.url]), ("embedded broker", [])):
            times = []
            for _ in range(5):
                began = time.perf_counter()
                with Serve(site, "--state", state, "--workers", options.workers, *choice):
                    times.append(time.perf_counter() - began)
            yield f"start to ready, {label}", {"median_s": statistics.median(times)}


async def ceilings(options: argparse.Namespace) -> Rows:
    """The service's traffic with no work: for each message in, one out at each QoS."""
    count = round(options.seconds * 1000)
    messages = next(traffic.rounds(count))
    for name, relay in (
        ("Mosquitto and our adapter", _adapter),
        ("Mosquitto and aiomqtt", _aiomqtt),
    ):
        with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as mosquitto:
            yield name, await _time_relay(mosquitto, relay, messages)


async def _time_relay(
    mosquitto: Mosquitto,
    relay: Callable[[Broker, int], Awaitable[None]],
    backlog: list[Publication],
) -> Figures:
    async with connect(mosquitto.broker, session="relay") as link:
        await link.subscribe(["dbs/readings/#"])
    began, used = time.perf_counter(), cpu_seconds(mosquitto.process.pid)
    async with connect(mosquitto.broker) as link:
        await link.send(backlog)
        await link.flush()
    ours = time.process_time()
    await relay(mosquitto.broker, len(backlog))
    return {
        "messages_per_s": len(backlog) / (time.perf_counter() - began),
        "client_ceiling_per_s": len(backlog) / (time.process_time() - ours),
        "broker_ceiling_per_s": len(backlog) / max(cpu_seconds(mosquitto.process.pid) - used, 0.01),
    }


async def _adapter(broker: Broker, count: int) -> None:
    async with connect(broker, session="relay") as link:
        answers: list[Publication] = []
        async for _ in link.messages():
            answers += (Publication("out/0", ESTIMATE, 0), Publication("out/1", ESTIMATE, 1))
            if (count := count - 1) % 100 == 0:
                await link.send(answers)
                answers = []
            if not count:
                break
        await link.flush()


async def _aiomqtt(broker: Broker, count: int) -> None:
    """At its best: no Nagle, a wide window, and a hundred publications under way at once."""
    async with aiomqtt.Client(
        *broker.address,
        identifier="relay",
        clean_session=False,
        max_inflight_messages=1000,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        timeout=600,
    ) as client:
        client.pending_calls_threshold, answers = 1000, []
        async for _ in client.messages:
            answers += (client.publish("out/0", ESTIMATE, 0), client.publish("out/1", ESTIMATE, 1))
            if (count := count - 1) % 50 == 0:
                await asyncio.gather(*answers)
                answers = []
            if not count:
                return


PARTS = {part.__name__: part for part in (steps, batched, held, start, ceilings)}


async def measure(options: argparse.Namespace) -> dict[str, Figures]:
    results = {}
    for part in options.only or PARTS:
        async for name, figures in PARTS[part](options):
            show(name, figures)
            results[name] = figures
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=PARTS)
    parser.add_argument("--seconds", type=float, default=20.0, help="the length of each run")
    parser.add_argument("--tracks", type=int, nargs="+", default=[200, 1000])
    parser.add_argument("--held", type=int, default=10_000)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--json", type=Path, help="also write the results to this file")
    options = parser.parse_args()
    results = uvloop.run(measure(options))
    if options.json:
        options.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
