"""A site's tracker carries on from what any release stored, and across a change of the site."""

from dataclasses import replace

import numpy as np
import pytest

from dbs_core import ModelError
from dbs_core.tracking import _site_tracker
from dbs_core.tracking._passes import Passes
from dbs_core.tracking.interface import ESTIMATE, STATUS, Status
from dbs_core.tracking.site import INDOORS, Sensor, Site
from tests.core.stored import DUMPED, FOLDER, FORGOTTEN, PATH, SITE, STEPS, tracker_of


def errors(results, first):
    found = np.array(results)[:, ESTIMATE : ESTIMATE + 2]
    return np.linalg.norm(found - PATH[first : first + len(found), :2], axis=1)


def run(tracker, first, end, steps=STEPS):
    return [tracker.step(k, steps[k]) for k in range(first, end)]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["extrinsic", "extrinsic_brief", "paper"])
def test_a_stored_dump_goes_on_with_no_estimate_missing(name, version):
    tracker = tracker_of(name.split("_")[0])
    tracker.load((FOLDER / f"{name}_v{version}.bin").read_bytes())
    assert len(tracker) == (0 if "brief" in name else DUMPED - FORGOTTEN)
    filtered = run(tracker, FORGOTTEN + len(tracker), len(STEPS))
    assert {result[STATUS] for result in filtered} == {Status.TRACKING}
    assert len(tracker) == len(STEPS) - FORGOTTEN
    assert errors(tracker.smooth(len(tracker)), FORGOTTEN).max() < 0.3


@pytest.mark.parametrize("version", [1, 2])
def test_a_dump_that_is_cut_short_or_newer_is_refused(version):
    state = (FOLDER / f"extrinsic_v{version}.bin").read_bytes()
    for damaged in (b"", state[:20], state[:-16], np.float64(3).tobytes() + state[8:]):
        with pytest.raises(ModelError, match="damaged"):
            tracker_of("extrinsic").load(damaged)


@pytest.mark.parametrize("seed", [0, 1, 7, 8, 15, 28])
@pytest.mark.parametrize(("traced", "held"), [(72, 60), (4096, 60), (4096, 12)])
def test_no_number_depends_on_passes_rewinds_or_dumps(monkeypatch, traced, held, seed):
    monkeypatch.setattr(_site_tracker, "_TRACED", traced)
    monkeypatch.setattr(_site_tracker, "_SPARSE_SNAPSHOT", 32)
    site, generator = replace(SITE, motion=INDOORS), np.random.default_rng(0)
    plain, winding = tracker_of("extrinsic", site, seed), tracker_of("extrinsic", site, seed)
    expected = run(plain, 0, len(STEPS))
    for k in range(len(STEPS)):
        assert winding.step(k, STEPS[k]) == expected[k]
        if k % 7 == 0:
            winding.smooth(len(winding))
            winding.forget(max(len(winding) - held, 0))
        if k % 35 == 0 or (k % 7 == 0 and held == 60):
            state, winding = winding.dump(), tracker_of("extrinsic", site, seed)
            winding.load(state)
        if k % 5 == 0:
            count = int(generator.integers(len(winding) + 1))
            winding.rewind(count)
            assert run(winding, k + 1 - count, k + 1) == expected[k + 1 - count : k + 1]
    plain.forget(len(plain) - len(winding))
    assert winding.smooth(len(winding)) == plain.smooth(len(plain))


def test_tracks_that_begin_together_learn_as_often_but_at_different_steps(monkeypatch):
    lessons, learn = [], Passes.learn
    monkeypatch.setattr(Passes, "learn", lambda *given: lessons.append(1) or learn(*given))
    trackers, counts = [tracker_of("extrinsic", seed=seed) for seed in range(16)], []
    for k, step in enumerate(STEPS):
        lessons.clear()
        for tracker in trackers:
            tracker.step(k, step)
        counts.append(len(lessons))
    assert set(counts[80:]) == {1}


@pytest.mark.parametrize("seed", range(16))
def test_a_dump_goes_on_under_another_seed(seed):
    old, new = tracker_of("extrinsic"), tracker_of("extrinsic", seed=seed)
    run(old, 0, DUMPED)
    old.forget(FORGOTTEN)
    new.load(old.dump())
    expected = run(new, DUMPED, len(STEPS))
    assert errors(expected, DUMPED).max() < 0.3
    new.forget(DUMPED - FORGOTTEN)
    new.rewind(len(new))
    assert run(new, DUMPED, len(STEPS)) == expected


def test_a_track_goes_on_when_sensors_come_and_go_and_the_motion_changes():
    old = tracker_of("extrinsic")
    run(old, 0, DUMPED)
    old.forget(FORGOTTEN)
    added = Sensor.typical("rssi", position=(5.0, 5.0, 0.0))
    new = tracker_of("extrinsic", Site(sensors=(added, *SITE.sensors[:0:-1]), motion=INDOORS))
    new.load(old.dump())
    new.renumber([-1, 3, 2, 1])
    steps = [
        np.reshape(step, (4, 6))[1:] * [-1, 1, 1, 1, 1, 1] + [4, 0, 0, 0, 0, 0] for step in STEPS
    ]
    filtered = run(new, DUMPED, len(STEPS), [step.ravel().tolist() for step in steps])
    assert {result[STATUS] for result in filtered} == {Status.TRACKING}
    assert errors(new.smooth(len(new)), FORGOTTEN).max() < 0.2


def test_a_dump_from_a_site_with_more_sensors_is_refused_unless_renumbered():
    tracker = tracker_of("extrinsic", Site(sensors=SITE.sensors[:3]))
    tracker.load((FOLDER / "extrinsic_v2.bin").read_bytes())
    with pytest.raises(ModelError, match="does not have"):
        tracker.smooth(1)
