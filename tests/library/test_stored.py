"""Saved steps of a user's model: each released version, and the round trip."""

import json

import numpy as np
import pytest

from dbs_core import ModelError, smooth
from dbs_core._exchanges import window_maker
from dbs_core.models import first_model
from dbs_core.tracking.interface import ESTIMATE
from dbs_core.tracking.trackers import ModelTrackers
from tests.library.stored_steps import FOLDER, FORGOTTEN, GAP, MODEL, PRIOR, SAVED, SEED, SETTINGS
from tests.support.paper import variances

STORED = [("extrinsic", 1), ("paper", 1), ("extrinsic", 2)]


def stored(exchange, kind, version):
    record = json.loads((FOLDER / f"smoothed_v{version}.json").read_text())
    measurements = np.array(record["measurements"], dtype=float)[:, None]
    state = (FOLDER / f"{exchange}_{kind}_v{version}.bin").read_bytes()
    return state, measurements, record[exchange]


def window(exchange="extrinsic"):
    return window_maker(MODEL, PRIOR, SETTINGS[exchange])(SEED)


@pytest.mark.parametrize(("exchange", "version"), STORED)
def test_a_stored_window_gives_what_its_release_gave(exchange, version):
    state, _, then = stored(exchange, "window", version)
    loaded = window(exchange)
    loaded.load(state)
    assert len(loaded) == SAVED - FORGOTTEN
    means, covariances, _ = loaded.smooth(len(loaded))
    assert np.abs((means - then["means"]) / np.sqrt(then["variances"])).max() < 0.2
    np.testing.assert_allclose(variances(covariances), then["variances"], rtol=0.3)


@pytest.mark.parametrize(("exchange", "version"), STORED)
def test_a_stored_tracker_carries_on_with_no_estimate_missing(exchange, version):
    state, measurements, _ = stored(exchange, "tracker", version)
    factory = ModelTrackers(MODEL, PRIOR, SETTINGS[exchange])
    first, second = factory.create(SEED), factory.create(SEED)
    first.load(state)
    first.rewind(1)  # As for a late reading.
    for k in range(SAVED - 1, len(measurements)):
        first.step(100 + k, measurements[k].tolist())
    second.load(first.dump())
    results = second.smooth(len(second))
    assert results == first.smooth(len(first))

    heard = [k for k in range(FORGOTTEN, len(measurements)) if k != GAP]
    whole = smooth(MODEL, PRIOR, measurements, seed=SEED, **vars(SETTINGS[exchange]))
    gaps = np.array(results)[:, ESTIMATE : ESTIMATE + MODEL.size] - whole.smoothed_means[heard]
    assert np.abs(gaps / np.sqrt(variances(whole.smoothed_covariances[heard]))).max() < 0.5


def test_taking_steps_back_saving_and_extra_passes_change_no_number():
    _, measurements, _ = stored("extrinsic", "window", 2)
    plain, winding = window(), window()
    for k, values in enumerate(measurements):
        winding.step(k, np.ones(1))
        winding.smooth(len(winding))
        winding.rewind(1)
        state, winding = winding.dump(), window()
        winding.load(state)
        np.testing.assert_equal(winding.step(k, values), plain.step(k, values))
    winding.forget(5)
    for found, expected in zip(winding.smooth(4)[:2], plain.smooth(9)[:2], strict=True):
        np.testing.assert_array_equal(found, expected[5:])


@pytest.mark.parametrize("exchange", SETTINGS)
@pytest.mark.parametrize("forgotten", [0, GAP])
def test_a_brief_dump_leaves_out_the_steps_held_and_running_them_again_restores_them(
    exchange, forgotten
):
    _, measurements, _ = stored(exchange, "tracker", 1)
    steps = [(100 + k, values.tolist()) for k, values in enumerate(measurements) if k != GAP]
    factory = ModelTrackers(MODEL, PRIOR, SETTINGS[exchange])
    first, second = factory.create(SEED), factory.create(SEED)
    results = [first.step(*step) for step in steps]
    first.forget(forgotten)
    second.load(first.dump(brief=True))
    assert len(second) == 0
    assert [second.step(*step) for step in steps[forgotten:]] == results[forgotten:]
    assert second.dump() == first.dump()


@pytest.mark.parametrize("version", [1, 2])
def test_damaged_steps_are_refused(version):
    state, _, _ = stored("extrinsic", "window", version)
    for damaged in (
        b"",
        state[:8],
        state[:40],
        state[:-8],
        state + bytes(8),
        b"junk" + state[4:8] * 9,
    ):
        with pytest.raises(ModelError, match="damaged"):
            window().load(damaged)
    with pytest.raises(ModelError, match="other sizes"):
        window_maker(*first_model(), SETTINGS["extrinsic"])(SEED).load(state)


def test_a_newer_version_is_refused():
    with pytest.raises(ModelError, match="newer"):
        window().load(window().dump().replace(b"DBSX\x02", b"DBSX\x03"))
