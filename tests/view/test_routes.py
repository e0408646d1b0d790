"""The routes of the live view, and the mistakes that its config can hold."""

import json
import urllib.error
import urllib.request

import pytest

from dbs_service.errors import UserError
from tests.support.view import GLOBE, OWN_MODEL, ROOM, ViewServer

PLACE = {"floor_plan_bounds": [[0, 0], [20, 10]]}


def fetch(url):
    try:
        response = urllib.request.urlopen(url)
    except urllib.error.HTTPError as refusal:
        response = refusal
    with response:
        return response.status, response.headers, response.read()


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("live/frame?since=soon", 400),
        ("live/frame?run=an-earlier-one", 409),
        ("live/frame?since=" + "9" * 400, 200),
        ("live/floor-plan", 404),
        ("static/absent.js", 404),
        ("static/..%2Flive.py", 404),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_odd_request_gets_a_plain_answer(path, status):
    with ViewServer(ROOM) as server:
        assert fetch(server.url + path)[0] == status


def test_the_page_and_a_floor_plan_may_run_only_our_own_scripts(tmp_path):
    (tmp_path / "plan.svg").write_text("<svg/>")
    with ViewServer(ROOM | {"view": {"floor_plan": "plan.svg", **PLACE}}, tmp_path) as server:
        for path in ("", "live/floor-plan"):
            status, headers, _ = fetch(server.url + path)
            policy = headers["Content-Security-Policy"]
            assert status == 200 and "default-src 'none'; script-src 'self';" in policy
            assert "unsafe" not in policy


def test_the_site_is_described_without_its_secrets():
    with ViewServer(ROOM | {"mqtt": {"url": "mqtt://me:hunter2@127.0.0.1:1"}}) as server:
        body = fetch(server.url + "live/site")[2]
    assert [sensor["id"] for sensor in json.loads(body)["sensors"]] == list("ABCD")
    assert b"hunter2" not in body


def test_the_view_is_watched_only_once_a_frame_is_asked_for():
    with ViewServer(ROOM) as server:
        fetch(server.url)
        assert not server.view.watched
        fetch(server.url + "live/frame")
        assert server.view.watched


@pytest.mark.parametrize(
    ("site", "view", "message"),
    [
        (ROOM, {"floor_plan": "absent.png", **PLACE}, "cannot read .*absent.png"),
        (ROOM, {"floor_plan": "plan.pdf", **PLACE}, "as a PNG"),
        (ROOM, {"floor_plan": "plan.png"}, "add floor_plan_bounds"),
        (ROOM, {"floor_plan": "plan.png", "floor_plan_bounds": [[9, 9], [0, 0]]}, "lower corner"),
        (ROOM, {"positions": [[0, 1]]}, "model of your own"),
        (GLOBE, {"floor_plan": "plan.png", **PLACE}, "set site.origin"),
        (OWN_MODEL, {"floor_plan": "plan.png", **PLACE}, "set view.positions"),
    ],
)
def test_a_mistake_names_its_remedy(tmp_path, site, view, message):
    (tmp_path / "plan.png").write_bytes(b"")
    with pytest.raises(UserError, match=message):
        ViewServer(site | {"view": view}, tmp_path)
