"""The speed benchmark's own side. Its peers are an extra, and times are never asserted."""

from benchmarks.speed import ours
from benchmarks.speed.workload import Entry, race, workload


def test_the_engine_and_the_command_give_the_same_track_on_the_workload():
    data = workload(300)
    engine = race({"engine": Entry(ours.engine, data)}, repeats=1)["engine"]
    assert engine.rmse < 0.06
    assert abs(ours.command(data, repeats=1).rmse - engine.rmse) < 1e-9
