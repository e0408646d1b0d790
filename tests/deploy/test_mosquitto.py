"""The shipped broker, started by its own script. Only its folders, port and user are changed."""

import getpass
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from dbs_service.endpoints import Address, Broker
from dbs_service.mqtt import BrokerError, connect
from tests.support.brokers import Client, wait_until
from tests.support.ports import free_port
from tests.support.programs import require

SHIPPED = Path(__file__).parents[2] / "deploy/mosquitto"
PASSWORDS = {"SERVICE_PASSWORD": "for the service", "DEVICES_PASSWORD": "for-devices"}


@pytest.fixture
def address(tmp_path):
    address = Address("127.0.0.1", free_port())
    shutil.copytree(SHIPPED, tmp_path / "config")
    (tmp_path / "data").mkdir()
    listener = f"user {getpass.getuser()}\nlistener {address.port} {address.host}"
    for file in (tmp_path / "config/start.sh", tmp_path / "config/mosquitto.conf"):
        text = file.read_text().replace("/mosquitto/", f"{tmp_path}/")
        file.write_text(text.replace("listener 1883", listener))
    return address


@contextmanager
def running(folder):
    path = os.pathsep.join([str(Path(require("mosquitto")).parent), os.environ["PATH"]])
    log = folder / "log"
    with log.open("w") as output:
        command = ["sh", folder / "config/start.sh"]
        broker = subprocess.Popen(command, env={"PATH": path, **PASSWORDS}, stderr=output)
    try:
        wait_until(lambda: " running" in log.read_text() or broker.poll() is not None)
        assert broker.poll() is None, log.read_text()
        yield
    finally:
        broker.terminate()
        broker.wait()


@pytest.mark.parametrize("login", [(), ("devices", "a guess")])
async def test_a_stranger_is_refused(tmp_path, address, login):
    with running(tmp_path), pytest.raises(BrokerError, match="refused us"):
        async with connect(Broker(address, *login)):
            pass


def test_a_long_queue_outlasts_an_absent_service_and_a_restart_of_the_broker(tmp_path, address):
    service = Broker(address, "dbsmooth", PASSWORDS["SERVICE_PASSWORD"])
    with running(tmp_path):
        with Client(service, "dbs/readings/#", session="service"):
            pass
        with Client(Broker(address, "devices", PASSWORDS["DEVICES_PASSWORD"])) as device:
            for sent in [device.publish("dbs/readings/tag", number) for number in range(3000)]:
                sent.wait_for_publish(60)
    with running(tmp_path), Client(service, session="service") as back:
        wait_until(lambda: len(back.messages) >= 3000, "the queue", timeout=60)
        assert back.heard("#") == list(range(3000))
