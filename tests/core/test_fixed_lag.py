"""The smoother that is stepped: its lag, its memory and its errors."""

import tracemalloc

import numpy as np
import pytest

from dbs_core import CLGModel, FixedLagSmoother, Gaussian, ModelError, NumericalError, smooth
from dbs_core.models import growth_model, simulate
from tests.support.linear import exact_posterior, linear_case

MODEL, PRIOR = growth_model()
MEASUREMENTS = simulate(MODEL, PRIOR, 25, seed=3).measurements


def stepped(smoother, measurements):
    updates = [smoother.step(values) for values in measurements]
    return updates, [e for update in updates for e in update.smoothed] + smoother.flush()


@pytest.mark.parametrize(("lag", "part"), [(0, "filtered"), (25, "smoothed")])
def test_no_lag_is_the_filter_and_a_whole_lag_is_the_batch_smoother(lag, part):
    batch = smooth(MODEL, PRIOR, MEASUREMENTS, seed=1)
    _, estimates = stepped(FixedLagSmoother(MODEL, PRIOR, lag=lag, seed=1), MEASUREMENTS)
    np.testing.assert_array_equal([e.mean for e in estimates], getattr(batch, f"{part}_means"))
    np.testing.assert_array_equal(
        [e.covariance for e in estimates], getattr(batch, f"{part}_covariances")
    )


@pytest.mark.parametrize("period", [1, 3])
def test_each_step_is_released_once_with_the_exact_hindsight_of_its_lag(period):
    case = linear_case("singular", steps=12)
    smoother = FixedLagSmoother(case.model, case.prior, lag=2, period=period)
    updates, estimates = stepped(smoother, case.measurements)
    assert [estimate.step for estimate in estimates] == list(range(12))
    for k, update in enumerate(updates):
        exact = exact_posterior(case.model, case.prior, case.measurements[: k + 1])
        for estimate in update.smoothed:
            assert 2 <= k - estimate.step < 2 + period
            np.testing.assert_allclose(estimate.mean, exact.smoothed_means[estimate.step])


def test_the_seed_alone_decides_the_random_numbers():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    runs = [smooth(MODEL, PRIOR, MEASUREMENTS, method="dbsa", seed=seed) for seed in (1, 1, 2)]
    np.testing.assert_array_equal(runs[0].trajectories, runs[1].trajectories)
    assert not np.array_equal(runs[0].smoothed_means, runs[2].smoothed_means)
    np.testing.assert_array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_a_long_stream_keeps_to_flat_memory():
    case = linear_case("plain")
    smoother, held = FixedLagSmoother(case.model, case.prior, lag=5, period=2), []
    smoother.step(case.measurements[0])
    tracemalloc.start()
    for _ in range(60):
        for values in case.measurements:
            smoother.step(values)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[59] - held[9] < 20_000  # A step that stayed would hold over 1,000 bytes.


def model_with(**changes):
    terms = {
        "linear_matrix": 1.0,
        "linear_offset": 0.0,
        "nonlinear_matrix": 1.0,
        "nonlinear_offset": lambda x, k: x,
        "measurement_matrix": 0.0,
        "measurement_offset": lambda x, k: x,
        "process_covariance": np.eye(2),
        "measurement_covariance": 1.0,
    }
    return CLGModel(**{**terms, **changes})


START = Gaussian(np.zeros(2), np.eye(2))


def test_a_failed_step_leaves_the_smoother_as_it_was():
    broken = []
    model = model_with(measurement_offset=lambda x, k: x * np.nan if broken else x)
    smoother = FixedLagSmoother(model, START, lag=5)
    smoother.step([1.0])
    broken.append(True)
    with pytest.raises(NumericalError, match="step 1"):
        smoother.step([2.0])
    broken.clear()
    smoother.step([2.0])
    expected = smooth(model, START, [1.0, 2.0]).smoothed_means
    np.testing.assert_array_equal([estimate.mean for estimate in smoother.flush()], expected)


def test_a_failed_backward_pass_leaves_the_smoother_as_it_was():
    broken = []

    def sight(x, k):
        assert not (broken and k == 0)
        return np.exp(x)

    model = model_with(measurement_offset=sight)
    smoother = FixedLagSmoother(model, START, lag=1)
    smoother.step([1.0])
    broken.append(True)
    with pytest.raises(AssertionError):
        smoother.step([2.0])
    broken.clear()
    (estimate,) = smoother.step([2.0]).smoothed
    np.testing.assert_array_equal(estimate.mean, smooth(model, START, [1.0, 2.0]).smoothed_means[0])


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"process_covariance": [[1, 2], [2, 1]]}, {}, "negative eigenvalue"),
        ({"process_covariance": [[1, 0], [0.5, 1]]}, {}, "not symmetric"),
        ({"measurement_covariance": 0.0}, {}, "singular"),
        ({"linear_offset": [0.0], "measurement_offset": [0, 0]}, {}, "measurement_offset has"),
        ({"linear_offset": [0.0], "measurement_offset": lambda x, k: x[:, 0]}, {}, "returned"),
        ({}, {"measurements": np.zeros((3, 2))}, "shape"),
        ({}, {"measurements": [np.inf]}, "infinite"),
        ({}, {"prior": Gaussian(0.0, 1.0)}, "prior has 1"),
        ({}, {"method": "rts"}, "choose one of"),
        ({}, {"particles": -1}, "particles"),
        ({}, {"seed": 0.5}, "seed"),
    ],
)
def test_a_mistake_is_named(changes, arguments, message):
    with pytest.raises(ModelError, match=message):
        smooth(model_with(**changes), **{"prior": START, "measurements": [1.0], **arguments})
