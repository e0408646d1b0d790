"""The adapter, where a broker states limits, refuses a message, or says nothing."""

import asyncio
import json
from functools import partial

import msgspec
import paho.mqtt.client as paho
import pytest

from dbs_service.encode import Publication
from dbs_service.endpoints import Broker
from dbs_service.errors import UserError
from dbs_service.metrics import Metrics
from dbs_service.mqtt import History, Stalled, _connect, _link, _sender, connect, keep_connected
from dbs_service.running import within
from dbs_service.serve.outbox import Outbox
from dbs_service.store import Parcel
from tests.support.brokers import ROOMY, Client, Mosquitto, wait_until
from tests.support.proxy import CONNACK, CONNECT, PUBACK, HangUp, Proxy

WILL = Publication("status", b"offline", 1, retain=True)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(_connect, "_RETRY_DELAYS", (0.01, 0.02))
    monkeypatch.setattr(_link, "_WATCH_SECONDS", 0.1)
    monkeypatch.setattr(_sender, "PATIENCE", 2.0)
    monkeypatch.setattr(_sender, "_SHORT_PATIENCE", 0.5)


def numbered(count, start=0):
    return [Publication("out/good", b"%d" % n, 1) for n in range(start, start + count)]


async def deliver(broker, publications, hasty=(), version=None):
    """Publish through an outbox as the service does. Gives the count refused, and the errors."""
    metrics, errors = Metrics(2.0), []
    outbox, history = Outbox(0, 0, metrics), History(metrics.count_refused_output)
    history.version, hasty = version, list(hasty)
    outbox.release(Parcel(1, publications))

    async def use(link):
        link.on_progress = outbox.pump
        outbox.send_through(link)
        while hasty and not link.lost:
            outbox.hurry([hasty.pop()])
            await asyncio.sleep(0.02)
        await within(60, lambda: outbox.empty or link.lost)
        if link.lost:
            await link.wait_lost()

    opener = partial(connect, broker, will=WILL, history=history)
    await asyncio.wait_for(keep_connected(opener, use, errors.append), 100)
    assert outbox.empty
    return metrics.outputs_refused, errors


def assert_hears(client, publications):
    wanted = {item.payload for item in publications}
    wait_until(lambda: set(client.payloads("out/good")) == wanted, "every good message", 20)


async def test_it_speaks_mqtt_5_where_it_can_and_asks_for_a_session_that_lasts(any_broker, request):
    logins = []

    def note(packet):
        logins.extend([packet.body] * (packet.kind == CONNECT))
        return packet.data

    history = History()
    with Proxy(any_broker.broker, note) as proxy:
        for is_present in (False, True):
            async with connect(proxy.broker, session="lasting", history=history) as link:
                assert link.terms.session_present == is_present
                await link.subscribe(["t"])
    versions = {"mosquitto": [5, 5], "embedded": [5, 4, 4], "rabbitmq": [5, 5, 4, 4]}
    assert [body[6] for body in logins] == versions[request.node.callspec.id]
    assert b"\x11\xff\xff\xff\xff" in logins[0]


async def test_a_broker_that_hangs_up_on_mqtt_5_gets_3_1_1(mosquitto):
    def old(packet):
        if packet.kind == CONNECT and packet.body[6] == 5:
            raise HangUp
        return packet.data

    with Proxy(mosquitto.broker, old) as proxy:
        async with connect(proxy.broker) as link:
            assert link.terms.version == 4


async def test_a_paho_that_opens_its_own_socket_sends_no_password(mosquitto, monkeypatch):
    own = property(lambda client: client._create_socket_connection, lambda *_: None)
    monkeypatch.setattr(paho.Client, "_create_socket", own)
    seen = []
    with Proxy(mosquitto.broker, seen.append) as proxy, pytest.raises(UserError, match="no log-in"):
        async with connect(Broker(proxy.broker.address, "me", "hunter2")):
            pass
    assert seen == []


async def test_no_more_are_in_flight_than_the_broker_allows(tmp_path):
    flight = [0]

    def count(packet):
        flight.append(flight[-1] + packet.is_assured - (packet.kind == PUBACK))
        return packet.data

    with (
        Mosquitto(tmp_path, ROOMY + "max_inflight_messages 3") as mosquitto,
        Proxy(mosquitto.broker, count) as proxy,
    ):
        assert await deliver(proxy.broker, numbered(200)) == (0, [])
    assert 0 < max(flight) <= 3


async def test_a_broker_with_no_qos_1_and_no_retained_messages_gets_neither(tmp_path):
    with (
        Mosquitto(tmp_path, ROOMY + "max_qos 0\nretain_available false") as mosquitto,
        Client(mosquitto.broker, "out/good") as client,
    ):
        assert await deliver(mosquitto.broker, [WILL, *numbered(5)]) == (0, [])
        assert_hears(client, numbered(5))


@pytest.mark.parametrize(
    ("limit", "version"),
    [("max_packet_size", 5), ("message_size_limit", 5), ("max_packet_size", 4)],
)
async def test_past_a_size_limit_arrays_are_split_and_the_rest_blocks_nothing(
    tmp_path, limit, version, caplog
):
    elements = [{"t": n + 0.5} for n in range(300)]
    arrays = [
        Publication("out/json", msgspec.json.encode(elements), 1),
        Publication("out/msgpack", msgspec.msgpack.encode(elements), 1),
    ]
    sent = [*numbered(80), Publication("out/huge", bytes(5000), 1), *arrays, *numbered(80, 80)]
    with (
        Mosquitto(tmp_path, ROOMY + f"{limit} 1000") as mosquitto,
        Client(mosquitto.broker, "out/#") as client,
    ):
        refused, errors = await deliver(mosquitto.broker, sent, version=version)
        assert_hears(client, numbered(160))
        for topic, decode in (("out/json", json.loads), ("out/msgpack", msgspec.msgpack.decode)):

            def times(topic=topic, decode=decode):
                return {each["t"] for payload in client.payloads(topic) for each in decode(payload)}

            wait_until(lambda: times() == {each["t"] for each in elements}, topic, 20)
    assert refused == 1 and '5,000 bytes on "out/huge"' in caplog.text
    assert bool(errors) == (version == 4)


async def test_large_messages_of_qos_0_do_not_keep_cutting_the_connection(tmp_path):
    hasty = [Publication("out/huge", b"%5000d" % n) for n in range(100)]
    with Mosquitto(tmp_path, ROOMY + "max_packet_size 1000") as mosquitto:
        refused, errors = await deliver(mosquitto.broker, numbered(5), hasty, version=4)
    assert refused > 70 and len(errors) < 15


async def test_a_topic_that_we_may_not_write_is_named(tmp_path, caplog):
    (tmp_path / "acl").write_text("topic out/good\ntopic status\n")
    with Mosquitto(tmp_path, ROOMY + f"acl_file {tmp_path}/acl") as mosquitto:
        sent = [Publication("out/closed", b"", 1), *numbered(5)]
        assert await deliver(mosquitto.broker, sent) == (1, [])
    assert '"out/closed" (not authorized)' in caplog.text


async def test_messages_that_are_never_confirmed_hold_up_the_rest_only_twice(mosquitto):
    bad = [Publication("out/bad", b"%03d" % n, 1) for n in range(50)]
    sent = [item for pair in zip(bad, numbered(50), strict=True) for item in pair]
    with (
        Proxy(mosquitto.broker, lambda p: b"" if p.topic == "out/bad" else p.data) as proxy,
        Client(mosquitto.broker, "out/#") as client,
    ):
        refused, errors = await deliver(proxy.broker, sent)
        assert_hears(client, numbered(50))
    assert refused == 50 and len(errors) <= 9
    assert all(isinstance(error, Stalled) and "out/bad" in str(error) for error in errors)


async def test_nothing_is_given_up_for_a_broker_that_takes_nothing_for_a_while(mosquitto):
    connections = 0

    def failing(packet):
        nonlocal connections
        connections += packet.kind == CONNACK
        if packet.is_assured and connections < 20:
            raise HangUp
        return packet.data

    with Proxy(mosquitto.broker, failing) as proxy, Client(mosquitto.broker, "out/#") as client:
        assert (await deliver(proxy.broker, numbered(100)))[0] == 0
        assert_hears(client, numbered(100))


async def test_a_broker_over_its_quota_gets_the_message_again(mosquitto):
    publishes = acknowledgements = 0

    def over_quota(packet):
        nonlocal publishes, acknowledgements
        publishes += packet.is_assured
        acknowledgements += packet.kind == PUBACK
        is_refused = packet.kind == PUBACK and acknowledgements <= 7
        return b"\x40\x03" + packet.body[:2] + b"\x97" if is_refused else packet.data

    with Proxy(mosquitto.broker, over_quota) as proxy:
        assert await deliver(proxy.broker, numbered(3)) == (0, [])
    assert publishes == 3 + 7


async def test_the_brokers_reason_for_hanging_up_is_given(mosquitto):
    with Proxy(
        mosquitto.broker, lambda p: b"\xe0\x01\x8e" if p.kind == PUBACK else p.data
    ) as proxy:
        async with connect(proxy.broker) as link:
            link.publish(numbered(1))
            with pytest.raises(UserError, match="session taken over"):
                await link.flush()
