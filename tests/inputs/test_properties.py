import copy
import itertools
import json

import msgpack
import paho.mqtt.client as paho
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dbs_service.decode.native import Native
from dbs_service.decode.payload import parse
from dbs_service.encode import encode_readings
from dbs_service.messages import Reading
from dbs_service.topics import covers, disjoint, escape, unescape
from tests.inputs.invariants import CONFIG, DECODER, SAMPLES, check_message

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=list(HealthCheck),
)
scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text()
values = scalars | st.lists(scalars, max_size=3) | st.dictionaries(st.text(), scalars, max_size=2)
codecs = st.sampled_from([lambda document: json.dumps(document).encode(), msgpack.packb])


def places(node):
    """Every (container, key) in a document."""
    if isinstance(node, dict | list):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


@settings(seeded, max_examples=600)
@given(st.sampled_from(SAMPLES), st.data(), values, codecs, st.booleans())
def test_any_value_in_any_place_of_a_real_payload(sample, data, value, codec, retained):
    topic, document = copy.deepcopy(sample)
    container, key = data.draw(st.sampled_from(list(places(document))))
    container[key] = value
    check_message(topic, codec(document), retained)


@seeded
@given(st.sampled_from(SAMPLES), codecs, st.integers(0, 400), st.integers(0, 8), st.binary())
def test_any_bytes_spliced_into_a_real_payload(sample, codec, at, cut, noise):
    payload = codec(sample[1])
    at %= len(payload)
    check_message(sample[0], payload[:at] + noise + payload[at + cut :], False)


@seeded
@given(st.sampled_from(SAMPLES), st.integers(0, 5), st.text())
def test_any_text_as_a_topic_level(sample, index, text):
    levels = sample[0].split("/")
    levels[index % len(levels)] = text
    check_message("/".join(levels), json.dumps(sample[1]).encode(), False)


numbers = st.floats() | st.integers(-(2**63), 2**63)
usual = st.fixed_dictionaries(
    {"value": numbers}, optional={"t": numbers, "sensor": st.text(), "noise": numbers | st.none()}
)
NATIVE = Native(CONFIG.limits, None)


@seeded
@given(st.lists(usual, min_size=1, max_size=2), codecs)
def test_the_quick_path_agrees_with_the_careful_one(document, codec):
    payload = codec(document)
    if (quick := NATIVE.quick(payload)) is not None:
        assert quick == [NATIVE.reading(item) for item in parse(payload, CONFIG.limits)]


def test_a_usual_payload_takes_the_quick_path():
    assert len(NATIVE.quick(json.dumps(SAMPLES[0][1]).encode())) == 2


@seeded
@given(st.text(min_size=1), st.floats(-1e10, 1e10), st.floats(-1e200, 1e200), st.text())
def test_a_native_message_carries_ids_and_floats_exactly(track, t, value, sensor):
    readings = [Reading(t, sensor, value), Reading(t, sensor, x=value, y=t)]
    message = encode_readings("dbs", track, readings)
    assert DECODER.decode(message.topic, message.payload).batches == [(track, readings)]


@seeded
@given(st.text(st.sampled_from("%2Ff5/+# ") | st.characters(codec="utf-8")))
def test_escaping_is_reversible_and_gives_one_plain_level(name):
    level = escape(name)
    assert unescape(level) == name
    assert level.isprintable() and not set(level) & set("/+#*> <")


filters = st.builds(
    lambda levels, rest: "/".join(levels + ["#"] * rest),
    st.lists(st.sampled_from(["a", "b", "+"]), min_size=1, max_size=3),
    st.booleans(),
)
TOPICS = ["/".join(p) for n in (1, 2, 3, 4) for p in itertools.product("abc", repeat=n)]


@settings(seeded, max_examples=100)
@given(st.lists(filters, min_size=1, max_size=4))
def test_subscriptions_hear_each_wanted_topic_exactly_once(wanted):
    subscriptions = disjoint(wanted)
    for topic in TOPICS:
        assert covers(wanted[0], topic) == paho.topic_matches_sub(wanted[0], topic)
        times = sum(covers(each, topic) for each in subscriptions)
        assert any(covers(each, topic) for each in wanted) <= times <= 1
