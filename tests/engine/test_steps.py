"""Steps, passes, silence and the life of a track."""

import math
import random
from itertools import pairwise

import pytest

from dbs_service.engine.grid import Grid
from dbs_service.errors import UserError
from dbs_service.messages import Reading, Smoothed
from tests.support.engine import (
    EPOCH,
    Ledger,
    Live,
    events,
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


def hindsight(estimate):
    return round(estimate.y * 0.1 - estimate.t, 4)


@pytest.mark.parametrize("step", [0.1, 0.02, 0.25, 1 / 3, 1 / 30, 0.001, 60.0])
@pytest.mark.parametrize("start", [0.0, -3000.0, EPOCH])
def test_a_stamp_on_the_grid_belongs_to_the_step_that_it_ends(step, start):
    grid, first = Grid(step), round(start / step)
    for k in range(2000):
        assert grid.index(start + k * step) == first + k
        assert grid.index(start + (k + 0.01) * step) == first + k + 1
        assert grid.index(grid.time(first + k)) == first + k


def test_step_times_print_as_they_would_be_written():
    grid = Grid(0.1)
    for k in range(17_345_014_800, 17_345_016_800):
        assert repr(grid.time(k)) == f"{k // 10}.{k % 10}"


def test_a_step_too_short_for_its_stamps_is_a_mistake():
    with pytest.raises(UserError, match=r"smoother\.step"):
        Live(range_site(smoother={"step": 1e-7}))


def test_a_step_closes_on_a_later_reading_or_after_a_short_quiet():
    live = Live(range_site()).send(ranges(0, 0.1)).wait(0.1)
    assert live.outputs == []
    live.send(ranges(0.1, 0.2))
    assert story(live.outputs) == ["started"]
    assert [(e.t, e.x) for e in filtered(live.outputs)] == [(EPOCH, 4)]
    assert seconds(filtered(live.wait(0.21).outputs)) == [0, 0.1]


def test_empty_steps_are_skipped():
    outputs = from_file(range_site(), ranges(0, 3, every=0.7))
    assert seconds(filtered(outputs)) == seconds(smoothed(outputs)) == [0, 0.7, 1.4, 2.1]


def test_a_pass_runs_each_period_and_gives_at_least_the_lag():
    live = Live(range_site()).replay(ranges(0, 20))
    passes = [output.estimates for output in live.outputs if isinstance(output, Smoothed)]
    assert len(passes) >= 17
    for estimates in passes[1:]:
        assert [hindsight(e) for e in estimates] == [(29 - k) / 10 for k in range(10)]
    assert seconds(smoothed(live.finish())) == [k / 10 for k in range(200)]
    assert len(live.notes.steps) == live.statistics.steps == live.statistics.smoothed == 200
    assert len(live.notes.passes) == len(passes) + 1


def test_tracks_take_their_passes_at_different_steps():
    live = Live(range_site())
    for number in range(100):
        live.send(ranges(0, 4), track=f"tag{number}")
    assert len({estimate.y % 10 for estimate in smoothed(live.outputs)}) == 10


def test_the_tail_is_published_soon_after_the_lag_and_the_track_ends_when_idle():
    live = Live(range_site()).replay(ranges(0, 5)).wait(2.1)
    assert seconds(smoothed(live.outputs))[-1] < 3
    assert seconds(smoothed(live.wait(2.1).outputs))[-1] == 4.9
    assert story(live.wait(55).outputs) == ["started"]
    assert story(live.wait(5).outputs) == ["started", "idle"]
    assert events(live.outputs)[-1].t == EPOCH + 4.9
    assert sum(live.statistics.tracks.values()) == 0
    assert live.engine.next_due == math.inf


def test_an_idle_time_that_is_given_holds_even_below_the_lag():
    config = range_site(tracks={"idle": 0.5, "grace": 0.0})
    live = Live(config).replay(ranges(0, 1)).wait(0.7)
    assert story(live.outputs) == ["started", "idle"]
    assert len(smoothed(live.outputs)) == 10


def test_a_gap_longer_than_the_lag_gives_no_hindsight_across_it():
    estimates = smoothed(from_file(range_site(), ranges(0, 1) + ranges(3, 4)))
    assert [estimate.x for estimate in estimates] == [40] * 10 + [80] * 10
    bridged = smoothed(from_file(range_site(), ranges(0, 1) + ranges(2.9, 4)))
    assert bridged[9].x > 40


def test_lag_all_holds_the_whole_track_for_one_pass():
    outputs = from_file(range_site(), ranges(0, 100) + ranges(130, 140), lag=math.inf)
    assert sum(isinstance(output, Smoothed) for output in outputs) == 1
    assert [estimate.x for estimate in smoothed(outputs)] == [4400] * 1100


def test_readings_that_follow_a_quiet_close_still_count():
    readings = ranges(0, 4)
    live = Live(range_site()).send(readings[:42]).wait(0.5).send(readings[42:])
    assert smoothed(live.finish()) == smoothed(from_file(range_site(), readings))
    assert seconds(filtered(live.outputs)) == [k / 10 for k in range(40)]


def test_a_late_reading_counts_for_every_estimate_not_yet_published():
    readings = ranges(0, 10)
    delayed = readings[160:164] + readings[170:171]
    rest = [reading for reading in readings if reading not in delayed]
    live = Live(range_site()).send(rest[:230])
    published = len(smoothed(live.outputs))
    outputs = live.send(delayed).send(rest[230:]).finish()
    on_time = from_file(range_site(), readings)
    assert smoothed(outputs)[published:] == smoothed(on_time)[published:]
    assert filtered(outputs)[-41:] == filtered(on_time)[-41:]
    assert live.refused == {}


def test_a_reading_beyond_the_lag_is_counted_late_at_once():
    live = Live(range_site()).send(ranges(0, 10))
    assert live.send([Reading(EPOCH + 7.9, "A", 3.0)]).refused == {}
    assert live.send([Reading(EPOCH + 7.8, "B", 3.0)]).refused == {"late": 1}
    assert live.notes.refusals == [("B", "late")]
    assert smoothed(live.finish())[-1].x == 401


def test_a_burst_of_late_readings_costs_one_rerun(monkeypatch):
    steps, step = [], Ledger.step
    monkeypatch.setattr(Ledger, "step", lambda *given: steps.append(1) or step(*given))
    live = Live(range_site(), lag=60).send(ranges(0, 50, sensors="A"))
    for reading in reversed(ranges(0, 50, sensors="BCD")):
        live.send([reading])
    assert smoothed(live.finish())[0].x == 2000
    assert len(steps) <= 2 * 500


def test_the_order_within_a_step_makes_no_difference():
    readings = ranges(0.01, 3.01, every=0.02)
    shuffled = []
    for at in range(0, len(readings), 20):
        shuffled += random.Random(at).sample(readings[at : at + 20], 20)
    assert Live(range_site()).send(shuffled).finish() == from_file(range_site(), readings)


def test_a_reading_sent_twice_counts_once():
    readings = ranges(0, 5)
    live = Live(range_site())
    for number, reading in enumerate(readings):
        rounded = Reading(math.nextafter(reading.t, 0), reading.sensor, reading.value)
        live.send([reading, rounded, readings[max(number - 50, 0)]])
    assert live.finish() == from_file(range_site(), readings)
    assert live.refused == {"duplicate": 400}


def test_readings_that_share_a_stamp_or_have_none_all_count():
    shared = [Reading(EPOCH, "A", 3.0), Reading(EPOCH, "A", 3.1), Reading(EPOCH, "B", 3.0)]
    assert smoothed(Live(range_site()).send(shared).finish())[0].x == 3
    live = Live(range_site()).send([Reading(None, "A", 3.0)] * 5)
    assert [(e.t, e.x) for e in smoothed(live.finish())] == [(live.now, 5)]


def test_an_old_fix_sent_again_keeps_its_track_and_starts_no_other():
    live = Live(gnss_site()).replay(fixes([0, 1, 2]))
    for _ in range(20):
        live.wait(300).send(fixes([2]))
    assert seconds(smoothed(live.outputs)) == [0, 1, 2]
    assert story(live.outputs) == ["started"]
    assert live.refused == {"duplicate": 20}


GAPS = {
    "an outage": (gnss_site(), fixes([*range(30), *range(47, 60), *range(70, 75), 86, 87])),
    "hourly fixes": (gnss_site(), fixes(range(0, 20 * 3600, 3600))),
    "three hourly fixes": (gnss_site(), fixes([0, 3600, 7200])),
    "hourly ranges": (range_site(), ranges(0, 12 * 3600, every=3600)),
    "a drive, then pings": (gnss_site(), fixes([*range(20), 3600, 7200, 10800, 10801, 30000])),
    "hours of silence": (range_site(), ranges(0, 5) + ranges(4 * 3600, 4 * 3600 + 5)),
    "days apart": (range_site(), ranges(0, 1) + ranges(4e5, 4e5 + 0.1) + ranges(8e5, 8e5 + 1)),
    "a last word": (range_site(), ranges(0, 5) + ranges(400, 400.1)),
    "short pauses": (range_site(), ranges(0, 3) + ranges(4.9, 6) + ranges(8, 9) + ranges(13, 14)),
}


@pytest.mark.parametrize("speed", [1, 2.5, 100, 3600, math.inf])
@pytest.mark.parametrize("case", GAPS)
def test_gaps_give_the_same_outputs_at_any_speed(case, speed):
    config, readings = GAPS[case]
    live = Live(config).replay(readings, speed).wait(15)
    expected = from_file(config, readings)
    assert smoothed(live.outputs) == smoothed(expected)
    assert seconds(smoothed(expected)) == sorted({round(r.t - EPOCH, 4) for r in readings})
    assert filtered(live.outputs) == filtered(expected)
    assert events(live.finish()) == events(expected)
    assert live.refused == {}


def test_an_hourly_tracker_is_one_track_and_each_fix_is_answered_at_once():
    live = Live(gnss_site())
    for hour in range(5):
        live.send(fixes([3600 * hour])).wait(0.3)
        assert len(filtered(live.outputs)) == hour + 1
        assert len(smoothed(live.wait(13).outputs)) == hour + 1
        live.wait(3586.7)
    assert story(live.outputs) == ["started"]
    assert story(live.wait(4 * 3600).outputs) == ["started", "idle"]


def test_an_hours_backlog_in_one_second_is_all_used():
    live = Live(range_site()).replay(ranges(0, 2)).wait(3600)
    backlog = ranges(2, 3600, every=1)
    for at in range(0, len(backlog), 1000):
        live.send(backlog[at : at + 1000]).wait(0.05)
    times = seconds(smoothed(live.wait(5).outputs))
    assert len(times) == 20 + 3598
    assert all(a < b for a, b in pairwise(times))
    assert live.refused == {}
