"""The service, where its broker loses packets, forgets it, or sends more than was asked for."""

import re
import time

import pytest

from benchmarks import traffic
from tests.service.flows import PATIENT, SMOOTHED, from_file, send
from tests.support.brokers import ROOMY, Client, Mosquitto, wait_until
from tests.support.proxy import CONNACK, PUBACK, SUBSCRIBE, UNSUBACK, Proxy
from tests.support.service import Serve

INPUT = '[[inputs]]\ntopic = "{topic}"\ntrack = "{{tag}}"\nsensor = "{{anchor}}"\nvalue = "m"\n'


def accepted(service):
    return service.metric("dbs_readings_total", outcome="accepted")


def losing(is_victim, *places):
    """A rule that drops the packets at these places among those that suit."""
    count = 0

    def rule(packet):
        nonlocal count
        count += is_victim(packet)
        return b"" if is_victim(packet) and count in places else packet.data

    return rule


@pytest.mark.parametrize(
    ("is_victim", "symptom"),
    [
        (lambda p: p.kind == PUBACK and not p.to_broker, "it has not confirmed a message"),
        (lambda p: p.is_assured and not p.to_broker, "a message from it did not arrive"),
    ],
    ids=["an acknowledgement", "a reading"],
)
def test_one_lost_packet_is_noticed_and_changes_nothing(tmp_path, mosquitto, is_victim, symptom):
    site, steps = traffic.write_site(tmp_path, PATIENT), list(traffic.steps(2, 200))
    with (
        Proxy(mosquitto.broker, losing(is_victim, 30)) as proxy,
        Client(mosquitto.broker, SMOOTHED) as client,
    ):
        with Serve(site, "--mqtt", proxy.url) as service:
            send(client, steps)
            service.wait_for_log(f"has stalled: {symptom}")
            service.wait_for(lambda: accepted(service) == 4 * len(steps))
            assert service.wait_ready().metric("dbs_mqtt_stalls_total") == 1
        expected = from_file(site, steps)[1]
        wait_until(lambda: sorted(set(client.payloads(SMOOTHED))) == expected, timeout=20)


@pytest.mark.slow
def test_a_stall_that_outlasts_the_grace_is_no_silence(tmp_path, mosquitto):
    site, steps = traffic.write_site(tmp_path, "[tracks]\ngrace = 3"), list(traffic.steps(2, 100))
    readings = 0

    def rule(packet):
        nonlocal readings
        if packet.is_assured and not packet.to_broker and (readings := readings + 1) == 100:
            time.sleep(8)
        return packet.data

    with (
        Proxy(mosquitto.broker, rule) as proxy,
        Serve(site, "--mqtt", proxy.url) as service,
        Client(mosquitto.broker, SMOOTHED) as client,
    ):
        send(client, steps)
        service.wait_for(lambda: len(set(client.payloads(SMOOTHED))) >= len(steps))
    assert sorted(set(client.payloads(SMOOTHED))) == from_file(site, steps)[1]


@pytest.mark.slow
def test_it_is_not_ready_while_the_broker_confirms_nothing(site, mosquitto):
    with (
        Proxy(mosquitto.broker) as proxy,
        Serve(site, "--mqtt", proxy.url) as service,
        Client(mosquitto.broker, SMOOTHED) as client,
    ):
        proxy.rule = lambda p: b"" if p.to_broker and p.is_assured else p.data
        send(client, traffic.steps(1, 50))
        service.wait_for(lambda: service.metric("dbs_mqtt_connections_total") == 2)
        assert service.get("/readyz")[0] == 503
        proxy.rule = lambda packet: packet.data
        service.wait_for(lambda: len(set(client.payloads(SMOOTHED))) == 50)
        assert service.wait_ready().metric("dbs_outputs_refused_total") == 0


@pytest.mark.slow
def test_input_goes_on_when_lost_acknowledgements_have_filled_the_brokers_window(site, mosquitto):
    rule = losing(lambda p: p.kind == PUBACK and p.to_broker, *range(1, 1025))
    with (
        Proxy(mosquitto.broker, rule) as proxy,
        Serve(site, "--mqtt", proxy.url) as service,
        Client(mosquitto.broker) as client,
    ):
        for count in range(1100):
            client.publish("dbs/readings/tag", {"sensor": "unknown", "value": count})
        service.wait_for_log("has stalled: it sends nothing")
        service.wait_for(lambda: service.metric("dbs_readings_total") >= 1100)
        assert service.metric("dbs_readings_total") == 1100


@pytest.mark.slow
def test_devices_that_go_quiet_are_no_stall(site, any_broker):
    seen = set()
    with (
        Proxy(any_broker.broker, lambda packet: seen.add(packet.kind) or packet.data) as proxy,
        Serve(site, "--mqtt", proxy.url) as service,
        Client(any_broker.broker) as client,
    ):
        send(client, traffic.steps(1, 1))
        service.wait_for(lambda: UNSUBACK in seen, "the check of the input")
        send(client, traffic.steps(2, 1))
        service.wait_for(lambda: service.metric("dbs_tracks") == 2)
        assert service.metric("dbs_mqtt_connections_total") == 1
        assert service.metric("dbs_refused_total") == 0


def test_a_forgotten_session_is_logged_and_counted(site, tmp_path, mosquitto):
    options = (site, "--mqtt", mosquitto.url, "--state", tmp_path / "state")

    def forget():
        mosquitto.stop()
        mosquitto.forget_sessions()
        mosquitto.start()

    with Serve(*options) as service:
        mosquitto.stop()
        mosquitto.start()
        service.wait_for(lambda: service.metric("dbs_mqtt_connections_total") == 2)
        assert service.wait_ready().metric("dbs_mqtt_sessions_lost_total") == 0
        forget()
        service.wait_for(lambda: service.metric("dbs_mqtt_sessions_lost_total") == 1)
    forget()
    with Serve(*options) as service:
        assert service.metric("dbs_mqtt_sessions_lost_total") == 1
        assert "the broker has forgotten our session" in service.log


def test_only_what_an_input_asks_for_is_subscribed_to_and_stored(tmp_path, any_broker):
    inputs = INPUT.format(topic="{anchor}/{tag}/range") + INPUT.format(topic="+/+/{anchor}/{tag}/m")
    site = traffic.write_site(tmp_path, PATIENT + inputs)
    asked = set()

    def note(packet):
        asked.update(re.findall(rb"[a-z+#/]{5,}", packet.body) * (packet.kind == SUBSCRIBE))
        return packet.data

    with (
        Proxy(any_broker.broker, note) as proxy,
        Serve(site, "--mqtt", proxy.url, "--state", tmp_path / "state") as service,
        Client(any_broker.broker) as client,
    ):
        client.publish("door/front/code", "a stranger's secret")
        client.publish("A/cart/range", {"m": 3.0})
        client.publish("dbs/readings/range", {"sensor": "A", "value": 4.0})  # Two filters match.
        client.publish("B/cart/range", {"m": 5.0})
        client.publish("dbs/readings/last", {"sensor": "A", "value": 6.0})
        service.wait_for(lambda: service.metric("dbs_tracks") == 3 and accepted(service) >= 4)
        assert (accepted(service), service.metric("dbs_messages_total", outcome="accepted")) == (
            4,
            4,
        )
        stored = b"".join(path.read_bytes() for path in (tmp_path / "state").glob("state.*"))
    assert asked - {b"dbs/status"} == {b"dbs/readings/#", b"+/+/range", b"+/+/+/+/m"}
    assert b"cart/range" in stored and b"secret" not in stored


def test_readings_with_no_stamp_count_once_however_the_broker_numbers_them(site, any_broker):
    with (
        Proxy(any_broker.broker) as proxy,
        Serve(site, "--mqtt", proxy.url) as service,
        Client(any_broker.broker) as client,
    ):
        for count in range(1, 21):
            client.publish("dbs/readings/tag", {"sensor": "A", "value": count})
            if count == 10:
                service.wait_for(lambda: accepted(service) == 10)
                proxy.rule = lambda p: b"" if p.to_broker and p.kind == PUBACK else p.data
        service.wait_for(lambda: accepted(service) == 20)
        proxy.cut()
        service.wait_for(lambda: service.metric("dbs_messages_total") >= 30)
        proxy.rule = lambda packet: packet.data
        assert service.metric("dbs_messages_total", outcome="accepted") == 20


def test_a_true_repeat_counts_where_the_broker_uses_the_lowest_free_id(site, tmp_path):
    """The proxy numbers as HiveMQ does, for a broker that has one message in flight at a time."""
    true_id, pongs, is_lost = b"", 0, False

    def renumber(packet):
        nonlocal true_id, pongs, is_lost
        head = packet.data[: len(packet.data) - len(packet.body)]
        pongs += packet.data == b"\xd0\x00"
        is_lost &= packet.kind != CONNACK
        if packet.kind == PUBACK and packet.to_broker:
            return head + true_id
        if packet.to_broker or not packet.is_assured:
            return packet.data
        at = 2 + len(packet.topic)
        true_id, pongs = packet.body[at : at + 2], 0 if not is_lost else -1000
        return b"" if is_lost else head + packet.body[:at] + b"\0\1" + packet.body[at + 2 :]

    with (
        Mosquitto(tmp_path / "mosquitto", ROOMY) as mosquitto,
        Proxy(mosquitto.broker, renumber) as proxy,
        Serve(site, "--mqtt", proxy.url) as service,
        Client(mosquitto.broker) as client,
    ):
        client.publish("dbs/readings/tag", {"sensor": "A", "value": 5.0})
        service.wait_for(lambda: accepted(service) == 1 and pongs > 1)
        is_lost = True
        client.publish("dbs/readings/tag", {"sensor": "A", "value": 5.0})
        wait_until(lambda: pongs < 0)
        proxy.cut()
        service.wait_for(lambda: service.metric("dbs_messages_total") == 2)
        assert service.metric("dbs_messages_total", outcome="accepted") == 2
