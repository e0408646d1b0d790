import json
import math
import random
import re
import time

import pytest

from dbs_service.config.snapshot import freeze
from dbs_service.encode import Encoder
from dbs_service.errors import UserError
from dbs_service.messages import Estimate, Filtered, Reading
from dbs_service.metrics import Metrics
from dbs_service.stages import Add, Dispatcher, Reconfigure, Shard, Tick
from dbs_service.topics import covers
from tests.inputs.sites import CORNERS, site_file
from tests.support.brokers import Client
from tests.support.engine import WALL, make_config
from tests.support.service import Serve

ON = {"home_assistant": True}
ROOMS = {
    "kitchen": {"polygon": [[0, 0], [5, 0], [5, 8], [0, 8]]},
    "hall": {"polygon": [[5, 0], [10, 0], [10, 8], [5, 8]]},
}
ROOM, LOCATION = "dbs/tracks/tag/room", "dbs/tracks/tag/location"
TRACKER, SENSOR = (f"homeassistant/{kind}/dbs_tag/config" for kind in ("device_tracker", "sensor"))


def flat(kind="range", **tables):
    sensors = {name: {"kind": kind, "position": at} for name, at in CORNERS.items()}
    return make_config(**{"sensors": sensors, "output": ON, **tables})


def phones(**tables):
    return make_config(sensors={"*": {"kind": "gnss"}}, output=ON, **tables)


class Run:
    """A service on a simulated clock, and what a broker would retain of it."""

    def __init__(self, config, earlier=None):
        self.shard, self.dispatcher = Shard(config), Dispatcher(config, Metrics(2.0))
        self.now, self.retained = (earlier.now, earlier.retained) if earlier else (WALL, {})
        self.sent = []
        self._hear(list(self.retained.items()))

    def call(self, *calls):
        kept = [(m.topic, m.payload) for m in self.shard.run(calls).publications if m.retain]
        self.sent += kept
        self.retained = {t: p for t, p in (self.retained | dict(kept)).items() if p}
        self._hear(kept)
        return self

    def _hear(self, messages):
        for topic, payload in messages:
            if any(covers(each, topic) for each in self.dispatcher.subscriptions):
                self.call(*self.dispatcher.calls(topic, payload, True, self.now))

    def wait(self, seconds):
        end = self.now + seconds
        while (due := self.shard.next_due) <= end:
            self.now = max(self.now, due)
            self.call(Tick(self.now))
        self.now = end
        return self

    def stay(self, place, seconds, clock=0.0):
        for _ in range(round(seconds / 0.5)):
            ranges = [
                Reading(self.now + clock, n, math.dist(at, place)) for n, at in CORNERS.items()
            ]
            self.call(Add("tag", ranges, self.now)).wait(0.5)
        return self

    def advertise(self, place, seconds, nodes=CORNERS):
        for _ in range(round(seconds / 5)):
            for name in nodes:
                error = random.Random(f"{name}{self.now}").gauss(0, 4)
                level = -59 - 20 * math.log10(math.dist(CORNERS[name], place)) + error
                self.call(Add("tag", [Reading(self.now, name, level)], self.now))
                self.wait(5 / len(nodes))
        return self

    def fix(self, age, latitude=48.0, accuracy=10.0):
        fix = Reading(self.now - age, "phone", lat=latitude, lon=11.0, accuracy=accuracy)
        return self.call(Add("tag", [fix], self.now))

    def said(self, topic):
        return [payload.decode() for each, payload in self.sent if each == topic]

    @property
    def locations(self):
        return [json.loads(payload) for payload in self.said(LOCATION)]


def test_a_room_needs_no_origin_and_is_left_when_the_tag_is_no_longer_heard():
    run = Run(flat(zones=ROOMS)).stay((2, 3), 5).stay((7, 3), 10).wait(50)
    assert run.said(ROOM) == ["kitchen", "hall"]
    assert run.wait(20).stay((2, 3), 5).said(ROOM)[2:] == ["not_home", "kitchen"]
    (sensor,), (tracker,) = (list(map(json.loads, run.said(each))) for each in (SENSOR, TRACKER))
    assert sensor["state_topic"] == tracker["state_topic"] == ROOM
    assert sensor["availability_topic"] == tracker["availability_topic"] == "dbs/status"
    assert not run.locations


def test_a_tag_that_has_gone_gives_up_its_coordinates():
    run = Run(flat(site={"origin": [48.2, 16.4]})).stay((2, 3), 5).wait(70)
    assert run.said(ROOM) == ["home", "not_home"]
    assert 3 <= len(run.locations) <= 7
    assert [each.get("heard", True) for each in run.locations[-2:]] == [True, False]
    assert run.locations[-1]["latitude"] == pytest.approx(48.2, abs=1e-4)


def test_an_id_that_passes_by_gets_no_entity_unless_it_was_asked_for():
    assert not Run(flat("rssi")).advertise((2, 2), 25).wait(600).sent
    assert Run(flat("rssi", names={"allow": ["tag"]})).advertise((2, 2), 25).said(TRACKER)


def test_a_tag_that_one_node_alone_hears_is_in_that_nodes_room():
    assert Run(flat("rssi")).advertise((9.5, 7.5), 60, nodes="C").said(ROOM) == ["C"]


def test_a_room_does_not_follow_a_passing_estimate():
    encoder, rooms = Encoder(flat("rssi", zones=ROOMS)), []
    for t, zone in enumerate(
        ["hall"] * 40 + ["kitchen", "kitchen", "hall"] * 20 + ["kitchen"] * 20
    ):
        estimate = Estimate("tag", t, 5, 3, 0, 0, 1, 0, 1, "tracking", zone=zone)
        rooms += [m.payload for m in encoder.encode([Filtered(estimate)]) if m.topic == ROOM]
    assert rooms == [b"hall", b"kitchen"]


@pytest.mark.parametrize("pause", [0.0, 0.1])
def test_of_a_backlog_only_the_newest_fix_is_sent(pause):
    run = Run(phones())
    for left in range(354, 0, -1):
        run.fix(60.0 * left, 48.0 + 1e-3 * left).wait(pause)
    (location,) = run.wait(10).locations
    assert location["latitude"] == pytest.approx(48.001, abs=2e-4)
    assert run.fix(0).wait(1).locations[-1]["latitude"] == pytest.approx(48.0, abs=2e-4)


def test_a_backlog_that_follows_a_current_fix_does_not_replace_it():
    run = Run(phones()).fix(0).wait(5)
    for left in range(100, 0, -1):
        run.fix(3600 + 60.0 * left, 49.0).wait(0.01)
    assert [round(each["latitude"]) for each in run.wait(60).locations] == [48]


def test_a_tag_with_a_wrong_clock_is_still_followed():
    run = Run(flat(zones=ROOMS)).stay((2, 3), 8, clock=-1e6).stay((7, 3), 10, clock=-1e6)
    assert run.said(ROOM) == ["kitchen", "hall"]


@pytest.mark.parametrize("accuracy", [12.0, 1414.0])
def test_a_phone_keeps_its_own_accuracy_and_its_last_place(accuracy):
    run = Run(phones())
    for _ in range(4):
        run.fix(0, accuracy=accuracy).wait(300)
    assert run.locations[0]["gps_accuracy"] == accuracy
    assert all(0.3 < each["gps_accuracy"] / accuracy < 1.01 for each in run.locations)
    assert "heard" not in run.wait(86400).locations[-1]
    assert set(run.retained) == {TRACKER, LOCATION, "homeassistant/dbsmooth/dbs/tag"}


def test_a_later_run_sends_a_silent_tag_away_and_then_forgets_it():
    config = flat(output=ON | {"forget_after": 1000.0})
    second = Run(config, Run(config).stay((2, 3), 5))
    assert not second.wait(100).sent
    assert second.wait(600).said(ROOM) == ["not_home"]
    third = Run(config, second)
    assert len(third.wait(400).retained) == 4
    assert third.wait(100).retained == {}


def test_a_tag_that_outlasts_a_restart_never_goes_away():
    run = Run(flat("rssi"), Run(flat("rssi")).advertise((1, 1), 60))
    assert run.wait(60).advertise((1, 1), 200).said(ROOM) == ["A"]


def test_entities_outlive_a_new_config_unless_it_turns_them_off():
    run = Run(flat()).stay((2, 3), 5).call(Reconfigure(freeze(flat(zones=ROOMS))))
    assert run.stay((2, 3), 5).said(ROOM) == ["home", "kitchen"]
    assert run.call(Reconfigure(freeze(flat(output={})))).retained == {}


def test_all_is_said_again_when_home_assistant_starts():
    run = Run(flat()).stay((2, 3), 5)
    before, run.retained = run.retained, {}
    assert not run.call(
        *run.dispatcher.calls("homeassistant/status", b"offline", False, 0)
    ).retained
    assert (
        run.call(*run.dispatcher.calls("homeassistant/status", b"online", False, 0)).retained
        == before
    )


def test_ids_that_look_alike_to_home_assistant_stay_apart():
    encoder, topics = Encoder(flat()), set()
    for track in ("a:b", "a_b", "a/b"):
        messages = encoder.encode([Filtered(Estimate(track, 1, 5, 3, 0, 0, 1, 0, 1, "tracking"))])
        topics |= {m.topic for m in messages if m.topic.endswith("/config")}
    assert len(topics) == 6
    assert all(re.fullmatch(r"homeassistant/\w+/[A-Za-z0-9_-]+/config", each) for each in topics)


def test_a_wide_site_needs_a_place_on_earth():
    gateways = {name: {"kind": "rssi", "position": [x, 0]} for name, x in (("a", 0), ("b", 4000))}
    with pytest.raises(UserError, match="origin"):
        Encoder(make_config(sensors=gateways, output=ON))


def test_a_killed_service_with_no_state_removes_what_it_has_forgotten(mosquitto, tmp_path):
    config = site_file(tmp_path, output=ON | {"forget_after": 4.0}, tracks={"idle": 0.5})
    with Client(mosquitto.broker, ROOM, SENSOR) as client:
        with Serve(config, "--mqtt", mosquitto.url, "--workers", 1) as service:
            readings = [
                {"t": time.time() - step / 10, "sensor": name, "value": math.dist(at, (2, 3))}
                for step in range(20, 0, -1)
                for name, at in CORNERS.items()
            ]
            client.publish("dbs/readings/tag", readings)
            service.wait_for(lambda: client.payloads(ROOM) == [b"home", b"not_home"])
            service.kill()
        with Serve(config, "--mqtt", mosquitto.url, "--workers", 2) as service:
            service.wait_for(lambda: client.payloads(SENSOR)[-1] == b"")
        assert len(client.payloads(SENSOR)) == 2


def test_a_node_that_is_stuck_does_not_keep_a_tag_at_home():
    run = Run(flat("rssi")).advertise((1, 1), 100)
    for _ in range(60):
        run.call(Add("tag", [Reading(run.now, "A", -61.37)], run.now)).wait(5)
    assert run.said(ROOM) == ["A", "not_home"]
