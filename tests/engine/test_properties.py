"""What must hold for any stream of readings. Hypothesis draws the same examples every run."""

import math
from collections import defaultdict

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dbs_service.engine import Engine
from dbs_service.messages import Event, Filtered, Reading
from tests.support.engine import (
    ANCHORS,
    EPOCH,
    Live,
    circling,
    filtered,
    from_file,
    range_site,
    smoothed,
)

SENSORS = {"radio": {"kind": "rssi", "position": (5, 5)}, "*": {"kind": "position"}}
configs = st.builds(
    lambda lag, period, idle: range_site(
        SENSORS,
        site={"origin": (48.0, 11.0)},
        smoother={"lag": lag, "period": period},
        tracks={"idle": idle},
        limits={"tracks": 2, "readings_per_step": 8},
    ),
    lag=st.sampled_from([0.0, 0.25, 2.0, 10.0]),
    period=st.sampled_from([0.1, 1.0, 7.0]),
    idle=st.sampled_from([None, None, 1.0, 20.0]),
)
gaps = st.sampled_from([0.0, 0.03, 0.03, 0.1, 0.1, 0.1, 0.5, 1.9, 2.0, 2.1, 4.2, 17.0, 55.0])
wild = st.floats() | st.sampled_from([None, 0.0, -1.0, 1e-300, 5.0, -60.0, 48.0, 1e5, 1e300])


def for_all(*strategies):
    """Check a property on many examples with the stand-in trackers, and some with the real ones."""

    def decorate(check):
        @pytest.mark.parametrize(("trackers", "examples"), [("ledger", 60), ("real", 10)])
        def test(request, trackers, examples):
            if trackers == "ledger":
                request.getfixturevalue("ledger")
            seeded = settings(max_examples=examples, derandomize=True, database=None, deadline=None)
            seeded(given(*strategies)(check))()

        return test

    return decorate


def sound_reading(t, sensor, number):
    return Reading(EPOCH + t, sensor, math.dist(circling(t), ANCHORS[sensor]) + 1e-4 * number)


@st.composite
def orderly_streams(draw, gaps=gaps):
    t, readings = 0.0, []
    for gap, sensor in draw(st.lists(st.tuples(gaps, st.sampled_from("ABCD")), min_size=20)):
        t = round(t + gap, 2)
        readings.append(sound_reading(t, sensor, len(readings)))
    return readings


@st.composite
def unruly_calls(draw):
    """(wait, track, reading), with clocks that slip and jump and values of every sort."""
    t, shift, calls = 0.0, 0.0, []
    shifts = st.sampled_from([-EPOCH, -3600.0, -30.0, -1.0, -0.3, 3.0, 30.0, 3600.0, 1e7])
    for number in range(draw(st.integers(10, 60))):
        gap, trouble = draw(gaps), draw(st.integers(0, 11))
        t += gap
        reading = sound_reading(t, "ABCD"[number % 4], number)
        shift = draw(shifts) if trouble == 1 else shift
        reading.t += shift + (draw(shifts) if trouble in (2, 3) else 0.0)
        if trouble == 4:
            reading.t = draw(wild)
        elif trouble in (5, 6):
            reading.sensor = draw(st.sampled_from(["A", "radio", "who"]))
            fields = draw(st.sampled_from(["value noise", "x y z accuracy", "lat lon alt noise"]))
            for field in fields.split():
                setattr(reading, field, draw(wild))
        elif trouble == 7 and calls:
            reading = draw(st.sampled_from(calls))[2]
        wait = gap * draw(st.sampled_from([0.0, 1.0, 1.0, 5.0]))
        calls.append((wait, draw(st.sampled_from("aaaabc")), reading))
    return calls


def drive(live, calls):
    for wait, track, reading in calls:
        live.wait(wait).send([reading], track)
    return live


def assert_well_formed(outputs):
    """Each life is framed by its events, and each of its steps is smoothed once, in order."""
    lives = {}
    for output in outputs:
        if isinstance(output, Event) and output.event == "started":
            assert output.track not in lives
            lives[output.track] = defaultdict(list)
        elif isinstance(output, Event) and output.event == "ended":
            life = lives.pop(output.track)
            assert all(times == sorted(set(times)) for times in life.values())
            assert set(life["filtered"]) <= set(life["smoothed"])
        elif not isinstance(output, Event):
            kind = "filtered" if isinstance(output, Filtered) else "smoothed"
            for estimate in filtered([output]) + smoothed([output]):
                lives[estimate.track][kind].append(estimate.t)
                numbers = [v for v in msgspec.structs.astuple(estimate) if isinstance(v, float)]
                assert all(map(math.isfinite, numbers))
                assert estimate.cov_xx > 0 and estimate.cov_yy > 0
    assert not lives


@for_all(configs, unruly_calls())
def test_any_input_gives_well_formed_tracks_that_end(config, calls):
    live = drive(Live(config), calls).wait(1e6)
    assert_well_formed(live.outputs)
    statistics = live.statistics
    assert not any(statistics.tracks.values())
    assert sum(statistics.readings.values()) >= len(calls)
    assert len(live.notes.refusals) == sum(live.refused.values())
    assert not live.notes.failures


@for_all(configs, unruly_calls(), st.integers(1, 9))
def test_restarted_equals_uninterrupted(config, calls, every):
    unbroken, broken, store = drive(Live(config), calls), Live(config), {}
    for at in range(0, len(calls), every):
        store |= drive(broken, calls[at : at + every]).engine.checkpoint()
        store = {name: blob for name, blob in sorted(store.items()) if blob is not None}
        broken.engine = Engine(config)
        broken.engine.restore(store, broken.now)
    assert broken.wait(1e6).outputs == unbroken.wait(1e6).outputs


@for_all(configs, orderly_streams(), st.sampled_from([1, 1.5, 10, 100, math.inf]))
def test_live_equals_file(config, readings, speed):
    live = Live(config).replay(readings, speed).wait(15)
    assert smoothed(live.outputs) == smoothed(from_file(config, readings))
    assert set(live.refused) <= {"step_full"}


@for_all(orderly_streams(st.sampled_from([0.0, 0.03, 0.1, 0.3])), st.randoms())
def test_late_and_repeated_equals_on_time(readings, random):
    config = range_site(smoother={"lag": 100.0})
    arrivals = readings + random.choices(readings, k=10)
    random.shuffle(arrivals)
    live = Live(config)
    for reading in arrivals:
        live.send([reading]).wait(random.choice([0, 0.3]))
    assert smoothed(live.finish()) == smoothed(from_file(config, readings))
    assert live.refused == {"duplicate": 10}


@for_all(configs, unruly_calls(), st.integers(2, 30))
def test_how_readings_are_split_among_messages_makes_no_difference(config, calls, size):
    readings = [reading for _, _, reading in calls]
    batched = Live(config)
    for at in range(0, len(readings), size):
        batched.send(readings[at : at + size])
    single = drive(Live(config), [(0.0, "tag", reading) for reading in readings])
    assert batched.finish() == single.finish()


@for_all(unruly_calls())
def test_a_track_owes_nothing_to_the_others(calls):
    config = range_site(SENSORS)
    together, alone = drive(Live(config), calls), Live(config)
    for wait, track, reading in calls:
        alone.wait(wait).send([reading] if track == "a" else [], track)
    for pick in (smoothed, filtered):
        assert [e for e in pick(together.finish()) if e.track == "a"] == pick(alone.finish())
