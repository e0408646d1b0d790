"""The Prometheus metrics. Hot paths add to plain numbers, which a scrape then collects."""

import math
import mmap
import resource
import sys
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from itertools import accumulate
from pathlib import Path
from typing import Any, get_args

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from dbs_service.decode import REASONS
from dbs_service.engine import OUTCOMES, Statistics
from dbs_service.engine.observer import SensorHealth
from dbs_service.messages import Status

CONTENT_TYPE = "text/plain; version=0.0.4"

_DELAYS = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_PASSES = (1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, *_DELAYS[:-3])
_AGES = (0.1, 0.25, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 7.5, 10, 12.5, 15, 20, 30, 60, 120, 300)
_SQUARES = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 1.5, 2, 3, 5, 10, 25, 100)
_SHARES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1)
_EVENTS = ("started", "diverged", "recovered", "ended")


class Histogram:
    """A histogram with no lock, which can be sent to another process and added up there."""

    __slots__ = ("bounds", "counts", "total")

    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = tuple(map(float, bounds))
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, value: float) -> None:
        """Count a value, unless it is negative or no finite number."""
        if 0.0 <= value < math.inf:
            self.counts[bisect_left(self.bounds, value)] += 1
            self.total += value


@dataclass
class ShardMetrics:
    """What one engine has measured."""

    statistics: Statistics | None = None
    busy_seconds: float = 0.0
    memory_bytes: int = 0
    backward_pass: Histogram = field(default_factory=lambda: Histogram(_PASSES))
    smoothed_age: Histogram = field(default_factory=lambda: Histogram(_AGES))
    innovation: Histogram = field(default_factory=lambda: Histogram(_SQUARES))
    effective_share: Histogram = field(default_factory=lambda: Histogram(_SHARES))
    disagreement: Histogram = field(default_factory=lambda: Histogram(_SQUARES))


class Metrics:
    """All that `/metrics` shows. Whoever drives the engines keeps the attributes up to date."""

    def __init__(self, lag: float) -> None:
        self.shards = [ShardMetrics()]
        self.messages = dict.fromkeys(("accepted", "redelivered", "dropped"), 0)
        self.refused: dict[str, int] = dict.fromkeys(REASONS, 0)
        self.outputs_dropped = 0
        self.outputs_refused = 0
        self.connections = 0
        self.stalls = 0
        self.sessions_lost = 0
        self.filtered_latency = Histogram(_DELAYS)
        self.commit = Histogram(_DELAYS)
        self.queue_depth = {"input": 0, "output": 0}
        self.queue_age = 0.0
        self.connected = False
        self.ready = False
        self.writable = True
        self.lag = lag
        self.reloads = dict.fromkeys(("applied", "refused"), 0)
        self._version = ""

    def count_refused_output(self) -> None:
        """The broker will not take a message."""
        self.outputs_refused += 1

    def render(self) -> bytes:
        """The text of a scrape."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        """Every family, as prometheus-client wants them."""
        statistics = [shard.statistics for shard in self.shards if shard.statistics]
        yield from self._flow()
        yield from self._condition()
        yield from self._histograms()
        yield from _tracking(statistics)
        yield from _sensors(statistics)

    def _flow(self) -> Iterator[Metric]:
        busy = {str(index): shard.busy_seconds for index, shard in enumerate(self.shards)}
        yield _counter("messages", "Messages from the broker.", self.messages, "outcome")
        yield _counter("refused", "What the decoder left out.", self.refused, "reason")
        yield _counter("outputs_dropped", "QoS 0 messages not published.", self.outputs_dropped)
        yield _counter("outputs_refused", "Messages that the broker refused.", self.outputs_refused)
        yield _counter("worker_busy_seconds", "Time that a worker spent working.", busy, "worker")
        yield _gauge("queue_depth", "Messages waiting in memory.", self.queue_depth, "queue")
        yield _gauge("queue_age_seconds", "Wait of the oldest input so far.", self.queue_age)

    def _condition(self) -> Iterator[Metric]:
        self._version = self._version or version("dbsmooth")
        memory = resident_bytes() + sum(shard.memory_bytes for shard in self.shards)
        yield _counter("mqtt_connections", "Connections made to the broker.", self.connections)
        yield _counter("mqtt_stalls", "Connections given up as stalled.", self.stalls)
        yield _counter("mqtt_sessions_lost", "Sessions that the broker forgot.", self.sessions_lost)
        yield _gauge("mqtt_connected", "1 while connected to the broker.", self.connected)
        yield _counter("config_reloads", "Answers to SIGHUP.", self.reloads, "outcome")
        yield _gauge("ready", "1 while /readyz answers 200.", self.ready)
        yield _gauge("state_writable", "0 while the state cannot be written.", self.writable)
        yield _gauge("lag_seconds", "The lag in force.", self.lag)
        yield _gauge("memory_bytes", "Resident memory of the service and its workers.", memory)
        yield _gauge("build_info", "The version of dbsmooth.", {self._version: 1}, "version")

    def _histograms(self) -> Iterator[Metric]:
        latency = "From the arrival of what closed a step to the publishing of its estimate."
        yield _histogram("filtered_latency_seconds", latency, [self.filtered_latency])
        yield _histogram("commit_seconds", "One durable write of the journal.", [self.commit])
        for name, attribute, meaning in (
            ("backward_pass_seconds", "backward_pass", "One backward pass of one track."),
            ("smoothed_age_seconds", "smoothed_age", "Age of a smoothed estimate when released."),
            ("normalised_innovation", "innovation", "A step's normalised squared innovation."),
            ("effective_sample_ratio", "effective_share", "Effective share of the particles."),
            ("filter_disagreement", "disagreement", "Distance between a step's two filters."),
        ):
            yield _histogram(name, meaning, [getattr(shard, attribute) for shard in self.shards])


def _tracking(statistics: Sequence[Statistics]) -> Iterator[Metric]:
    readings = _add_up(OUTCOMES, (each.readings for each in statistics))
    events = _add_up(_EVENTS, (each.events for each in statistics))
    tracks = _add_up(get_args(Status), (each.tracks for each in statistics))
    estimates = {
        "filtered": sum(each.steps for each in statistics),
        "smoothed": sum(each.smoothed for each in statistics),
    }
    yield _counter("readings", "Readings that reached the engine.", readings, "outcome")
    yield _counter("estimates", "Estimates made.", estimates, "kind")
    yield _counter("track_events", "Turns in the lives of tracks.", events, "event")
    yield _gauge("tracks", "Live tracks.", tracks, "status")


def _sensors(statistics: Sequence[Statistics]) -> Iterator[Metric]:
    names = statistics[0].sensors if statistics else {}
    # While a cluster's config changes, its partitions differ in their sensors.
    health = {
        n: _pool([each.sensors[n] for each in statistics if n in each.sensors]) for n in names
    }
    for family, name, attribute, meaning in (
        (_counter, "readings", "readings", "Readings used."),
        (_gauge, "residual_bias", "bias", "Recent mean residual, in the sensor's unit."),
        (_gauge, "noise", "noise", "The sensor's configured noise, in its unit."),
        (_gauge, "outlier_ratio", "outlier_share", "Recent share of outliers."),
        (_gauge, "silence_seconds", "silence", "Time since the sensor was last heard."),
        (_gauge, "interval_seconds", "interval", "Its usual time between readings, or 0."),
    ):
        values = {sensor: getattr(each, attribute) for sensor, each in health.items()}
        yield family(f"sensor_{name}", meaning, values, "sensor")
    meaning = "1 while a sensor is suspected of this fault, and 0 with no fault named."
    faults = GaugeMetricFamily("dbs_sensor_fault", meaning, labels=["sensor", "fault"])
    for sensor, each in health.items():
        faults.add_metric([sensor, each.fault], bool(each.fault))
    yield faults


def _pool(views: Sequence[SensorHealth]) -> SensorHealth:
    """One sensor as several engines see it, each weighted by the readings it has used."""
    readings = sum(view.readings for view in views)
    return SensorHealth(
        readings,
        sum(view.bias * view.readings for view in views) / max(readings, 1),
        views[0].noise,
        sum(view.outlier_share * view.readings for view in views) / max(readings, 1),
        min(view.silence for view in views),
        max(view.fault for view in views),
        min((view.interval for view in views if view.interval), default=0.0),
    )


def _add_up(keys: Iterable[str], counts: Iterable[Mapping[Any, int]]) -> Mapping[str, float]:
    total = Counter(dict.fromkeys(keys, 0))
    for each in counts:
        total.update(each)
    return total


Values = float | Mapping[str, float]


def _counter(name: str, meaning: str, values: Values, label: str = "") -> Metric:
    return _family(CounterMetricFamily, name, meaning, values, label)


def _gauge(name: str, meaning: str, values: Values, label: str = "") -> Metric:
    return _family(GaugeMetricFamily, name, meaning, values, label)


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    meaning: str,
    values: Values,
    label: str,
) -> Metric:
    if not isinstance(values, Mapping):
        return kind(f"dbs_{name}", meaning, values)
    family = kind(f"dbs_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _histogram(name: str, meaning: str, parts: Sequence[Histogram]) -> Metric:
    counts = accumulate(map(sum, zip(*(part.counts for part in parts), strict=True)))
    buckets = list(zip((*map(str, parts[0].bounds), "+Inf"), counts, strict=True))
    return HistogramMetricFamily(f"dbs_{name}", meaning, buckets, sum(part.total for part in parts))


def resident_bytes() -> int:
    """This process's resident memory, or its peak where the system tells no more."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else peak * 1024
