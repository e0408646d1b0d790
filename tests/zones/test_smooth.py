"""Zones in the files that `smooth` writes."""

import csv
import json
from pathlib import Path

import pytest

from dbs_service import smooth_table

SITE = """
[site]
origin = [48, 11]
[sensors."*"]
kind = "position"
noise = 0.05
[floors."1st"]
level = 0
[zones.'=a "room"],[ null']
floor = "1st"
polygon = [[2, -3], [6, -3], [6, 3], [2, 3]]
[zones."Küche"]
center = [8, 0]
radius = 2
"""
ROOM = '=a "room"],[ null'


@pytest.fixture(autouse=True)
def walk(save, scratch_folder):
    save(SITE, "site.toml")
    save("t,track,x,y\n" + "".join(f"{100 + t},ann,{t * 0.45},0\n" for t in range(21)), "walk.csv")


def rows(name):
    with Path(name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("options", [(), ("--every", 7), ("--estimate", "filtered")])
def test_the_visits_are_the_same_whichever_estimates_are_written(dbsmooth, options):
    said = dbsmooth("smooth", "site.toml", "walk.csv", "--visits", "visits.csv", *options)
    assert "2 visits to 2 zones" in said
    first, second = visits = rows("visits.csv")
    assert list(first) == ["track", "zone", "from", "until", "floor"]
    assert [(each["zone"], each["floor"]) for each in visits] == [
        (f"'{ROOM}", "1st"),
        ("Küche", ""),
    ]
    times = [float(each[key]) for each in (first, second) for key in ("from", "until")]
    assert times == pytest.approx([104.44, 113.33, 113.33, 120], abs=0.05)
    for row in rows("tracks.csv"):
        x = float(row["x"])
        assert row["zone"] == ("" if x < 2 else f"'{ROOM}" if x < 6 else "Küche")
        assert row["floor"] == "1st"
        assert float(row["zone_probability"]) > 0.7


def test_geojson_tables_and_scores_take_the_new_fields(dbsmooth):
    dbsmooth("smooth", "site.toml", "walk.csv", "-o", "tracks.geojson")
    features = json.loads(Path("tracks.geojson").read_text("utf-8"))["features"]
    zones = [feature["properties"]["zone"] for feature in features]
    assert zones == [""] * 5 + [ROOM] * 9 + ["Küche"] * 7
    assert smooth_table("walk.csv", "site.toml")["zone"].tolist() == zones
    dbsmooth("smooth", "site.toml", "walk.csv")
    assert json.loads(dbsmooth("score", "tracks.csv", "walk.csv", "--json"))["estimates"] == 21


def test_visits_need_zones_and_a_name_of_their_own(dbsmooth):
    assert "needs a config with zones" in dbsmooth(
        "smooth", "walk.csv", "--visits", "v", fails=True
    )
    for name, message in (("tracks.csv", "another output"), ("walk.csv", "is the input")):
        assert message in dbsmooth("smooth", "site.toml", "walk.csv", "--visits", name, fails=True)
