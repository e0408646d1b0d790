"""The benchmarks' own code on public recordings. It is the worst run that is pinned."""

import pytest

from benchmarks.accuracy import calibrated, measure
from benchmarks.calibration import crossings, fit, score
from benchmarks.runs import SETS, load_runs
from tests.support.recordings import recording

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "held_out", "most"),
    [
        ("uwb_labyrinth", "early", 0.06),
        ("uwb_labyrinth", "late", 0.06),
        ("ble_tetam", "straight_02", 1.7),  # The worst of five. With no fit it has 2.5 m.
    ],
)
def test_a_run_that_a_fit_of_the_others_never_saw(name, held_out, most):
    runs = {run.name: run for run in load_runs(recording(name), SETS[name])}
    outcome = measure(calibrated(runs.pop(held_out), list(runs.values())))
    for figures in (outcome.whole, outcome.lagged):
        assert figures.rmse < most and figures.coverage > 0.85


@pytest.mark.parametrize(("name", "truth"), [("ble_tetam", True), ("wifi_ftm", False)])
def test_a_fit_of_one_run_harms_no_other(name, truth):
    runs = load_runs(recording(name), SETS[name])
    fits = [fit(run, truth=truth) for run in runs]
    found = list(crossings(runs, fits, [score(run) for run in runs]))
    assert max(each.ratio for each in found) <= 1.05
    assert all(each.fitted.coverage >= min(0.85, each.given.coverage) for each in found)
    assert not any(each.calibration.misplaced or each.calibration.truth_shift for each in fits)
    assert not truth or min(each.ratio for each in found) < 0.8
