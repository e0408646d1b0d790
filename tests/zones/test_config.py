"""Floors and zones in a config file, and from GeoJSON."""

import json
import math

import pytest
import shapely

from dbs_service.config import resolve
from dbs_service.config.load import load_config
from dbs_service.config.snapshot import freeze, thaw
from dbs_service.errors import UserError
from dbs_service.geodesy import Frame

FIXES = '[sensors."*"]\nkind = "gnss"\n'
ORIGIN = "[site]\norigin = [52, 13]\n"
FLOORS = "[floors.up]\nlevel = 2.8\n[floors.down]\nlevel = 0\n"
SQUARE = "polygon = [[0, 0], [4, 0], [4, 4], [0, 4]]\n"
FROM_FILE = '[zones.places]\nfile = "places.geojson"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, *features):
        if features:
            collection = {"type": "FeatureCollection", "features": features}
            (tmp_path / "places.geojson").write_text(json.dumps(collection))
        (tmp_path / "site.toml").write_text(text, encoding="utf-8")
        return load_config(tmp_path / "site.toml")

    return load


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def ring(x, y, side):
    corners = [(x, y), (x + side, y), (x + side, y + side), (x, y + side), (x, y)]
    return [Frame(52, 13).to_geodetic(*corner)[::-1] for corner in corners]


def test_floors_rise_and_a_name_may_be_on_two_of_them(load):
    config = load(
        FIXES + FLOORS + f'[zones.a]\nname = "Bad \\"ü\\""\nfloor = "up"\n{SQUARE}'
        f'[zones.b]\nname = "Bad \\"ü\\""\nfloor = "down"\n{SQUARE}'
        "holes = [[[1, 1], [2, 1], [2, 2], [1, 2]]]\n[zones.pond]\ncenter = [9, 1]\nradius = 2\n"
    )
    site = resolve.site(config)
    assert site.floors == (0, 2.8)
    assert [zone.name for zone in resolve.zones(config)] == ['Bad "ü"', 'Bad "ü"', "pond"]
    assert [zone.floor for zone in site.zones] == [1, 0, None]
    assert [zone.shape.area for zone in site.zones] == pytest.approx([16, 15, 4 * math.pi])


def test_a_file_gives_holes_multipolygons_and_circles_and_the_snapshot_holds_them(load, tmp_path):
    config = load(
        ORIGIN + FIXES + FROM_FILE,
        feature("Polygon", [ring(0, 0, 100), ring(10, 10, 10)], Name="yard"),
        feature("MultiPolygon", [[ring(200, 0, 10)], [ring(300, 0, 20)]], name=7),
        feature("Polygon", [ring(400, 0, 10)], name="7"),
        feature("Point", [13, 52], name="gate", radius=10),
        feature("LineString", ring(0, 0, 5), name="road"),
    )
    (tmp_path / "places.geojson").unlink()
    for each in (config, thaw(freeze(config))):
        assert [zone.name for zone in resolve.zones(each)] == ["yard", "7", "gate"]
        zones = resolve.site(each).zones
        assert [z.shape.area for z in zones] == pytest.approx([9900, 600, 100 * math.pi], 1e-4)
        assert shapely.contains_xy(zones[1].shape, 310, 10)


def test_zones_in_degrees_have_no_place_on_a_site_without_an_origin(load):
    site = resolve.site(load(FIXES + "[zones.a]\nlatitude = 52\nlongitude = 13\nradius = 50\n"))
    assert site.has_zones
    assert site.zones == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[zones.a]\n", "zones.a has no shape"),
        ("[zones.a]\ncenter = [1, 1]\n", "zones.a lacks radius"),
        (f"[zones.a]\nradius = 1\n{SQUARE}", "has polygon and radius; give"),
        ("[zones.a]\npolygon = [[0, 0], [4, 4], [4, 0], [0, 4]]\n", "sides that cross"),
        ("[zones.a]\npolygon = [[0, 0], [1, 1], [2, 2]]\n", "encloses nothing"),
        ("[zones.a]\npolygon = [[52, 13], [52.001, 13], [52, 13.001]]\n", "write them as corners"),
        ("[zones.a]\ncorners = [[152, 13], [152, 14], [153, 13]]\n", "not on Earth"),
        (f"[zones.a]\n{SQUARE}holes = [[[7, 7], [8, 7], [8, 8]]]\n", "hole that lies outside"),
        (f'{FLOORS}[zones.a]\nfloor = "dwn"\n{SQUARE}', 'did you mean "down"'),
        (f'[zones.a]\n{SQUARE}[zones.b]\nname = "a"\n{SQUARE}', 'zones.b has the name "a"'),
        (f"[zones.a]\n{SQUARE}[zones.b]\ncorners = [[1, 1], [1, 2], [2, 2]]\n", "site.origin"),
        ("[floors.a]\nlevel = 0\n[floors.b]\nlevel = 0\n", "floors.b.level is also that of"),
        (f"[site]\ndimensions = 3\n{FLOORS}", "floors are for a 2-D site"),
        (f'{FLOORS}[sensors.n]\nkind = "rssi"\nposition = [1, 1]\n', "sensors.n.position has no z"),
        (FROM_FILE, "zones.places.file is unusable: .*places.geojson does not exist"),
    ],
)
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(UserError, match=message):
        load(FIXES + text)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (feature("Polygon", [ring(0, 0, 9)]), 'feature 2 has no "name"'),
        (feature("Polygon", [[[5e5, 6e6]] * 4], name="b"), r'2 \("b"\) has the position'),
        (feature("Polygon", ring(0, 0, 9), name="b"), "damaged coordinates"),
        (feature("Point", [13, 52], name="b", radius="far"), 'has the radius "far"'),
    ],
)
def test_a_mistake_in_a_file_is_named(load, second, message):
    with pytest.raises(UserError, match=message):
        load(FIXES + FROM_FILE, feature("Polygon", [ring(0, 0, 9)], name="a"), second)
