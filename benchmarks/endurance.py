"""Memory and latency over a million steps, and at ten times the service's capacity.

python -m benchmarks.endurance [--only flatness|overload]
"""

import argparse
import asyncio
import time

import uvloop

from benchmarks import traffic
from benchmarks.load import ARRAYS, Rig, rig, show

TRACKS = 200
PARTS = 10
MEGABYTE = 1e6


async def flatness(options: argparse.Namespace) -> None:
    """Each tenth of the steps is sent at full speed, but for its last seconds, which are timed."""
    async with rig() as live:
        rounds, timed = traffic.rounds(TRACKS), 3.0
        for _ in range(PARTS):
            await live.flood(rounds, options.steps // PARTS // TRACKS - round(timed / traffic.STEP))
            figures = await live.pace(rounds, timed)
            figures["memory_mb"] = await live.metric("dbs_memory_bytes") / MEGABYTE
            show(f"after {live.readings_sent // len(traffic.ANCHORS):,} steps", figures)


async def overload(options: argparse.Namespace) -> None:
    """Offer ten times what the service has just taken, and account for every message."""
    for qos in (0, 1):
        async with rig(ARRAYS) as live:
            await _overload(live, qos, options.seconds)


async def _overload(live: Rig, qos: int, seconds: float) -> None:
    rounds, readings_a_round = traffic.rounds(TRACKS, 10), TRACKS * 10 * len(traffic.ANCHORS)
    await live.flood(rounds, 4)
    capacity = await live.flood(rounds, 20)
    counted = await live.metric("dbs_messages_total")
    memory = [await live.metric("dbs_memory_bytes")]
    watcher = asyncio.create_task(_watch_memory(live, memory))
    began, sent = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - began) < seconds:
        await asyncio.sleep(sent * readings_a_round / (10 * capacity) - elapsed)
        for message in (messages := next(rounds)):
            message.qos = qos
        await live.sender.send(messages)
        sent += 1
    done, still_since = counted, time.monotonic()
    while done < counted + sent * TRACKS and time.monotonic() - still_since < 10:
        await asyncio.sleep(0.5)
        before, done = done, await live.metric("dbs_messages_total")
        still_since = time.monotonic() if done > before else still_since
    watcher.cancel()
    figures = {
        "times_capacity": sent * readings_a_round / elapsed / capacity,
        "messages": sent * TRACKS,
        "dropped_and_counted": await live.metric("dbs_messages_total", outcome="dropped"),
        "dropped_by_broker": counted + sent * TRACKS - done,
        "memory_before_mb": memory[0] / MEGABYTE,
        "memory_peak_mb": max(memory) / MEGABYTE,
    }
    show(f"overload at QoS {qos}", figures)


async def _watch_memory(live: Rig, memory: list[float]) -> None:
    while True:
        await asyncio.sleep(0.5)
        memory.append(await live.metric("dbs_memory_bytes"))


def main() -> None:
    parts = {part.__name__: part for part in (flatness, overload)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--seconds", type=float, default=10.0, help="the length of the overload")
    options = parser.parse_args()
    for part in options.only or parts:
        uvloop.run(parts[part](options))


if __name__ == "__main__":
    main()
