"""A whole cluster on loopback, with tags that report in real time and a subscriber."""

import threading
import time
from collections import deque
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, Self

import msgspec

from benchmarks import traffic
from benchmarks.cluster.nodes import Nodes
from dbs_service.cluster.layout import LISTENER_STREAM
from dbs_service.config.load import load_config
from dbs_service.encode import Encoder, encode_readings
from dbs_service.endpoints import Broker
from dbs_service.engine.offline import smooth_readings
from dbs_service.messages import Reading
from tests.support.brokers import Client, Mosquitto, wait_until
from tests.support.service import Serve

Route = Literal["ingest", "direct"]
STREAM = "dbsmooth-dbs"

_REPEAT_EVERY = 7
_REPEAT_AGES = (1, 10, 80)  # steps: at once, within the lag, and long after it


class Worker(Serve):
    """`dbsmooth worker`."""

    command = "worker"


class Ingest(Serve):
    """`dbsmooth ingest`."""

    command = "ingest"


class Tags:
    """Tags that send a step every 0.1 s from a thread, and now and then an old one again."""

    def __init__(self, client: Client, numbers: range, repeats: bool = True) -> None:
        self._walks = {f"tag{index}": traffic.walk(f"tag{index}") for index in numbers}
        self.sent: dict[str, list[list[Reading]]] = {track: [] for track in self._walks}
        self.steps = self.repeats = 0
        self._client, self._ages = client, deque(_REPEAT_AGES if repeats else ())
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._send)
        self._thread.start()

    def stop(self) -> None:
        """Fall silent."""
        self._stop.set()
        self._thread.join()

    def _send(self) -> None:
        start = time.monotonic()
        while not self._stop.wait(start + self.steps * traffic.STEP - time.monotonic()):
            self._ages.rotate()
            for index, (track, walk) in enumerate(self._walks.items()):
                self.sent[track].append(next(walk))
                self._publish(track, self.steps)
                is_due = self._ages and (index + self.steps) % _REPEAT_EVERY == 0
                if is_due and self.steps >= self._ages[0]:
                    self._publish(track, self.steps - self._ages[0])
                    self.repeats += 1
            self.steps += 1

    def _publish(self, track: str, step: int) -> None:
        message = encode_readings("dbs", track, self.sent[track][step])
        self._client.publish(message.topic, message.payload)


class Subscriber:
    """All that is published, and when each track last moved on."""

    def __init__(self, client: Client) -> None:
        self.smoothed: list[tuple[str, bytes]] = []
        self.distinct: set[tuple[str, bytes]] = set()
        self.qualities: set[int] = set()
        self.newest: dict[tuple[str, str], float] = {}
        self._moved: dict[str, float] = {}
        self._longest_pause = 0.0
        client.paho.on_message = self._on_message

    def take_longest_pause(self) -> float:
        """The longest that a track has gone without a new estimate, since the last call."""
        longest, self._longest_pause = self._longest_pause, 0.0
        return max(longest, time.monotonic() - min(self._moved.copy().values()))

    def _on_message(self, _: object, __: object, message: Any) -> None:
        *_, track, kind = message.topic.split("/")
        if kind == "smoothed":
            self.smoothed.append((message.topic, message.payload))
            self.distinct.add(self.smoothed[-1])
            self.qualities.add(message.qos)
        t, now = msgspec.json.decode(message.payload)["t"], time.monotonic()
        if kind != "events" and t > self.newest.get((track, kind), 0.0):
            self.newest[track, kind] = t
            self._longest_pause = max(self._longest_pause, now - self._moved.get(track, now))
            self._moved[track] = now


class Rig:
    """`with` starts three nodes, the workers and, by the route `ingest`, Mosquitto and an ingest.

    By the route `direct`, devices and subscribers are on the listener of one node, `host`.
    """

    def __init__(self, folder: Path, route: Route, workers: int = 2, more: str = "") -> None:
        self.config_path = traffic.write_site(folder, more)
        self.partitions = load_config(self.config_path).cluster.partitions
        self.nodes = Nodes(folder / "nats")
        self.workers: list[Worker] = []
        self.ingest: Ingest | None = None
        self.host = ""
        self._mosquitto = Mosquitto(folder / "mosquitto") if route == "ingest" else None
        self._first_workers = workers
        self._stack = ExitStack()

    @property
    def broker(self) -> Broker:
        """Where devices and subscribers connect."""
        return self._mosquitto.broker if self._mosquitto else self.nodes.listener(self.host)

    @property
    def leader(self) -> str:
        """The node that leads the first stream on the readings' way."""
        stream = STREAM if self._mosquitto else LISTENER_STREAM
        return str(self.nodes.stream(stream)["cluster"]["leader"])

    def start(self, kind: type[Serve], *arguments: str) -> Any:
        """Start a worker or an ingest, which ends with the rig."""
        nodes, own = self.nodes, self._mosquitto
        process = kind(
            self.config_path,
            *("--nats", nodes.urls("nats", "CLIENT")),
            *("--mqtt", own.url if own else nodes.urls("mqtt", "MQTT")),
            *arguments,
            env=nodes.login("CLUSTER") | ({} if own else nodes.login("MQTT")),
        )
        self._stack.callback(process.kill)
        return process

    def add_worker(self) -> None:
        """Start a worker, without waiting for it."""
        self.workers.append(self.start(Worker))

    def wait_spread(self) -> list[int]:
        """Wait until each worker runs its share of the partitions, and give their counts."""

        def spread() -> list[int] | None:
            for worker in self.workers:
                assert worker.process.poll() is None, worker.log
            counts = [int(worker.metric("dbs_partitions")) for worker in self.workers]
            is_even = max(counts) == -(-self.partitions // len(counts))
            return counts if is_even and sum(counts) == self.partitions else None

        return wait_until(lambda: time.sleep(0.2) or spread(), "the partitions to spread")

    def tags(self, numbers: range, repeats: bool = True) -> Tags:
        """Start tags, which stop with the rig."""
        tags = Tags(self._stack.enter_context(Client(self.broker)), numbers, repeats)
        self._stack.callback(tags.stop)
        return tags

    def subscriber(self) -> Subscriber:
        """Subscribe at QoS 1, in a persistent session."""
        client = Client(self.broker, "dbs/tracks/+/+", session="subscriber")
        return Subscriber(self._stack.enter_context(client))

    def expected(self, tags: Tags) -> set[tuple[str, bytes]]:
        """The smoothed estimates that one process makes of the tags' readings, each sent once."""
        config = load_config(self.config_path)
        readings = {
            track: [reading for step in steps for reading in step]
            for track, steps in tags.sent.items()
        }
        messages = Encoder(config).encode(smooth_readings(config, readings))
        return {(each.topic, each.payload) for each in messages if each.topic.endswith("/smoothed")}

    def __enter__(self) -> Self:
        with self._stack as stack:
            stack.enter_context(self.nodes)
            if self._mosquitto:
                stack.enter_context(self._mosquitto)
                self.ingest = self.start(Ingest)
            for _ in range(self._first_workers):
                self.add_worker()
            for process in filter(None, [*self.workers, self.ingest]):
                process.wait_ready()
            self.wait_spread()
            self.host = min(set(self.nodes.names) - {self.leader})
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
