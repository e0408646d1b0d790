"""Three NATS nodes on loopback, which load the config that is shipped."""

import json
import os
import secrets
import subprocess
import urllib.request
from pathlib import Path
from typing import Any, Self

from dbs_service.broker import find_nats_server
from dbs_service.endpoints import Address, Broker
from tests.support.brokers import wait_until
from tests.support.ports import free_port

CONFIG = Path(__file__).parents[2] / "deploy/cluster/nats.conf"
_LISTENERS = ("CLIENT", "MONITOR", "ROUTE", "MQTT")


class Nodes:
    """`with` starts the nodes, waits until JetStream has a leader, and ends them."""

    def __init__(self, folder: Path) -> None:
        self.names = ["nats-0", "nats-1", "nats-2"]
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._folder = folder
        self._passwords = {user: secrets.token_hex(8) for user in ("ROUTE", "SERVICE", "DEVICES")}
        self._ports = {name: {kind: free_port() for kind in _LISTENERS} for name in self.names}

    def urls(self, scheme: str, kind: str) -> str:
        """All nodes' listeners of one kind, as an option takes them."""
        return ",".join(f"{scheme}://127.0.0.1:{ports[kind]}" for ports in self._ports.values())

    def login(self, table: str) -> dict[str, str]:
        """The variables with which dbsmooth logs in, for `CLUSTER` or for `MQTT`."""
        return {
            f"DBSMOOTH_{table}_USERNAME": "dbsmooth",
            f"DBSMOOTH_{table}_PASSWORD": self._passwords["SERVICE"],
        }

    def listener(self, name: str) -> Broker:
        """A node's MQTT listener, as a device logs in to it."""
        address = Address("127.0.0.1", self._ports[name]["MQTT"])
        return Broker(address, "devices", self._passwords["DEVICES"])

    def start(self, name: str) -> None:
        """Start a node, on the store that it had."""
        routes = self.urls("nats", "ROUTE").replace("//", f"//route:{self._passwords['ROUTE']}@")
        values = {
            "NODE_NAME": name,
            "STORE_DIR": str(self._folder / name),
            "ROUTES": routes.split(","),
            **{f"{kind}_LISTEN": f"127.0.0.1:{port}" for kind, port in self._ports[name].items()},
            **{f"{user}_SECRET": password for user, password in self._passwords.items()},
        }
        self._folder.mkdir(parents=True, exist_ok=True)
        with (self._folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(
                [find_nats_server(), "-c", CONFIG],
                env=os.environ | {key: json.dumps(value) for key, value in values.items()},
                stderr=log,
            )

    def kill(self, name: str) -> None:
        """SIGKILL."""
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def monitor(self, name: str, path: str) -> Any:
        """A page of a node's monitoring, or None if it does not answer with one."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self._ports[name]['MONITOR']}{path}") as page:
                return json.load(page)
        except OSError:
            return None

    def stream(self, stream: str) -> Any:
        """A stream's state and its leader."""
        accounts = self.monitor(next(iter(self.processes)), "/jsz?streams=1")["account_details"]
        details = (each for account in accounts for each in account.get("stream_detail", ()))
        return next(each for each in details if each["name"] == stream)

    def wait_healthy(self) -> None:
        """Wait until every running node has caught up."""

        def is_healthy(name: str) -> bool:
            assert self.processes[name].poll() is None, (self._folder / f"{name}.log").read_text()
            return bool(self.monitor(name, "/healthz"))

        wait_until(lambda: all(map(is_healthy, self.processes)), "NATS")

    def __enter__(self) -> Self:
        try:
            for name in self.names:
                self.start(name)
            self.wait_healthy()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for name in list(self.processes):
            self.kill(name)
