import math
import random

import numpy as np
import pytest
from msgspec.structs import replace

from benchmarks import runs
from benchmarks.diagnosis import FAULTS, follow, outcome, trial
from dbs_service.messages import Reading
from dbs_service.metrics import Metrics
from tests.inputs.sites import run, site_file
from tests.support.engine import ANCHORS, EPOCH, Live, make_config, range_site, ranges
from tests.support.recordings import recording

WORDS = {"stuck": "stuck", "swapped": "swapped", "unit": "reporting in", "mirrored": "mirrored"}
EVERY_FAULT = [(kind, fault) for kind in FAULTS for fault in FAULTS[kind][1:]]


def changed(readings, sensors, change):
    return [replace(r, value=change(r.value)) if r.sensor in sensors else r for r in readings]


def swapped(readings, first, second):
    names = {first: second, second: first}
    return [replace(r, sensor=names.get(r.sensor, r.sensor)) for r in readings]


def faults(live):
    return {name: each.fault for name, each in live.statistics.sensors.items() if each.fault}


@pytest.mark.parametrize(("kind", "fault"), EVERY_FAULT)
def test_a_fault_is_named_and_the_track_is_not_trusted_to_it(kind, fault):
    found = outcome(case := trial(kind, fault, 0, anchors=7))
    assert all(f'"{name}"' in found.findings[-1] for name in case.culprits)
    assert (
        WORDS.get(fault.removeprefix("all ").removesuffix("s"), "misplaced") in found.findings[-1]
    )
    late = found.times > 0.6 * found.times[-1]
    assert set(found.statuses[late]) == {"diverged" if fault.startswith("all") else "ambiguous"}
    if not fault.startswith("all"):
        assert np.median(found.errors[late]) < (3.0 if kind == "rssi" else 0.3)


@pytest.mark.slow
def test_on_random_sites_most_faults_are_named_and_no_sound_sensor_is():
    named = []
    for kind in FAULTS:
        assert not any(outcome(trial(kind, "none", seed)).findings for seed in range(5))
        for case in (
            trial(kind, fault, seed) for fault in FAULTS[kind][1:] for seed in range(1, 4)
        ):
            said = outcome(case).findings[-1:]
            assert all(any(f'"{name}"' in each for name in case.culprits) for each in said)
            named.append(bool(said))
    assert np.mean(named) > 0.85


@pytest.mark.parametrize(
    ("kind", "fault"),
    [("range", "stuck"), ("range", "swapped"), ("range", "misread"), ("rssi", "stuck")],
)
def test_a_mended_sensor_is_taken_back(kind, fault):
    case = trial(kind, fault.replace("misread", "unit"), 3, anchors=4, during=(0.1, 0.55))
    found = outcome(case)
    assert found.findings and set(found.statuses[-20:]) == {"tracking"}
    assert np.median(found.errors[-20:]) < (3.0 if kind == "rssi" else 0.3)


def test_both_explanations_are_named_where_a_rectangle_makes_them_equal(tmp_path):
    sensors = {name: {"kind": "range", "position": at} for name, at in ANCHORS.items()}
    rows = (f"{r.t},tag,{r.sensor},{r.value}\n" for r in swapped(ranges(0, 20), "C", "D"))
    (tmp_path / "in.csv").write_text("t,track,sensor,value\n" + "".join(rows))
    config, tracks = site_file(tmp_path, sensors=sensors), tmp_path / "out.csv"
    said = run("smooth", config, tmp_path / "in.csv", "-o", tracks).stdout
    assert '"A", "B" seem to be swapped, or else sensors "C", "D"' in said
    assert ",tracking" not in tracks.read_text()


def test_readings_that_nothing_explains_are_not_trusted():
    shrunk = changed(ranges(0, 20), ANCHORS, lambda value: value / 10)
    findings, estimates = follow(range_site(), shrunk)
    assert "at odds with each other" in findings[-1] and estimates[-1].status == "diverged"


def test_bearings_that_turn_the_wrong_way_from_their_own_axes():
    headings = dict(zip(ANCHORS, (20.0, 285.0, 200.0, 170.0), strict=True))
    sensors = {
        n: {"kind": "bearing", "position": at, "heading": headings[n]} for n, at in ANCHORS.items()
    }
    readings = [
        Reading(step / 10, name, math.radians(90 - headings[name]) - math.atan2(13 - y, 5 - x))
        for step in range(50)
        for name, (x, y) in ANCHORS.items()
    ]
    assert '"D" seem to be mirrored' in follow(make_config(sensors=sensors), readings)[0][-1]


@pytest.mark.parametrize("rounding", [1e-9, 0.5])
def test_values_that_hold_still_without_noise_or_by_rounding_are_no_fault(rounding):
    def level(seconds, at):
        place = 5 + min(max(seconds - 30, 0), 10), 10
        return rounding * round((math.dist(place, at) + random.gauss(0, rounding / 8)) / rounding)

    random.seed(1)
    readings = [
        Reading(t / 10, n, level(t / 10, at)) for t in range(900) for n, at in ANCHORS.items()
    ]
    assert follow(range_site(), changed(readings, ANCHORS, lambda v: round(v, 3)))[0] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wifi_ftm", "uwb_tdoa", "ble_aoa", "ble_flat", "uwb_labyrinth"])
def test_rough_recordings_raise_no_alarm(name):
    for each in runs.load_runs(recording(name), runs.SETS[name]):
        assert follow(each.config, each.readings)[0] == []


def test_the_metrics_name_a_suspect_for_as_long_as_a_track_suspects_it():
    live = Live(range_site()).replay(changed(ranges(0, 3), "B", lambda value: 100 * value))
    metrics = Metrics(2.0)
    metrics.shards[0].statistics = live.statistics
    assert faults(live) == {"B": "unit"}
    assert b'dbs_sensor_fault{fault="unit",sensor="B"} 1.0' in metrics.render()
    assert faults(live.wait(100)) == {}


def test_a_sensor_whose_readings_are_refused_is_named_until_it_is_mended():
    live = Live(range_site()).replay(changed(ranges(0, 3), "C", lambda value: -value))
    assert faults(live) == {"C": "impossible"}
    assert faults(live.replay(ranges(3, 6))) == {}


@pytest.mark.usefixtures("ledger")
def test_each_sensor_has_its_own_rhythm_which_an_outage_does_not_change():
    times = {
        "A": range(0, 4000, 5),
        "B": [*range(0, 2000, 65), *range(3500, 3700, 65)],
        "C": (0, 600, 1200),
    }
    readings = sorted((EPOCH + t, name) for name in times for t in times[name])
    live = Live(range_site()).replay([Reading(t, name, 14.0) for t, name in readings])
    assert [each.interval for each in live.statistics.sensors.values()] == [5, 65, 600, 0]
