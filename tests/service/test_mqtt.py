"""The adapter, against both brokers."""

import asyncio
import random
import signal

import pytest

from dbs_service.encode import Publication
from dbs_service.endpoints import Address, Broker
from dbs_service.mqtt import BrokerError, _link, _wire, connect, keep_connected
from dbs_service.running import within
from tests.support.brokers import Client, wait_until
from tests.support.ports import free_port
from tests.support.proxy import Proxy


async def take(link, count):
    """The next messages, left unacknowledged."""
    taken = []
    link.hand_over(taken.extend)
    await asyncio.to_thread(wait_until, lambda: len(taken) >= count)
    return taken


@pytest.mark.parametrize("seed", range(5))
def test_packets_are_the_same_however_the_stream_is_cut(seed):
    rng = random.Random(seed)
    sizes = [0, 1, 120, 127, 128, 1000, 1001, 1002, 16383, 16384, 70_000, 200_000]
    sent = [
        _wire.Message("a/é", rng.randbytes(size), rng.random() < 0.5, rng.choice([0, 7, 65535]))
        for size in rng.sample(sizes, len(sizes))
    ]
    stream = b"".join(
        _wire.publish_packet(m.topic, m.payload, m.packet_id, m.retained)
        + _wire.acknowledgements([300])
        + _wire.PONG
        for m in sent
    )
    splitter, got, start = _wire.Splitter(payload_limit=1000), _wire.Packets([], [], []), 0
    while start < len(stream):
        end = start + rng.choice([1, 1, 2, 3, 50, 5000])
        for whole, part in zip(got, splitter.feed(stream[start:end]), strict=True):
            whole += part
        assert len(splitter._partial) < 70_000
        start = end
    for message in sent:
        message.payload = message.payload[:1001]
    assert got == (sent, [300] * len(sent), [_wire.PONG] * len(sent))


async def test_another_client_and_the_adapter_understand_each_other(any_broker):
    payloads = [b"x" * size for size in (1, 127, 128, 16384, 300_000)]
    with Client(any_broker.broker, "out/#") as other:
        async with connect(any_broker.broker) as link:
            await link.subscribe(["in/+"])
            await link.send([Publication("out/é", payload, 1, False) for payload in payloads])
            await link.flush()
            for payload in payloads:
                other.publish("in/é", payload)
            messages = link.messages()
            heard = [await anext(messages) for _ in payloads]
        assert [(m.topic, m.payload) for m in heard] == [("in/é", p) for p in payloads]
        wait_until(lambda: other.payloads("out/é") == payloads)


async def test_packet_ids_wrap_round(mosquitto):
    async with connect(mosquitto.broker) as link:
        link._sender._packets = 64_000
        await link.send([Publication("t", b"", 1, False)] * 3000)
        await link.flush()
    assert link.confirmed == 3000


async def test_what_is_not_acknowledged_comes_again(any_broker, request):
    async with connect(any_broker.broker, session="keeper") as link:
        await link.subscribe(["t"])
        await link.send([Publication("t", text, 1, False) for text in (b"safe", b"unsafe")])
        safe, unsafe = (await take(link, 2))[:2]
        link.acknowledge([safe.packet_id])
        await link.send([Publication("other", b"", 1, False)])
        await link.flush()
    async with connect(any_broker.broker, session="keeper") as link:
        again = (await take(link, 1))[0]
    packet_id = 1 if "rabbitmq" in request.node.name else unsafe.packet_id
    assert (again.payload, again.packet_id) == (b"unsafe", packet_id)
    assert again.redelivered
    assert not unsafe.redelivered


async def test_the_will_is_published_only_without_a_goodbye(any_broker):
    with Client(any_broker.broker, "will") as other:
        async with connect(any_broker.broker, will=Publication("will", b"polite", 1, False)):
            pass
        async with connect(
            any_broker.broker, will=Publication("will", b"abrupt", 1, False)
        ) as link:
            link._transport.abort()
        assert wait_until(lambda: other.payloads("will")) == [b"abrupt"]


async def test_the_keepalive_holds_a_quiet_link_and_finds_a_frozen_broker(mosquitto, monkeypatch):
    monkeypatch.setattr(_link, "_KEEPALIVE", 2)
    async with connect(mosquitto.broker) as link:
        await asyncio.sleep(5)
        assert not link.lost
        mosquitto.process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(BrokerError, match="lost the connection"):
                await asyncio.wait_for(link.wait_lost(), 30)
        finally:
            mosquitto.process.send_signal(signal.SIGCONT)


async def test_an_absent_broker_is_named_with_a_remedy():
    broker = Broker(Address("127.0.0.1", free_port()), "me", "hunter2")
    with pytest.raises(BrokerError, match=f"cannot reach {broker} .*--mqtt") as caught:
        async with connect(broker):
            pass
    assert "hunter2" not in f"{caught.value} {broker!r}"


async def test_a_server_that_is_no_broker_is_named():
    def answer(_, writer):
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        with pytest.raises(BrokerError, match="did not answer as an MQTT broker"):
            async with connect(Broker(Address(*server.sockets[0].getsockname()))):
                pass


async def test_a_log_in_that_is_given_up_leaves_no_traceback(caplog):
    heard, writers = asyncio.Event(), []

    async def stay_silent(reader, writer):
        writers.append(writer)
        await reader.read(1)
        heard.set()

    async with await asyncio.start_server(stay_silent, "127.0.0.1", 0) as server:
        broker = Broker(Address(*server.sockets[0].getsockname()))
        attempt = asyncio.create_task(connect(broker).__aenter__())
        await heard.wait()
        await asyncio.sleep(0.1)
        attempt.cancel()
        await asyncio.wait([attempt])
        await asyncio.sleep(0.1)
        writers[0].close()
    assert not caplog.records


def test_the_embedded_broker_is_seen_to_be_jammed_until_it_starts_again(embedded, tmp_path):
    assert not embedded.jammed
    with (tmp_path / "embedded" / "nats.log").open("a") as log:
        log.write(
            "[7] 2026/01/01 00:00:00.0 [ERR] JetStream failed to store a msg on stream "
            "'$G > $MQTT_msgs': write 6.blk: no space left on device\n"
        )
    assert embedded.jammed
    assert not embedded.start().jammed


async def test_it_waits_for_a_broker_and_reconnects(any_broker):
    any_broker.stop()
    errors, links = [], []

    def report(error):
        errors.append(str(error))
        if "cannot reach" in errors[-1]:
            any_broker.start()

    async def use(link):
        links.append(link)
        if len(links) == 1:
            any_broker.stop()
            await link.wait_lost()

    await keep_connected(lambda: connect(any_broker.broker), use, report)
    assert len(links) == 2
    assert [error.split()[0] for error in errors] == ["cannot", "lost", "cannot"]


async def test_the_first_message_after_a_stall_does_not_show_that_the_rest_have_come(mosquitto):
    with Proxy(mosquitto.broker) as proxy, Client(mosquitto.broker) as other:
        async with connect(proxy.broker) as link:
            await link.subscribe(["in"])
            proxy.rule = lambda packet: b"" if packet.data == _wire.PONG else packet.data
            await within(60, lambda: not link.is_live())
            other.publish("in", b"held up")
            await take(link, 1)
            assert not link.is_live()
            proxy.rule = lambda packet: packet.data
            await within(60, link.is_live)
            assert link.is_live()
