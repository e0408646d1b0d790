"""The stream as a log: how it is partitioned and read, and what its entries mean."""

import msgspec
import pytest

from dbs_service.cluster.holdback import Holdback
from dbs_service.cluster.layout import ACKNOWLEDGED, Layout
from dbs_service.cluster.log import (
    INGEST_TICK,
    LISTENER_TICK,
    Cursor,
    Entry,
    Interpreter,
    Reader,
    encode_ingested,
)
from dbs_service.cluster.provision import Provision
from dbs_service.messages import Reading
from dbs_service.metrics import Metrics
from dbs_service.stages import Add, Dispatcher, Resume, Tick
from dbs_service.topics import readings_topic
from tests.support.brokers import Client

FIX = b'{"sensor": "tag", "x": 1, "y": 2}'


def interpreter(config):
    metrics = Metrics(1.0)
    return Interpreter(Layout(config), Dispatcher(config, metrics), metrics)


def test_a_gap_in_the_ticks_is_no_silence_and_time_never_goes_back(configure):
    config = configure()
    stamps, subject = [100.0, 100.2, 100.1, 109.0], Layout(config).tick(0)
    ticks = [Entry(index, stamp, subject, INGEST_TICK) for index, stamp in enumerate(stamps)]
    expected = [Resume(100), Tick(100), Tick(100.2), Tick(100.2), Resume(109), Tick(109)]
    for cut in range(len(ticks)):
        calls = interpreter(config).calls(ticks[:cut], cursor := Cursor(), Holdback())
        saved = msgspec.msgpack.decode(msgspec.msgpack.encode(cursor), type=Cursor)
        assert calls + interpreter(config).calls(ticks[cut:], saved, Holdback()) == expected


def test_what_the_listener_acknowledges_counts_once_before_and_after_it_is_copied(configure):
    config = configure()
    root = Layout(config).entries(0).removesuffix(".>")
    entries = [
        Entry(1, 1.0, f"{root}.dbs.early", FIX, promised=True),
        Entry(2, 1.0, Layout(config).tick(0), LISTENER_TICK),
        Entry(3, 1.0, f"{root}.dbs.sure", FIX, promised=True),
        Entry(4, 1.0, f"{root}.{ACKNOWLEDGED}.sure", FIX, promised=True),
        Entry(5, 1.0, f"{root}.dbs.hasty", FIX),
    ]
    calls = interpreter(config).calls(entries, Cursor(), Holdback())
    assert [call.track for call in calls if isinstance(call, Add)] == ["early", "sure", "hasty"]


@pytest.mark.parametrize("resent", [True, False])
@pytest.mark.parametrize("early", [3, 7])
def test_readings_that_overtake_an_outage_of_the_listener_wait(configure, early, resent):
    config = configure()
    subject = Layout(config).entries(0).replace(">", f"{ACKNOWLEDGED}.tag")
    arrivals = [(100, 0), (101, 1), (108, early), (108, 8)]
    arrivals += [(109, t) for t in range(2, 10) if resent]
    entries = [
        Entry(0, now, subject, b'{"t": %d, "sensor": "tag", "x": 1, "y": 2}' % t)
        for now, t in arrivals
    ]
    entries += [Entry(0, now, Layout(config).tick(0), LISTENER_TICK) for now in range(109, 119)]
    calls, cursor, holdback = [], Cursor(), Holdback()
    for entry in entries:  # With a new owner for each.
        calls += interpreter(config).calls([entry], cursor, holdback)
        holdback = msgspec.msgpack.decode(msgspec.msgpack.encode(holdback), type=Holdback)
    *adds, resume, tick = calls
    assert [add.readings[0].t for add in adds] == [*range(10 if resent else 2), early, 8]
    assert (resume, tick) == (Resume(118), Tick(118))


def test_a_large_batch_is_cut_to_fit():
    readings = [Reading(float(t), "A", 1.5) for t in range(1000)]
    payloads = list(encode_ingested("tag", readings, 4000))
    assert max(map(len, payloads)) <= 4000
    parts = [msgspec.msgpack.decode(each, type=tuple[str, list[Reading]]) for each in payloads]
    assert [reading for _, part in parts for reading in part] == readings


@pytest.mark.parametrize("prefix", ["plain", "two.dotted/levels"])
async def test_a_track_has_one_partition_and_its_name_by_either_route(node, configure, prefix):
    config = configure({"partitions": 3}, mqtt={"prefix": prefix})
    layout, names = Layout(config), ["a", "10.0.0.7", "..", "a/b c", "*", "Zoë", "$tick", "x" * 256]
    async with node.connect(config) as connection:
        await Provision(config, connection, layout).set_up(False)
        with Client(node.broker) as device:
            for name in names:
                device.publish(readings_topic(prefix, name), FIX, qos=0)
                (payload,) = encode_ingested(name, [Reading(x=1, y=2)], 1000)
                await connection.patient.publish(layout.ingested(name), payload)
        reader = Reader(connection, layout)
        await reader.open()
        cursors, found = [Cursor() for _ in range(3)], [[] for _ in range(3)]
        while sum(map(len, found)) < 2 * len(names):
            for partition, cursor in enumerate(cursors):
                page = await reader.read(partition, cursor.sequence)
                found[partition] += [
                    c.track for c in interpreter(config).calls(page.entries, cursor, Holdback())
                ]
    assert all(found)
    assert all(layout.partition_of(name) == at for at, held in enumerate(found) for name in held)
    assert sorted(name for tracks in found for name in set(tracks)) == sorted(names)
