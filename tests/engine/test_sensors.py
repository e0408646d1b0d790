"""The real trackers behind the engine: kinds of sensor, bad values, faults and recovery."""

import math
import random
from collections import Counter

import numpy as np
import pytest

from dbs_service.messages import Reading
from tests.support.engine import (
    ANCHORS,
    EPOCH,
    Ledger,
    Live,
    circling,
    events,
    filtered,
    from_file,
    make_config,
    range_site,
    ranges,
    seconds,
    smoothed,
    story,
)

OTHERS = {
    "radio": {"kind": "rssi", "position": (20, 10)},
    "dish": {"kind": "bearing", "position": (20, 10)},
    "pair": {"kind": "tdoa", "position": (0, 20), "reference": "A"},
    "*": {"kind": "position", "noise": 0.5, "drift": 0.0},
}


def rmse(estimates, path=circling):
    errors = [math.dist((e.x, e.y), path(e.t - EPOCH)) for e in estimates]
    return math.sqrt(np.mean(np.square(errors)))


def test_smoothing_beats_filtering_and_lag_zero_is_the_filter():
    outputs = from_file(range_site(), ranges(0, 30))
    assert rmse(smoothed(outputs)) < min(0.8 * rmse(filtered(outputs)), 0.1)
    assert smoothed(outputs)[-1].status == "tracking"
    prompt = from_file(range_site(), ranges(0, 30), lag=0.0)
    assert filtered(prompt) == filtered(outputs)
    for a, b in zip(smoothed(prompt), filtered(prompt), strict=True):
        assert (a.x, a.vy, a.cov_xy) == pytest.approx((b.x, b.vy, b.cov_xy), abs=1e-9)


def test_a_lag_as_long_as_the_track_equals_lag_all():
    readings = ranges(0, 20)
    assert from_file(range_site(), readings, 25.0) == from_file(range_site(), readings, math.inf)


def test_numbers_follow_the_seed_and_the_track():
    def last_x(seed, track):
        live = Live(range_site(smoother={"seed": seed})).send(ranges(0, 1), track)
        return smoothed(live.finish())[-1].x

    assert last_x(0, "a") == last_x(0, "a")
    assert len({last_x(0, "a"), last_x(0, "b"), last_x(1, "a")}) == 3


def test_kinds_mix_on_one_track_each_at_its_own_rate():
    noise, readings = random.Random(0), ranges(0, 30, every=0.3, sensors="A")
    for k in range(300):
        t, (x, y) = EPOCH + k / 10, circling(k / 10)
        bearing = math.atan2(y - 10, x - 20) + noise.gauss(0, 0.03)  # It passes through pi.
        difference = math.dist((x, y), (0, 20)) - math.hypot(x, y) + noise.gauss(0, 0.15)
        power = -59 - 20 * math.log10(math.dist((x, y), (20, 10))) + noise.gauss(0, 5)
        readings += [
            Reading(t, "dish", math.remainder(bearing, math.tau)),
            Reading(t, "pair", difference),
            Reading(t, "radio", power),
            Reading(t, "camera", x=x + noise.gauss(0, 0.5), y=y + noise.gauss(0, 0.5)),
        ][: 1 + k % 4]
    live = Live(range_site(OTHERS)).send(sorted(readings, key=lambda reading: reading.t))
    assert rmse(smoothed(live.finish())) < 0.2
    assert live.refused == {}
    used = {name: health.readings for name, health in live.statistics.sensors.items()}
    sent = Counter("*" if reading.sensor == "camera" else reading.sensor for reading in readings)
    assert used == pytest.approx({name: sent[name] for name in used}, rel=0.05)


def test_three_dimensions_give_the_z_terms():
    config = make_config(site={"dimensions": 3}, sensors={"*": OTHERS["*"]})
    readings = [Reading(EPOCH + k / 10, x=1.0, y=2.0, z=3 + k / 20) for k in range(100)]
    middle = smoothed(from_file(config, readings))[50]
    assert (middle.x, middle.y, middle.z, middle.vz) == pytest.approx((1, 2, 5.5, 0.5), abs=0.05)
    assert middle.cov_zz > 10 * abs(middle.cov_xz)
    assert middle.latitude is None


@pytest.mark.parametrize("field", ["noise", "accuracy"])
def test_a_reading_is_weighed_by_its_own_noise(field):
    def variance(noise):
        readings = [Reading(EPOCH + k, x=1.0, y=2.0, **{field: noise}) for k in range(3)]
        return smoothed(from_file(range_site(OTHERS), readings))[1].cov_xx

    assert 0 < variance(1e-300) < variance(0.05) < variance(None) < variance(5.0)
    assert variance(0.0) == variance(-1.0) == variance(math.nan) == variance(None)


BAD = [
    *(Reading(None, "A", v) for v in (-1.0, 1e9, math.nan, math.inf, None, [3.0], "3")),
    *(Reading(None, "radio", v) for v in (12.0, 0.0, -400.0)),
    Reading(None, "dish", 270.0),
    Reading(None, "pair", 5000.0),
    Reading(None, "A", 3.0, noise=math.inf),
    Reading(None, "A", x=1.0, y=2.0),
    Reading(None, "phone", x=1.0),
    Reading(None, "phone", x=math.nan, y=1e300),
    Reading(None, "phone", lat=95.0, lon=11.0),
    Reading(None, "phone", lat=48.0, lon=math.nan),
    Reading(None, "phone", lat=0.0, lon=0.0),
]


@pytest.mark.parametrize("t", [EPOCH + 1.9, EPOCH + 2.5])
def test_impossible_readings_and_unknown_sensors_change_nothing(t):
    config = range_site(OTHERS, site={"origin": (48.0, 11.0)})
    live = Live(config).send(ranges(0, 2))
    for reading in [*BAD, Reading(None, "E", 3.0)]:
        reading.t = t
        live.send([reading])
    assert live.send(ranges(2, 4)).finish() == from_file(config, ranges(0, 4))
    assert live.refused == {"impossible": len(BAD), "unknown_sensor": 1}


def test_a_tag_carried_away_diverges_and_recovers_but_one_wild_reading_moves_nothing():
    def carried(seconds):
        x, y = circling(seconds)
        return (x + 50, y) if seconds >= 10 else (x, y)

    readings = ranges(0, 20, path=carried)
    readings[200].value += 40
    live = Live(range_site())
    for at in range(0, len(readings), 4):
        live.send(readings[at : at + 4])
        assert live.statistics.tracks[filtered(live.outputs)[-1].status if at else "initialising"]
    assert story(live.outputs) == ["started", "diverged", "recovered"]
    assert all(10 <= t < 14 for t in seconds(events(live.outputs)[1:]))
    assert rmse(filtered(live.outputs)[45:60]) < 0.2
    assert rmse(filtered(live.outputs)[150:], carried) < 1.5
    assert live.statistics.events == {"started": 1, "diverged": 1, "recovered": 1, "ended": 0}


def test_sensor_health_shows_outliers_and_silence():
    readings = ranges(0, 20) + ranges(20, 30, sensors="ABC")
    for reading in [reading for reading in readings if reading.sensor == "B"][20::5]:
        reading.value += 8
    health = Live(range_site()).replay(readings).statistics.sensors
    assert health["B"].outlier_share > 0.1 > health["A"].outlier_share
    assert health["B"].bias > 0.1 > abs(health["A"].bias)
    assert [round(health[name].silence) for name in ANCHORS] == [0, 0, 0, 10]


@pytest.mark.usefixtures("ledger")
class TestFailure:
    @staticmethod
    def fail_when(monkeypatch, method, condition):
        original = getattr(Ledger, method)

        def failing(tracker, *given):
            if condition(tracker, *given):
                raise ArithmeticError("no finite estimate")
            return original(tracker, *given)

        monkeypatch.setattr(Ledger, method, failing)

    def test_a_poisonous_step_resets_its_track_alone(self, monkeypatch):
        self.fail_when(monkeypatch, "step", lambda _, index, values: 666.0 in values)
        poisoned = ranges(0, 6)
        poisoned[120].value = 666.0
        live = Live(range_site())
        for bad, good in zip(poisoned, ranges(0, 6), strict=True):
            live.send([bad], "other").send([good])
        estimates = smoothed(live.finish())
        unharmed = smoothed(from_file(range_site(), ranges(0, 6)))
        assert [e for e in estimates if e.track == "tag"] == unharmed
        other = seconds(e for e in estimates if e.track == "other")
        assert other == [k / 10 for k in range(60) if k != 30]
        its_events = [event for event in events(live.outputs) if event.track == "other"]
        assert story(its_events) == ["started", "error", "started", "finished"]
        assert [track for track, _ in live.notes.failures] == ["other"]

    def test_a_step_that_fails_for_its_past_is_run_again_without_it(self, monkeypatch):
        self.fail_when(monkeypatch, "step", lambda me, *_: me.steps and me.steps[-1][0] == 160)
        outputs = from_file(range_site(), ranges(0, 6))
        assert story(outputs) == ["started", "error", "started", "finished"]
        assert seconds(smoothed(outputs)) == seconds(filtered(outputs))
        assert len(smoothed(outputs)) == 60

    def test_a_failed_backward_pass_loses_its_own_estimates_alone(self, monkeypatch):
        passes = iter([False, False, True])
        self.fail_when(monkeypatch, "smooth", lambda _, count: count > 1 and next(passes, False))
        live = Live(range_site()).send(ranges(0, 10))
        times = seconds(smoothed(live.finish()))
        assert len(times) == 90 and times == sorted(set(times))
        assert live.statistics.endings["error"] == 1

    def test_a_tracker_that_always_fails_publishes_nothing(self, monkeypatch):
        self.fail_when(monkeypatch, "step", lambda *_: True)
        live = Live(range_site()).send(ranges(0, 1))
        assert live.finish() == []
        assert len(live.notes.failures) == 10
