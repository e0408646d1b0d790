import numpy as np
import pytest

from dbs_core import ModelError, NumericalError
from dbs_core.models import simulate
from tests.support.linear import linear_case
from tests.support.paper import METHODS, feed, open_window

CASE = linear_case("missing", steps=12)
RECORD = CASE.measurements


@pytest.fixture(params=METHODS)
def make(request):
    defaults = {"method": request.param, "particles": 50, "trajectories": 5, "iterations": 2}
    return lambda **changes: open_window(CASE.model, CASE.prior, **{**defaults, **changes})


def test_lag_zero_is_the_filter(make):
    window = make()
    for k, values in enumerate(RECORD):
        filtered, smoothed = window.step(k, values), window.smooth(1)
        np.testing.assert_allclose(smoothed.means[0], filtered.mean, atol=1e-13)
        np.testing.assert_allclose(smoothed.covariances[0], filtered.covariance, atol=1e-13)
        window.forget(1)


def test_a_fixed_lag_is_the_batch_on_the_record_so_far(make):
    window = make()
    for k, values in enumerate(RECORD):
        window.step(k, values)
        if k >= 4:
            batch = make()
            feed(batch, RECORD[: k + 1])
            lagged, whole = window.smooth(1), batch.smooth(k + 1)
            np.testing.assert_array_equal(lagged.means[0], whole.means[k - 4])
            if whole.trajectories is not None:
                np.testing.assert_array_equal(
                    lagged.trajectories[:, 0], whole.trajectories[:, k - 4]
                )
            window.forget(1)


@pytest.mark.parametrize(("forgotten", "taken_back"), [(0, 8), (3, 5), (3, 2), (8, 0)])
def test_steps_taken_back_leave_no_trace(make, forgotten, taken_back):
    straight, corrected = make(), make()
    feed(straight, RECORD)
    straight.forget(forgotten)
    kept = 8 - taken_back
    feed(corrected, np.vstack([RECORD[:kept], RECORD[kept:8] + 1]))
    corrected.smooth(8)
    corrected.forget(forgotten)
    corrected.rewind(taken_back)
    feed(corrected, RECORD[kept:], kept)
    assert corrected.dump() == straight.dump()


@pytest.mark.parametrize(("fed", "forgotten"), [(0, 0), (6, 0), (6, 2), (6, 6)])
def test_a_loaded_window_carries_on_with_the_same_numbers(make, fed, forgotten):
    first, second = make(), make()
    feed(first, RECORD[:fed])
    first.forget(forgotten)
    second.load(first.dump())
    assert len(second) == fed - forgotten
    np.testing.assert_equal(feed(second, RECORD[fed:], fed), feed(first, RECORD[fed:], fed))
    np.testing.assert_equal(second.smooth(len(second)), first.smooth(len(first)))


def test_memory_is_bounded_by_the_lag(make):
    window, sizes = make(), set()
    feed(window, RECORD[:3])
    for k in range(3, 40):
        window.step(k, RECORD[k % 12])
        window.forget(1)
        sizes.add(len(window.dump()))
    assert len(sizes) == 1


@pytest.mark.parametrize("change", [{"seed": 1}, {"iterations": 1}, {"reuse_weights": False}])
def test_each_setting_changes_the_result(make, change):
    windows = make(), make(**change)
    for window in windows:
        feed(window, RECORD)
    assert not np.allclose(windows[0].smooth(12).means, windows[1].smooth(12).means)


def test_a_failed_step_leaves_the_window_as_it_was(make):
    window = make()
    feed(window, RECORD[:4])
    before = window.dump()
    for wild in (np.inf, 1e200):
        with pytest.raises(NumericalError):
            window.step(4, np.full(3, wild))
    with pytest.raises(ModelError, match="cannot follow"):
        window.step(7, RECORD[4])
    with pytest.raises(ModelError, match="holds 4"):
        window.rewind(5)
    assert window.dump() == before


def test_a_state_that_does_not_fit_is_refused(make):
    window = make()
    feed(window, RECORD[:4])
    state = window.dump()
    for damaged, message in (
        (b"", "not one of"),
        (state[:4] + b"\x09" + state[5:], "version 9"),
        (state[:-8], "cut short"),
        (state + b"\0", "damaged"),
        (make(particles=51).dump(), "number of particles"),
    ):
        with pytest.raises(ModelError, match=message):
            window.load(damaged)
    assert window.dump() == state


def test_health_shows_a_measurement_that_the_model_cannot_explain():
    case = linear_case("plain")
    measurements = simulate(case.model, case.prior, 100).measurements
    window = open_window(case.model, case.prior)
    usual = np.mean([estimate[2:] for estimate in feed(window, measurements)], axis=0)
    assert 0.7 < usual[0] < 1.5
    wild = window.step(100, measurements[-1] + 30)
    assert wild.innovation > 100
    assert wild.effective_share < 0.02 < 0.3 < usual[1]
    assert wild.disagreement > 20 * usual[2]
