"""What a step and a track cost in the cluster, and what many tracks would therefore need."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import psutil

from benchmarks import traffic
from benchmarks.cluster.rig import STREAM, Rig
from dbs_service.config.load import load_config

_SETTLE_SECONDS = 5.0
_FEW = 32  # enough to reach every partition, each of which has fixed costs
_LOAD = 0.5  # of a core, so that a worker can take over and catch up
_STREAM_RATE = 50_000  # assumed, not measured: the messages a second that one stream takes
_SCENARIOS = ((100_000, 1), (100_000, 10), (1_000_000, 1), (1_000_000, 10))


class Costs(NamedTuple):
    """Seconds of CPU and bytes of the stream for a step, and bytes for a track."""

    worker: float
    ingest: float
    nodes: float
    stream_bytes: float
    checkpoint_bytes: float
    memory_bytes: float
    checkpoint_period: float


def measure(rig: Rig, tracks: int) -> Costs:
    """What `tracks` more tracks add to one worker and an ingest that run a few already."""
    (worker,), ingest = rig.workers, rig.ingest
    assert ingest
    groups = ([worker.process], [ingest.process], list(rig.nodes.processes.values()))
    period = load_config(rig.config_path).cluster.checkpoint_period

    def totals() -> list[float]:
        cpu = [sum(sum(psutil.Process(p.pid).cpu_times()[:2]) for p in each) for each in groups]
        stored = rig.nodes.stream(STREAM)["state"]["bytes"]
        steps = worker.metric("dbs_estimates_total", kind="filtered")
        return [*cpu, stored, worker.metric("dbs_checkpoint_bytes_total"), steps]

    def rates_and_memory(numbers: range) -> list[float]:
        rig.tags(numbers, repeats=False)
        time.sleep(_SETTLE_SECONDS)
        before, began = totals(), time.monotonic()
        time.sleep(2 * period)
        after, passed = totals(), time.monotonic() - began
        rates = [(new - old) / passed for new, old in zip(after, before, strict=True)]
        return [*rates, worker.metric("dbs_memory_bytes")]

    few, many = rates_and_memory(range(_FEW)), rates_and_memory(range(_FEW, _FEW + tracks))
    *costs, saved, steps, memory = (a - b for a, b in zip(many, few, strict=True))
    assert steps > 0.8 * tracks / traffic.STEP, f"only {steps:.0f} steps/s: lower --load"
    return Costs(
        *(cost / steps for cost in costs), saved * period / tracks, memory / tracks, period
    )


def report(costs: Costs) -> Iterator[str]:
    """Two Markdown tables: the measured costs, and the estimate."""
    yield "| measured | |\n|---|---|"
    yield f"| worker CPU a step, with its checkpoints | {costs.worker * 1e6:.0f} µs |"
    yield f"| ingest CPU a step | {costs.ingest * 1e6:.0f} µs |"
    yield f"| NATS CPU a step, three nodes together | {costs.nodes * 1e6:.0f} µs |"
    yield f"| stream, a step | {costs.stream_bytes:.0f} B |"
    yield f"| checkpoint, a track | {costs.checkpoint_bytes / 1e3:.0f} KB |"
    yield f"| worker memory, a track | {costs.memory_bytes / 1e3:.0f} KB |"
    yield ""
    yield "| estimate | " + " | ".join(f"{n:,} at {hz} Hz" for n, hz in _SCENARIOS) + " |"
    yield "|---" * (len(_SCENARIOS) + 1) + "|"
    columns = [_needs(costs, *scenario) for scenario in _SCENARIOS]
    for name in columns[0]:
        yield f"| {name} | " + " | ".join(f"{math.ceil(c[name]):,}" for c in columns) + " |"


def _needs(costs: Costs, tracks: int, hertz: int) -> dict[str, float]:
    steps = tracks * hertz
    return {
        "workers, each half of a core busy": steps * costs.worker / _LOAD,
        "their memory, GB": tracks * costs.memory_bytes / 1e9,
        "ingests, likewise": steps * costs.ingest / _LOAD,
        "NATS cores, likewise": steps * costs.nodes / _LOAD,
        "readings, MB/s a replica": steps * costs.stream_bytes / 1e6,
        "an hour's retention, GB a replica": steps * costs.stream_bytes * 3600 / 1e9,
        "checkpoints, MB/s a replica": (
            tracks * costs.checkpoint_bytes / costs.checkpoint_period / 1e6
        ),
        f"prefixes, if a stream takes {_STREAM_RATE:,} messages/s": steps / _STREAM_RATE,
    }
