"""Angles, the log likelihood, and options that do nothing."""

import warnings

import numpy as np
import pytest

from dbs_core import CLGModel, FixedLagSmoother, Gaussian, ModelError, smooth
from dbs_core.models import simulate
from dbs_service.config.review import doubts
from tests.support.engine import make_config
from tests.support.linear import CASES, linear_case

SMOOTHERS = [("extrinsic", "sdbsa"), ("paper", "sdbsa"), ("paper", "sddbsa")]


def wrap(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


def due_west(bearing, **options):
    """A target due west, seen by bearing and range, with a compass on its heading x_L."""
    model = CLGModel(
        linear_matrix=1.0,
        linear_offset=0.0,
        nonlinear_matrix=0.0,
        nonlinear_offset=lambda p, k: p,
        measurement_matrix=[[0.0], [0.0], [1.0]],
        measurement_offset=lambda p, k: np.c_[bearing(p), np.hypot(*p.T), 0 * p[:, 0]],
        process_covariance=np.diag([0.05, 0.1, 0.1]) ** 2,
        measurement_covariance=[[4e-4, 1e-3, 0], [1e-3, 0.04, 0], [0, 0, 0.01]],
        **options,
    )
    return model, Gaussian([np.pi, -10, 0], np.diag([0.1, 0.3, 0.3]) ** 2)


@pytest.mark.parametrize(("exchange", "method"), SMOOTHERS)
def test_angles_that_cross_the_cut_give_the_answer_of_angles_that_do_not(exchange, method):
    smooth_case = due_west(lambda p: np.pi + np.arctan2(-p[:, 1], -p[:, 0]))
    cut_case = due_west(lambda p: np.arctan2(p[:, 1], p[:, 0]), periodic=[0, 2])
    measurements = simulate(*smooth_case, 30, seed=1).measurements
    measurements[5, 0] = measurements[9, 1] = np.nan
    wrapped = measurements.copy()
    wrapped[:, ::2] = wrap(wrapped[:, ::2])
    assert all(np.nanmin(angles) < -3 < 3 < np.nanmax(angles) for angles in wrapped.T[::2])
    wrapped[12, ::2] += 6 * np.pi
    expected = smooth(*smooth_case, measurements, exchange=exchange, method=method)
    found = smooth(*cut_case, wrapped, exchange=exchange, method=method)
    np.testing.assert_allclose(found.smoothed_means, expected.smoothed_means, atol=1e-5)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("periodic", [[3], [-1], [0.5], [True, False], 0, "0"])
def test_a_periodic_value_that_is_not_measured_is_refused(periodic):
    with pytest.raises(ModelError, match="from 0 to 2"):
        due_west(lambda p: p[:, 0], periodic=periodic)


@pytest.mark.parametrize("name", CASES)
def test_the_log_likelihood_of_a_linear_model(name):
    case = linear_case(name)
    problem, exact = (case.model, case.prior, case.measurements), case.exact.log_likelihood
    assert smooth(*problem).log_likelihood == pytest.approx(exact, abs=1e-9)
    smoother = FixedLagSmoother(case.model, case.prior, lag=2)
    assert sum(smoother.step(y).log_likelihood for y in case.measurements) == pytest.approx(exact)
    assert smooth(*problem, exchange="paper").log_likelihood == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(
    ("options", "unused"),
    [
        ({}, []),
        ({"trajectories": 7}, ["trajectories"]),
        ({"trajectories": 7, "method": "dbsa", "iterations": 2}, []),
        ({"trajectories": 7, "reuse_weights": False}, ["trajectories", "reuse_weights"]),
        ({"trajectories": 7, "reuse_weights": False, "exchange": "paper"}, ["trajectories"]),
    ],
)
def test_an_option_that_does_nothing_warns_at_the_callers_line(options, unused):
    case = linear_case("plain")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        smooth(case.model, case.prior, case.measurements, **options)
        FixedLagSmoother(case.model, case.prior, lag=1, **options)
    assert [str(warning.message).split()[0] for warning in caught] == 2 * unused
    assert {warning.filename for warning in caught} <= {__file__}


@pytest.mark.parametrize(
    ("smoother", "count"),
    [
        ({}, 0),
        ({"reuse_weights": False}, 1),
        ({"method": "dbsa", "trajectories": 5}, 1),
        ({"method": "dbsa", "trajectories": 5, "exchange": "paper"}, 0),
    ],
)
def test_the_review_of_a_config_names_them_too(smoother, count):
    config = make_config(model={"factory": "dbs_core.models:first_model"}, smoother=smoother)
    assert sum("does nothing" in doubt for doubt in doubts(config)) == count
