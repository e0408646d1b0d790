"""A fix's speed and course help where they are right, and are left out where they are not."""

import json
import math
import struct

import numpy as np
import pytest
from msgspec.structs import replace

from benchmarks.diagnosis import follow
from dbs_core.diagnosis.trackers import WatchedTrackers
from dbs_core.settings import Settings
from dbs_core.tracking.trackers import site_trackers
from dbs_service.config import resolve
from dbs_service.engine import Engine
from dbs_service.geodesy import Frame
from dbs_service.messages import Reading
from tests.support.engine import EPOCH, Live, from_file, make_config, smoothed

HOME = Frame(48.0, 11.0)
CONFIG = make_config(sensors={"gps": {"kind": "gnss"}}, site={"origin": (48.0, 11.0)})
DEVICES = {
    "honest": lambda speed, course: (speed, course),
    "silent": lambda speed, course: (None, None),
    "stays at 0": lambda speed, course: (0.0, course),
    "km/h": lambda speed, course: (3.6 * speed, course),
    "knots": lambda speed, course: (1.944 * speed, course),
    "stale": lambda speed, course: (speed, 200.0),
}
FAULTY = list(DEVICES)[2:]


def journey(seconds=300, top=15.0, every=1, seed=0, noise=3.0, stop=(0, 0)):
    """The true places each second, and honest fixes, of a tag that turns and changes its speed."""
    rng, t = np.random.default_rng(seed), np.arange(seconds)
    phases = rng.uniform(0, 2 * np.pi, 3)
    speed = top * (0.7 + 0.3 * np.sin(t / 17 + phases[0]))
    speed *= np.clip(np.maximum(stop[0] - t, t - stop[1]) / 8, 0, 1) if stop[1] else 1
    course = 0.9 * np.sin(t / 23 + phases[1]) + 0.8 * np.sin(t / 71 + phases[2])
    velocity = speed[:, None] * np.column_stack((np.sin(course), np.cos(course)))
    truth = np.cumsum(velocity, axis=0) - velocity / 2
    places = HOME.places(truth + rng.normal(0, noise, truth.shape)).tolist()
    speeds = np.abs(speed + rng.normal(0, 0.1, seconds)).tolist()
    courses = ((np.degrees(course) + rng.normal(0, 1.5, seconds)) % 360).tolist()
    return truth, [
        Reading(EPOCH + at, "gps", lat=lat, lon=lon, speed=speeds[at], course=courses[at])
        for at, (lat, lon) in enumerate(places)
        if at % every == 0
    ]


def sent_by(device, fixes, start=0, end=math.inf):
    def sent(fix):
        speed, course = DEVICES[device](fix.speed, fix.course)
        return replace(fix, speed=speed, course=course)

    return [sent(fix) if start <= fix.t - EPOCH < end else fix for fix in fixes]


def rmse(truth, fixes, start=0):
    estimates = [e for e in smoothed(from_file(CONFIG, fixes)) if e.t - EPOCH >= start]
    misses = [math.dist((e.x, e.y), truth[round(e.t - EPOCH)]) for e in estimates]
    return math.sqrt(np.mean(np.square(misses)))


@pytest.mark.parametrize(
    "trip", [{}, {"top": 1.5}, {"every": 10, "seconds": 900}], ids=["car", "walker", "sparse"]
)
@pytest.mark.parametrize("device", FAULTY)
def test_a_wrong_velocity_is_named_and_does_not_drag_the_track(device, trip):
    truth, fixes = journey(**{"seconds": 400, **trip})
    assert rmse(truth, sent_by(device, fixes)) < 1.4 * rmse(truth, sent_by("silent", fixes))
    findings, estimates = follow(CONFIG, sent_by(device, fixes))
    assert len(findings) == 1 and '"gps"' in findings[0] and device in findings[0]
    assert {each.status for each in estimates[20:]} == {"tracking"}


@pytest.mark.parametrize("trip", [{}, {"top": 1.5}, {"noise": 15.0}, {"stop": (60, 240)}])
def test_an_honest_velocity_helps_and_raises_no_alarm(trip):
    truth, fixes = journey(**trip)
    assert rmse(truth, fixes) < 0.85 * rmse(truth, sent_by("silent", fixes))
    assert follow(CONFIG, fixes)[0] == []


@pytest.mark.parametrize("device", FAULTY)
def test_a_device_that_goes_wrong_is_left_out_until_it_is_mended(device):
    truth, fixes = journey(500)
    spell, silent = sent_by(device, fixes, 60, 160), sent_by("silent", fixes)
    assert rmse(truth, spell) < 1.2 * rmse(truth, silent)
    assert rmse(truth, spell, 400) < 0.85 * rmse(truth, silent, 400)
    live = Live(CONFIG).send(spell[:160])
    assert live.statistics.sensors["gps"].fault == "velocity"
    assert live.send(spell[160:]).statistics.sensors["gps"].fault == ""


def test_a_long_stop_does_not_clear_a_device_that_always_says_0():
    fixes = sent_by("stays at 0", journey(2000, every=2, stop=(100, 1950))[1])
    assert Live(CONFIG).send(fixes[:970]).statistics.sensors["gps"].fault == "velocity"


@pytest.mark.parametrize("at", [0, 1, 50])
def test_one_wild_fix_does_not_cost_the_velocities_for_long(at):
    truth, fixes = journey(150)
    wild = [*fixes[:at], replace(fixes[at], lat=fixes[at].lat + 0.01), *fixes[at + 1 :]]
    assert rmse(truth, wild, at + 40) < 1.1 * rmse(truth, fixes, at + 40)
    assert follow(CONFIG, wild)[0] == []


def test_restarts_change_nothing():
    fixes, live = sent_by("km/h", journey(240)[1], 20, 70), Live(CONFIG)
    for at in range(0, len(fixes), 7):
        stored = live.send(fixes[at : at + 7]).engine.checkpoint()
        live.engine = Engine(CONFIG)
        live.engine.restore(stored, live.now)
    assert live.finish() == from_file(CONFIG, fixes)


def test_late_fixes_change_nothing():
    fixes, live = sent_by("km/h", journey(240)[1], 20, 70), Live(CONFIG, math.inf)
    for at in range(0, len(fixes), 6):
        live.send([*fixes[at : at + 2], *fixes[at + 3 : at + 6], fixes[at + 2]])
    assert smoothed(live.finish()) == smoothed(from_file(CONFIG, fixes, math.inf))


def test_a_dump_of_version_1_opens():
    def step(tracker, index):
        fix = [0.0, 0.0, math.nan, 9.0 * index, 0.0, math.nan]
        return tracker.step(index, [*fix, 0.0, 0.0, math.nan, math.nan, 9.0, 0.0])

    site = resolve.site(CONFIG)
    trackers = WatchedTrackers(site_trackers(site, Settings(), 1.0), site, 1.0)
    old, new = trackers.create(0), trackers.create(0)
    for index in range(5):
        step(old, index)
    dump, head = old.dump(), struct.Struct("<7sBI")
    end = head.size + head.unpack_from(dump)[2]
    digest, indices, states, sizes = json.loads(dump[head.size : end])
    text = json.dumps((digest, indices, [state[:3] for state in states], sizes)).encode()
    new.load(head.pack(b"watched", 1, len(text)) + text + dump[end:])
    assert step(new, 5) == step(old, 5)
