"""Whatever comes in, memory is bounded and real tracks go on."""

import gc
import sys
import tracemalloc

import pytest

from dbs_service.engine import Engine
from dbs_service.messages import Reading
from tests.support.engine import (
    EPOCH,
    WALL,
    Live,
    from_file,
    range_site,
    ranges,
    smoothed,
    story,
)


def growth(work):
    """The bytes that are still allocated after `work`."""
    gc.collect()
    tracemalloc.start()
    try:
        work()
        sys._clear_type_cache()  # It holds the names that compiled code has looked up.
        gc.collect()
        return tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


@pytest.mark.usefixtures("ledger")
def test_ten_thousand_one_shot_ids_push_out_no_real_track():
    live = Live(range_site(limits={"tracks": 500})).send(ranges(0, 3), "early")
    steps = ranges(3, 13)
    for number in range(10_000):
        live.send([Reading(EPOCH, "A", 3.0)], f"mac{number}")
        if number % 100 == 0:
            step = steps[number // 25 :][:4]
            live.send(step, "early").send(step, "tag").wait(0.1)
    assert sum(live.statistics.tracks.values()) == 500
    assert live.statistics.endings["evicted"] == 10_000 - 498
    estimates = smoothed(live.finish())
    assert [e for e in estimates if e.track == "tag"] == smoothed(from_file(range_site(), steps))
    assert sum(e.track == "early" for e in estimates) == 130
    assert len(estimates) == 10_000 + 130 + 100


@pytest.mark.usefixtures("ledger")
def test_when_all_tracks_are_established_a_new_id_is_refused_until_one_ends():
    live = Live(range_site(limits={"tracks": 2})).send(ranges(0, 3), "a").send(ranges(0, 3), "b")
    assert live.send(ranges(0, 1), "c").refused == {"too_many_tracks": 40}
    live.wait(70).send(ranges(0, 1), "c")
    assert {estimate.track for estimate in smoothed(live.finish())} == {"a", "b", "c"}


@pytest.mark.usefixtures("ledger")
def test_unusable_readings_start_no_track_and_evict_none():
    live = Live(range_site(limits={"tracks": 1})).send(ranges(0, 0.2), "real")
    live.send([Reading(EPOCH, "Z", 3.0), Reading(EPOCH, "A", -3.0)], "ghost")
    assert list(live.engine.checkpoint()) == ["real"]
    assert story(live.finish()) == ["started", "finished"]


@pytest.mark.usefixtures("ledger")
def test_a_step_takes_a_bounded_number_of_readings():
    live = Live(range_site(limits={"readings_per_step": 50}))
    live.send([Reading(EPOCH, "A", 3.0 + number) for number in range(80)]).wait(0.3)
    live.send([Reading(EPOCH, "B", 3.0)])
    assert live.refused == {"step_full": 31}
    assert smoothed(live.finish())[0].x == 50


FLOODS = {
    "a stuck clock": lambda n: ("tag", Reading(EPOCH + 4.9, "A", 1.0 + n)),
    "a clock stuck in the future": lambda n: ("tag", Reading(EPOCH + 1e7, "A", 1.0 + n)),
    "late readings": lambda n: ("tag", Reading(EPOCH - n % 40, "A", 1.0 + n)),
    "scattered stamps": lambda n: ("tag", Reading(n * 7919 % 10007 * 1e6, "A", 1.0)),
    "unknown sensors": lambda n: (f"id{n}", Reading(EPOCH, f"sensor{n}", 1.0)),
    "one-shot ids": lambda n: (f"id{n}", Reading(EPOCH, "A", 1.0)),
}


@pytest.mark.usefixtures("ledger")
@pytest.mark.parametrize("flood", FLOODS)
def test_a_flood_leaves_little_behind(flood):
    engine = Engine(range_site(limits={"tracks": 50, "readings_per_step": 100}))
    engine.add("tag", ranges(0, 5), WALL)

    def work():
        for number in range(4000):
            track, reading = FLOODS[flood](number)
            engine.add(track, [reading], WALL)

    assert growth(work) < 220_000


def test_memory_is_flat_on_a_long_stream():
    engine, lap = Engine(range_site()), ranges(0, 31.4)

    def run(laps):
        for number in laps:
            for at in range(0, len(lap), 4):
                t = lap[at].t + 31.4 * number
                engine.add("tag", [Reading(t, r.sensor, r.value) for r in lap[at : at + 4]], t)
                engine.tick(t)

    run(range(2))
    # What is replaced in the meantime counts too, so the bound is one track's whole memory.
    assert growth(lambda: run(range(2, 20))) < 110_000
    assert engine.statistics(WALL).steps == 20 * 314 - 1


@pytest.mark.parametrize("seconds", [6.4, 6.5, 10], ids=["young", "started over", "grown"])
def test_a_track_takes_less_than_150_kilobytes(seconds):
    engine, readings = Engine(range_site()), ranges(0, seconds)
    engine.add("first", readings, WALL)
    assert growth(lambda: [engine.add(f"t{n}", readings, WALL) for n in range(20)]) < 20 * 150_000
