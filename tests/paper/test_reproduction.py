import numpy as np
import pytest

from benchmarks.paper.__main__ import main
from benchmarks.paper.estimators import ESTIMATORS, KALMAN, Effort, label
from benchmarks.paper.scores import Scenario, compare, peak_memory
from benchmarks.paper.studies import _with_unshared_matrices
from dbs_core.models import first_model
from tests.support.linear import linear_case


@pytest.mark.slow
def test_one_command_gives_every_table_and_plot(tmp_path, capsys):
    main(["--quick", "--output", str(tmp_path)])
    tables = capsys.readouterr().out
    assert tables.count("### ") == 8
    assert all(f"| {label(name)} |" in tables for name in ESTIMATORS)
    assert "nan" not in tables
    for model in ("first", "second"):
        assert (tmp_path / f"paper-{model}-model.png").read_bytes().startswith(b"\x89PNG")


def test_an_exact_smoother_scores_a_nees_of_one():
    case = linear_case("correlated")
    scenario = Scenario(lambda _: (case.model, case.prior), 50)
    scores = compare(scenario, [KALMAN], Effort(0, 0), 20)[KALMAN]
    assert scores.nees.mean() == pytest.approx(1, abs=4 * scores.nees.std() / np.sqrt(20))
    assert scores.nonlinear.mean() < scores.filtered_nonlinear.mean()
    assert scores.lost == 0


def test_unshared_matrices_change_the_memory_and_not_the_answer():
    makers = (lambda _: first_model(), lambda _: _with_unshared_matrices(*first_model()))
    scenarios, effort = [Scenario(make, 30) for make in makers], Effort(200, 5)
    for name in ("Alg-L", "RBSS", "DBSA"):
        one, other = (compare(scenario, [name], effort, 1)[name] for scenario in scenarios)
        np.testing.assert_allclose(one[:4], other[:4], rtol=1e-6)
    one, other = (peak_memory(scenario, "MPF", effort) for scenario in scenarios)
    assert other - one > 0.9 * 30 * 200 * 4 * 8
