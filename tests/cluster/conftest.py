"""One NATS node, for all that needs no failover."""

import asyncio
import json
import subprocess
from contextlib import asynccontextmanager
from itertools import count

import pytest

from dbs_service.broker import find_nats_server
from dbs_service.cluster.connection import Connection
from dbs_service.cluster.tasks import race
from dbs_service.config.load import build_config
from dbs_service.endpoints import Address, Broker
from tests.support.brokers import wait_until
from tests.support.ports import free_port

_sites = count()


class Node:
    """A node with JetStream and an MQTT listener, and with `settings` on top."""

    def __init__(self, folder, **settings):
        self.port, self.broker = free_port(), Broker(Address("127.0.0.1", free_port()))
        self.url = f"nats://127.0.0.1:{self.port}"
        self._config, self._log = folder / "nats.conf", folder / "nats.log"
        usual = {
            "server_name": "test",
            "listen": f"127.0.0.1:{self.port}",
            "jetstream": {"store_dir": str(folder)},
            "mqtt": {"listen": str(self.broker.address)},
        }
        self._config.write_text(json.dumps({k: v for k, v in (usual | settings).items() if v}))

    def start(self):
        with self._log.open("w") as log:
            self.process = subprocess.Popen([find_nats_server(), "-c", self._config], stderr=log)
        wait_until(lambda: "is ready" in self._log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, self._log.read_text()
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait()

    @asynccontextmanager
    async def connect(self, config, url=None):
        connection = Connection(config, url or self.url)
        try:
            await asyncio.wait_for(race(connection.open(), connection.watch()), 60)
            yield connection
        finally:
            await connection.close()

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


@pytest.fixture
def new_node(tmp_path):
    return lambda **settings: Node(tmp_path, **settings)


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with Node(tmp_path_factory.mktemp("nats")) as running:
        yield running


@pytest.fixture
def configure():
    """Makes configs of one site, which no other test on the node has."""
    site = {
        "sensors": {"tag": {"kind": "position"}},
        "mqtt": {"prefix": f"site{next(_sites)}"},
    }
    return lambda cluster=(), **tables: build_config(
        site | tables | {"cluster": {"replicas": 1, **dict(cluster)}}, "test"
    )
