"""A short form of `python -m benchmarks.cluster`, which also times each recovery."""

import pytest

from benchmarks.cluster import faults
from benchmarks.cluster.rig import Rig

# The grace keeps a loaded machine's stall of the sender from being taken for silence.
SITE = "[cluster]\npartitions = 4\ncheckpoint_period = 1\n[tracks]\ngrace = 3"
PLAN = [faults.kill_a_worker, faults.add_a_worker, faults.freeze_a_worker, faults.kill_a_node]


@pytest.mark.slow
def test_no_fault_changes_an_estimate(tmp_path):
    with Rig(tmp_path, "ingest", more=SITE) as rig:
        outcome = faults.run(rig, PLAN, tracks=6, calm=0.5)
    assert outcome.expected > 500 and outcome.readings_repeated > 0
    assert (outcome.missing, outcome.wrong, outcome.qualities) == (0, 0, {1})
    assert [each.partitions for each in outcome.recoveries] == [[4], [2, 2], [2, 2], [2, 2]]
