"""The simulated sites, and the score that the demo keeps."""

import math
import tomllib

import numpy as np
import pytest
from scipy.optimize import least_squares

from dbs_service.config.load import load_config
from dbs_service.demo.home import Home
from dbs_service.demo.scoreboard import Scoreboard
from dbs_service.demo.warehouse import Warehouse
from dbs_service.engine.offline import smooth_readings
from dbs_service.web.live import LiveView
from tests.support.engine import smoothed
from tests.support.view import estimate


def test_the_warehouse_ranges_agree_with_its_config_and_its_truth_but_are_not_clean():
    warehouse = Warehouse()
    config = tomllib.loads(warehouse.files()["site.toml"])
    errors = []
    for k in range(60):
        for track, readings in warehouse.readings(k, 0.0).items():
            anchors = np.array([config["sensors"][r.sensor]["position"] for r in readings])
            ranges = np.array([reading.value for reading in readings])

            def residuals(xy, anchors=anchors, ranges=ranges):
                return np.linalg.norm(anchors - [*xy, config["site"]["height"]], axis=1) - ranges

            fix = least_squares(residuals, anchors[:, :2].mean(axis=0)).x
            errors.append(math.sqrt(warehouse.squared_error(k, estimate(track, 0.0, *fix))))
    assert 0.15 < np.median(errors) < 0.5
    assert max(errors) > 2


def test_a_step_is_scored_only_with_both_of_its_estimates():
    board = Scoreboard()
    board.add_filtered("a", 0, 9.0)
    board.add_filtered("a", 1, 23.0)
    board.add_filtered("a", 2, 1e6)
    board.add_smoothed("b", 0, 1e6)
    for k in (0, 1, 1):
        board.add_smoothed("a", k, 1.0)
    assert board.total.cells() == ("2", "4.000 m", "1.000 m", "75%")
    assert list(board.tracks) == ["a"]


@pytest.mark.parametrize("track", ["a stranger", ""])
def test_a_track_of_the_users_own_is_not_scored(track):
    assert Warehouse().squared_error(0, estimate(track, 0.0, 1.0, 1.0)) is None


def test_the_home_is_a_site_whose_estimates_are_scored_against_its_own_truth(tmp_path):
    home = Home()
    for name, text in home.files().items():
        (tmp_path / name).write_text(text, "utf-8")
    config = load_config(tmp_path / "site.toml")
    LiveView(config, tmp_path)
    readings = [r for k in range(240) for r in home.readings(k, k * home.step)["cat"]]
    estimates = smoothed(smooth_readings(config, {"cat": readings}))
    errors = [home.squared_error(round(each.t / home.step), each) for each in estimates]
    assert np.median(errors) < 2.5**2
    assert {each.zone for each in estimates} <= {"", *config.zones}
