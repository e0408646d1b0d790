"""The page on the real service: a newcomer's first two commands, and a view behind a token."""

import math
import random
import subprocess
import sys

from playwright.sync_api import expect

from tests.support.brokers import publishing, wait_until
from tests.support.browser import ink
from tests.support.service import Serve

RECEIVERS = {"kitchen": (0, 0), "lounge": (12, 0), "study": (12, 8), "bedroom": (0, 8)}


def initialise(folder):
    rows = "".join(f"{room},{x},{y}\n" for room, (x, y) in RECEIVERS.items())
    (folder / "receivers.csv").write_text("sensor,x,y\n" + rows)
    command = ["init", "--preset", "espresense", "--sensors", "receivers.csv", "-o", "site.toml"]
    subprocess.run([sys.executable, "-m", "dbs_service", *command], cwd=folder, check=True)
    return folder / "site.toml"


def phone(broker, place):
    """ESPresense nodes that hear a phone at `place`, a list that the test may change."""
    noise = random.Random(0)

    def report(nodes, _):
        for room, position in RECEIVERS.items():
            distance = math.dist(place, position)
            rssi = round(-65 - 27 * math.log10(distance) + noise.gauss(0, 2), 2)
            payload = {"id": "phone:ada", "rssi@1m": -65, "rssi": rssi, "distance": distance}
            nodes.publish(f"espresense/devices/phone:ada/{room}", payload, qos=0)

    return publishing(broker, 0.25, report)


def position(page):
    text = page.locator("#facts dt:text('Position') + dd").inner_text()
    return [float(number) for number in text.removesuffix(" m").split(",")]


def test_from_a_list_of_receivers_to_a_moving_track_in_two_commands(tmp_path, mosquitto, page):
    place = [2.0, 2.0]
    with Serve(initialise(tmp_path), "--mqtt", mosquitto.url) as service:
        page.goto(service.http_url)
        expect(page.locator("#topics")).to_contain_text("espresense/devices/+/+")
        with phone(mosquitto.broker, place):
            page.get_by_role("button", name="phone:ada").click()
            wait_until(lambda: math.dist(position(page), place) < 2.5, "the phone to be found")
            while place[0] < 10:
                place[0] += 0.25
                page.wait_for_timeout(250)
            wait_until(lambda: math.dist(position(page), place) < 2.5, "the track to follow")
            wait_until(lambda: (box := ink(page, "trails")) and box["right"] - box["left"] > 40)
            expect(page.locator("#sensor-count")).to_have_text("4 of 4 healthy")
            expect(page.locator("#vitals")).not_to_contain_text("\N{EN DASH}")


def test_the_page_asks_for_a_token_and_takes_one_from_its_address(tmp_path, page):
    with Serve(initialise(tmp_path), env={"DBSMOOTH_HTTP_TOKEN": "open+sesame"}) as service:
        page.goto(service.http_url)
        for token, answer in (("a guess", "Enter the token"), ("open+sesame", "was refused")):
            expect(page.locator("#login")).to_contain_text(answer)
            expect(page.locator("#sensor-list li")).to_have_count(0)
            page.get_by_label("Token").fill(token)
            page.keyboard.press("Enter")
        expect(page.locator("#sensor-list li")).to_have_count(4)

        other = page.context.new_page()
        other.goto(f"{service.http_url}/#token=open+sesame")
        expect(other.locator("#connection")).to_have_text("Live")
        assert "sesame" not in other.url
