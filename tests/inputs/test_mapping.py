import json

import pytest

from dbs_service.config.presets import PRESET_NAMES
from dbs_service.decode import Decoder
from dbs_service.errors import UserError
from dbs_service.messages import Reading
from tests.inputs.sites import SENSORS, decode, site
from tests.inputs.sources import GATEWAYS, IRK, ROOMS, SOURCES

T = 1734501485.0
OWN = {"topic": "site/{tag}/{anchor}", "track": "{tag}", "sensor": "{anchor}", "value": "mm"}


def own(payload, retained=False, **keys):
    return decode(payload, "site/cart/A", retained, inputs=[OWN | keys])


def through(preset, topic, payload, retained=False, **tables):
    return decode(payload, topic, retained, inputs=[{"preset": preset}], **tables)


def sample(preset):
    """All that one report of a source decodes to."""
    source, readings = SOURCES[preset], []
    for topic, payload in source.traffic(T, 6.0 * source.size, 8.0 * source.size):
        batches, _ = through(preset, topic, payload)
        assert list(batches) == [source.track]
        readings += batches[source.track]
    return readings


def test_every_preset_has_sample_traffic():
    assert set(SOURCES) == set(PRESET_NAMES)


@pytest.mark.parametrize(
    ("preset", "receivers", "first"),
    [
        ("espresense", ROOMS, Reading(None, "hall", -59 - 27.0)),
        ("openmqttgateway", ROOMS, Reading(None, "hall", -79.0)),
        ("theengs", ROOMS, Reading(None, "hall", -79.0)),
        ("chirpstack", GATEWAYS, Reading(T, "aa555a0000000100", -109.0, lat=48.2, lon=16.37)),
        ("ttn", GATEWAYS, Reading(T, "aa555a0000000100", -109.0, lat=48.2, lon=16.37)),
        ("dwm1001", ["dwm1001"], Reading(None, "dwm1001", x=6.0, y=8.0, z=1.1)),
        ("pozyx", ["pozyx"], Reading(T, "pozyx", x=6.0, y=8.0, z=1.1)),
    ],
)
def test_presets_read_their_sources(preset, receivers, first):
    readings = sample(preset)
    assert [reading.sensor for reading in readings] == list(receivers)
    assert readings[0] == first


def test_chirpstack_prefers_the_servers_clock_to_a_gateways():
    topic, payload = next(SOURCES["chirpstack"].traffic(T - 86400, 1, 2))
    payload["rxInfo"][0]["nsTime"] = "2024-12-18T05:58:05.000000000+00:00"
    (readings,) = through("chirpstack", topic, payload)[0].values()
    assert {reading.t for reading in readings} == {T}


def test_owntracks_takes_its_time_from_tst():
    (fix,) = sample("owntracks")
    assert (fix.t, fix.sensor, fix.accuracy) == (T, "owntracks", 6.0)
    assert (fix.lat, fix.lon) == pytest.approx((48.2072, 16.3781), abs=1e-4)


@pytest.mark.parametrize(
    ("preset", "topic", "payload", "reason"),
    [
        ("espresense", "espresense/devices/watch/hall/battery", {"rssi": -60}, "other_topic"),
        ("espresense", "espresense/devices/watch/hall", {"distance": 2}, "no_value"),
        ("theengs", "home/hall/BTtoMQTT/AABB", {"id": "AA:BB", "tempc": 21}, "unmatched"),
        ("owntracks", "owntracks/a/b", {"_type": "lwt", "tst": T}, "unmatched"),
        ("owntracks", "owntracks/a/b", {"_type": "waypoint", "lat": 1, "lon": 2}, "unmatched"),
        ("pozyx", "tags", [{"tagId": "1", "success": False}], "unmatched"),
        ("ttn", "v3/a/devices/b/up", {"uplink_message": {}}, "no_value"),
        *[
            ("dwm1001", "dwm/node/1/uplink/location", {"position": position}, reason)
            for position, reason in [
                ({"x": "NaN", "y": "NaN", "z": "NaN", "quality": 0}, "unmatched"),
                ({"x": "NaN", "y": 1, "z": 1, "quality": 50}, "bad_value"),
            ]
        ],
    ],
)
def test_presets_pass_over_what_is_no_reading(preset, topic, payload, reason):
    assert through(preset, topic, payload) == ({}, {reason: 1})


@pytest.mark.parametrize("preset", PRESET_NAMES)
def test_no_preset_takes_a_retained_message_unless_told_to(preset):
    topic, payload = next(SOURCES[preset].traffic(T, 1, 2))
    assert through(preset, topic, payload, retained=True) == ({}, {"retained": 1})
    batches, _ = decode(payload, topic, True, inputs=[{"preset": preset, "retained": "stamped"}])
    assert bool(batches) == (SOURCES[preset].interval is not None)


@pytest.mark.parametrize(
    ("preset", "topic", "is_track"),
    [
        ("espresense", "espresense/devices/node:hall/study", False),
        ("espresense", "espresense/devices/iBeacon:E5CA1ADE-f007-ba11-0-1-2/study", False),
        ("espresense", "espresense/devices/iBeacon:e2c56db5-dffb-48d2-0-1-2/study", True),
        ("owntracks", "owntracks/ping/ping", False),
        ("owntracks", "owntracks/ping/phone", True),
    ],
)
def test_nodes_and_health_checks_are_no_tracks(preset, topic, is_track):
    _, payload = next(SOURCES[preset].traffic(T, 1, 2))
    batches, refusals = through(preset, topic, payload)
    assert (len(batches), refusals) == ((1, {}) if is_track else (0, {"unmatched": 1}))


BEACON = {"uuid": "e2c5", "major": 1, "minor": 0, "mac_type": 1}


@pytest.mark.parametrize(
    ("payload", "names", "track"),
    [
        (BEACON, {}, "E2C5-1-0"),
        (BEACON | {"id": "6B:02"}, {"allow": ["*"]}, "E2C5-1-0"),
        (BEACON, {"tracks": {"5a:01": "keys"}}, "keys"),
        (BEACON, {"allow": ["5A:*"]}, "5A:01"),
        (BEACON, {"ignore": ["5A:*"]}, None),
        ({"type": "RMAC"}, {}, None),
        ({"type": "RMAC"}, {"allow": ["5A:01"]}, "5A:01"),
        ({"mac_type": 1}, {}, None),
        ({"mac_type": 1, "id": "d4:01"}, {}, "D4:01"),
        ({"mac_type": 0}, {}, "5A:01"),
    ],
)
def test_a_rotating_address_is_no_track_unless_it_is_listed(payload, names, track):
    message = {"id": "5A:01", "rssi": -70} | payload
    batches, refusals = through("openmqttgateway", "home/A/BTtoMQTT/x", message, names=names)
    assert (list(batches), refusals) == (([track], {}) if track else ([], {"ignored": 1}))


@pytest.mark.parametrize(
    ("given", "aids"),
    [({"vel": 36, "cog": 90}, (10, 90)), ({"vel": "fast"}, (None, None)), ({}, (None, None))],
)
def test_owntracks_passes_on_its_speed_and_course(given, aids):
    payload = {"_type": "location", "tst": T, "lat": 1, "lon": 2} | given
    (fix,) = through("owntracks", "owntracks/a/b", payload)[0]["a-b"]
    assert (fix.speed, fix.course) == pytest.approx(aids)


def test_any_key_of_a_preset_can_be_replaced_or_cleared():
    given = {"preset": "espresense", "topic": "b/{room}/{device}", "power": ""}
    batches, _ = decode({"rssi": -80, "rssi@1m": -70}, "b/A/watch", inputs=[given])
    assert batches == {"watch": [Reading(None, "A", -80.0)]}


@pytest.mark.parametrize(("power", "value"), [(-70, -69), ("-70", -69), (0, -80), ("?", -80)])
def test_a_tags_stated_power_is_used_if_it_is_plausible(power, value):
    assert own({"mm": -80, "at1m": power}, power="at1m")[0]["cart"][0].value == value


def test_an_identity_key_never_becomes_a_name_or_a_detail():
    topic, payload = f"espresense/devices/irk:{IRK}/hall", {"rssi": -60, "irk": IRK}
    ((track, _),) = through("espresense", topic, payload)[0].items()
    assert track.startswith("irk:") and len(track) == 12 and track[4:] not in IRK
    for old in (track, f"irk:{IRK}"):
        assert "phone" in through("espresense", topic, payload, names={"tracks": {old: "phone"}})[0]
    decoder = Decoder(site(inputs=[{"preset": "espresense"}], names={"ignore": ["irk:*"]}))
    for body in (json.dumps(payload), json.dumps(payload)[:-1]):
        _, (refusal,) = decoder.decode(topic, body.encode())
        assert IRK[:8] not in refusal.detail


def test_paths_choices_scales_and_numbers_in_strings():
    payload = {"d": [{"mm": "6140"}], "sd.mm": 20, "id": 12}
    keys = {"value": "gone|d.0.mm", "noise": "{sd.mm}", "scale": 0.001, "track": "{tag}#{id}"}
    ((reading,),) = own(payload, **keys)[0].values()
    assert (reading.value, reading.noise) == pytest.approx((6.14, 0.02))
    assert list(own(payload, **keys)[0]) == ["cart#12"]
    assert own({"mm": 2, "sd": 3}, noise="sd", scale={"value": 5})[0]["cart"][0].noise == 3


def test_a_bare_number_and_a_bare_array():
    assert own(b"6.14", value="$")[0] == {"cart": [Reading(None, "A", 6.14)]}
    assert own([T, 6.14], t="0", value="1")[0] == {"cart": [Reading(T, "A", 6.14)]}
    assert own({"mm": [1, None]}, scale=2)[0] == {"cart": [Reading(None, "A", [2.0, None])]}


def test_items_inherit_from_their_message_and_fail_alone():
    payload = {"at": T, "who": "a", "seen": [{"mm": 1}, {"mm": 2, "who": "b"}, {"mm": "x"}, 5]}
    batches, refused = own(payload, each="seen", t="at", track="{who}")
    assert batches == {"a": [Reading(T, "A", 1.0)], "b": [Reading(T, "A", 2.0)]}
    assert refused == {"bad_value": 1, "no_value": 1}


def test_fan_out_is_bounded_over_the_whole_message():
    payload, inputs = [{"seen": [{"mm": 1}] * 3}] * 3, [OWN | {"each": "seen"}]
    assert decode(payload, "site/a/A", inputs=inputs, limits={"batch": 8}) == ({}, {"too_many": 1})


@pytest.mark.parametrize(
    ("stamp", "form", "seconds"),
    [(90_500, "ms", 90.5), ("18.12.2024 06:58:05 +0100", "%d.%m.%Y %H:%M:%S %z", T)],
)
def test_time_formats(stamp, form, seconds):
    assert own({"mm": 1, "at": stamp}, t="at", time_format=form)[0]["cart"][0].t == seconds
    assert own({"mm": 1, "at": "soon"}, t="at", time_format=form) == ({}, {"bad_time": 1})


def test_retained_messages_can_be_ignored_whatever_their_stamp():
    inputs = [OWN | {"t": "at", "retained": "ignore"}]
    assert decode({"mm": 1, "at": T}, "site/a/A", True, inputs=inputs) == ({}, {"retained": 1})


def test_two_inputs_share_a_topic_but_a_repeated_one_counts_once():
    inputs = [OWN, OWN, OWN | {"topic": "site/{tag}/#", "sensor": "B", "value": "other"}]
    assert set(Decoder(site(inputs=inputs)).subscriptions) == {"dbs/readings/#", "site/+/#"}
    batches, _ = decode({"mm": 1, "other": 2}, "site/a/A", inputs=inputs)
    assert batches == {"a": [Reading(None, "A", 1.0), Reading(None, "B", 2.0)]}


def test_a_mapping_that_brushes_our_own_topics_does_not_read_them():
    inputs = [{"topic": "+/+/cart/+", "track": "c", "x": "x", "y": "y"}]
    assert decode({"x": 1, "y": 2}, "yard/b/cart/fix", inputs=inputs)[0]
    assert decode({"x": 1, "y": 2}, "dbs/tracks/cart/smoothed", inputs=inputs)[0] == {}


@pytest.mark.parametrize(
    ("track", "name"),
    [("tag-1", "tag-1"), ("TAG-2", "TAG-2"), ("tag-9", None), ("x", None), ("aa:bb", "keys")],
)
def test_tracks_are_allowed_ignored_and_renamed(track, name):
    names = {"allow": ["tag-?"], "ignore": ["*9"], "tracks": {"AA:BB": "keys"}}
    for topic, payload in [(f"dbs/readings/{track}", {"value": 1}), (f"site/{track}/A", {"mm": 1})]:
        batches, refused = decode(payload, topic, inputs=[OWN], names=names)
        assert (list(batches), refused) == (([name], {}) if name else ([], {"ignored": 1}))


def test_sensors_are_renamed_and_found_by_their_slug():
    tables = {"sensors": {"Living Room": SENSORS["A"]}, "names": {"sensors": {"n1": "Living Room"}}}
    for room in ("living_room", "n1"):
        batches, _ = through("espresense", f"espresense/devices/w/{room}", {"rssi": -60}, **tables)
        assert batches["w"][0].sensor == "Living Room"
    assert decode({"sensor": "n1", "value": 1}, **tables)[0]["tag"][0].sensor == "Living Room"


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({}, "give a preset"),
        ({"preset": "espresence"}, "choose from"),
        ({"preset": "owntracks"}, r'add \[sensors."owntracks"\] and give it kind = "gnss"'),
        (OWN | {"value": ""}, "path of value"),
        (OWN | {"sensor": "anchor"}, "put a path in braces"),
        (OWN | {"sensor": ""}, "which sensor"),
        (OWN | {"topic": "site/tag-{id}"}, "fill a level"),
        (OWN | {"topic": "site/#/x"}, "the last"),
        (OWN | {"topic": "#"}, "own estimates"),
        (OWN | {"topic": "dbs/tracks/{tag}/filtered"}, "own estimates"),
        (OWN | {"topic": "dbs/readings/{tag}"}, "native readings"),
        (OWN | {"track": "{tag"}, "needs a name"),
        (OWN | {"value": "a..b"}, "dots between"),
        (OWN | {"scale": 0}, "other than 0"),
        (OWN | {"time_format": "iso"}, "pattern with a date"),
        (OWN | {"time_format": "%Y%Y"}, "pattern with a date"),
    ],
)
def test_a_bad_input_names_its_place_and_the_remedy(given, advice):
    with pytest.raises(UserError, match=rf"^\[\[inputs\]\] 2.*{advice}"):
        Decoder(site(inputs=[OWN, given], sensors=SENSORS))
