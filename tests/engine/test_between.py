"""Estimates at chosen times, a lag counted in readings, and the readings that were judged wild."""

import math
from bisect import bisect

import pytest

from dbs_service.engine import Engine, Observer
from tests.support.engine import (
    EPOCH,
    Live,
    circling,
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


def at(config, readings, wanted, lag=None):
    times = [EPOCH + t for t in wanted]
    engine = Engine(
        config, lag=lag, between=lambda _, a, b: times[bisect(times, a) : bisect(times, b)]
    )
    return engine.add("tag", readings, 0.0) + engine.finish()


@pytest.mark.parametrize("lag", [None, 0.0, math.inf])
@pytest.mark.parametrize("exchange", ["extrinsic", "paper"])
def test_each_time_within_a_track_gets_one_estimate(exchange, lag):
    readings = ranges(0, 3) + ranges(4, 8)
    wanted = [round(-0.5 + 0.07 * n, 2) for n in range(140)]
    outputs = at(range_site(smoother={"exchange": exchange}), readings, wanted, lag)
    inside = [t for t in wanted if -0.0999 < t <= 7.9]
    assert seconds(smoothed(outputs)) == seconds(filtered(outputs)) == pytest.approx(inside)
    misses = [math.dist((e.x, e.y), circling(e.t - EPOCH)) for e in smoothed(outputs)]
    assert max(misses) < 0.5


def test_the_ellipse_is_widest_in_the_middle_of_a_gap_and_the_filters_at_its_end():
    outputs = at(range_site(), ranges(0, 3) + ranges(6, 9), [2.5, 3.5, 4.5, 5.5, 6.5], math.inf)
    widths = [e.cov_xx for e in smoothed(outputs)]
    assert max(widths) == widths[2] > 2 * max(widths[0], widths[-1])
    widths = [e.cov_xx for e in filtered(outputs)]
    assert widths[:4] == sorted(widths[:4])


def test_asking_between_the_steps_hardly_changes_them():
    readings, steps = (
        fixes(range(0, 300, 20)),
        smoothed(from_file(gnss_site(), fixes(range(0, 300, 20)), math.inf)),
    )
    finer = smoothed(at(gnss_site(), readings, range(0, 300, 5), math.inf))
    assert [e.y for e in finer[::4]] == pytest.approx([e.y for e in steps], abs=0.15)


def test_a_lag_in_readings_gives_a_sparse_track_hindsight_live_as_from_a_file():
    config, readings = (
        gnss_site(smoother={"lag_readings": 2}),
        fixes([0, 300, 600, 900, 7200, 7500]),
    )
    live = Live(config)
    for count, reading in enumerate(readings, 1):
        live.wait(reading.t - EPOCH - (0 if count == 1 else readings[count - 2].t - EPOCH + 20))
        assert len(smoothed(live.send([reading]).wait(20).outputs)) == max(count - 2, 0)
    outputs = live.finish()
    assert smoothed(outputs) == smoothed(from_file(config, readings))
    assert story(outputs) == ["started", "finished"]
    assert smoothed(outputs)[1].cov_xx < filtered(outputs)[1].cov_xx


def test_a_whole_track_of_fixes_is_not_cut_by_a_night():
    readings = fixes([*range(60), *range(40_000, 40_060)])
    assert story(from_file(gnss_site(), readings, math.inf)) == ["started", "finished"]


def test_a_wild_reading_is_reported_once_with_its_stamp_and_sensor():
    class Wild(Observer):
        def wild(self, *reading):
            found.append(reading)

    readings, found = ranges(0, 12, shift=0.03), []
    readings[202].value += 9.0
    from_file(range_site(), readings, observer=Wild())
    assert found == [("tag", pytest.approx(readings[202].t, abs=1e-5), "C")]
