import json

import msgpack
import msgspec
import pytest

from dbs_service.encode import Encoder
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
