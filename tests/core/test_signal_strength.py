"""Sites of receivers alone: homes and cities at their real rates, with the presets' laws."""

import math
from dataclasses import replace

import numpy as np
import pytest
import shapely

from benchmarks import rooms
from dbs_core import ModelError
from dbs_core.settings import Settings
from dbs_core.tracking._grid import tracker as grid_tracker
from dbs_core.tracking.interface import ESTIMATE, OUTSIDE, STATUS, Status
from dbs_core.tracking.site import AMONG_RECEIVERS, Motion, Sensor, SignalMap, Site, Zone
from dbs_core.tracking.trackers import site_trackers
from dbs_service.decode.presets import load_preset
from dbs_service.demo import house
from tests.core.stored import FOLDER, RECEIVERS, SIGNALS, WALK
from tests.support.recordings import recording
from tests.support.tracks import Estimates, follow, readings, sensors

NAN = math.nan
ESPRESENSE = load_preset("espresense").config["kinds"]["rssi"]
LORAWAN = load_preset("chirpstack").config["kinds"]["rssi"]
SEEDS = range(10)


def flat(generator):
    width, depth = generator.uniform(8, 14), generator.uniform(5, 9)
    nodes = [(0, 0, 1), (width, 0.5, 1), (width, depth, 1.5), (0.4, depth, 1.2)]
    return width, depth, np.array([*nodes, (width / 2, depth / 2, 1.2)])


def home(nodes, **site):
    site = {"height": 1.0, "motion": AMONG_RECEIVERS} | site
    return Site(sensors=sensors("rssi", [*map(tuple, nodes)], **ESPRESENSE), **site)


def tracker_of(site, step=0.5):
    return site_trackers(site, Settings(), step).create(0)


def at_rest(site, tag, generator, heard, gap=5.0, rounds=24):
    """The smoothed estimates of a tag that its nearest nodes hear in turn, and their values."""
    distances = np.linalg.norm([np.subtract(s.position, tag) for s in site.sensors], axis=1)
    nodes, tracker = np.argsort(distances)[:heard], tracker_of(site)
    values = -59 - 27 * np.log10(distances[nodes]) + generator.normal(0, 3.5, (rounds, heard))
    for (turn, at), value in np.ndenumerate(values):
        tracker.step(round(2 * gap * turn + at), [float(nodes[at]), 0.0, NAN, value, NAN, NAN])
    return Estimates(np.array(tracker.smooth(len(tracker)))[2 * heard :]), nodes, values


def test_a_still_tag_is_not_drawn_to_the_middle_and_beats_a_weighted_centroid():
    ours, centroids, reaches = [], [], []
    for generator in map(np.random.default_rng, SEEDS):
        width, depth, nodes = flat(generator)
        corner = generator.integers(2, size=2) * (width - 2, depth - 2)
        tag = np.array([[*(corner + generator.uniform(0, 2, 2)), 1.0]])
        found, heard, values = at_rest(
            home(nodes), tag[0], generator, 5, generator.choice([25, 65])
        )
        powers, middle = 10 ** (values / 10), nodes[4, :2]
        centroid = powers @ nodes[heard, :2] / powers.sum(axis=1)[:, None]
        ours.append(found.rmse(tag))
        centroids.append(np.sqrt(np.mean(np.sum((centroid - tag[:, :2]) ** 2, axis=1))))
        reaches.append(math.dist(found.xy.mean(axis=0), middle) / math.dist(tag[0, :2], middle))
    assert np.mean(ours) < np.mean(centroids)
    assert 0.9 < np.mean(reaches) < 1.1


@pytest.mark.parametrize("seed", range(5))
def test_one_loud_node_alone_places_a_tag(seed):
    generator = np.random.default_rng(seed)
    nodes, angle = flat(generator)[2], generator.uniform(0, math.tau)
    tag = nodes[[seed]] + (math.cos(angle), math.sin(angle), 0)
    found = at_rest(home(nodes), tag[0], generator, 1)[0]
    assert found.errors(tag).max() < 2.5
    assert set(found.status) == {Status.TRACKING}


def test_the_silence_of_the_other_nodes_allows_for_a_tag_next_door():
    for seed, generator in enumerate(map(np.random.default_rng, SEEDS)):
        width, depth, nodes = flat(generator)
        away, along = generator.uniform(6, 11), generator.uniform(0, depth)
        tag = np.array([[width + away if seed % 2 else -away, along, 1.0]])
        found = at_rest(home(nodes), tag[0], generator, 2)[0]
        assert np.mean(found.squared_deviations(tag) < 6) > 0.9, seed


def test_a_node_that_is_dead_does_not_drive_a_tag_from_the_flat():
    for generator in map(np.random.default_rng, SEEDS):
        width, depth, nodes = flat(generator)
        tag = np.array([[*generator.uniform(1, (width - 1, depth - 1)), 1.0]])
        site = home([*nodes, (width / 2, 0, 1)])
        tracker = tracker_of(site)
        for k, rows in enumerate(readings(site.sensors[:5], tag.repeat(20, axis=0))):
            tracker.step(10 * k, rows.ravel().tolist())
        assert Estimates(np.array(tracker.smooth(20))).rmse(tag) < 2.5


def test_the_height_of_a_tag_upstairs():
    heights = []
    for generator in map(np.random.default_rng, SEEDS):
        width, depth, _ = flat(generator)
        lower = [(0, 0, 1), (width, 0, 1), (width / 2, depth, 1)]
        nodes = [*lower, (0, depth, 3.7), (width, depth, 3.7), (0.4 * width, 0, 3.7)]
        tag = (*generator.uniform(1, (width - 1, depth - 1)), 3.7)
        found = at_rest(home(nodes, dimensions=3), tag, generator, 6)[0]
        heights.append(found.rows[:, ESTIMATE + 7].mean())
    assert np.mean(heights) > 3.7 - 1.4 and min(heights) > 2.2 and max(heights) < 4.7


def test_readings_that_no_place_explains_are_not_called_tracking():
    tracker = tracker_of(home(flat(np.random.default_rng(0))[2]))
    values = (-30.0, -110.0, -30.0, -110.0, -110.0)
    for k in range(5):
        tracker.step(10 * k, [v for at in range(5) for v in (at, 0, NAN, values[at], NAN, NAN)])
    assert {result[STATUS] for result in tracker.smooth(5)} == {Status.AMBIGUOUS}


def test_bounds_hold_every_estimate():
    generator = np.random.default_rng(0)
    width, depth, nodes = flat(generator)
    site = home(nodes, bounds=((0, 0), (width, depth)))
    found = at_rest(site, (width + 8, -3, 1), generator, 2)[0]
    assert np.all((found.xy >= 0) & (found.xy <= (width, depth)))


@pytest.mark.parametrize("listed", [True, False])
def test_a_van_is_followed_across_a_city_by_an_uplink_every_ten_minutes(listed):
    generator = np.random.default_rng(0)
    gateways = generator.uniform(0, (20_000, 6_000), (80, 2))
    receivers = sensors("rssi", [(*at, 0) for at in gateways], **LORAWAN)
    if not listed:
        receivers = (Sensor.typical("rssi", unlisted=True, **LORAWAN),)
    tracker = tracker_of(Site(sensors=receivers, motion=Motion(noise=0.3, damping_time=120)), 5.0)
    path = np.linspace((1_000, 2_000), (19_000, 4_000), 40)
    misses = []
    for k, place in enumerate(path):
        values = -30 - 28 * np.log10(np.linalg.norm(gateways - place, axis=1))
        values += generator.normal(0, 6, len(values))
        heard = np.flatnonzero(values > min(-120, values.max() - 1))
        centroid = np.average(gateways[heard], axis=0, weights=10 ** (values[heard] / 10))
        misses.append(math.dist(centroid, place))
        rows = [[at * listed, 0, NAN, values[at], *gateways[at]] for at in heard]
        tracker.step(120 * k, np.ravel(rows).tolist())
    found = Estimates(np.array(tracker.smooth(len(path))))
    assert found.errors(path).mean() < 1.1 * np.mean(misses)
    assert np.mean(found.squared_deviations(path) < 6) >= 0.8


def test_the_answer_shifts_and_turns_with_the_site():
    steps = [np.reshape(step, (-1, 6)) for step in SIGNALS]
    plain = follow(RECEIVERS, steps, 0.5)[1]
    moved = [
        replace(s, position=(5e5 - y, x - 4e6, z))
        for s in RECEIVERS.sensors
        for x, y, z in [s.position]
    ]
    turned = follow(replace(RECEIVERS, sensors=tuple(moved)), steps, 0.5)[1]
    np.testing.assert_allclose(
        turned.xy, plain.xy[:, ::-1] * (-1, 1) + (5e5, -4e6), atol=0.02, rtol=0
    )


def test_error_bars_widen_where_a_map_was_not_surveyed():
    def claimed(known):
        grid = SignalMap((-50, -50), 130, np.zeros((2, 2)), np.full((2, 2), known))
        site = replace(
            RECEIVERS, sensors=tuple(replace(s, signal_map=grid) for s in RECEIVERS.sensors)
        )
        return follow(site, [np.reshape(s, (-1, 6)) for s in SIGNALS[:40]], 0.5)[1].rows[
            :, ESTIMATE + 4
        ]

    assert claimed(0.0).mean() > 1.1 * claimed(1.0).mean()


def test_a_zones_probability_is_the_mass_within_it():
    halves = Zone(shapely.box(-99, -99, 5, 99)), Zone(shapely.box(5, -99, 99, 99))
    site = home([(0, 0, 1), (10, 0, 1), (10, 6, 1), (0, 6, 1)], has_zones=True, zones=halves)
    even, west = (
        tracker_of(site).step(0, [v for at in range(4) for v in (at, 0, NAN, values[at], NAN, NAN)])
        for values in ([-80.0] * 4, [-68.0, -86.0, -86.0, -75.0])
    )
    assert even.zones == pytest.approx({0: 0.5, 1: 0.5}, abs=1e-3)
    assert west.zones[0] > 0.9 and OUTSIDE not in west.zones


@pytest.mark.parametrize(
    ("batch", "motion"), [(8, AMONG_RECEIVERS), (512, Motion(noise=0.2, damping_time=15))]
)
def test_no_number_depends_on_passes_rewinds_or_dumps(monkeypatch, batch, motion):
    monkeypatch.setattr(grid_tracker, "_BATCH", batch)
    monkeypatch.setattr(grid_tracker, "_REACH", batch)
    factory = site_trackers(replace(RECEIVERS, motion=motion), Settings(), 0.5)
    plain, winding, generator = factory.create(0), factory.create(0), np.random.default_rng(0)
    expected = [plain.step(k, step) for k, step in enumerate(SIGNALS[:60])]
    for k, step in enumerate(SIGNALS[:60]):
        assert winding.step(k, step) == expected[k]
        if k % 7 == 0:
            assert len(winding.smooth(len(winding))) == len(winding)
            winding.forget(max(len(winding) - 20, 0))
            state, winding = winding.dump(), factory.create(0)
            winding.load(state)
        if k % 5 == 0:
            first = k + 1 - int(generator.integers(len(winding) + 1))
            winding.rewind(k + 1 - first)
            assert [winding.step(i, SIGNALS[i]) for i in range(first, k + 1)] == expected[
                first : k + 1
            ]
    plain.forget(len(plain) - len(winding))
    assert winding.smooth(len(winding)) == plain.smooth(len(plain))


@pytest.mark.parametrize("version", [1, 3])
@pytest.mark.parametrize("changed", [False, True])
def test_a_stored_dump_goes_on_with_no_estimate_missing(version, changed):
    site = replace(RECEIVERS, bounds=((-3, -2), (35, 22)), floors=(0, 3)) if changed else RECEIVERS
    tracker, state = tracker_of(site), (FOLDER / f"signals_v{version}.bin").read_bytes()
    tracker.load(state)
    assert len(tracker) == 10
    assert tracker.step(100, [])[ESTIMATE : ESTIMATE + 2] == pytest.approx(WALK[100, :2], abs=3)
    filtered = [tracker.step(k, SIGNALS[k]) for k in range(101, len(SIGNALS))]
    assert {result[STATUS] for result in filtered} == {Status.TRACKING}
    assert Estimates(np.array(tracker.smooth(len(tracker)))).rmse(WALK[90:]) < 3
    for damaged in (b"", state[:40], state[:-16], np.float64(9).tobytes() + state[8:]):
        with pytest.raises(ModelError, match="damaged"):
            tracker_of(site).load(damaged)


def test_a_track_goes_on_when_a_receiver_is_removed():
    old = tracker_of(RECEIVERS)
    for k in range(100):
        old.step(k, SIGNALS[k])
    old.forget(90)
    new = tracker_of(replace(RECEIVERS, sensors=RECEIVERS.sensors[:0:-1]))
    new.load(old.dump())
    new.renumber([-1, 4, 3, 2, 1, 0])
    assert Estimates(np.array(new.smooth(10))).rmse(WALK[90:100]) < 3


@pytest.mark.slow
def test_the_right_room_of_a_simulated_house_without_flapping_or_overclaiming():
    found = rooms.compare(house.Radio(), range(4), 1500.0)
    ours, peer = (np.mean(found[who], axis=0) for who in ("dbsmooth", "loudest node"))
    assert ours[0] >= 0.88 and ours[1] < peer[1] and abs(ours[2] - ours[0]) <= 0.12


def test_no_wrong_room_is_claimed_in_a_real_home():
    claims = rooms.home_claims(recording("ble_home") / "watch")
    assert claims and all(most <= 0.9 for room, (_, most) in claims.items() if room != "Office")
