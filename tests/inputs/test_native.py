import math
from datetime import UTC, datetime

import msgpack
import pytest

from dbs_service.decode import Decoder
from dbs_service.messages import Reading
from tests.inputs.sites import decode, site

T = 1734501485.31
SENT = {"t": T, "sensor": "A", "value": 6.14}
GOOD = Reading(T, "A", 6.14)


@pytest.mark.parametrize("count", [None, 1, 3, 20])
def test_json_and_msgpack_give_the_same_readings(count):
    document = SENT if count is None else [SENT] * count
    expected = ({"tag": [GOOD] * (count or 1)}, {})
    assert decode(document) == decode(msgpack.packb(document)) == expected


@pytest.mark.parametrize(
    "stamp",
    [
        *(1734501485310, 1734501485310000, 1734501485310000000, 1734501485310.0),
        *("1734501485.31", "1734501485310", "1734501485310000000"),
        *("2024-12-18T05:58:05.31Z", "2024-12-18T06:58:05.310000000+01:00"),
    ],
)
def test_every_spelling_of_a_time_is_the_same_float(stamp):
    document = SENT | {"t": stamp}
    assert decode(document) == decode(msgpack.packb(document)) == ({"tag": [GOOD]}, {})


def test_msgpack_has_a_time_type_of_its_own():
    stamp = datetime(2024, 12, 18, 5, 58, 5, 310000, UTC)
    assert decode(msgpack.packb(SENT | {"t": stamp}, datetime=True)) == ({"tag": [GOOD]}, {})


def test_a_time_with_no_zone_needs_one_in_the_config():
    document = SENT | {"t": "2024-12-18 06:58:05.31"}
    assert decode(document) == ({}, {"bad_time": 1})
    assert decode(document, site={"timezone": "Europe/Vienna"}) == ({"tag": [GOOD]}, {})


def test_fixes_vectors_numeric_sensors_and_extra_keys():
    document = [
        {"lat": 48.2, "lon": 16.4, "accuracy": 5, "battery": {"volts": 3}},
        {"sensor": 7, "x": 1, "y": 2, "z": 3, "noise": 0.5},
        {"t": None, "value": [1, None, math.nan]},
    ]
    expected = [
        Reading(lat=48.2, lon=16.4, accuracy=5.0),
        Reading(sensor="7", x=1.0, y=2.0, z=3.0, noise=0.5),
        Reading(value=[1.0, None, None]),
    ]
    assert decode(document) == ({"tag": expected}, {})


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        *[(SENT | {"value": v}, "bad_value") for v in (math.nan, -math.inf, "far", True, {})],
        (SENT | {"value": [1, math.inf]}, "bad_value"),
        (SENT | {"noise": math.nan}, "bad_value"),
        (SENT | {"value": None}, "no_value"),
        ({"x": 1.0}, "no_value"),
        ({}, "no_value"),
        *[(SENT | {"t": t}, "bad_time") for t in (math.nan, math.inf, "noon", True, [], 1e40)],
        (SENT | {"t": "6218-12-18T05:58:05Z"}, "bad_time"),
        *[(SENT | {"sensor": name}, "bad_id") for name in (1.5, ["A"], "A" * 257)],
        *[(item, "malformed") for item in (None, 3, "text", [SENT])],
    ],
)
def test_one_bad_reading_does_not_lose_its_neighbours(bad, reason):
    document = [SENT, bad, SENT, bad]
    expected = ({"tag": [GOOD, GOOD]}, {reason: 2})
    assert decode(document) == decode(msgpack.packb(document)) == expected


@pytest.mark.parametrize("word", ["nan", "-nan", "inf", "-inf", "1e999", "9" * 400])
def test_what_printf_writes_for_a_non_number_costs_one_reading(word):
    payload = f'[{{"sensor":"nan, inf","value":1}},{{"value":{word}}}]'.encode()
    assert decode(payload) == ({"tag": [Reading(None, "nan, inf", 1.0)]}, {"bad_value": 1})


@pytest.mark.parametrize("payload", [b'\xef\xbb\xbf{"value":1}', b' \n{"value":1}\0'])
def test_a_byte_order_mark_or_a_c_terminator_is_harmless(payload):
    assert decode(payload) == ({"tag": [Reading(value=1.0)]}, {})


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        *[(p, "malformed") for p in (b"{", b"hello", b"\xc1", b"\xff\xfe{\0", b"6.14", b"null")],
        (b'{"sensor":"\xff","value":1}', "malformed"),
        (b"\xdd\xff\xff\xff\xff", "malformed"),
        (b'"' + b'\\"' * 400_000 + b"nan", "malformed"),
        (b'{"sensor":"\\ud800","value":1}', "bad_id"),
        (b"", "empty"),
        (b"[]", "empty"),
        (b" " * 2**20 + b"{}", "too_large"),
        (b"[" * 500_000, "too_deep"),
        (b"\x91" * 500_000, "too_deep"),
        (b'{"value":1,"extra":' + b"[" * 40 + b"]" * 40 + b"}", "too_deep"),
        (b"[" + b'{"value":1},' * 10_000 + b"0]", "too_many"),
        (msgpack.packb([{"value": 1}] * 10_001), "too_many"),
        (msgpack.packb({"value": [1] * 10_001}), "too_many"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_a_bad_message_is_refused_whole(payload, reason):
    assert decode(payload) == ({}, {reason: 1})


def test_each_limit_admits_its_own_value():
    limits = {"payload_bytes": 40, "nesting": 2, "batch": 2, "id_length": 3}
    one = b'{"value":1}'
    assert decode(one.ljust(40), limits=limits)[1] == {}
    assert decode(one.ljust(41), limits=limits)[1] == {"too_large": 1}
    assert decode(b"[%s,%s]" % (one, one), limits=limits)[1] == {}
    assert decode(b"[%s,%s,%s]" % (one, one, one), limits=limits)[1] == {"too_many": 1}
    assert decode({"value": [1]}, limits=limits)[1] == {}
    assert decode([{"value": [1]}], limits=limits)[1] == {"too_deep": 1}
    assert decode(one, "dbs/readings/tags", limits=limits)[1] == {"bad_id": 1}


def test_a_retained_reading_counts_only_with_a_stamp():
    document = [SENT, {"sensor": "A", "value": 1}]
    assert decode(document, retained=True) == ({"tag": [GOOD]}, {"retained": 1})
    assert decode(document[1], retained=True) == ({}, {"retained": 1})


@pytest.mark.parametrize(
    ("level", "track"), [("a%2Fb", "a/b"), ("a/b", "a/b"), ("50%", "50%"), ("%FF", "%FF")]
)
def test_the_rest_of_the_topic_is_the_track(level, track):
    assert decode(SENT, f"yard/1/readings/{level}", mqtt={"prefix": "yard/1"})[0] == {track: [GOOD]}


def test_a_reading_needs_a_track():
    assert decode(SENT, "dbs/readings/") == ({}, {"bad_id": 1})


def test_a_refusal_is_one_short_line():
    _, (refusal,) = Decoder(site()).decode("dbs/readings/a\n\x1b[2J" + "b" * 9000, b"{")
    assert refusal.detail.isprintable() and len(refusal.detail) < 200
    assert not refusal.expected


def test_a_reading_carries_its_reference_and_aids_and_outlives_a_bad_aid():
    aids = {"speed": 2.5, "course": 90.0, "hdop": 1.2, "elevation": 0.1}
    payload = [{"value": 1, "reference": 7, **aids}, {"value": 2, "speed": "fast"}]
    expected = [Reading(value=1.0, reference="7", **aids), Reading(value=2.0)]
    assert decode(payload) == ({"tag": expected}, {})
