import json
import re

import msgpack
import msgspec
import pytest

from dbs_service.encode import Encoder
from dbs_service.errors import UserError
from dbs_service.messages import Estimate, Event, Filtered, Smoothed
from tests.inputs.sites import site

FLAT = {"x": 1.5, "y": 2.5, "vx": 0.0, "vy": 0.25, "cov_xx": 2.5, "cov_xy": 1.5, "cov_yy": 2.5}


def estimate(t, track="a/b", status="tracking", **more):
    return Estimate(track=track, t=t, status=status, **FLAT, **more)


OUTPUTS = [
    Event("a/b", 1.0, "started"),
    Filtered(estimate(1.0)),
    Filtered(estimate(2.0)),
    Smoothed([estimate(1.0), estimate(2.0)]),
    Event("a/b", 2.0, "ended", "idle"),
]


@pytest.mark.parametrize(("form", "load"), [("json", json.loads), ("msgpack", msgpack.unpackb)])
def test_each_estimate_is_one_flat_message(form, load):
    messages = Encoder(site(output={"format": form})).encode(OUTPUTS)
    leaves = [("events", 1), *[("filtered", 0)] * 2, *[("smoothed", 1)] * 2, ("events", 1)]
    assert [(m.topic, m.qos) for m in messages] == [(f"dbs/tracks/a%2Fb/{a}", b) for a, b in leaves]
    assert load(messages[4].payload) == {"track": "a/b", "t": 2.0, "status": "tracking", **FLAT}
    assert load(messages[0].payload) == {"track": "a/b", "t": 1.0, "event": "started"}
    assert not any(message.retain for message in messages)


@pytest.mark.parametrize("leaf", ["filtered", "smoothed"])
def test_arrays_hold_the_same_estimates(leaf):
    def payloads(arrays):
        messages = Encoder(site(output={"arrays": arrays})).encode(OUTPUTS)
        assert b"ended" in messages[-1].payload
        return [json.loads(m.payload) for m in messages if m.topic.endswith(leaf)]

    assert payloads([leaf]) == [payloads([])]


def test_a_huge_pass_is_split_to_fit_a_broker():
    estimates = [estimate(float(t)) for t in range(20_000)]
    messages = Encoder(site(output={"arrays": ["smoothed"]})).encode([Smoothed(estimates)])
    assert max(len(message.payload) for message in messages) < 1_000_000
    arrays = [msgspec.json.decode(m.payload, type=list[Estimate]) for m in messages]
    assert [each for array in arrays for each in array] == estimates


@pytest.fixture
def home():
    return Encoder(site(site={"origin": [48.2, 16.4]}, output={"home_assistant": True}))


def moved(encoder, t, **more):
    """What is sent beyond the estimate itself."""
    return encoder.encode([Filtered(estimate(t, latitude=48.2, longitude=t, **more))])[1:]


def test_home_assistant_hears_of_a_track_once_it_has_settled(home):
    assert moved(home, 1.0, status="initialising") == []
    announcement, location = moved(home, 2.0)
    assert re.fullmatch(r"homeassistant/device_tracker/[A-Za-z0-9_-]+/config", announcement.topic)
    assert json.loads(announcement.payload)["json_attributes_topic"] == location.topic
    attributes = json.loads(location.payload)
    assert (attributes["latitude"], attributes["longitude"]) == (48.2, 2.0)
    assert attributes["gps_accuracy"] == pytest.approx(2.4477 * 2, abs=0.01)


def test_a_single_fix_is_enough_for_home_assistant():
    phones = Encoder(site(sensors={"*": {"kind": "gnss"}}, output={"home_assistant": True}))
    assert len(moved(phones, 1.0, status="initialising")) == 2


def test_ids_that_look_alike_to_home_assistant_stay_apart(home):
    assert len({moved(home, 1.0, track=track)[0].topic for track in ("a:b", "a_b", "a/b")}) == 3


def test_locations_are_thinned_but_the_last_is_kept(home):
    sent = [moved(home, t) for t in (1.0, 1.5, 2.0, 2.5)]
    assert list(map(len, sent)) == [2, 0, 1, 0]
    _, last = home.encode([Event("a/b", 2.5, "ended")])
    assert json.loads(last.payload)["longitude"] == 2.5


def test_live_tracks_are_announced_again_when_home_assistant_starts(home):
    announcement, _ = moved(home, 1.0)
    assert home.subscriptions == ("homeassistant/status",)
    assert home.answer("homeassistant/status", b"offline") == []
    assert home.answer("homeassistant/status", b"online") == [announcement]
    home.encode([Event("a/b", 1.0, "ended")])
    assert home.answer("homeassistant/status", b"online") == []


def test_home_assistant_needs_a_place_on_earth():
    with pytest.raises(UserError, match="origin"):
        Encoder(site(output={"home_assistant": True}))
