"""Stamps that are wrong, once or for good."""

import math
import random

import pytest

from dbs_service.messages import Reading
from tests.support.engine import (
    EPOCH,
    Live,
    Notes,
    filtered,
    fixes,
    from_file,
    gnss_site,
    range_site,
    ranges,
    seconds,
    smoothed,
    story,
)

pytestmark = pytest.mark.usefixtures("ledger")

SLIPS = [0.0, -1.0, EPOCH / 1000, EPOCH + 3600, EPOCH + 3e7, EPOCH * 1000, math.nan, math.inf]


def in_real_time(live, *streams):
    """Send streams side by side, each being (readings, the shift of their clock)."""
    arrivals = [(r.t - shift, r) for readings, shift in streams for r in readings]
    last = min(at for at, _ in arrivals)
    for at, reading in sorted(arrivals, key=lambda arrival: round(arrival[0], 3)):
        live.wait(max(at - last, 0)).send([reading])
        last = at
    return live


@pytest.mark.parametrize("stamp", [*SLIPS, EPOCH + 10])
@pytest.mark.parametrize("speed", [1, math.inf])
def test_a_lone_stamp_moves_nothing_and_its_sensor_is_named(stamp, speed):
    live = Live(range_site()).replay(ranges(0, 5), speed).send([Reading(stamp, "C", 4.0)])
    live.wait(0.1 / speed).replay(ranges(5, 10), speed)
    assert live.finish() == from_file(range_site(), ranges(0, 10))
    assert live.notes.refusals == [("C", "bad_time")]


def test_a_slow_tracker_gets_the_time_to_gainsay_a_slip():
    live = Live(gnss_site()).replay(fixes([0, 60, 120])).wait(60).send(fixes([3780])).wait(60)
    assert seconds(smoothed(live.replay(fixes([240, 300])).finish())) == [0, 60, 120, 240, 300]
    assert live.refused == {"bad_time": 1}


def test_different_slips_in_a_row_do_not_bear_each_other_out():
    slips = [Reading(stamp, "C", 4.0) for stamp in SLIPS]
    live = Live(range_site()).send(ranges(0, 5) + slips + ranges(5, 10))
    assert live.finish() == from_file(range_site(), ranges(0, 10))
    assert live.refused == {"bad_time": len(SLIPS)}


@pytest.mark.parametrize("shift", [-EPOCH, 3600, 3e7])
def test_a_bad_step_before_a_silence_is_not_published(shift):
    live = Live(range_site()).replay(ranges(0, 5)).send(ranges(5, 5.1, shift=shift))
    assert seconds(smoothed(live.wait(4.2).outputs))[-1] == 4.9
    assert seconds(smoothed(live.wait(100).outputs))[-1] == 4.9
    assert story(live.outputs) == ["started", "idle"]
    assert live.refused == {"bad_time": 4}


@pytest.mark.parametrize("stamp", [0.0, EPOCH + 30, EPOCH + 3e7])
@pytest.mark.parametrize("speed", [1, math.inf])
def test_a_bad_first_stamp_starts_no_ghost(stamp, speed):
    live = Live(range_site()).send([Reading(stamp, "C", 4.0)]).replay(ranges(0, 5), speed)
    assert live.finish() == from_file(range_site(), ranges(0, 5))
    assert live.notes.refusals == [("C", "bad_time")]


@pytest.mark.parametrize("shift", [-EPOCH, -3600, -100, 100, 3600, 3e7])
@pytest.mark.parametrize("speed", [1, math.inf])
def test_a_lasting_jump_starts_the_track_anew_and_keeps_its_readings(shift, speed):
    before, after = ranges(0, 5), ranges(5, 10, shift=shift)
    live = Live(range_site()).replay(before, speed).wait(0.1 / speed).replay(after, speed)
    assert story(live.outputs) == ["started", "clock_jump" if shift < 0 else "idle", "started"]
    apart = from_file(range_site(), before) + from_file(range_site(), after)
    assert smoothed(live.finish()) == smoothed(apart)
    assert live.refused == {}


def test_a_short_step_back_that_lasts_in_real_time_is_a_jump_too():
    after = ranges(5, 15, shift=-20)
    live = Live(range_site()).replay(ranges(0, 5)).wait(0.1).replay(after)
    assert story(live.outputs) == ["started", "clock_jump", "started"]
    assert smoothed(live.finish())[50:] == smoothed(from_file(range_site(), after))


def test_an_hourly_tracker_follows_a_jump_back():
    live = Live(gnss_site()).replay(fixes([0, 3600, 7200])).wait(3600)
    live.replay(fixes([-1e7 + 3600 * hour for hour in range(4)])).wait(15)
    assert story(live.outputs) == ["started", "clock_jump", "started"]
    assert len(smoothed(live.outputs)) == 7


def test_messages_delivered_again_half_a_minute_on_are_no_jump():
    live = Live(range_site()).send(ranges(0, 40)).send(ranges(5, 15)).wait(0.1)
    assert live.send(ranges(40, 45)).finish() == from_file(range_site(), ranges(0, 45))
    assert live.refused == {"late": 400}


def test_one_gateways_backlog_does_not_take_the_track_back():
    live = Live(range_site()).replay(ranges(0, 5)).send(ranges(-900, -300, sensors="D"))
    assert live.replay(ranges(5, 10)).finish() == from_file(range_site(), ranges(0, 10))
    assert live.refused == {"late": 6000}


@pytest.mark.parametrize("shift", [-EPOCH, -30, 30, 3600])
@pytest.mark.parametrize("bad_is_first", [False, True])
def test_most_sensors_keep_the_time_against_one_with_a_wrong_clock(shift, bad_is_first):
    bad = ranges(0 if bad_is_first else 1, 20, shift=shift, sensors="A")
    good = ranges(0.5, 20, sensors="BCD")
    live = in_real_time(Live(range_site()), (bad, shift), (good, 0))
    assert seconds(smoothed(live.finish()))[-195:] == [k / 10 for k in range(5, 200)]
    assert story(live.outputs).count("started") <= 1 + bad_is_first
    assert {sensor for sensor, _ in live.notes.refusals[-100:]} == {"A"}


def test_a_sensor_stuck_at_zero_neither_takes_the_track_nor_holds_its_tail_back():
    live = Live(range_site()).replay(ranges(0, 5))
    for number in range(100):
        live.wait(0.1).send([Reading(0.0, "A", 3.0 + number)])
    assert seconds(smoothed(live.outputs)) == seconds(filtered(live.outputs))
    assert len(smoothed(live.finish())) == 50
    assert live.refused == {"bad_time": 100}


def test_a_reading_that_overtakes_its_neighbour_after_a_gap_is_kept():
    readings = ranges(0, 1) + ranges(3, 3.1) + ranges(2.9, 3) + ranges(3.1, 4)
    live = Live(range_site()).send(readings)
    assert smoothed(live.finish())[-1].x == len(readings)


@pytest.mark.parametrize("shift", [-EPOCH, -3600, 3600, 86400, math.nan])
def test_slips_in_a_file_do_not_gather_into_a_track(shift):
    readings, notes = ranges(0, 30), Notes()
    untidy = readings.copy()
    for at in range(1100, 0, -100):
        untidy.insert(at, Reading(readings[at].t + shift, "B", 5.0))
    assert from_file(range_site(), untidy, observer=notes) == from_file(range_site(), readings)
    assert [sensor for sensor, _ in notes.refusals] == ["B"] * 11


def test_lone_stamps_at_the_ends_of_a_sorted_file_are_refused():
    readings = [Reading(0.0, "A", 3.0), *ranges(0, 5), Reading(EPOCH + 3600, "B", 3.0)]
    notes = Notes()
    outputs = from_file(range_site(), [*readings, Reading(None, "C", 1.0)], observer=notes)
    assert outputs == from_file(range_site(), ranges(0, 5))
    assert sorted(notes.refusals) == [(sensor, "bad_time") for sensor in "ABC"]


def test_an_unsorted_file_gives_what_the_sorted_one_does():
    readings = ranges(0, 200, every=0.5) + ranges(4000, 4010)
    moved = readings.copy()
    moved.insert(20, moved.pop(1500))
    moved.insert(50, moved.pop(1700))
    expected = from_file(range_site(), readings)
    for untidy in (readings[::-1], random.Random(1).sample(readings, len(readings)), moved):
        assert from_file(range_site(), untidy) == expected
