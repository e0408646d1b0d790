"""The benchmark's own code on public recordings, with one held-out run of each fitted set."""

import pytest

from benchmarks.accuracy import SETS, calibrated, load_runs, measure
from tests.support.recordings import recording


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "held_out", "most"),
    [("uwb_labyrinth", "late", 0.068), ("ble_tetam", "rectangular_without_rotation", 1.3)],
)
def test_a_run_that_the_fit_never_saw(name, held_out, most):
    runs = {run.name: run for run in load_runs(recording(name), SETS[name])}
    outcome = measure(calibrated(runs.pop(held_out), list(runs.values())))
    for figures in (outcome.whole, outcome.lagged):
        assert figures.rmse < most and figures.coverage > 0.85
