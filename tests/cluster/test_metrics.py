"""A worker's metrics as its partitions come and go."""

import re
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from dbs_service.cluster.metrics import WorkerMetrics
from dbs_service.engine import SensorHealth, Statistics
from dbs_service.metrics import Metrics, ShardMetrics


def shard():
    sensors = {"A": SensorHealth(40, 0.5, 0.1, 0.0, 1.0)}
    counts = Statistics({"accepted": 40}, 10, 8, {"started": 1}, {}, {"tracking": 1}, sensors)
    measured = ShardMetrics(counts, busy_seconds=2.0)
    measured.backward_pass.observe(0.001)
    return measured


def samples(metrics):
    families = text_string_to_metric_families(metrics.render().decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_counts_stay_when_a_partition_leaves_and_gauges_go():
    metrics, leaving, staying = WorkerMetrics(2.0), shard(), shard()
    metrics.show([leaving, staying])
    before = samples(metrics)
    metrics.retire(leaving)
    metrics.show([staying])
    after = samples(metrics)
    changed = {key: after[key] for key in before if after[key] != before[key]}
    changed.pop(("dbs_memory_bytes",), None)
    assert changed == {("dbs_tracks", "tracking"): 1}
    assert after["dbs_worker_busy_seconds_total", "0"] == 4


def test_each_metric_that_serve_lacks_is_documented():
    page = (Path(__file__).parents[2] / "docs/cluster.md").read_text()
    extra = {key[0] for key in samples(WorkerMetrics(2.0)).keys() - samples(Metrics(2.0)).keys()}
    assert extra and extra <= set(re.findall(r"dbs_\w+", page))
