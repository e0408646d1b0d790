"""The page in real Chromium. What is drawn is read back from the pixels of its canvases."""

import math

import pytest
from playwright.sync_api import expect

from dbs_service.messages import Event, Filtered
from tests.support.brokers import wait_until
from tests.support.browser import ink
from tests.support.view import (
    GLOBE,
    OWN_MODEL,
    ROOM,
    ViewServer,
    estimate,
    history,
    state_estimate,
)

HEALTHY = (0x3D, 0xDC, 0x97)
LONG_LAG = {"smoother": {"lag": 600.0}}  # No track turns quiet, however slow the machine.


@pytest.fixture
def room():
    with ViewServer(ROOM | LONG_LAG) as server:
        yield server


def line(track="tag", **fields):
    """From (5, 5) to (15, 5), in the middle of the room."""
    return history([estimate(track, t, 5 + t, 5, **fields) for t in range(11)])


def width(box):
    return box["right"] - box["left"]


def drawn(page, layer, unlike=None):
    return wait_until(lambda: (box := ink(page, layer)) != unlike and box, f"the {layer}")


def on_screen(page, left, top):
    stage = page.locator("#stage").bounding_box()
    return stage["x"] + left, stage["y"] + top


def test_an_empty_site_says_how_to_get_data_in_and_asks_nothing_of_the_internet(page, room):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    room.metrics += 'dbs_readings_total{outcome="unknown_sensor"} 12.0\n'
    page.goto(room.url)
    for text in ("dbs/readings/tag1", '"sensor": "A"', "12 unknown sensor", "--listen"):
        expect(page.locator("#empty")).to_contain_text(text)
    expect(page.locator("#empty")).to_be_visible()
    room.view.observe(line())
    expect(page.locator("#empty")).to_be_hidden()
    assert requests and all(url.startswith(room.url) for url in requests)


def test_the_trail_and_the_95_percent_ellipse_are_to_scale(page, room):
    room.view.observe(line(cov_xx=1.0, cov_yy=0.25))
    page.goto(room.url)
    trail, ellipse = drawn(page, "trails"), drawn(page, "marks")
    pixels_a_metre = (trail["right"] - page.locator("#stage").bounding_box()["width"] / 2) / 5
    assert width(ellipse) / pixels_a_metre == pytest.approx(2 * math.sqrt(5.991), rel=0.03)
    below = ellipse["bottom"] - (trail["top"] + trail["bottom"]) / 2
    assert below / pixels_a_metre == pytest.approx(0.5 * math.sqrt(5.991), rel=0.05)


def test_north_is_up_and_a_positive_correlation_leans_to_the_north_east(page, room):
    steps = [estimate("tag", t, 10, t, cov_xx=1.0, cov_xy=0.95, cov_yy=1.0) for t in range(6)]
    room.view.observe(history(steps))
    page.goto(room.url)
    trail, _ = drawn(page, "trails"), drawn(page, "marks")
    opacity = "([x, y]) => marks.getContext('2d').getImageData(x, y, 1, 1).data[3]"
    x, y = (trail["left"] + trail["right"]) // 2, trail["top"]
    assert page.evaluate(opacity, [x - 45, y + 45]) > 0
    assert page.evaluate(opacity, [x + 45, y + 45]) == 0


def test_pan_zoom_fit_and_pick(page, room):
    room.view.observe(line(vx=3.0, vy=4.0, z=1.5, vz=0.0, cov_zz=0.09))
    page.goto(room.url)
    start = drawn(page, "trails")
    page.mouse.move(*on_screen(page, 100, 100))
    page.mouse.down()
    page.mouse.move(*on_screen(page, 60, 130))
    page.mouse.up()
    panned = drawn(page, "trails", unlike=start)
    assert (panned["right"], panned["top"]) == (start["right"] - 40, start["top"] + 30)
    page.mouse.wheel(0, 200)
    zoomed = drawn(page, "trails", unlike=panned)
    assert width(zoomed) < 0.8 * width(start)
    page.get_by_role("button", name="Fit").click()
    assert drawn(page, "trails", unlike=zoomed) == start

    page.mouse.click(*on_screen(page, start["right"], start["top"]))
    for text in ("15.00, 5.00 m", "5.00 m/s", "1.50 ± 0.30 m"):
        expect(page.locator("#facts")).to_contain_text(text)
    page.get_by_role("button", name="Follow").click()
    middle = page.locator("#stage").bounding_box()["width"] / 2
    wait_until(lambda: abs(ink(page, "trails")["right"] - middle) < 3, "the camera to follow")
    page.keyboard.press("Escape")
    expect(page.locator("#detail")).to_be_hidden()


def test_ids_stay_text(page):
    name = '<img src=x onerror="document.title=1">&amp;#?'
    sensors = {name: {"kind": "range", "position": [0, 0]}}
    with ViewServer({"sensors": sensors}) as server:
        server.view.observe(line(name) + line("__proto__"))
        page.goto(server.url)
        page.locator("#track-list button", has_text="onerror").click()
        expect(page.locator("#detail-id")).to_have_text(name)
        expect(page.locator("#sensor-list .name")).to_have_text(name)
        expect(page.locator("#track-list .name")).to_have_count(2)
        assert page.locator("aside img, main img").count() == 0


def test_status_vitals_and_sensor_health(page, room):
    sensors = {"A": (1, 0.01), "B": (1, -0.9), "C": (600, 0.0)}
    room.metrics = "\n".join(
        [
            'dbs_mqtt_connected 0.0\ndbs_tracks{status="diverged"} 1.0',
            'dbs_filtered_latency_seconds_bucket{le="0.001"} 98.0',
            'dbs_filtered_latency_seconds_bucket{le="0.005"} 100.0',
            'dbs_filtered_latency_seconds_bucket{le="+Inf"} 100.0',
            *(
                f'dbs_sensor_{metric}{{sensor="{name}"}} {value}'
                for name, (silence, bias) in sensors.items()
                for metric, value in (
                    *[("readings_total", 50), ("noise", 0.1), ("outlier_ratio", 0.0)],
                    *[("silence_seconds", silence), ("residual_bias", bias)],
                )
            ),
        ]
    )
    room.view.observe(line("a") + line("b", status="diverged"))
    page.goto(room.url)
    expect(page.locator("#vitals div", has_text="Latency").locator("b")).to_have_text("3 ms")
    expect(page.locator("#vitals div", has_text="Diverged").locator("b")).to_have_text("1")
    expect(page.locator("#track-list .state")).to_have_text(["diverged", "tracking"])
    states = ["silent 10 min", "biased", "healthy", "unheard"]
    expect(page.locator("#sensor-list .state")).to_have_text(states)
    expect(page.locator("#connection")).to_have_text("Broker lost")
    assert wait_until(lambda: ink(page, "ground", HEALTHY))["right"] < 100
    room.view.observe([Event("b", 10, "ended")])
    expect(page.locator("#track-list .name")).to_have_text(["a"])


def test_a_suspect_is_named_and_silence_is_judged_at_a_sensors_own_rhythm(page, room):
    room.metrics = 'dbs_sensor_fault{sensor="C",fault="stuck"} 1.0\n' + "\n".join(
        f'dbs_sensor_{metric}{{sensor="{name}"}} {value}'
        for name, interval in {"A": 600, "B": 5, "C": 600}.items()
        for metric, value in (
            *[("readings_total", 50), ("noise", 0.1), ("outlier_ratio", 0.0)],
            *[("silence_seconds", 900), ("residual_bias", 0), ("interval_seconds", interval)],
        )
    )
    page.goto(room.url)
    states = ["silent 15 min", "suspect: stuck", "healthy", "unheard"]
    expect(page.locator("#sensor-list .state")).to_have_text(states)
    expect(page.locator("#sensor-list .name")).to_have_text(["B", "C", "A", "D"])


def test_it_reconnects_to_a_service_that_restarted(page):
    with ViewServer(ROOM) as first:
        for _ in range(50):
            first.view.observe(line("before"))
        page.goto(first.url)
        expect(page.locator("#track-list .name")).to_have_text(["before"])
    expect(page.locator("#connection")).to_have_text("Reconnecting")
    with ViewServer(ROOM, port=first.port) as second:
        second.view.observe(line("after"))
        expect(page.locator("#track-list .name")).to_have_text(["after"])
        expect(page.locator("#connection")).to_have_text("Live")


def test_a_track_beyond_those_shown_is_found_by_its_name(page, room):
    room.view.observe([Filtered(estimate(f"tag-{n}", 0, n % 20, n % 10)) for n in range(2000)])
    page.goto(room.url)
    expect(page.locator("#track-count")).to_have_text("500 of 2,000")
    page.get_by_role("searchbox").fill("tag-1999")
    expect(page.locator("#track-list .name")).to_have_text(["tag-1999"])


def test_a_gnss_track_crosses_the_antimeridian_in_one_piece(page):
    longitudes = [179.998, 179.999, -180.0, -179.999, -179.998]
    metres_a_step = 0.001 * 111_320 * math.cos(math.radians(60))
    spread = {"cov_xx": metres_a_step**2 / 5.991, "cov_yy": 100.0}
    fixes = [
        estimate("ship", t, 0, 0, latitude=60.0, longitude=longitude, **spread)
        for t, longitude in enumerate(longitudes)
    ]
    with ViewServer(GLOBE | LONG_LAG) as server:
        server.view.observe(history(fixes))
        page.goto(server.url)
        trail, ellipse = drawn(page, "trails"), drawn(page, "marks")
    assert width(trail) > 200
    assert width(ellipse) / width(trail) == pytest.approx(0.5, rel=0.03)


def test_a_model_with_no_positions_is_charted(page):
    with ViewServer(OWN_MODEL) as server:
        server.view.observe(history([state_estimate("pump", t, [t / 2, 7.0]) for t in range(30)]))
        page.goto(server.url)
        expect(page.locator("#facts")).to_contain_text("14.50 ± 0.50")
        assert width(drawn(page, "marks")) > 500


def test_the_floor_plan_lies_where_the_config_puts_it(page, tmp_path):
    (tmp_path / "plan.svg").write_text(
        '<svg xmlns="http://www.w3.org/2000/svg" width="100" height="100">'
        '<rect x="50" width="50" height="50"/></svg>'
    )
    view = {"floor_plan": "plan.svg", "floor_plan_bounds": [[5, 0], [15, 10]]}
    with ViewServer(ROOM | LONG_LAG | {"view": view}, tmp_path) as server:
        server.view.observe(line())
        page.goto(server.url)
        trail, quarter = drawn(page, "trails"), ink(page, "ground", (98, 127, 177))
    assert quarter["right"] == pytest.approx(trail["right"], abs=2)
    assert quarter["bottom"] == pytest.approx(trail["top"], abs=3)


def test_on_a_phone_nothing_spills_sideways(page, room):
    page.set_viewport_size({"width": 360, "height": 700})
    room.view.observe(line("a-very-long-name-" * 10))
    page.goto(room.url)
    page.locator("#track-list button").click()
    expect(page.locator("#detail")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert width(drawn(page, "trails")) > 100
