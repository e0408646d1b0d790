"""RabbitMQ with its MQTT plugin, on loopback. It starts slowly, so the tests share one."""

import json
import os
import subprocess
from contextlib import ExitStack

import pytest

from dbs_service.endpoints import Address, Broker
from tests.support.brokers import wait_until
from tests.support.ports import free_port
from tests.support.programs import require

_HOSTS = 24


class RabbitMQ:
    """Each port leads to a virtual host of its own, and `next_host` moves on to an unused one."""

    def __init__(self, folder):
        self.folder, self.process, self._stack = folder, None, ExitStack()
        self._mapper_port, self._node_port, *self._ports = (free_port() for _ in range(_HOSTS + 2))
        self._unused = iter(self._ports)
        self.next_host()

    def next_host(self):
        self.broker = Broker(Address("127.0.0.1", next(self._unused)))
        self.url = str(self.broker)
        return self

    def _configure(self):
        hosts = {str(port): f"host{port}" for port in self._ports}
        rights = {"user": "guest", "configure": ".*", "write": ".*", "read": ".*"}
        definitions = {
            "users": [{"name": "guest", "password": "guest", "tags": []}],
            "vhosts": [{"name": name} for name in hosts.values()],
            "permissions": [{"vhost": name, **rights} for name in hosts.values()],
            "global_parameters": [{"name": "mqtt_port_to_vhost_mapping", "value": hosts}],
        }
        listeners = "".join(f"mqtt.listeners.tcp.{port} = 127.0.0.1:{port}\n" for port in hosts)
        (self.folder / "definitions.json").write_text(json.dumps(definitions))
        (self.folder / "plugins").write_text("[rabbitmq_mqtt].")
        (self.folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nload_definitions = {self.folder}/definitions.json\n"
            f"mqtt.prefetch = 1000\nmqtt.tcp_listen_options.nodelay = true\n{listeners}"
        )
        return os.environ | {
            "HOME": str(self.folder),
            "ERL_EPMD_PORT": str(self._mapper_port),
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "RABBITMQ_NODENAME": "test@localhost",
            "RABBITMQ_DIST_PORT": str(self._node_port),
            "RABBITMQ_CONFIG_FILE": str(self.folder / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(self.folder / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(self.folder / "data"),
            "RABBITMQ_LOG_BASE": str(self.folder),
            "RABBITMQ_LOGS": "-",
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "+S 1 +sbwt none +sbwtdcpu none +sbwtdio none "
            "-kernel inet_dist_use_interface {127,0,0,1}",
        }

    def start(self):
        if self.process:
            return self
        # The one on PATH is a wrapper, which changes the user and takes the system's folders.
        program, log = require("/usr/lib/rabbitmq/bin/rabbitmq-server"), self.folder / "log"
        self.folder.mkdir(parents=True, exist_ok=True)
        variables = self._configure()
        with log.open("w") as output:
            for command in (require("epmd"), program):  # Else Erlang leaves an epmd behind.
                self.process = subprocess.Popen(
                    [command], env=variables, stdout=output, stderr=output, cwd=self.folder
                )
                self._stack.enter_context(self.process)
                self._stack.callback(self.process.terminate)
        wait_until(lambda: "startup complete" in log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, log.read_text()
        return self

    def stop(self):
        self._stack.close()
        self.process = None

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.stop()
            raise

    def __exit__(self, *_):
        self.stop()


@pytest.fixture(scope="session")
def rabbitmq_server(tmp_path_factory):
    with RabbitMQ(tmp_path_factory.mktemp("rabbitmq")) as running:
        yield running


@pytest.fixture
def rabbitmq(rabbitmq_server):
    return rabbitmq_server.start().next_host()
