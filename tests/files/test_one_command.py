"""`smooth` with no config, and the same from Python."""

import csv
import json
import math
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pytest

from dbs_service import smooth_table
from dbs_service.errors import UserError
from dbs_service.files.readings import read_readings
from dbs_service.geodesy import Frame
from tests.files import samples
from tests.files.samples import COUNT, FORMATS, HOME, RIDE, START, gpx, points, table, trk
from tests.support.recordings import recording

NUMBERS = ["t", "x", "y", "vx", "vy", "cov_xx", "cov_xy", "cov_yy", "latitude", "longitude"]
GPX = "{http://www.topografix.com/GPX/1/1}"


def written(names=NUMBERS):
    with Path("tracks.csv").open(encoding="utf-8", newline="") as stream:
        return np.array([[row[name] for name in names] for row in csv.DictReader(stream)], float)


def test_no_config_is_a_gnss_site_with_all_the_hindsight(dbsmooth, save):
    printed = dbsmooth("smooth", save(FORMATS["nmea"][2], "ride"))
    assert "read as NMEA 0183: t, lat, lon, alt, speed, course, hdop" in printed
    before, after = re.search(r"travelled: (\S+) m before, (\S+) m after", printed).groups()
    assert float(before) == 590 and float(after) == pytest.approx(590, abs=10)
    alone = written()
    dbsmooth("init", "--kind", "gnss")
    dbsmooth("smooth", "site.toml", "ride", "--lag", "all")
    assert np.array_equal(written(), alone)
    assert json.loads(dbsmooth("score", "tracks.csv", "ride", "--json"))["rmse"] < 2


def test_gpx_out_has_a_trk_for_each_track_and_a_trkseg_for_each_stretch(dbsmooth, save):
    later = [(t + 86400 * 3, lat, lon) for t, lat, lon in RIDE]
    path = save(gpx(trk(points(RIDE + later), "=&lt;a&gt;") + trk(points(), "b")), "in.gpx")
    printed = dbsmooth("smooth", path, "-o", "out.GPX")
    assert "1 track cut and begun anew, 1 time in all" in printed
    assert '"=<a>" at 2024-03-01T00:00:39Z, by a gap of 3.0 days' in printed
    assert "travelled: 1.77 km before" in printed
    tracks = ElementTree.parse("out.GPX").getroot()
    shape = {t.findtext(f"{GPX}name"): list(map(len, t.iter(f"{GPX}trkseg"))) for t in tracks}
    assert shape == {"=<a>": [COUNT, COUNT], "b": [COUNT]}
    dbsmooth("smooth", path)
    again = [r for track in read_readings(Path("out.GPX")).by_track().values() for r in track]
    expected = written(["t", "latitude", "longitude"])
    np.testing.assert_allclose([(r.t, r.lat, r.lon) for r in again], expected, rtol=0, atol=1e-9)
    assert {reading.alt for reading in again} == {520}


@pytest.mark.parametrize("estimate", ["smoothed", "filtered"])
def test_a_track_keeps_one_origin_across_its_gaps(dbsmooth, save, estimate):
    far = Frame(-50.0, -30.0)
    ride = RIDE + [(START + 10**6 + k, *far.to_geodetic(10.0 * k, 0)) for k in range(COUNT)]
    path = save(table("t,lat,lon", lambda *fix: ",".join(map(str, fix)), ride))
    dbsmooth("smooth", path, "--estimate", estimate)
    rows = written()
    np.testing.assert_allclose(rows[:, 1:3], HOME.points(rows[:, 8:]), rtol=0, atol=1e-4)
    assert rows[-9, 3:5] == pytest.approx((rows[-8, 1:3] - rows[-10, 1:3]) / 2, abs=0.2)
    assert abs(rows[-9, 4]) > 3


def test_times_with_no_zone_are_utc_aloud_or_in_the_zone_given(dbsmooth, save, caplog):
    path = save(table("when,N,E", lambda t, lat, lon: f"{samples.naive(t)},{lat},{lon}"))
    assert "--column t=TITLE" in dbsmooth("smooth", path, fails=True)
    command = ("smooth", path, "--column", "t=when", "--column", "lat=N", "--column", "lon=E")
    dbsmooth(*command, "--timezone", "America/Santiago")
    assert written()[0, 0] == START + 3 * 3600 and not caplog.text
    dbsmooth(*command)
    assert written()[0, 0] == START and "taken as UTC" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("site.toml", "name the file of readings after it"),
        ("ranges.csv", "no column lat or lon"),
        ("ride --column MMSI", "give a field and a title"),
        ("ride --timezone Mars", "is no time zone"),
        ("ride --plot a.txt", "end the name in .png"),
        ("ride -o ride", "is the input"),
        ("local.csv -o out.gpx", "GPX needs latitude"),
    ],
)
def test_a_mistake_writes_nothing(dbsmooth, save, arguments, message):
    save(FORMATS["nmea"][2], "ride"), save("t,sensor,value\n1,A,2\n", "ranges.csv")
    save("t,x,y\n1,2,3\n", "local.csv")
    assert message in dbsmooth("smooth", *arguments.split(), fails=True)
    assert len(list(Path().iterdir())) == 3


@pytest.mark.parametrize(
    ("name", "tracks", "fixes"),
    [
        ("ais.csv", 65, 599),
        ("buses.csv", 2, 299),
        ("gnsslogger.txt", 1, 243),
        ("movebank.csv", 1, 141),
        ("phone.nmea", 1, 300),
    ],
)
def test_real_files_need_no_option(dbsmooth, name, tracks, fixes):
    path = recording("files") / name
    printed = dbsmooth("smooth", path)
    assert re.search(rf": {tracks} tracks?, .* from {fixes} readings", printed)
    printed = dbsmooth("score", "tracks.csv", path, "--timezone", "UTC", "--json")
    figures = json.loads(printed.splitlines()[0])
    assert figures["estimates"] > 0.8 * fixes and figures["median"] < 15


def noisy_ride():
    draw = np.random.default_rng(0)
    t, lat, lon = np.array(RIDE * 2).T + draw.normal(0, 3e-5, (3, 2 * COUNT)) * [[0], [1], [1]]
    lat[7] = np.nan
    return {"time": t + 0.25, "MMSI": np.repeat([20, 3], COUNT), "LAT": lat, "LON": lon}


def as_dates(seconds):
    return (seconds * 1000).astype("datetime64[ms]")


def pandas_by_time(ride):
    index = pd.DatetimeIndex(as_dates(ride.pop("time")), tz="UTC").tz_convert("Asia/Tokyo")
    return pd.DataFrame(ride, index=index).convert_dtypes()


def polars_by_time(ride):
    time = pl.col("time").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo")
    return pl.DataFrame(ride | {"time": as_dates(ride["time"])}).fill_nan(None).with_columns(time)


KINDS = {
    "arrays": (dict, dict),
    "lists": (lambda ride: {name: column.tolist() for name, column in ride.items()}, dict),
    "pandas": (pd.DataFrame, pd.DataFrame),
    "pandas by time": (pandas_by_time, pd.DataFrame),
    "polars by time": (polars_by_time, pl.DataFrame),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_in_memory_gives_the_commands_numbers_in_its_own_kind(dbsmooth, kind):
    pd.DataFrame(noisy_ride()).to_csv("ride.csv", index=False)
    dbsmooth("smooth", "ride.csv")
    build, result_type = KINDS[kind]
    result = smooth_table(build(noisy_ride()))
    assert type(result) is result_type
    assert np.array_equal(np.column_stack([result[name] for name in NUMBERS]), written())
    assert list(result["track"]) == [20] * (COUNT - 1) + [3] * COUNT
    if "by time" in kind:
        first = result["time"][0]
        assert (first.timestamp(), first.hour) == (pytest.approx(result["t"][0]), 8)


def test_a_table_of_ranges_with_a_sites_config(dbsmooth, save):
    anchors = {"A": (0, 0), "-B": (10, 0), "C": (0, 10)}
    save("sensor,x,y\n" + "".join(f"{n},{x},{y}\n" for n, (x, y) in anchors.items()), "sensors.csv")
    dbsmooth("init", "--sensors", "sensors.csv", "--kind", "range")
    rows = [(k / 10, n, math.dist((3, 4), at)) for k in range(30) for n, at in anchors.items()]
    frame = pd.DataFrame(rows, columns=["t", "sensor", "metres"])
    frame.to_csv("ranges.csv", index=False)
    dbsmooth("smooth", "site.toml", "ranges.csv", "--column", "value=metres", "--lag", 1)
    for given in (frame, "ranges.csv"):
        result = smooth_table(given, "site.toml", lag=1, columns={"value": "metres"})
        assert np.array_equal(
            np.column_stack([result[n] for n in NUMBERS[:8]]), written(NUMBERS[:8])
        )


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ([1, 2], {}, "is of type list"),
        ({"t": [1], "lat": [1, 2], "lon": [1]}, {}, "differ in length"),
        ({"t": [], "lat": [], "lon": []}, {}, "has no rows"),
        ({"t": ["soon"], "lat": [1], "lon": [1]}, {}, 'the table, row 0: "soon" is no time'),
        ({"t": [1], "lat": [1], "lon": [1]}, {"lag": -1}, "give seconds"),
    ],
)
def test_a_mistake_in_python_is_a_user_error(given, options, message):
    with pytest.raises(UserError, match=message):
        smooth_table(given, **options)


def test_the_readmes_lines_run_and_no_data_frame_library_is_needed(save):
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    (lines,) = (b for b in re.findall(r"(?s)```python\n(.*?)```", readme) if "smooth_table" in b)
    save(FORMATS["marinecadastre"][2], "ships.csv")
    exec(lines, scope := {})
    assert len(scope["tracks"]) == COUNT
    program = (
        "import sys; sys.modules.update(pandas=None, polars=None, uvloop=None, matplotlib=None)\n"
        "from dbs_service import smooth_table\n"
        "print(len(smooth_table({'t': [1, 2], 'x': [0, 1], 'y': [0, 1]})['x']))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "2\n"


def test_files_lie_below_the_config_and_the_engine_but_for_their_earlier_paths():
    from dbs_service.files import plot, smoothing

    earlier = {Path(module.__file__) for module in (plot, smoothing)}
    upward = re.compile(r"dbs_service\.(config|engine|batch|scoring|cli)\b")
    modules = Path(plot.__file__).parent.rglob("*.py")
    assert {path for path in modules if upward.search(path.read_text("utf-8"))} == earlier
