"""Kill the service, reload it and disturb its link, and check that no estimate is lost or changed.

python -m benchmarks.soak --kills 100
python -m benchmarks.soak --kills 10 --reloads 30 --fault-period 2
"""

import argparse
import json
import random
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

from benchmarks import traffic
from dbs_service.config import Config
from dbs_service.config.load import load_config
from dbs_service.config.snapshot import freeze
from dbs_service.encode import encode_readings
from dbs_service.stages import Add, Finish, Reconfigure, Shard
from tests.support.brokers import Client, Mosquitto, wait_until
from tests.support.ports import free_port
from tests.support.proxy import Chaos, Proxy
from tests.support.service import Serve

TOPIC = "dbs/tracks/+/smoothed"
SPEED = 5
"""Readings come this many times faster than their stamps advance."""
MARK = "mark"
"""The name of tracks that only show how far the service has read."""
_WRITES = "dbs_commit_seconds_count"


class Verdict(NamedTuple):
    """`different` counts messages that an unbroken run would not have published.

    `parting` has the first step of each track that is missing, and the steps of the reloads.
    """

    kills: int
    expected: int
    missing: int
    different: int
    repeated: int
    reloads: int = 0
    faults: int = 0
    parting: str = ""


class Feeder(threading.Thread):
    """Publishes steps at a steady rate, whether the service is up or not.

    It waits for each step to be confirmed: after a reconnection paho would send a newer one first.
    """

    def __init__(self, client: Client, tracks: int) -> None:
        super().__init__(daemon=True)
        self.sent: list[Add | Reconfigure] = []
        self.turn = threading.Lock()
        """Whoever holds it has stopped the readings."""
        self._client, self._tracks = client, tracks
        self._enough = threading.Event()
        self._confirmed = threading.Semaphore(0)
        client.paho.on_publish = lambda *_: self._confirmed.release()

    def run(self) -> None:
        steps = traffic.steps(self._tracks, 10**9)
        while not self._enough.wait(traffic.STEP / SPEED):
            with self.turn:
                for track, readings in islice(steps, self._tracks):
                    self.sent.append(Add(track, readings, readings[0].t))
                    message = encode_readings("dbs", track, readings)
                    self._client.publish(message.topic, message.payload)
                for _ in range(self._tracks):
                    self._confirmed.acquire(timeout=200)

    def await_reading(self, service: Serve) -> None:
        """While the readings are stopped, wait until the service has read them all."""
        name = f"{MARK}{len(self.sent)}"

        def is_shown() -> bool:
            self._client.publish(f"dbs/readings/{name}", {"sensor": "C", "value": 5.0})
            self._confirmed.acquire(timeout=200)
            return f'"{name}"' in service.get("/live/frame")[1]

        service.wait_for(is_shown, "reading all that was sent")

    def finish(self) -> None:
        self._enough.set()
        self.join(60)


def configs(first: str) -> Iterator[str]:
    """Without end: a sensor added, moved and removed, a new fit, names and another lag."""
    sensor_a = first[: first.index("[sensors.B]")]
    added = first + '[sensors.E]\nkind = "range"\nposition = [15, 25]\n'
    moved = added.replace("[30.0, 0.0]", "[30.1, 0.1]")
    without_a = moved.replace(sensor_a, "")
    fitted = without_a + sensor_a + "offset = 0.02\n[motion]\nnoise = 0.8\n"
    named = fitted + '[names]\nignore = ["stranger"]\n[smoother]\nlag = 3\n'
    return cycle([added, moved, without_a, fitted, named, first])


def soak(
    folder: Path,
    kills: int,
    tracks: int,
    seed: int = 0,
    embedded: bool = False,
    reloads: int = 0,
    fault_period: float = 0.0,
    grace: float = 2.0,
    longest_stall: float | None = None,
) -> Verdict:
    """Each life of the service has one worker or two. The embedded broker dies with each.

    Stalls can outlast the `grace`, unless `longest_stall` says otherwise. The readings pause for
    each reload, and a pause that outlasts it is a true silence, which changes the estimates.
    """
    rng, site = random.Random(seed), traffic.write_site(folder, f"[tracks]\ngrace = {grace}")
    first, texts = load_config(site), configs(site.read_text())
    chaos = Chaos(seed, fault_period, longest_stall=longest_stall or grace + 5)
    chaos.active = fault_period > 0
    variables = {"DBSMOOTH_MQTT_LISTEN": f"127.0.0.1:{free_port()}"}
    with ExitStack() as running:
        if not embedded:
            way = mosquitto = running.enter_context(Mosquitto(folder / "mosquitto"))
            if chaos.active:
                way = running.enter_context(Proxy(mosquitto.broker, chaos))
            variables = {"DBSMOOTH_MQTT": way.url}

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
        for is_kill in rng.sample([True] * kills + [False] * reloads, kills + reloads):
            _await_random_moment(service, rng)
            if is_kill:
                service.kill()
                service = start()
            else:
                service.wait_ready()
                with chaos.resting():  # A stall would stretch the readings' pause into a silence.
                    _reload(service, site, next(texts), feeder)
        chaos.active = False
        service.wait_ready()
        feeder.finish()
        feeder.await_reading(service)
        expected = _unbroken(first, feeder.sent)
        _await_last(listener, feeder.sent)
        heard = [each for each in listener.payloads(TOPIC) if MARK.encode() not in each]
    distinct = set(heard)
    missing, different = len(expected - distinct), len(distinct - expected)
    repeated, faults = len(heard) - len(distinct), chaos.done.total()
    parting = _parting(expected - distinct, feeder.sent)
    return Verdict(kills, len(expected), missing, different, repeated, reloads, faults, parting)


def _reload(service: Serve, site: Path, text: str, feeder: Feeder) -> None:
    """Between two known readings, so that the unbroken run can reload at the same place."""
    with feeder.turn:
        feeder.await_reading(service)
        site.write_text(text)
        count = service.log.count("reloaded")
        service.process.send_signal(signal.SIGHUP)
        service.wait_for(lambda: service.log.count("reloaded") > count, "reloading")
        feeder.sent.append(Reconfigure(freeze(load_config(site))))
        written = service.metric(_WRITES)
    # Were the last readings not yet on disk, a kill would put them after it. The write under way
    # may lack them, but not the next.
    service.wait_for(lambda: service.metric(_WRITES) >= written + 2, "writing the journal")


def _await_random_moment(service: Serve, rng: random.Random) -> None:
    """Some kills come during start-up and recovery, and some after a later checkpoint."""
    luck = rng.random()
    if luck > 0.2:
        service.wait_ready()
    time.sleep(rng.uniform(0, 12 if luck > 0.92 else 2))
    assert service.process.poll() is None, service.log


def _unbroken(config: Config, sent: list[Add | Reconfigure]) -> set[bytes]:
    publications = Shard(config).run([*sent, Finish()]).publications
    return {item.payload for item in publications if item.topic.endswith("/smoothed")}


def _parting(missing: set[bytes], sent: list[Add | Reconfigure]) -> str:
    def step(t: float) -> int:
        return round((t - traffic.START) / traffic.STEP)

    if not missing:
        return ""
    estimates = sorted(map(json.loads, missing), key=lambda estimate: -estimate["t"])
    firsts = {estimate["track"]: step(estimate["t"]) for estimate in estimates}
    reloads, newest = [], 0
    for call in sent:
        if isinstance(call, Add):
            newest = step(call.now)
        else:
            reloads.append(newest)
    return f"from steps {firsts} to {step(estimates[0]['t'])}, with reloads after {reloads}"


def _await_last(listener: Client, sent: list[Add | Reconfigure]) -> None:
    last = {call.track: call.now for call in sent if isinstance(call, Add)}
    awaited, seen = set(last.items()), 0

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
    parser.add_argument("--reloads", type=int, default=0)
    period = "mean seconds between the faults of a proxy before Mosquitto"
    parser.add_argument("--fault-period", type=float, default=0.0, help=period)
    parser.add_argument("--grace", type=float, default=2.0, help="tracks.grace; stalls outlast it")
    with tempfile.TemporaryDirectory() as folder:
        verdict = soak(Path(folder), **vars(parser.parse_args()))
    print(json.dumps(verdict._asdict()))
    raise SystemExit(bool(verdict.missing or verdict.different))


if __name__ == "__main__":
    main()
