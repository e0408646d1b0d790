"""A fault comes and goes, and the outputs do not depend on how the readings were delivered."""

import math

import msgspec
import numpy as np
import pytest

from benchmarks.diagnosis import trial
from dbs_core.diagnosis.trackers import WatchedTrackers
from dbs_core.errors import ModelError
from dbs_core.settings import Settings
from dbs_core.tracking.trackers import site_trackers
from dbs_service.config import resolve
from dbs_service.engine import Engine
from tests.support.engine import Live, filtered, from_file, smoothed


def spell(kind="range", fault="swapped"):
    case = trial(kind, fault, 1, anchors=6, during=(0.1, 0.4))
    return case.config, case.readings[: len(case.readings) * 3 // 5]


def steps_of(readings):
    steps = {}
    for r in readings:
        row = [float(r.sensor[1:]), 0.0, math.nan, r.value, math.nan, math.nan]
        steps.setdefault(round(r.t * 10), []).extend(row)
    return list(steps.items())


def factory(config):
    site = resolve.site(config)
    return WatchedTrackers(site_trackers(site, Settings(), 0.1), site, 0.1)


@pytest.mark.parametrize(("kind", "fault"), [("range", "swapped"), ("rssi", "stuck")])
def test_restarts_change_nothing(kind, fault):
    config, readings = spell(kind, fault)
    live = Live(config)
    for at in range(0, len(readings), 61):
        stored = live.send(readings[at : at + 61]).engine.checkpoint()
        live.engine = Engine(config)
        live.engine.restore(stored, live.now)
    expected = from_file(config, readings)
    assert live.finish() == expected
    assert {"tracking", "ambiguous"} <= {estimate.status for estimate in filtered(expected)}


def test_steps_that_are_taken_back_or_dumped_leave_no_trace():
    config, readings = spell()
    steps, trackers = steps_of(readings), factory(config)
    plain, troubled = trackers.create(0), trackers.create(0)
    expected = [plain.step(*step) for step in steps]
    for at, step in enumerate(steps):
        if at % 13 == 12:
            dump, troubled = troubled.dump(), trackers.create(0)
            troubled.load(dump)
            troubled.rewind(11)
            assert [troubled.step(*each) for each in steps[at - 11 : at]] == expected[at - 11 : at]
        troubled.step(*step)
    assert troubled.smooth(len(steps)) == plain.smooth(len(steps))


@pytest.mark.parametrize("lag", [None, math.inf])
def test_estimates_between_steps_go_on_where_a_new_tracker_takes_over(lag):
    def between(_, after, until):
        times = np.arange(0.03, 30, 0.05)
        return times[(after < times) & (times <= until)].tolist()

    config, readings = spell()
    engine = Engine(config, lag=lag, between=between)
    estimates = smoothed(engine.add("tag", readings, 0.0) + engine.finish())
    assert [estimate.t for estimate in estimates] == between("", 0.0, readings[-1].t)
    if lag:  # Hindsight distrusts the steps that used the faulty readings.
        assert "tracking" not in {each.status for each in estimates if 4.1 < each.t < 16}


def test_a_dump_with_no_watch_loads_and_a_damaged_one_does_not():
    config, readings = spell()
    trackers, steps = factory(config), steps_of(readings)[:30]
    bare, watched = trackers.trackers.create(0), trackers.create(0)
    for step in steps[:20]:
        bare.step(*step)
    bare.forget(20)
    watched.load(bare.dump(brief=True))
    assert [watched.step(*s) for s in steps[20:]] == [bare.step(*s) for s in steps[20:]]
    with pytest.raises(ModelError, match="damaged"):
        watched.load(watched.dump()[:40])


def test_a_config_that_mends_the_fault_clears_it_at_once():
    case = trial("range", "swapped", 1, anchors=4)
    half, (first, second) = len(case.readings) // 2, case.culprits
    live = Live(case.config).send(case.readings[:half])
    assert filtered(live.outputs)[-1].status == "diverged"
    sensors = case.config.sensors
    mended = sensors | {first: sensors[second], second: sensors[first]}
    live.engine.reconfigure(msgspec.structs.replace(case.config, sensors=mended))
    assert not any(each.fault for each in live.statistics.sensors.values())
    last = filtered(live.send(case.readings[half : half + 120]).outputs)[-1]
    assert last.status == "tracking"
    assert math.dist((last.x, last.y), case.places[round(last.t * 10), :2]) < 0.5
