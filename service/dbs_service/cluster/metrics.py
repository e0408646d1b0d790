"""The service's metrics, for a worker whose engines come and go."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from dbs_service.engine import SensorHealth, Statistics
from dbs_service.metrics import Histogram, Metrics, ShardMetrics


class WorkerMetrics(Metrics):
    """A partition that leaves takes its gauges along, and leaves its counts here."""

    def __init__(self, lag: float) -> None:
        super().__init__(lag)
        self.partitions = 0
        self.workers = 0
        self.checkpoint_bytes = 0
        self._past = ShardMetrics(Statistics({}, 0, 0, {}, {}, {}, {}))
        self._past_readings: Counter[str] = Counter()
        self.show([])

    def show(self, live: Sequence[ShardMetrics]) -> None:
        """Show these engines, and the counts of those that are gone."""
        assert self._past.statistics
        sensors = live[0].statistics.sensors if live and live[0].statistics else {}
        unheard = dict.fromkeys(sensors, SensorHealth(0, 0.0, 0.0, 0.0, math.inf))
        self._past.statistics = self._past.statistics._replace(sensors=unheard)
        self.shards = [*live, self._past]

    def retire(self, shard: ShardMetrics) -> None:
        """Keep the counts of an engine that is dropped."""
        past, old, new = self._past, self._past.statistics, shard.statistics
        assert old and new
        past.busy_seconds += shard.busy_seconds
        past.statistics = old._replace(
            readings=_sum(old.readings, new.readings),
            steps=old.steps + new.steps,
            smoothed=old.smoothed + new.smoothed,
            events=_sum(old.events, new.events),
        )
        self._past_readings.update({name: each.readings for name, each in new.sensors.items()})
        for field in fields(shard):
            if isinstance(part := getattr(shard, field.name), Histogram):
                whole = getattr(past, field.name)
                whole.counts = list(map(sum, zip(whole.counts, part.counts, strict=True)))
                whole.total += part.total

    def collect(self) -> Iterator[Metric]:
        """The families of `serve`, as those of one worker, and three more."""
        for family in super().collect():
            if family.name == "dbs_worker_busy_seconds":
                busy = sum(sample.value for sample in family.samples)
                family.samples = [family.samples[0]._replace(value=busy)]
            elif family.name == "dbs_sensor_readings":
                family.samples = [
                    each._replace(value=each.value + self._past_readings[each.labels["sensor"]])
                    for each in family.samples
                ]
            yield family
        yield GaugeMetricFamily("dbs_partitions", "Partitions that we run.", self.partitions)
        yield GaugeMetricFamily("dbs_cluster_workers", "Workers, as last counted.", self.workers)
        yield CounterMetricFamily(
            "dbs_checkpoint_bytes", "Tracks' state that was saved.", self.checkpoint_bytes
        )


def _sum(first: dict[Any, int], second: dict[Any, int]) -> dict[Any, int]:
    return dict(Counter(first) + Counter(second))
