"""Tracks that are carried over to another config."""

import math

import msgspec
import pytest

from benchmarks import traffic
from dbs_service.config import Config
from dbs_service.engine import Engine
from dbs_service.messages import Event, Smoothed

SENSORS = {name: {"kind": "range", "position": at} for name, at in traffic.ANCHORS.items()}
STEPS = [readings for _, readings in traffic.steps(1, 120)]
CHANGES = {
    "added": {"sensors": SENSORS | {"E": {"kind": "range", "position": (9, 9)}}},
    "moved": {"sensors": SENSORS | {"A": {"kind": "range", "position": (0.05, 0)}}},
    "fitted": {"kinds": {"range": {"noise": 0.12, "offset": 0.01}}, "motion": {"noise": 0.7}},
    "longer lag": {"smoother": {"lag": 4}},
    "shorter lag": {"smoother": {"lag": 0.5}},
    "given an origin": {"site": {"origin": (52, 4)}},
}


def site(**tables):
    return msgspec.convert({"sensors": SENSORS} | tables, Config)


def run(change, steps=STEPS, restart_at=None, first=site()):  # noqa: B008
    """The config changes in the middle of a step. Gives the smoothed estimates and the events."""
    engine, config, outputs = Engine(first), first, []
    readings = [reading for step in steps for reading in step]
    for count, reading in enumerate(readings):
        if count == len(readings) // 2 + 2 and change:
            outputs += engine.reconfigure(config := site(**change))
        if count == restart_at:
            stored, engine = engine.checkpoint(), Engine(config)
            engine.restore(stored, reading.t)
        outputs += engine.add("tag", [reading], reading.t)
    outputs += engine.finish()
    assert not any(engine.statistics(0).tracks.values())
    estimates = [each for out in outputs if isinstance(out, Smoothed) for each in out.estimates]
    return estimates, [out.event for out in outputs if isinstance(out, Event)]


def farthest(these, those):
    assert [each.t for each in these] == [each.t for each in those]
    return max(math.dist((a.x, a.y), (b.x, b.y)) for a, b in zip(these, those, strict=True))


@pytest.mark.parametrize("change", CHANGES)
def test_the_track_goes_on_and_a_restart_on_either_side_changes_nothing(change):
    estimates, events = run(CHANGES[change])
    assert events == ["started", "ended"]
    assert {each.status for each in estimates[40:]} == {"tracking"}
    assert farthest(estimates, run(None)[0]) < 0.25
    for restart_at in (235, 241, 242, 250):
        assert run(CHANGES[change], restart_at=restart_at) == (estimates, events)


def test_the_same_config_changes_no_number_and_a_moved_sensor_does():
    assert run({"names": {"ignore": ["other"]}}) == run(None)
    assert run(CHANGES["moved"])[0][-1] != run(None)[0][-1]


def test_where_it_cannot_go_on_it_ends_with_all_its_estimates():
    estimates, events = run({"smoother": {"exchange": "paper"}})
    assert events == ["started", "ended"] * 2
    assert sorted({each.t for each in estimates}) == [step[0].t for step in STEPS]
