import asyncio
import math
import random
import time

import pytest

from dbs_service.decode import Decoder
from dbs_service.files.readings import Recording
from dbs_service.messages import Reading
from dbs_service.mqtt import connect
from dbs_service.player import play
from tests.inputs.sites import run, site, site_file
from tests.support.brokers import Client, Mosquitto, wait_until
from tests.support.ports import free_port

T = 1734501485.0


@pytest.fixture
def stock_mosquitto(tmp_path):
    """It holds 1,000 messages for a subscriber, and drops the rest."""
    with Mosquitto(tmp_path / "stock", "allow_anonymous true") as running:
        yield running


def recording(rows, tracks):
    draw = random.Random(0).random
    names = [f"tag {row % tracks}" for row in range(rows)]
    readings = [Reading(T + (row + draw()) / 40, "A", 30 * draw()) for row in range(rows)]
    return Recording(names, readings, 0)


def decoded(messages, config):
    decoder, by_track = Decoder(config), {}
    for message in messages:
        batches, refusals = decoder.decode(message.topic, message.payload)
        assert not refusals
        for track, readings in batches:
            by_track.setdefault(track, []).extend(readings)
    return by_track


def test_a_file_arrives_whole_in_order_and_exact_for_a_service_that_is_away(
    stock_mosquitto, tmp_path
):
    sent, path = recording(30_000, 3), tmp_path / "readings.csv"
    rows = zip(sent.tracks, sent.readings, strict=True)
    lines = [f"{r.t!r},{track},{r.sensor},{r.value!r}" for track, r in rows]
    path.write_text("\n".join(["t,track,sensor,value", *reversed(lines)]))
    with Client(stock_mosquitto.broker, "dbs/readings/#", session="away"):
        pass
    config = site_file(tmp_path, output={"arrays": ["smoothed"]})
    done = run("replay", config, path, "--mqtt", stock_mosquitto.url, "--speed", "max")
    assert done.returncode == 0 and "30,000 readings of 3 tracks" in done.stdout
    assert "No service was online" in done.stderr
    with Client(stock_mosquitto.broker, "dbs/readings/#", session="away") as client:
        client.publish("dbs/readings/end", {"value": 1})
        wait_until(lambda: client.payloads("dbs/readings/end"))
    assert decoded(client.messages[:-1], site()) == sent.by_track()


async def test_a_slow_service_is_not_outrun(stock_mosquitto):
    sent, received = recording(4000, 2000), []
    async with connect(stock_mosquitto.broker) as service:
        await service.subscribe(["dbs/readings/#"])
        with Client(stock_mosquitto.broker) as speaker:
            speaker.publish("dbs/status", "online", retain=True).wait_for_publish()

            async def answer_slowly():
                await asyncio.sleep(1.0)
                async for message in service.messages():
                    received.append(message)
                    ((track, readings),) = decoded_one(message.topic, message.payload).batches
                    topic = f"dbs/tracks/{track.replace(' ', '%20')}/filtered"
                    speaker.publish(topic, {"t": readings[-1].t}, qos=0)
                    if len(received) == len(sent.readings):
                        return

            decoded_one = Decoder(site()).decode
            playing = play(site(), stock_mosquitto.broker, sent, math.inf, lambda _: None)
            online, _ = await asyncio.wait_for(asyncio.gather(playing, answer_slowly()), 60)
    assert online and decoded(received, site()) == sent.by_track()


@pytest.mark.parametrize(("speed", "least_seconds"), [(40.0, 0.49), (math.inf, 0.19)])
def test_messages_keep_to_the_pace_and_the_limits(mosquitto, speed, least_seconds):
    config, sent = site(limits={"batch": 2}), recording(800, 1)
    with Client(mosquitto.broker, "dbs/readings/#") as client:
        began = time.monotonic()
        asyncio.run(play(config, mosquitto.broker, sent, speed, lambda _: None))
        assert time.monotonic() - began > least_seconds
        wait_until(lambda: decoded(client.messages[:], config) == sent.by_track())


def test_a_stray_stamp_does_not_hold_up_the_rest(mosquitto):
    sent, progress = Recording(["a", "a"], [Reading(0.0, "A", 1.0), Reading(T, "A", 1.0)], 0), []
    asyncio.run(asyncio.wait_for(play(site(), mosquitto.broker, sent, 1.0, progress.append), 60))
    assert progress[-1] == 2


@pytest.mark.parametrize(("speed", "advice"), [("1", "start the broker"), ("-2", "give a factor")])
def test_a_mistake_gets_one_message(tmp_path, speed, advice):
    (path := tmp_path / "readings.csv").write_text(f"t,track,sensor,value\n{T},a,A,1\n")
    url = f"mqtt://127.0.0.1:{free_port()}"
    done = run("replay", site_file(tmp_path), path, "--mqtt", url, "--speed", speed)
    assert done.returncode == 1 and advice in done.stderr and "Traceback" not in done.stderr
