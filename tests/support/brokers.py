"""Real brokers on free loopback ports, and a client that owes nothing to our adapter."""

import getpass
import json
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

import paho.mqtt.client as paho
import pytest

from dbs_service.broker import EmbeddedBroker
from dbs_service.endpoints import Address, Broker
from tests.support.ports import free_port
from tests.support.programs import require

ROOMY = """
allow_anonymous true
max_queued_messages 1000000
max_inflight_messages 1000
set_tcp_nodelay true
"""


def wait_until(condition, what="the condition", timeout=120.0):
    """Poll until `condition()` is true, and return it."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result


class Mosquitto:
    """Mosquitto with the given lines of config. It keeps its port and sessions over a restart."""

    def __init__(self, folder, settings=ROOMY):
        self.folder, self.settings = folder, settings
        self.broker = Broker(Address("127.0.0.1", free_port()))
        self.url = str(self.broker)
        self.process = None

    def start(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        config, log = self.folder / "mosquitto.conf", self.folder / "mosquitto.log"
        config.write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {self.folder}/\n"
            f"listener {self.broker.address.port} 127.0.0.1\n{self.settings}"
        )
        with log.open("w") as output:
            self.process = subprocess.Popen([require("mosquitto"), "-c", config], stderr=output)
        wait_until(lambda: " running" in log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, log.read_text()
        return self

    def stop(self):
        while self.process and self.process.poll() is None:
            self.process.terminate()  # It misses a signal that comes just as it starts.
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(2)

    def forget_sessions(self):
        """Call it while the broker is stopped."""
        (self.folder / "mosquitto.db").unlink()

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


class Client:
    """A paho client in its own thread. It reconnects, and keeps all that it hears."""

    def __init__(self, broker, *topics, session=""):
        self.messages = []
        self._seen = set()
        self._subscribed = not topics
        self.paho = paho.Client(
            paho.CallbackAPIVersion.VERSION2, session, clean_session=not session
        )
        self.paho.max_inflight_messages_set(1000)
        self.paho.reconnect_delay_set(0.05, 0.2)
        if broker.username:
            self.paho.username_pw_set(broker.username, broker.password)
        if broker.tls:
            self.paho.tls_set_context(broker.tls)
        if topics:
            self.paho.on_connect = lambda *_: self.paho.subscribe([(t, 1) for t in topics])
        self.paho.on_subscribe = lambda *_: setattr(self, "_subscribed", True)
        self.paho.on_message = lambda _, __, message: self._keep(message)
        self.paho.connect(*broker.address)
        self.paho.loop_start()
        wait_until(lambda: self._subscribed and self.paho.is_connected(), "the test's client")

    def _keep(self, message):
        """The broker repeats what a busy client is slow to acknowledge; no publisher did that."""
        key = message.topic, message.payload
        if not (message.dup and key in self._seen):
            self.messages.append(message)
        self._seen.add(key)

    def publish(self, topic, payload, qos=1, retain=False):
        """Publish bytes or text as they are, and anything else as JSON."""
        if not isinstance(payload, bytes | str):
            payload = json.dumps(payload)
        return self.paho.publish(topic, payload, qos, retain)

    def payloads(self, topic):
        """The bytes heard so far on the topics that match a filter."""
        return [m.payload for m in self.messages[:] if paho.topic_matches_sub(topic, m.topic)]

    def heard(self, topic):
        """The same, read as JSON."""
        return [json.loads(payload) for payload in self.payloads(topic)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.paho.disconnect()
        self.paho.loop_stop()


@contextmanager
def publishing(broker, period, publish):
    """Call `publish(client, count)` from a thread every `period` seconds, counting from 1."""
    done = threading.Event()

    def repeat(client):
        count = 0
        while not done.wait(period):
            publish(client, count := count + 1)

    with Client(broker) as client:
        thread = threading.Thread(target=repeat, args=[client])
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as running:
        yield running


@pytest.fixture
def embedded(tmp_path):
    with EmbeddedBroker(tmp_path / "embedded", Address("127.0.0.1", free_port())) as running:
        yield running


RABBITMQ = pytest.param("rabbitmq", marks=[pytest.mark.slow, pytest.mark.xdist_group("rabbitmq")])


not_on_rabbitmq = pytest.mark.parametrize("any_broker", ["embedded", "mosquitto"], indirect=True)
"""It gives a wildcard no retained message, and takes a dot in a topic for a slash."""


@pytest.fixture(params=["embedded", "mosquitto", RABBITMQ])
def any_broker(request):
    """Each broker in turn. All have `.url`, `.broker`, `.start()` and `.stop()`."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["mosquitto", RABBITMQ])
def own_broker(request):
    """Each broker that a user may have already."""
    return request.getfixturevalue(request.param)
