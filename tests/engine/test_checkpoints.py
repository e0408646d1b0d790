"""Stopping and carrying on. The property tests restart at every point of unruly streams."""

import copy
import math
import zlib

import pytest

from dbs_service.engine import Engine, fingerprint
from dbs_service.errors import UserError
from tests.support.engine import (
    ANCHORS,
    Live,
    fixes,
    from_file,
    gnss_site,
    make_config,
    range_site,
    ranges,
    smoothed,
    story,
)


@pytest.mark.parametrize(
    ("config", "readings"), [(range_site(), ranges(0, 10)), (gnss_site(), fixes(range(40)))]
)
@pytest.mark.parametrize("downtime", [3600.0, -3600.0])
def test_time_spent_down_is_not_silence(config, readings, downtime):
    cut = len(readings) // 2 + 1
    live = Live(config).replay(readings[:cut])
    stored, live.engine = live.engine.checkpoint(), Engine(config)
    live.engine.restore(stored, live.now)
    live.now += downtime
    live.engine.resume(live.now)
    live.wait(0.1).replay(readings[cut:]).wait(15)
    assert smoothed(live.outputs) == smoothed(from_file(config, readings))
    assert story(live.outputs) == ["started"]


@pytest.mark.parametrize("kind", ["range", "rssi"])
def test_a_deep_copy_of_an_engine_goes_on_by_itself(kind):
    config = make_config(sensors={n: {"kind": kind, "position": p} for n, p in ANCHORS.items()})
    readings = ranges(0, 12)
    for reading in readings if kind == "rssi" else ():
        reading.value = -59 - 20 * math.log10(reading.value)
    live = Live(config).send(readings[:200])
    twin = copy.deepcopy(live)
    expected = live.send(readings[200:]).finish()
    counts = live.statistics
    assert twin.send(readings[200:]).finish() == expected
    assert twin.statistics == counts == live.statistics


@pytest.mark.usefixtures("ledger")
def test_a_checkpoint_holds_what_changed_since_the_last():
    live = Live(range_site()).send(ranges(0, 1), "a").send(ranges(0, 1), "b")
    assert set(live.engine.checkpoint()) == {"a", "b"}
    assert live.wait(0.1).engine.checkpoint() == {}
    assert set(live.send(ranges(1, 2), "b").engine.checkpoint()) == {"b"}
    live.send(ranges(0, 1), "never stored").wait(100).send(ranges(0, 1), "b")
    stored = live.engine.checkpoint()
    assert stored.keys() == {"a", "b"} and stored["a"] is None and stored["b"]


@pytest.mark.parametrize(
    "change",
    [
        lambda live: live.send(ranges(1, 5), "a"),
        lambda live: live.send(ranges(0, 1), "evicts a"),
        lambda live: live.wait(100),
        lambda live: live.finish(),
        lambda live: live.engine.resume(live.now + 1),
        lambda live: live.engine.reconfigure(range_site(smoother={"step": 0.2})),
    ],
)
def test_tracks_that_were_set_aside_are_collected_as_they_were(change):
    config = range_site(limits={"tracks": 2})
    still, live = (Live(config).send(ranges(0, 1), "a").send(ranges(0, 4), "b") for _ in range(2))
    assert live.engine.set_aside() == []
    change(live)
    first, second, third = (live.engine.collect(1) for _ in range(3))
    assert len(first) == len(second) == 1 and not third
    assert first | second == still.engine.checkpoint()
    assert "a" in live.engine.checkpoint()


@pytest.mark.usefixtures("ledger")
def test_a_damaged_or_newer_checkpoint_is_named_and_restores_nothing():
    blob = Live(range_site()).send(ranges(0, 1)).engine.checkpoint()["tag"]
    newer = b"\x02" + blob[1:-4]
    flipped = blob[:99] + bytes([blob[99] ^ 1]) + blob[100:]
    damaged = dict.fromkeys((b"", blob[:-9], flipped), "damaged")
    for bad, message in (damaged | {newer + zlib.crc32(newer).to_bytes(4): "format 2"}).items():
        live = Live(range_site())
        with pytest.raises(UserError, match=f"'bad'.*{message}"):
            live.engine.restore({"good": blob, "bad": bad}, live.now)
        assert not any(live.statistics.tracks.values())
        assert live.engine.next_due == math.inf


def test_the_fingerprint_follows_what_decides_the_numbers():
    usual = fingerprint(range_site())
    assert usual == fingerprint(range_site(smoother={"step": 0.1}, limits={"tracks": 5}), lag=2)
    assert usual == fingerprint(range_site(mqtt={"prefix": "other"}, site={"timezone": "UTC"}))
    others = [
        fingerprint(range_site(), lag=3.0),
        fingerprint(range_site(smoother={"seed": 1})),
        fingerprint(range_site(smoother={"step": 0.2})),
        fingerprint(range_site(site={"height": 1.0})),
        fingerprint(range_site(motion={"noise": 2.0})),
        fingerprint(range_site(kinds={"range": {"noise": 0.3}})),
        fingerprint(range_site({"A": {"kind": "range", "position": (0, 1)}})),
    ]
    assert len({usual, *others}) == 1 + len(others)
