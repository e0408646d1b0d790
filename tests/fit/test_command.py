"""`dbsmooth fit` as its user runs it."""

import json
import math
from pathlib import Path

import pytest

from dbs_service.config import resolve
from dbs_service.config.load import load_config
from tests.support.survey import HALL, simulate

FIT = ("fit", "site.toml", "--readings", "a.csv")
MINE = '[mqtt]\nprefix = "hall"\n[smoother]\nlag = 1.5\nexchange = "{}"\n[site]\ntimezone = "UTC"\n'


@pytest.fixture
def record(save):
    """Write the files of a walk in a hall whose ranges are 4% long, and whose E is silent."""

    def write(name, seed=0, seconds=60, track="cart", later=0.0):
        def read(sensor, place, rng):
            return 1.04 * math.dist(place, HALL[sensor]) + 0.3 + rng.normal(0, 0.05)

        run = simulate("range", HALL, read, seed=seed, seconds=seconds)
        rows = (f"{r.t},{track},{r.sensor},{r.value}\n" for r in run.readings if r.sensor != "E")
        save("t,track,sensor,value\n" + "".join(rows), f"{name}.csv")
        path = zip(run.truth.t + later, run.truth.xy, strict=True)
        rows = (f"{t},{track},{x},{y}\n" for t, (x, y) in path)
        save("t,track,x,y\n" + "".join(rows), f"{name}_truth.csv")

    sensors = (f'[sensors.{n}]\nkind = "range"\nposition = {list(p)}\n' for n, p in HALL.items())
    save(MINE.format("extrinsic") + "".join(sensors), "site.toml")
    write("a")
    return write


def test_a_fit_serves_another_walk_and_can_be_fitted_again(dbsmooth, record):
    def rmse(config):
        dbsmooth("smooth", config, "c.csv")
        return json.loads(dbsmooth("score", "tracks.csv", "c_truth.csv", "--json"))["rmse"]

    record("b", seed=1)
    record("c", seed=2)
    files = ("--truth", "a_truth.csv", "--readings", "b.csv", "--truth", "b_truth.csv")
    printed = dbsmooth(*FIT, *files)
    assert "scale 1.0" in printed and "Cross-validated: RMSE" in printed
    assert "Not calibrated, with under 30 readings: E." in printed
    assert rmse("fitted.toml") < 0.8 * rmse("site.toml")  # Which learns the scale by itself.

    given, first = load_config(Path("site.toml")), load_config(Path("fitted.toml"))
    assert (first.mqtt, first.smoother, first.site) == (given.mqtt, given.smoother, given.site)
    assert "version = 1" in Path("fitted.toml").read_text()
    assert resolve.site(first).sensors[4].scale == pytest.approx(1.04, abs=0.004)

    assert "Nothing helped" in dbsmooth("fit", "fitted.toml", *FIT[2:], *files)
    assert load_config(Path("fitted.toml")) == first


def test_without_truth_and_with_the_paper_exchange_and_bad_rows(dbsmooth, record):
    text = Path("site.toml").read_text()
    Path("site.toml").write_text(text.replace("extrinsic", "paper"))
    with Path("a.csv").open("a") as file:
        file.write("1700000001,cart,Z,3\n1700000002,cart,A,-4\n1700086400,cart,B,7\n5,lone,A,1\n")
    printed = dbsmooth(*FIT, "-o", "out/blind.toml")
    assert 'Left out 1 reading from "Z"' in printed and 'Left out 1 reading from "A"' in printed
    assert "Without the truth there is no check" in printed
    fitted = load_config(Path("out/blind.toml"))
    assert fitted.smoother.exchange == "paper"
    assert resolve.site(fitted).sensors[0].scale == pytest.approx(1.04, abs=0.015)


def test_mistakes_get_one_message_and_write_nothing(dbsmooth, record, save):
    record("late", later=5000.0)
    record("brief", seconds=4)
    save("t,track,x,y\n1700000000,van,1,1\n1700000000,bus,1,1\n", "others.csv")
    save("t,track,lat,lon\n1700000000,cart,1,1\n1700000060,cart,1,1\n", "degrees.csv")
    save('[model]\nfactory = "dbs_core.models:first_model"\n', "model.toml")
    for arguments, words in [
        ((*FIT, "--readings", "a.csv", "--truth", "a_truth.csv"), "2 --readings but 1 --truth"),
        ((*FIT, "--truth", "late_truth.csv"), "on the same clock"),
        ((*FIT, "--truth", "others.csv"), "with the same names"),
        ((*FIT, "--truth", "degrees.csv"), "set origin"),
        ((*FIT, "--truth", "absent.csv"), "absent.csv"),
        ((*FIT, "-o", "a.csv"), "is the input"),
        (("fit", "site.toml", "--readings", "brief.csv"), "record more"),
        (("fit", "model.toml", "--readings", "a.csv"), "[model]"),
    ]:
        assert words in dbsmooth(*arguments, fails=True)
    assert not Path("fitted.toml").exists()


def test_a_column_of_the_readings_can_be_named(dbsmooth, record):
    Path("a.csv").write_text(Path("a.csv").read_text().replace("value", "gemessen", 1))
    assert "Wrote fitted.toml" in dbsmooth(
        *FIT, "--truth", "a_truth.csv", "--column", "value=gemessen"
    )
