"""What a frame holds, and that neither frames nor the scene grow without bound."""

import threading
import tracemalloc

import msgspec
import pytest

from dbs_service.config.load import build_config
from dbs_service.messages import Event, Filtered, Smoothed
from dbs_service.web.projections import projection_for
from dbs_service.web.scene import MOST_TRACKS, MOST_TRAIL_NUMBERS, Scene, digest
from tests.support.view import GLOBE, OWN_MODEL, ROOM, estimate, history, state_estimate


def scene_of(tables=ROOM, trail=100):
    return Scene(projection_for(build_config(tables, "site")), trail)


def walk(track, steps):
    return [estimate(track, t, t, -t) for t in steps]


def test_a_frame_holds_only_what_is_newer_than_the_version_given():
    scene = scene_of()
    scene.observe(history(walk("a", range(3))) + history(walk("b", range(2))))
    first = scene.frame()
    scene.observe(history(walk("a", range(3, 5))))
    a, b = scene.frame(first.version).tracks
    assert first.tracks[0].trail == [0, 0, 1, -1, 2, -2]
    assert (a.trail, a.trail_t, a.marks) == ([3, -3, 4, -4], 4, [(4, -4, 0.04, 0, 0.04)])
    assert msgspec.json.encode(b) == b'{"id":"b"}'


def test_a_browser_that_fell_far_behind_gets_one_trail_and_no_backlog():
    scene = scene_of(trail=3)
    scene.observe(history(walk("a", [0])))
    version = scene.frame().version
    for t in range(1, 1000):
        scene.observe(history(walk("a", [t])))
    assert scene.frame(version).tracks[0].trail == [997, -997, 998, -998, 999, -999]


def test_an_ended_track_goes_and_its_id_can_start_another():
    scene = scene_of()
    scene.observe(history(walk("a", range(3))))
    born = scene.frame().tracks[0].born
    scene.observe([Event("a", 2, "diverged")])
    assert scene.frame().total == 1
    scene.observe([Event("a", 2, "ended")])
    assert scene.frame().tracks == []
    scene.observe([Filtered(estimate("a", 9, 1, 1))])
    (again,) = scene.frame().tracks
    assert again.born != born and again.trail is None


def test_among_ten_thousand_tracks_a_frame_is_small_and_any_can_be_found():
    scene = scene_of(trail=150)
    for number in range(10_000):
        scene.observe(history(walk(f"Tag-{number}", range(150 if number < 600 else 1))))
    frame = scene.frame(picked="Tag-9000")
    assert frame.total == 10_000
    assert [t.id for t in frame.tracks] == [f"Tag-{n}" for n in (*range(MOST_TRACKS), 9000)]
    assert sum(len(track.trail) for track in frame.tracks) <= MOST_TRAIL_NUMBERS
    assert frame.tracks[0].trail[-2:] == [149, -149]
    assert [track.id for track in frame.tracks if track.facts] == ["Tag-9000"]
    assert [track.id for track in scene.frame(search="tAG-9999").tracks] == ["Tag-9999"]


def test_memory_is_flat_on_a_long_track():
    scene = scene_of()
    tracemalloc.start()
    sizes = []
    for start in (0, 2000):
        for t in range(start, start + 2000):
            scene.observe(history(walk("a", [t])))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 10_000


def test_a_digest_is_enough_to_show_where_tracks_are():
    scene = scene_of()
    for steps in (range(10), range(10, 20)):
        steps = walk("a", steps)
        scene.observe(digest([*map(Filtered, steps), Smoothed(steps)]))
    (track,) = scene.frame().tracks
    assert (track.t, track.trail) == (19, [9, -9, 19, -19])
    scene.observe(digest([Event("a", 19, "ended")]))
    assert scene.frame().total == 0


def test_frames_drawn_beside_a_feeding_thread_give_each_point_once():
    scene, seen, version = scene_of(trail=2000), [], 0
    feeder = threading.Thread(
        target=lambda: [scene.observe(history(walk("a", [t]))) for t in range(2000)]
    )
    feeder.start()
    while version < 2000:
        frame = scene.frame(version)
        version = frame.version
        seen += [x for track in frame.tracks for x in (track.trail or [])[::2]]
    feeder.join()
    assert seen == list(range(2000))


@pytest.mark.parametrize(
    ("tables", "place"),
    [(GLOBE, [7.5, 45.25]), (GLOBE | {"site": {"origin": [45, 7]}}, [1, 2]), (ROOM, [1, 2])],
)
def test_tracks_with_no_common_origin_are_placed_by_longitude_and_latitude(tables, place):
    scene = scene_of(tables)
    scene.observe(history([estimate("a", 0, 1, 2, latitude=45.25, longitude=7.5)]))
    (track,) = scene.frame().tracks
    assert track.trail == list(track.marks[0][:2]) == place


@pytest.mark.parametrize(
    ("positions", "trail"), [([[2, 3], [1, 0]], [12, 13, 11, 10]), ([[0, 4]], None)]
)
def test_positions_pick_the_states_to_draw_and_a_wrong_index_breaks_nothing(positions, trail):
    scene = scene_of(OWN_MODEL | {"view": {"positions": positions}})
    scene.observe(history([state_estimate("a", 0, [10.0, 11.0, 12.0, 13.0])]))
    (track,) = scene.frame().tracks
    assert track.trail == trail
    assert [number for mark in track.marks for number in mark[:2]] == (trail or [])


def test_a_trail_begins_anew_on_another_floor():
    scene = scene_of()
    for start, floors in ((0, "aaa"), (3, "abb"), (6, "b")):
        steps = [estimate("tag", t, t, 0, floor=floor) for t, floor in enumerate(floors, start)]
        scene.observe(history(steps))
    (track,) = scene.frame().tracks
    assert (track.trail[::2], track.trail_floor) == ([4, 5, 6], "b")
