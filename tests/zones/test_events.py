"""Entering and leaving, through the engine with its real trackers."""

import math
import random
from itertools import pairwise

import msgspec
import numpy as np
import pytest

from dbs_service.demo import house
from dbs_service.engine import Engine
from dbs_service.geodesy import Frame
from dbs_service.messages import Reading
from tests.support.engine import (
    EPOCH,
    WALL,
    Live,
    events,
    filtered,
    from_file,
    gnss_site,
    make_config,
    range_site,
    ranges,
    smoothed,
)

ROOMS = {
    "west": {"polygon": [[0, 0], [10, 0], [10, 20], [0, 20]]},
    "east": {"polygon": [[10, 0], [20, 0], [20, 20], [10, 20]]},
}
HOME = Frame(48, 11)


def circle(x, radius):
    latitude, longitude = HOME.to_geodetic(x, 0)
    return {"latitude": latitude, "longitude": longitude, "radius": radius}


def drive(times, path, seed=0):
    noise = random.Random(seed).gauss
    places = (HOME.to_geodetic(path(t) + noise(0, 3), noise(0, 3)) for t in times)
    return [
        Reading(EPOCH + t, "gps", lat=lat, lon=lon, accuracy=3.0)
        for t, (lat, lon) in zip(times, places, strict=True)
    ]


def crossings(outputs):
    return [(e.event, e.zone, e.t - EPOCH) for e in events(outputs) if e.zone]


def near(expected, seconds):
    return [(event, zone, pytest.approx(t, abs=seconds)) for event, zone, t in expected]


def changes(estimates):
    return sum(a.zone != b.zone for a, b in pairwise(estimates))


def test_a_walk_between_rooms_is_told_at_its_crossings_and_its_end_is_a_leaving():
    outputs = from_file(range_site(zones=ROOMS), ranges(0, 30))
    first, second = 2.5 * math.pi, 7.5 * math.pi
    assert crossings(outputs) == near(
        [
            *[("entered", "east", 0), ("left", "east", first), ("entered", "west", first)],
            *[("left", "west", second), ("entered", "east", second), ("left", "east", 29.9)],
        ],
        0.07,
    )
    assert [(e.event, e.reason) for e in events(outputs)[-2:]] == [
        ("left", "ended"),
        ("ended", "finished"),
    ]
    for each in smoothed(outputs) + filtered(outputs):
        if abs(each.x - 10) > 0.3:
            assert each.zone == ("east" if each.x > 10 else "west")
            assert each.zone_probability > 0.95


def test_a_tag_that_rests_on_a_border_does_not_flap_and_its_leaving_is_dated_back():
    def path(t):
        return float(np.interp(t, [0, 5, 200, 240], [5, 10, 10, 6])), 8

    outputs = from_file(range_site(zones=ROOMS), ranges(0, 240, path=path))
    estimates = smoothed(outputs)
    assert sum((a.x > 10) != (b.x > 10) for a, b in pairwise(estimates)) >= 6
    assert changes(estimates) <= 2
    assert len(crossings(outputs)) <= 6
    assert crossings(outputs)[-2][2] < 200.5
    assert all((e.zone_probability > 0.5) == ((e.x > 10) == (e.zone == "east"))
               for e in estimates if abs(e.x - 10) > 0.01)  # fmt: skip


@pytest.mark.parametrize("site", [{}, {"origin": [48.01, 11.02]}])
def test_sparse_fixes_give_the_times_between_them_for_nested_zones_and_one_passed_through(site):
    zones = {"city": circle(5000, 3100), "depot": circle(5000, 460), "gate": circle(3300, 100)}
    readings = drive(range(0, 1000, 20), lambda t: 10 * t)
    del readings[16:18]
    readings[16:16] = drive([317, 343], lambda t: 10 * t)
    outputs = from_file(gnss_site(site=site, zones=zones), readings, lag=math.inf)
    assert crossings(outputs) == near(
        [
            *[("entered", "city", 190), ("entered", "gate", 320), ("left", "gate", 340)],
            *[("entered", "depot", 454), ("left", "depot", 546), ("left", "city", 810)],
        ],
        1.5,
    )
    named = {e.t - EPOCH: (e.zone, e.zone_probability) for e in smoothed(outputs)}
    assert [named[t] for t in (100, 400, 500)] == [("", 1), ("city", 1), ("depot", 1)]


def test_a_restart_at_every_reading_changes_nothing():
    config = gnss_site(zones={"a": circle(100, 42), "b": circle(150, 30)})
    readings = drive(range(90), lambda t: min(5 * t, 121) + 5 * max(t - 70, 0))
    engine, outputs = Engine(config), []
    for reading in readings:
        outputs += engine.add("tag", [reading], WALL)
        stored, engine = engine.checkpoint(), Engine(config)
        engine.restore(stored, WALL)
    unbroken = from_file(config, readings)
    assert len(crossings(unbroken)) == 4
    assert outputs + engine.finish() == unbroken


def test_zones_can_be_added_redrawn_and_removed_under_a_running_track():
    def still(start):
        return ranges(start, start + 5, path=lambda _: (5, 5))

    live = Live(range_site()).send(still(0))
    for start, zones in [
        (5, ROOMS),
        (10, {"east": ROOMS["west"], "west": ROOMS["east"]}),
        (15, {"other": ROOMS["east"], "east": ROOMS["west"]}),
        (20, {}),
    ]:
        live.outputs += live.engine.reconfigure(range_site(zones=zones))
        live.send(still(start))
    outputs = live.finish()
    assert [(e.reason or e.event, e.zone) for e in events(outputs)] == [
        *[("started", None), ("entered", "west"), ("left", "west"), ("entered", "east")],
        *[("removed", "east"), ("finished", None)],
    ]
    assert live.statistics.events["left"] == 2
    assert "zone" not in msgspec.to_builtins(smoothed(outputs)[-1])


def test_a_silent_track_leaves_when_it_was_last_seen_and_enters_anew():
    live = Live(range_site(zones=ROOMS)).replay(ranges(0, 3)).wait(200).replay(ranges(220, 222))
    assert crossings(live.finish()) == near(
        [("entered", "east", 0), ("left", "east", 2.9), ("entered", "east", 220),
         ("left", "east", 221.9)], 1e-3,
    )  # fmt: skip


def test_a_site_without_zones_counts_no_such_events():
    assert list(Live(range_site()).statistics.events) == [
        "started",
        "diverged",
        "recovered",
        "ended",
    ]


@pytest.mark.parametrize("seed", range(4))
def test_on_any_walk_events_alternate_in_rising_time_and_rivals_never_overlap(seed):
    def box(west, east):
        return {"polygon": [[west, -9], [east, -9], [east, 9], [west, 9]]}

    zones = {"a": box(-9, -1), "b": box(-1, 0), "c": box(0, 9), "house": box(-9, 9)}
    zones["pond"] = {"center": [1, 0], "radius": 3}
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.choice([0.3, 1, 8], 300, p=[0.5, 0.4, 0.1]))
    x = 11 * np.sin(np.cumsum(rng.normal(0, 0.2, 300))) + rng.normal(0, 0.2 + seed / 2, 300)
    readings = [
        Reading(EPOCH + t, x=at, y=0.0) for t, at in zip(times.tolist(), x.tolist(), strict=True)
    ]
    config = make_config(sensors={"*": {"kind": "position"}}, zones=zones)
    told, inside = crossings(from_file(config, readings)), set()
    assert len(told) > 10
    assert [t for *_, t in told] == sorted(t for *_, t in told)
    for event, zone, _ in told:
        assert (zone in inside) == (event == "left")
        inside ^= {zone}
        assert len(inside & set("abc")) <= 1
    assert not inside


def test_rooms_and_floors_can_change_under_a_track_of_signal_strengths():
    person, tables = house.Person(4, stay=1e4), house.tables()
    room, live = person.at(0).room, Live(make_config(**tables))
    redrawn = {name: tables["zones"][name] for name in reversed(tables["zones"]) if name != room}
    redrawn["den"] = tables["zones"][room]
    higher = tables["floors"] | {"attic": {"level": 6}}
    for until, changes in ((60, {"zones": redrawn}), (120, {"floors": higher}), (180, {})):
        live.send(list(person.readings(until, EPOCH)))
        live.outputs += live.engine.reconfigure(make_config(**(tables := tables | changes)))
    outputs = live.finish()
    told = [(e.reason or e.event, e.zone) for e in events(outputs)]
    assert told[told.index(("removed", room)) + 1 :][:4] == [
        *[("entered", "den"), ("ended", "den"), ("finished", None), ("started", None)]
    ]
    assert (smoothed(outputs)[-1].zone, smoothed(outputs)[-1].floor) == ("den", person.at(0).floor)
    assert not live.notes.failures


@pytest.mark.parametrize(("floor", "z"), [("down", 1), ("up", 4)])
def test_ranges_tell_which_of_two_rooms_of_one_name_a_tag_is_in(floor, z):
    anchors = {"A": (0, 0, 0.5), "B": (9, 0, 5), "C": (9, 9, 0.5), "D": (0, 9, 5), "E": (4, 5, 2)}
    config = make_config(
        sensors={name: {"kind": "range", "position": at} for name, at in anchors.items()},
        floors={"up": {"level": 3}, "down": {"level": 0}},
        zones={each: ROOMS["west"] | {"name": "bath", "floor": each} for each in ("up", "down")},
        site={"height": 1},
    )
    noise = random.Random(0).gauss
    readings = [
        Reading(EPOCH + k / 10, name, math.dist((3, 4, z), at) + noise(0, 0.05))
        for k in range(50)
        for name, at in anchors.items()
    ]
    outputs = from_file(config, readings)
    told = [(e.event, e.zone, e.floor) for e in events(outputs) if e.zone]
    assert told == [("entered", "bath", floor), ("left", "bath", floor)]
    assert {(each.zone, each.floor) for each in smoothed(outputs)} == {("bath", floor)}
