import json
import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from dbs_service.files.truth import Trajectory, read_truth
from dbs_service.geodesy import Frame
from dbs_service.messages import Estimate
from dbs_service.scoring import score_track

TRUTH = "t,track,x,y,z\n0,a,0,0,1\n4,a,8,0,1\n0,b,0,0,0\n4,b,0,0,0\n"
TRACKS = (
    "track,t,x,y,z,cov_xx,cov_xy,cov_yy\n"
    "a,-1,99,99,1,1,0,1\na,1,2,1,1,1,0,1\na,2,7,4,13,1,0,1\na,5,99,99,1,1,0,1\nb,4,0,2,0,1,0,1\n"
)


@pytest.fixture
def score(dbsmooth, save):
    def run(*arguments, tracks=TRACKS, truth=TRUTH, **options):
        files = save(tracks, "tracks.csv"), save(truth, "truth.csv")
        return dbsmooth("score", *files, *arguments, **options)

    return run


def test_figures_by_track_and_overall_with_no_extrapolation(score):
    figures = json.loads(score("--json"))
    assert figures["tracks"]["a"] == approx(
        {
            **{"estimates": 2, "rmse": math.sqrt(13), "median": 3, "p95": 4.8, "max": 5},
            **{"rmse_3d": math.sqrt(85), "coverage": 0.5},
        }
    )
    assert (figures["rmse"], figures["coverage"]) == approx((math.sqrt(10), 2 / 3))


def test_the_table_leads_with_the_rmse_and_says_what_was_left_out(score):
    printed = score()
    assert printed.startswith("RMSE 3.1623 m; the 95% ellipse holds the truth 66.7%")
    assert "(all)" in printed and "Left out: 2 estimates" in printed


def test_a_window_and_a_shift_of_the_truth(score):
    printed = score("--json", "--start=1", "--end=1970-01-01T00:00:01.5Z", "--truth-shift=0.5")
    assert json.loads(printed.splitlines()[0])["rmse"] == approx(math.hypot(1, 1))
    assert "no time in common: b" in printed


def test_degrees_are_interpolated_across_the_antimeridian(score):
    truth = "t,lat,lon\n0,0,179.9999\n2,0,-179.9999\n"
    tracks = "track,t,x,y,latitude,longitude\ncar,1,0,0,0.0001,180\n"
    printed = score("--json", tracks=tracks, truth=truth)
    assert json.loads(printed.splitlines()[0])["rmse"] == approx(11.0574, abs=1e-3)
    assert "the only true one" in printed


def test_honest_correlated_ellipses_cover_95_percent():
    count, covariance = 20_000, np.array([[4.0, 1.8], [1.8, 1.0]])
    errors = np.random.default_rng(0).multivariate_normal([0, 0], covariance, count)
    estimates = [
        Estimate("a", float(t), x, y, 0, 0, 4.0, 1.8, 1.0, "tracking")
        for t, (x, y) in enumerate(errors.tolist())
    ]
    truth = Trajectory(np.array([0.0, count]), np.zeros((2, 2)))
    found = score_track(Trajectory.of(estimates), truth)
    assert found.coverage == approx(0.95, abs=4 * math.sqrt(0.95 * 0.05 / count))
    assert (found.rmse, found.rmse_3d) == (approx(math.sqrt(5), rel=0.02), None)


def test_an_impossible_covariance_covers_nothing(score):
    tracks = "track,t,x,y,cov_xx,cov_xy,cov_yy\na,1,2,0.1,1,2,1\na,2,4,0.1,-1,0,-1\n"
    assert json.loads(score("--json", tracks=tracks).splitlines()[0])["coverage"] == 0


def test_untidy_truth_is_sorted_and_its_bad_row_reported(save, caplog):
    content = "Survey\r\nTime;Track;X;Y\r\n2;a;1,5;0\r\n3;a;#N/A;0\r\n1;a;0,5;0\r\n"
    truth = read_truth(save(content.encode("utf-16")))["a"]
    assert (truth.t.tolist(), truth.xy.tolist()) == ([1, 2], [[0.5, 0], [1.5, 0]])
    assert "passed over 1 failed fix" in caplog.text


def test_the_plot_takes_any_track_name(score):
    named = {
        "tracks": TRACKS.replace("\na,", "\n_$\\x{$,"),
        "truth": TRUTH.replace("a,", "_$\\x{$,"),
    }
    score("--plot", "out.png", **named)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "truth", "message"),
    [
        ("", "t,track,x,y\n0,c,0,0\n", "holds a, b, but truth.csv holds c"),
        ("", "t,track,x,y\n70,a,0,0\n80,a,0,0\n", "truth.csv runs from 70.000 to 80.000"),
        ("", "t,track,lat,lon\n0,a,1,1\n", "set origin"),
        ("--start soon", TRUTH, '--start: "soon" is no time'),
        ("--start 2 --end 1", TRUTH, "swap them"),
        ("--timezone Mars", TRUTH, "--timezone"),
        ("--plot out.doc", TRUTH, ".png"),
        ("--plot truth.csv", TRUTH, "is the input"),
    ],
)
def test_a_mistake_gets_one_message(score, arguments, truth, message):
    assert message in score(*arguments.split(), truth=truth, fails=True)


def test_the_ellipses_of_a_turned_site_are_judged_in_its_own_axes():
    frame, t, xy = Frame(52.0, 5.0, 40.0), np.arange(2.0), np.array([[0.0, 0.0], [1.0, 3.0]])
    along_x = Trajectory(t, xy, None, frame.places(xy), np.tile((1.0, 0.0, 0.01), (2, 1)))
    for miss, coverage in (((2, 0), 1), ((0, 2), 0)):
        truth = Trajectory(t, latlon=frame.places(xy + miss))
        assert score_track(along_x, truth).coverage == coverage
