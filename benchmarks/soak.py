"""Kill the service at random moments under load, and check that no estimate is lost or changed.

python -m benchmarks.soak --kills 100
"""

import argparse
import json
import random
import tempfile
import threading
import time
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import msgspec

from benchmarks import traffic
from dbs_service.config.load import load_config
from dbs_service.encode import encode_readings
from dbs_service.engine.offline import smooth_readings
from dbs_service.messages import Reading, Smoothed
from tests.support.brokers import Client, Mosquitto, free_port, wait_until
from tests.support.service import Serve

TOPIC = "dbs/tracks/+/smoothed"
SPEED = 5
"""Readings come this many times faster than their stamps advance."""


class Verdict(NamedTuple):
    """`different` counts messages that an unbroken run would not have published."""

    kills: int
    expected: int
    missing: int
    different: int
    repeated: int


class Feeder(threading.Thread):
    """Publishes steps at a steady rate, whether the service is up or not.

    It waits for each step to be confirmed: after a reconnection paho would send a newer one first.
    """

    def __init__(self, client: Client, tracks: int) -> None:
        super().__init__(daemon=True)
        self.sent: dict[str, list[Reading]] = {}
        self._client, self._tracks = client, tracks
        self._enough = threading.Event()
        self._confirmed = threading.Semaphore(0)
        client.paho.on_publish = lambda *_: self._confirmed.release()

    def run(self) -> None:
        steps = traffic.steps(self._tracks, 10**9)
        while not self._enough.wait(traffic.STEP / SPEED):
            for track, readings in islice(steps, self._tracks):
                self.sent.setdefault(track, []).extend(readings)
                message = encode_readings("dbs", track, readings)
                self._client.publish(message.topic, message.payload)
            for _ in range(self._tracks):
                self._confirmed.acquire(timeout=200)

    def finish(self) -> None:
        self._enough.set()
        self.join(60)


def soak(folder: Path, kills: int, tracks: int, seed: int = 0, embedded: bool = False) -> Verdict:
    """Each life of the service has one worker or two. The embedded broker dies with each."""
    rng, site = random.Random(seed), traffic.write_site(folder)
    variables = {"DBSMOOTH_MQTT_LISTEN": f"127.0.0.1:{free_port()}"}
    with ExitStack() as running:
        if not embedded:
            mosquitto = running.enter_context(Mosquitto(folder / "mosquitto"))
            variables = {"DBSMOOTH_MQTT": mosquitto.url}

        def start() -> Serve:
            options = ("--state", folder / "state", "--workers", rng.choice((1, 2)))
            running.callback((service := Serve(site, *options, env=variables)).kill)
            return service

        service = start().wait_ready()
        broker = service.broker if embedded else mosquitto.broker
        listener = running.enter_context(Client(broker, TOPIC, session="listener"))
        feeder = Feeder(running.enter_context(Client(broker, session="feeder")), tracks)
        feeder.start()
        running.callback(feeder.finish)
        for _ in range(kills):
            _await_random_moment(service, rng)
            service.kill()
            service = start()
        service.wait_ready()
        feeder.finish()
        expected = _unbroken(site, feeder.sent)
        _await_last(listener, feeder.sent)
        heard = listener.payloads(TOPIC)
    distinct = set(heard)
    missing, different = len(expected - distinct), len(distinct - expected)
    return Verdict(kills, len(expected), missing, different, len(heard) - len(distinct))


def _await_random_moment(service: Serve, rng: random.Random) -> None:
    """Some kills come during start-up and recovery, and some after a later checkpoint."""
    luck = rng.random()
    if luck > 0.2:
        service.wait_ready()
    time.sleep(rng.uniform(0, 12 if luck > 0.92 else 2))
    assert service.process.poll() is None, service.log


def _unbroken(site: Path, readings: dict[str, list[Reading]]) -> set[bytes]:
    outputs = smooth_readings(load_config(site), readings)
    passes = (output.estimates for output in outputs if isinstance(output, Smoothed))
    return {msgspec.json.encode(estimate) for estimates in passes for estimate in estimates}


def _await_last(listener: Client, sent: dict[str, list[Reading]]) -> None:
    awaited, seen = {(track, readings[-1].t) for track, readings in sent.items()}, 0

    def all_heard() -> bool:
        nonlocal seen
        for message in listener.messages[seen:]:
            estimate, seen = json.loads(message.payload), seen + 1
            awaited.discard((estimate["track"], estimate["t"]))
        return not awaited

    wait_until(all_heard, "the tail of every track")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--tracks", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--embedded", action="store_true", help="in place of Mosquitto")
    with tempfile.TemporaryDirectory() as folder:
        verdict = soak(Path(folder), **vars(parser.parse_args()))
    print(json.dumps(verdict._asdict()))
    raise SystemExit(bool(verdict.missing or verdict.different))


if __name__ == "__main__":
    main()
