"""Tracks that are carried over to another config."""

import math

import msgspec
import pytest

from benchmarks import traffic
from dbs_service.config import Config
from dbs_service.engine import Engine
from dbs_service.messages import Event, Reading, Smoothed

SENSORS = {name: {"kind": "range", "position": at} for name, at in traffic.ANCHORS.items()}
STEPS = [readings for _, readings in traffic.steps(1, 120)]
CHANGES = {
    "added": {"sensors": SENSORS | {"E": {"kind": "range", "position": (9, 9)}}},
    "moved": {"sensors": SENSORS | {"A": {"kind": "range", "position": (0.05, 0)}}},
    "fitted": {"kinds": {"range": {"noise": 0.12, "offset": 0.01}}, "motion": {"noise": 0.7}},
    "longer lag": {"smoother": {"lag": 4}},
    "shorter lag": {"smoother": {"lag": 0.5}},
    "given an origin": {"site": {"origin": (52, 4)}},
    "removed": {"sensors": {name: SENSORS[name] for name in "BCD"}},
    "reordered": {"sensors": {name: SENSORS[name] for name in "DBAC"}},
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


def test_what_was_learnt_of_a_sensor_follows_it_to_its_new_place_and_name():
    steps = [
        [
            msgspec.structs.replace(each, value=each.value + 0.15 * (each.sensor == "A"))
            for each in s
        ]
        for s in STEPS
    ]
    assert farthest(run(CHANGES["reordered"], steps)[0], run(None, steps)[0]) < 0.007

    engine, hall = (
        Engine(site()),
        {"hall" if name == "A" else name: SENSORS[name] for name in "BACD"},
    )
    engine.add("tag", [step[0] for step in STEPS[:5]], 0.0)
    assert engine.reconfigure(site(sensors=hall)) == []


def test_steps_that_only_a_removed_sensor_filled_get_their_estimates():
    steps = [[step[count % 4]] for count, step in enumerate(STEPS)]
    estimates, events = run(CHANGES["removed"], steps)
    kept = [step[0].t for count, step in enumerate(steps) if count < 62 or count % 4]
    assert ([each.t for each in estimates], events) == (kept, ["started", "ended"])


def test_a_reading_that_is_held_for_its_stamp_is_renumbered_too():
    early = [Reading(step[0].t + 3600, "D", step[3].value) for step in STEPS[:2]]
    results = []
    for sensors in (SENSORS, CHANGES["reordered"]["sensors"]):
        engine = Engine(site())
        engine.add("tag", [*STEPS[0], *STEPS[1], *STEPS[2], *early], 0.0)
        engine.reconfigure(site(sensors=sensors))
        engine.finish()
        results.append(engine.statistics(0).sensors["D"].readings)
    assert results[0] == results[1] > engine.statistics(0).sensors["A"].readings


def test_where_it_cannot_go_on_it_ends_with_all_its_estimates():
    estimates, events = run({"smoother": {"exchange": "paper"}})
    assert events == ["started", "ended"] * 2
    assert sorted({each.t for each in estimates}) == [step[0].t for step in STEPS]


def radio(sensors):
    return {name: sensor | {"kind": "rssi"} for name, sensor in sensors.items()}


@pytest.mark.parametrize("apart", [0, 1, 2])
@pytest.mark.parametrize("tracker", ["gaussians", "paper", "grid"])
def test_no_timer_or_restart_among_changes_in_quick_succession_changes_a_number(tracker, apart):
    """A timer closes a step early, so it decides which configs a tracker takes a step under."""
    smoother = {"step": 0.1, "lag": 1, "exchange": "paper" if tracker == "paper" else "extrinsic"}
    layouts = [SENSORS, *(CHANGES[each]["sensors"] for each in ("moved", "added", "reordered"))]
    steps = STEPS
    if tracker == "grid":
        layouts = map(radio, layouts)
        steps = [[Reading(r.t, r.sensor, -59 - 20 * math.log10(r.value)) for r in s] for s in steps]
    first, *later = (site(sensors=sensors, smoother=smoother) for sensors in layouts)
    calls = steps[:100]
    for count, config in enumerate(later):
        calls += [config, *steps[100 + count * apart : 100 + (count + 1) * apart]]
    calls += steps[100 + len(later) * apart :]

    def smoothed(pause_at=None, restarts=False):
        engine, config, outputs = Engine(first), first, []
        for count, call in enumerate(calls):
            if count == pause_at:
                outputs += engine.tick(0.3)
            if count == pause_at and restarts:
                stored, engine = engine.checkpoint(), Engine(config)
                engine.restore(stored, 0.0)
            if isinstance(call, Config):
                outputs += engine.reconfigure(config := call)
            else:
                outputs += engine.add("tag", call, 0.0)
        return [each for each in outputs + engine.finish() if isinstance(each, Smoothed)]

    unbroken = smoothed()
    assert sum(len(each.estimates) for each in unbroken) == len(steps)
    for pause_at in range(100, 101 + len(later) * (apart + 1)):
        assert smoothed(pause_at) == smoothed(pause_at, restarts=True) == unbroken
