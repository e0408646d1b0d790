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

from tests.support.brokers import free_port, wait_until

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
        assert (match := re.search(pattern, self.output)), self.output
        return match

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


@pytest.mark.parametrize(
    ("number", "when"),
    [(signal.SIGINT, "Live view"), (signal.SIGTERM, "Live view"), (signal.SIGINT, "Starting")],
)
def test_a_signal_leaves_nothing_behind(tmp_path, number, when):
    with Demo(tmp_path) as demo:
        demo.wait_for(when)
        parent = psutil.Process(demo.process.pid)
        wait_until(lambda: len(parent.children()) >= 2, "the worker and the broker")
        children = parent.children(recursive=True)
        os.killpg(demo.process.pid, number)
        assert demo.process.wait(60) == 0, demo.output
    wait_until(lambda: not alive(children), "its processes to end", timeout=10)
    assert "Traceback" not in demo.output
    assert list(demo.home.iterdir()) == []


def test_on_a_terminal_it_draws_a_table_and_busy_ports_do_not_stop_it(tmp_path):
    screen, terminal = pty.openpty()
    shown = b""
    env = {"TERM": "xterm", "COLUMNS": "100"}
    with usual_ports_taken(), Demo(tmp_path, "--duration", "1", env=env, stdout=terminal) as demo:
        os.close(terminal)
        with suppress(OSError):
            while chunk := os.read(screen, 65536):
                shown += chunk
        os.close(screen)
        assert demo.process.wait(60) == 0, demo.output
    assert all(word in shown for word in (b"Live view", b"Smoothed", b"forklift-1"))
    assert b":8080" not in shown and b":1883" not in shown


def test_it_runs_from_a_wheel_outside_the_checkout(tmp_path):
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
    env = {"PYTHONPATH": os.pathsep.join([str(installed), sysconfig.get_path("purelib")])}
    env["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    with Demo(tmp_path, env=env, python=["-S"]) as demo:
        url = demo.wait_for(r"Live view +(\S+)")[1]
        names = {path.name for path in (ROOT / "service/dbs_service/web/static").iterdir()}
        paths = ["", "live/floor-plan", *(f"static/{name}" for name in names - {"index.html"})]
        for path in paths:
            with urllib.request.urlopen(url + path) as response:
                assert response.read()
        demo.process.terminate()
        assert demo.process.wait(60) == 0, demo.output


@pytest.mark.parametrize("duration", ["0", "-3", "nan"])
def test_a_bad_duration_is_refused(tmp_path, duration):
    with Demo(tmp_path, f"--duration={duration}") as demo:
        assert demo.process.wait(60) == 1
    assert demo.output.startswith("error: --duration")
