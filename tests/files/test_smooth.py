import csv
import json
import math
import random
from pathlib import Path

import msgspec
import pytest

from dbs_service.batch import job
from dbs_service.config.load import load_config
from dbs_service.engine.offline import smooth_readings
from dbs_service.files.atomic import atomic_write
from dbs_service.files.readings import ReadingsWriter, read_readings
from dbs_service.messages import Filtered, Reading, Smoothed

ANCHORS = {"A": (0, 0), "B": (10, 0), "C": (0, 10), "D": (10, 10)}
START, STEPS = 1_700_000_000, 80
SMOOTH = ("smooth", "site.toml", "readings.csv")


def place(step):
    return 2 + 0.05 * step, 3 + 0.02 * step


def write_walk(tracks=("tag",)):
    noise = random.Random(1)
    with Path("readings.csv").open("w", encoding="utf-8", newline="") as stream:
        writer = ReadingsWriter(stream)
        for step in range(STEPS):
            for track in tracks:
                for name, anchor in ANCHORS.items():
                    distance = math.dist(place(step), anchor) + noise.gauss(0, 0.1)
                    writer.write(track, [Reading(START + step / 10, name, distance)])


def rows(name="tracks.csv"):
    with Path(name).open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture(autouse=True)
def site(dbsmooth, save):
    save("sensor,x,y\n" + "".join(f"{n},{x},{y}\n" for n, (x, y) in ANCHORS.items()), "sensors.csv")
    dbsmooth("init", "--sensors", "sensors.csv", "--kind", "range")
    write_walk()


@pytest.mark.parametrize(
    ("arguments", "lag", "kind"),
    [
        ("", None, Smoothed),
        ("--lag 0.5", 0.5, Smoothed),
        ("--lag all", math.inf, Smoothed),
        ("--estimate filtered", None, Filtered),
    ],
)
def test_the_file_holds_the_engines_estimates_to_the_last_digit(dbsmooth, arguments, lag, kind):
    printed = dbsmooth(*SMOOTH, *arguments.split())
    assert f"1 track, {STEPS} {kind.__name__.lower()} steps, from 320 readings" in printed
    readings = read_readings(Path("readings.csv")).by_track()
    expected = [
        estimate
        for output in smooth_readings(load_config(Path("site.toml")), readings, lag)
        if type(output) is kind
        for estimate in (output.estimates if kind is Smoothed else [output.estimate])
    ]
    written = [msgspec.convert(row, type(expected[0]), strict=False) for row in rows()]
    assert written == expected
    assert math.dist((written[-1].x, written[-1].y), place(STEPS - 1)) < 0.3


def test_odd_ids_stay_text_and_still_match_the_truth(dbsmooth):
    names = ["=1+1", 'a,"b"', "two\nlines", " padded ", "null", "],["]
    write_walk(names)
    dbsmooth(*SMOOTH)
    cells = {"'=1+1", 'a,"b"', "two\nlines", "' padded '", "null", "],["}
    assert {row["track"] for row in rows()} == cells
    with Path("truth.csv").open("w", newline="") as stream:
        writer = ReadingsWriter(stream)
        for name in names:
            for step in (0, STEPS):
                writer.write(name, [Reading(START + step / 10, x=place(step)[0], y=place(step)[1])])
    figures = json.loads(dbsmooth("score", "tracks.csv", "truth.csv", "--json"))
    assert set(figures["tracks"]) == set(names) and figures["rmse"] < 0.15


def test_shuffled_rows_and_several_workers_change_no_number(dbsmooth, monkeypatch):
    write_walk("abc")
    with Path("readings.csv").open("a") as stream:
        stream.writelines(f"{START + 1},{track},Z,1\n" for track in "abc")
    summary = dbsmooth(*SMOOTH)
    alone = rows()
    monkeypatch.setattr(job, "_READINGS_A_SHARE", 100)
    monkeypatch.setattr(job, "usable_cores", lambda: 2)
    assert dbsmooth(*SMOOTH).splitlines()[:2] == summary.splitlines()[:2]
    assert rows() == alone
    header, *lines = Path("readings.csv").read_text().splitlines(keepends=True)
    random.Random(2).shuffle(lines)
    Path("readings.csv").write_text(header + "".join(lines))
    dbsmooth(*SMOOTH)
    assert rows() == alone


def test_the_summary_counts_what_was_left_out_by_reason(dbsmooth):
    with Path("readings.csv").open("a") as stream:
        stream.write(f"{START + 1},tag,Z,1\n{START + 2},tag,Z,1\n{START + 1},tag,A,-5\nx,tag,A,1\n")
    printed = dbsmooth(*SMOOTH)
    assert "1 row skipped" in printed
    assert '2 readings refused as unknown_sensor from "Z"' in printed
    assert '1 reading refused as impossible from "A"' in printed


def test_a_slip_of_the_clock_makes_no_ghost_track(dbsmooth):
    lines = Path("readings.csv").read_text().splitlines(keepends=True)
    lines.insert(100, "0,tag,B,5\n")
    Path("readings.csv").write_text("".join(lines))
    assert '1 reading refused as bad_time from "B"' in dbsmooth(*SMOOTH)
    assert float(rows()[0]["t"]) == START


def test_fixes_in_degrees_give_geojson_with_longitude_first(dbsmooth, save):
    dbsmooth("init", "--kind", "gnss")
    fixes = "".join(f"{START + t},car,gps,48.0,{11 + t * 1e-4},3\n" for t in range(20))
    save("t,track,sensor,lat,lon,accuracy\n" + fixes, "readings.csv")
    dbsmooth(*SMOOTH)
    dbsmooth(*SMOOTH, "-o", "out/tracks.GeoJSON")
    collection = json.loads(Path("out/tracks.GeoJSON").read_text())
    assert collection["type"] == "FeatureCollection"
    points = [feature["geometry"]["coordinates"] for feature in collection["features"]]
    assert points == [[float(row["longitude"]), float(row["latitude"])] for row in rows()]
    assert points[10] == pytest.approx([11.001, 48], abs=3e-5)
    assert collection["features"][0]["properties"]["time"] == "2023-11-14T22:13:20Z"


def test_three_dimensions_add_their_columns(dbsmooth, save):
    dbsmooth("init", "--kind", "position", "--dimensions", 3)
    save("t,x,y,z\n" + "".join(f"{t},1,2,3\n" for t in range(1, 9)), "readings.csv")
    dbsmooth(*SMOOTH)
    assert list(rows()[-1])[-5:] == ["z", "vz", "cov_xz", "cov_yz", "cov_zz"]
    assert float(rows()[-1]["z"]) == pytest.approx(3, abs=0.2)


def test_a_users_model_is_found_beside_the_config(dbsmooth, save):
    save("from dbs_core.models import first_model as build\n", "own/model_beside_config.py")
    save('[model]\nfactory = "model_beside_config:build"\n', "own/site.toml")
    from dbs_core.models import first_model, simulate

    states, measurements = simulate(*first_model(), 12)
    with Path("readings.csv").open("w", newline="") as stream:
        readings = [Reading(float(k), value=y) for k, y in enumerate(measurements.tolist(), 1)]
        ReadingsWriter(stream).write("agent", readings)
    dbsmooth("smooth", "own/site.toml", "readings.csv")
    assert len(rows()) == 12
    assert json.loads(rows()[5]["state"]) == pytest.approx(states[5], abs=0.2)
    assert len(json.loads(rows()[5]["covariance"])) == states.shape[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o readings.csv", "is the input"),
        ("-o link.csv", "is the input"),
        ("-o site.toml", "is the input"),
        ("-o .", "is a folder"),
        ("-o readings.csv/tracks.csv", "cannot be written"),
        ("-o tracks.geojson", "set origin"),
        ("--lag soon", "give seconds"),
        ("--lag -1", "give seconds"),
    ],
)
def test_a_mistake_gets_one_message_and_touches_no_file(dbsmooth, arguments, message):
    Path("link.csv").symlink_to("readings.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in dbsmooth(*SMOOTH, *arguments.split(), fails=True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_run_with_no_track_fails_with_the_cause_and_keeps_the_old_output(dbsmooth, save):
    save("old", "tracks.csv")
    save("t,track,sensor,value\n1,tag,Z,1\n", "readings.csv")
    assert 'unknown_sensor from "Z"' in dbsmooth(*SMOOTH, fails=True)
    assert Path("tracks.csv").read_text() == "old"


def test_an_interrupted_write_leaves_the_old_file_and_no_draft(save):
    path = save("old", "out/tracks.csv")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in path.parent.iterdir()] == [("tracks.csv", "old")]
