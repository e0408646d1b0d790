"""Zones, floors, map tiles, ages and long ids, in real Chromium."""

import io
import math
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect

from dbs_service.config.load import build_config
from dbs_service.demo import house
from dbs_service.errors import UserError
from dbs_service.geodesy import Frame
from dbs_service.messages import Filtered
from dbs_service.web.live import LiveView
from tests.support.brokers import wait_until
from tests.support.browser import ink
from tests.support.view import GLOBE, ROOM, ViewServer, estimate, history

LONG_LAG = {"smoother": {"lag": 600.0}}
WALL = (0x5C, 0x77, 0xA8)
TILE = (16, 35198, 21494)


def at_home(track, x, y, floor, zone, **fields):
    place = {"floor": floor, "zone": zone, "zone_probability": 0.9}
    return history([estimate(track, t, x + t / 4, y, **place, **fields) for t in range(3)])


def test_floors_are_switched_and_the_list_says_who_is_in_which_room(page):
    tables = house.tables() | LONG_LAG
    name = '<img src=x> "bath"'
    tables["zones"]["bathroom"]["name"] = tables["zones"]["kitchen"]["name"] = name
    with ViewServer(tables) as server:
        server.view.observe(at_home("ann", 9, 6, "upstairs", name))
        server.view.observe(
            at_home("bob", 9, 6, "ground", name) + at_home("cat", 20, 1, "ground", "")
        )
        page.goto(server.url)
        occupied = page.locator("#zone-list li:has(button)")
        expect(occupied).to_have_text([f"{name}ann90%", f"{name}bob90%", "Elsewherecat90%"])
        expect(page.locator("#floors button")).to_have_text(["All", "ground2", "upstairs1"])
        assert page.locator("aside img").count() == 0
        wait_until(lambda: ink(page, "trails"), "ann among all floors")
        page.locator("#floors button", has_text="ground").click()
        wait_until(lambda: not ink(page, "trails"), "ann to be hidden")
        page.locator("#zone-list button", has_text="ann").click()
        expect(page.locator("#floors [aria-pressed=true]")).to_have_text("upstairs1")
        expect(page.locator("#facts")).to_contain_text(f"{name}, 90%")
        trail, walls = wait_until(lambda: ink(page, "trails")), ink(page, "ground", WALL)
        across = (trail["right"] - walls["left"]) / (walls["right"] - walls["left"])
        assert across == pytest.approx(9.5 / 12, abs=0.01)


def test_the_map_fits_a_small_flat_and_not_its_ellipses(page):
    with ViewServer(ROOM | LONG_LAG) as server:
        wide = {"cov_xx": 400.0, "cov_yy": 400.0}
        server.view.observe(history([estimate("tag", t, 5 + t, 5, **wide) for t in range(11)]))
        page.goto(server.url)
        trail = wait_until(lambda: ink(page, "trails"))
        assert trail["right"] - trail["left"] > 250
        assert page.evaluate("marks.getContext('2d').getImageData(100, 100, 1, 1).data[3]") < 3


def test_on_a_phone_picking_shows_the_track_and_an_old_fix_shows_its_age(page):
    page.set_viewport_size({"width": 360, "height": 640})
    then = time.time() - 3 * 3600
    with ViewServer(GLOBE) as server:
        for number in range(12):
            walk = [
                estimate(
                    f"van {99 - number}", then + t, 0, 0, latitude=50 + number, longitude=t / 1e3
                )
                for t in range(3)
            ]
            server.view.observe(history(walk))
        page.goto(server.url)
        row = page.locator("#track-list button", has_text="van 99")
        expect(row).to_contain_text("3 h ago")
        page.evaluate("scrollTo(0, 1e4)")
        row.click()
        expect(page.locator("#stage")).to_be_in_viewport(ratio=0.99)
        wait_until(lambda: (box := ink(page, "trails")) and box["right"] - box["left"] > 50)


def test_long_ids_are_shortened_to_what_tells_them_apart(page):
    stem = "iBeacon:e5ca1ade-f007-ba11-0000-000000000000-1-2"
    ids = [stem, stem[:-1] + "3", stem.replace("ba11", "ba12"), stem.replace("f007", "f107")]
    with ViewServer(house.tables()) as server:
        fields = {"floor": "ground", "zone": "hall", "zone_probability": 1.0}
        server.view.observe([Filtered(estimate(name, 0, 6, 1, **fields)) for name in ids])
        page.goto(server.url)
        expect(page.locator("#zone-list bdi")).to_have_count(4)
        short = page.locator("#zone-list bdi").all_text_contents()
        assert len(set(short)) == 4
        assert max(map(len, short)) < 32
        assert set(page.locator("#track-list .name").all_text_contents()) == set(ids)


class OneBlackTile(BaseHTTPRequestHandler):
    def do_GET(self):
        colour = "black" if self.path == "/{}/{}/{}.svg".format(*TILE) else "white"
        self.send_response(200)
        self.send_header("Content-Type", "image/svg+xml")
        self.end_headers()
        self.wfile.write(
            b'<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256">'
            b'<rect width="256" height="256" fill="%s"/></svg>' % colour.encode()
        )

    def log_message(self, *_):
        pass


@pytest.fixture
def tiles():
    with ThreadingHTTPServer(("127.0.0.1", 0), OneBlackTile) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        yield f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}.svg"
        server.shutdown()


@pytest.mark.parametrize("site", [{}, {"origin": [52.3, 13.0], "rotation": 90.0}])
def test_a_tile_lies_where_its_corners_are(page, tiles, site):
    zoom, column, row = TILE
    corners = [
        (
            math.degrees(math.atan(math.sinh(math.pi * (1 - 2 * y / 2**zoom)))),
            360 * x / 2**zoom - 180,
        )
        for x, y in ((column, row), (column + 1, row + 1))
    ]
    (north, west), (south, east) = corners
    zones = {"a": {"corners": [[north, west], [north, east], [south, east], [south, west]]}}
    view = {"tiles": tiles, "tiles_zoom": zoom, "tiles_credit": "<b>Our</b> map"}
    with ViewServer(GLOBE | {"site": site, "zones": zones, "view": view}) as server:
        x, y = Frame(52.3, 13.0, 90).to_local(north, west)
        fields = {"latitude": north, "longitude": west, "zone": "", "zone_probability": 1.0}
        server.view.observe([Filtered(estimate("tag", 0, x, y, **fields))])
        page.goto(server.url)
        expect(page.locator("#credit")).to_have_text("<b>Our</b> map")
        expect(page.locator("#empty")).to_be_hidden()

        def miss():
            """Dark tiles are drawn light."""
            zone = ink(page, "ground", WALL)
            shot = imread(io.BytesIO(page.locator("#stage").screenshot()))
            light = shot[..., 0] > 0.4
            across, down = (np.flatnonzero(light.sum(axis) > 200) for axis in (0, 1))
            found = np.array([*across[[0, -1]], *down[[0, -1]]] if len(down) else np.inf)
            return abs(found - [zone[side] for side in ("left", "right", "top", "bottom")]).max()

        wait_until(lambda: miss() <= 4, "the tile to lie under the zone")


@pytest.mark.parametrize(
    ("tables", "address", "message"),
    [
        (GLOBE, "https://tiles.example/{z}/{x}.png", "no address of map tiles"),
        (GLOBE, "https://tiles.example; script-src */{z}/{x}/{y}", "no address of map tiles"),
        (GLOBE, "https://me:secret@tiles.example/{z}/{x}/{y}", "no user or password"),
        (ROOM, "https://{s}.tiles.example/{z}/{x}/{y}.png", "set site.origin"),
    ],
)
def test_tiles_that_cannot_work_are_refused(tables, address, message):
    with pytest.raises(UserError, match=message):
        LiveView(build_config(tables | {"view": {"tiles": address}}, "site"), Path())
