"""`dbsmooth demo` as a user runs it."""

import os
import pty
import re
import signal
import socket
import subprocess
import sys
import sysconfig
import urllib.request
import zipfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from hatchling.builders.wheel import WheelBuilder

from tests.support.brokers import wait_until
from tests.support.ports import free_port

ROOT = Path(__file__).parents[2]
RESULT = r"In all: filtered ([\d.]+) m, smoothed ([\d.]+) m"


class Demo:
    """Runs with an empty working folder, home and temporary folder, all three in one."""

    def __init__(self, folder, *arguments, env=None, python=(), stdout=None):
        self.home, self._log = folder / "home", folder / "log"
        self.home.mkdir()
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [sys.executable, *python, "-m", "dbs_service", "demo", *arguments],
                cwd=self.home,
                env=os.environ | {"TMPDIR": str(self.home), "HOME": str(self.home)} | (env or {}),
                stdout=stdout or log,
                stderr=log,
                start_new_session=True,
            )

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, pattern):
        wait_until(
            lambda: re.search(pattern, self.output) or self.process.poll() is not None, timeout=200
        )
        match = re.search(pattern, self.output)
        assert match, self.output
        return match

    def end_with(self, number):
        """Signal its process group, as a terminal does, and see that it leaves nothing."""
        parent = psutil.Process(self.process.pid)
        wait_until(lambda: len(parent.children()) >= 2, "the worker and the broker")
        children = parent.children(recursive=True)
        os.killpg(self.process.pid, number)
        assert self.process.wait(60) == 0, self.output
        wait_until(lambda: not alive(children), "its processes to end", timeout=10)
        assert "Traceback" not in self.output
        assert list(self.home.iterdir()) == []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()


def alive(processes):
    return [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


@contextmanager
def usual_ports_taken():
    with ExitStack() as held:
        for port in (1883, 8080):
            with suppress(OSError):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
        yield


@pytest.mark.parametrize("scenario", ["warehouse", "paper"])
def test_it_ends_by_itself_with_smoothing_ahead_and_leaves_no_file(tmp_path, scenario):
    elsewhere = {"DBSMOOTH_MQTT": f"mqtt://127.0.0.1:{free_port()}", "DBSMOOTH_MQTT_PASSWORD": "x"}
    with Demo(tmp_path, "--scenario", scenario, "--duration", "6", env=elsewhere) as demo:
        assert demo.process.wait(200) == 0, demo.output
    filtered, smoothed = map(float, demo.wait_for(RESULT).groups())
    assert 0.01 < smoothed < 0.9 * filtered < 0.9
    assert "dbs/tracks/+/smoothed" in demo.output
    assert re.search(r"^ +5 s  ", demo.output, re.MULTILINE)
    assert "\x1b" not in demo.output and "--state" not in demo.output
    assert list(demo.home.iterdir()) == []


def test_ctrl_c_while_it_starts_leaves_nothing_behind(tmp_path):
    with Demo(tmp_path) as demo:
        demo.end_with(signal.SIGINT)


def test_on_a_terminal_with_its_ports_taken_it_draws_a_table_until_ctrl_c(tmp_path):
    screen, terminal = pty.openpty()
    env, shown = {"TERM": "xterm", "COLUMNS": "100"}, b""
    with usual_ports_taken(), Demo(tmp_path, env=env, stdout=terminal) as demo:
        os.close(terminal)
        while b"forklift-1" not in shown:
            shown += os.read(screen, 65536)
        demo.end_with(signal.SIGINT)
    os.close(screen)
    assert b"Live view" in shown and b"Smoothed" in shown
    assert b":8080" not in shown and b":1883" not in shown


def test_it_runs_from_a_wheel_outside_the_checkout_until_sigterm(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    installed = tmp_path / "installed"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(installed)
    # The checkout's compiled kernels are for the same text, and save compiling it again.
    for cached in (ROOT / "dbs_core").rglob("*.nb[ic]"):
        copy = installed / cached.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True)
        copy.write_bytes(cached.read_bytes())
    # With -S no .pth file leads back to the checkout.
    packages = [path for path in sys.path if path.endswith("-packages")]
    env = {"PYTHONPATH": os.pathsep.join([str(installed), *packages])}
    env["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    with Demo(tmp_path, env=env, python=["-S"]) as demo:
        url = demo.wait_for(r"Live view +(\S+)")[1]
        names = {path.name for path in (ROOT / "service/dbs_service/web/static").iterdir()}
        paths = ["", "live/floor-plan", *(f"static/{name}" for name in names - {"index.html"})]
        for path in paths:
            with urllib.request.urlopen(url + path) as response:
                assert response.read()
        demo.end_with(signal.SIGTERM)


@pytest.mark.parametrize("duration", ["0", "nan"])
def test_a_bad_duration_is_refused(tmp_path, duration):
    with Demo(tmp_path, f"--duration={duration}") as demo:
        assert demo.process.wait(60) == 1
    assert demo.output.startswith("error: --duration")
