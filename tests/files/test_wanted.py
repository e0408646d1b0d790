"""Estimates between readings, and the readings that were judged wild."""

from pathlib import Path

import numpy as np
import pytest

from dbs_service import smooth_table
from dbs_service.batch import backlog, track_plot
from tests.files.samples import COUNT, HOME, RIDE, START, date, table
from tests.files.test_one_command import NUMBERS, written

LATER = 10**6


@pytest.fixture(autouse=True)
def fixes(save):
    """Two boats, heard every five seconds. The first is heard again after days."""
    rows = [("a", *fix) for fix in RIDE[::5]] + [("b", *fix) for fix in RIDE[::5]]
    rows += [("a", t + LATER, lat, lon) for t, lat, lon in RIDE[::5]]
    save(table("boat,t,lat,lon", lambda *row: ",".join(map(str, row)), rows), "in.csv")


SMOOTH = ("smooth", "in.csv", "--column", "track=boat")


def test_every_gives_a_grid_within_each_stretch(dbsmooth):
    printed = dbsmooth(*SMOOTH, "--every", 0.4)
    grid = np.arange(138) * 0.4
    t, x = written(["t", "x"]).T
    np.testing.assert_allclose(t - START, np.concatenate((grid, grid + LATER, grid)), atol=1e-6)
    np.testing.assert_allclose(x, np.tile(10 * grid, 3), atol=3)
    assert f"{int(LATER / 0.4) - 138:,} wanted times fell outside" in printed
    result = smooth_table("in.csv", every=0.4, columns={"track": "boat"})
    assert np.array_equal(np.column_stack([result[name] for name in NUMBERS]), written())


def test_at_gives_each_rows_time_and_counts_those_outside(dbsmooth, save, caplog):
    rows = [("b", 32), ("a", LATER + 7), ("a", 0), ("b", 12), ("b", 12), ("a", 5000), ("c", 3)]
    save(table("time;Boat", lambda name, t: f"{date(START + t)};{name}", rows), "times.csv")
    printed = dbsmooth(*SMOOTH, "--at", "times.csv")
    t, x = written(["t", "x"]).T
    assert (t - START).tolist() == [0, LATER + 7, 12, 32]
    assert x == pytest.approx([0, 70, 120, 320], abs=3)
    assert "2 wanted times fell outside" in printed and "no readings of c" in caplog.text


@pytest.mark.parametrize("estimate", ["smoothed", "filtered"])
def test_the_origin_is_the_first_fix_whatever_times_are_wanted(save, estimate):
    ride = RIDE[:30] + [(t + LATER, lat, lon) for t, lat, lon in RIDE[30:]]
    path = save(table("t,lat,lon", lambda *fix: ",".join(map(str, fix)), ride))
    result = smooth_table(path, at={"t": [START + LATER + 50.5]}, estimate=estimate)
    assert result["x"] == pytest.approx([505], abs=3)


def test_a_backlog_on_disk_changes_nothing(dbsmooth, monkeypatch):
    printed = dbsmooth(*SMOOTH, "--every", 1, "--lag", 10), written()
    monkeypatch.setattr(backlog, "_MOST_HELD", 5)
    assert dbsmooth(*SMOOTH, "--every", 1, "--lag", 10) == printed[0]
    assert np.array_equal(written(), printed[1])


def test_times_with_no_track_are_for_all():
    result = smooth_table("in.csv", at={"t": [START + 1.234]}, columns={"track": "boat"})
    assert list(zip(result["track"], result["t"], strict=True)) == [
        (n, START + 1.234) for n in "ab"
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--every 0", "give seconds"),
        ("--every nan", "give seconds"),
        ("--every 1 --at early.csv", "give one of them"),
        ("--at early.csv", "2 wanted times fell outside"),
        ("--at others.csv", "asks for c, but the readings are of a, b"),
        ("--at early.csv -o early.csv", "is the input"),
    ],
)
def test_a_mistake_is_named(dbsmooth, save, arguments, message):
    save("t\n5\n", "early.csv"), save("t,track\n5,c\n", "others.csv")
    assert message in dbsmooth(*SMOOTH, *arguments.split(), fails=True)
    assert not Path("tracks.csv").exists()


def test_a_wild_fix_is_counted_and_drawn_where_it_lay(dbsmooth, save, monkeypatch):
    drawn, draw = [], track_plot._draw_plan
    monkeypatch.setattr(track_plot, "_draw_plan", lambda *a: (drawn.extend(a[3]), draw(*a)))
    lat, lon = HOME.to_geodetic(300, 400)
    ride = [*RIDE[:30], (RIDE[30][0], lat, lon), *RIDE[31:]]
    path = save(table("t,lat,lon", lambda *fix: ",".join(map(str, fix)), ride))
    printed = dbsmooth("smooth", path, "--plot", "ride.svg")
    assert f"1 reading judged wild ({1 / COUNT:.2%})" in printed and "1.37 km before" in printed
    np.testing.assert_allclose(np.vstack(drawn), [(lon, lat)])
    assert "judged wild" in Path("ride.svg").read_text()
